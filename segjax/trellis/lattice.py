"""From the beam search's word ends back to the few that lie on good paths, and their links.

Each word end names the one that its word began from. The word could as well have begun from any
other that ended in that frame, gives it the same phonetic context, and leads to the same state of
the n-gram. Those are the paths that recombination dropped, and they make the lattice. So each of
its paths has exactly the score that the search would have given it.

The walk goes backwards in time. An end's slack is how far below the best path the best one through
it scores, and only ends with little slack are visited.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from segjax.trellis import backoff, slots
from segjax.trellis.beam import SearchGraph, Tokens, Weights, WordEnds
from segjax.trellis.slots import at
from segjax.trellis.tiles import Tiles

ROUNDING = 0.01
_WINDOW = 64  # frames in which the next end to visit is looked for


class Pruned(NamedTuple):
    """The ends that were visited, latest first, and the links into them. Spare places follow.

    place: [n] each end's step in the row · E + its slot. ends: [n].
    source: [m] the number of the end that each link leaves. target: [m] its index among the n.
    counts: [2] of ends and of links. If one is more than there was room for, some are missing.
    """

    place: Array
    ends: WordEnds
    source: Array
    target: Array
    counts: Array


def prune(
    graph: SearchGraph,
    weights: Weights,
    margin: Array,
    room: tuple[int, int],
    ends: WordEnds,
    steps: Tiles,
    tokens: Tokens,
    goes_on: Callable[[Array], Array] = lambda condition: condition,
) -> Pruned:
    """Returns the lattices within `margin` of the best, for a row of T steps with word ends [T, E].

    steps: [T] as tiles of one step. room: for n ends and m links.
    tokens: after the row. If its last utterance is not over, all that they began from is kept.
    goes_on: makes the walk's condition one for all the rows that run together.
    """
    (length, size), limit, time = ends.score.shape, margin + ROUNDING, jnp.asarray(steps.time)
    slack = _last_slack(graph, weights, ends, steps)
    alive = (tokens.score > -jnp.inf) & (tokens.origin >= 0) & (steps.remaining[-1] > 1)
    step = length - 1 - time[-1] + tokens.origin // size
    slack = slack.at[jnp.where(alive & (step >= 0), step, length), tokens.origin % size].set(
        0, mode="drop"
    )

    def visit(state: tuple[Array, Array, Array, Array, Pruned]) -> tuple:
        """Follows the word ends of one step back.

        here: the slack of the step `latest`, less the ends that have been visited.
        """
        latest, here, slack, least, found = state
        step, slot = jnp.maximum(latest, 0), here.argmin()
        own = jnp.where(latest >= 0, here[slot], jnp.inf)
        end = jax.tree.map(lambda x: x[step, slot], ends)

        # An end before this row's first step is known only by its number.
        began, taken = step - time[step] + end.origin // size, end.origin % size
        earlier = jnp.maximum(began, 0)
        behind = _behind(graph, weights, end, jax.tree.map(lambda x: x[earlier], ends), taken)
        behind = jnp.where(jnp.arange(size) == taken, 0, jnp.where(began >= 0, behind, jnp.inf))
        through = jnp.where(end.origin >= 0, own + behind, jnp.inf)
        linked = through <= limit
        through = jnp.where(linked & (began >= 0), through, jnp.inf)
        slack, least = slack.at[earlier].min(through), least.at[earlier].min(through.min())

        count, links = found.counts
        sources = end.origin - taken + slots.compact(linked, size)
        found = Pruned(
            found.place.at[count].set(step * size + slot, mode="drop"),
            found.ends,
            lax.dynamic_update_slice(found.source, sources, (links,)),
            lax.dynamic_update_slice(found.target, jnp.full(size, count), (links,)),
            found.counts + jnp.stack([own <= limit, linked.sum()]),
        )
        here, window = here.at[slot].set(jnp.inf), latest - 1 - jnp.arange(_WINDOW)
        waiting = (window >= 0) & (at(least, jnp.maximum(window, 0)) <= limit)
        before = jnp.where(waiting.any(), window[waiting.argmax()], window[-1])
        stays = (here.min() <= limit) & (latest >= 0)
        here = jnp.where(stays, here, slack[jnp.maximum(before, 0)])
        return jnp.where(stays, latest, before), here, slack, least, found

    links = jnp.zeros(room[1] + size, np.int32)
    nothing = Pruned(jnp.zeros(room[0], np.int32), None, links, links, jnp.zeros(2, np.int32))  # type: ignore[arg-type]
    start = (jnp.int32(length - 1), slack[-1], slack, slack.min(1), nothing)
    found = lax.while_loop(lambda state: goes_on(state[0] >= 0), visit, start)[-1]
    return found._replace(ends=jax.tree.map(lambda x: at(x.ravel(), found.place), ends))


def _last_slack(graph: SearchGraph, weights: Weights, ends: WordEnds, steps: Tiles) -> Array:
    """Returns [T, E] the slack of each utterance's last ends, and inf elsewhere.

    If none may end the utterance, they are those of the last frame in which any word ended.
    """
    step = jnp.arange(len(ends.score))
    latest = lax.cummax(jnp.where(ends.score[:, 0] > -jnp.inf, step, 0))
    # No two utterances end within one tile.
    (closing,) = jnp.nonzero(steps.remaining == 1, size=len(step) // _WINDOW, fill_value=len(step))
    last = jax.tree.map(lambda x: x[latest[closing]], ends)
    log_prob = at(graph.ending, last.state)
    final = at(graph.exits.final, last.exit) & (log_prob > -jnp.inf) & (last.score > -jnp.inf)
    complete = (final.any(1) & (latest[closing] == closing))[:, None]
    total = last.score + jnp.where(
        complete, jnp.where(final, weights.lm_weight * log_prob, -jnp.inf), 0
    )
    slack = jnp.where(total > -jnp.inf, total.max(1, keepdims=True) - total, jnp.inf)
    rows = jnp.where(closing < len(step), latest[closing], len(step))
    return jnp.full(ends.score.shape, jnp.inf).at[rows].set(slack, mode="drop")


def _behind(
    graph: SearchGraph, weights: Weights, end: WordEnds, rivals: WordEnds, taken: Array
) -> Array:
    """Returns [E] how much worse it would be for the word of `end` to begin from each of the
    `rivals`.
    """
    label = jnp.maximum(end.label, 0)
    word = jnp.full_like(rivals.state, graph.labels.word[label])
    left = at(graph.exits.left, rivals.exit)
    log_prob, state = backoff.advance(graph.language, rivals.state, word)
    fits = (left == left[taken]) & graph.exits.accepts[rivals.exit, graph.labels.opening[label]]
    entering = rivals.score + weights.lm_weight * log_prob
    behind = entering[taken] - entering
    # A rival that beats the one taken was lost to pruning, and the best path must stay the best.
    fits &= (state == end.state) & (log_prob > -jnp.inf) & (behind >= -ROUNDING)
    return jnp.where(fits, jnp.maximum(behind, 0), jnp.inf)
