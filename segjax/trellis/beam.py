"""Viterbi beam search by token passing, with a fixed number of tokens.

A token is the best path so far to a node of a graph, in one state of a back-off automaton. The
graph spells words, and the automaton weighs them as they are met, so the two are never composed.
In each frame:

1. the best tokens at the end of a word are recorded, and only those may begin another;
2. every token stays in its node, and the best ones also try each arc that leaves it;
3. those that then share their node, state and label recombine;
4. the rest are ranked by score plus look-ahead, and the best fill the K slots;
5. a token that has met a word's label pays for the word, and moves on in the automaton.

There are two kinds of look-ahead. The language's is the probability of the words that a node can
lead to. The acoustic one is how well the next few frames fit the states that can follow.

With a beam and slots enough to lose nothing, the result is that of the exact trellis.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.trellis import backoff, slots
from segjax.trellis.backoff import Backoff
from segjax.trellis.graph import AnyArray
from segjax.trellis.slots import at
from segjax.trellis.tiles import Tiles

NO_LABEL = -1
INSIDE, INTO_PAUSE, INTO_WORD = range(3)  # the kinds of arc
_FADING, _TRUST = 0.7, 1.5  # of the acoustic look-ahead: for each frame on, and as a whole
_FULLEST = 0.75  # the share of a smaller number of slots that live tokens may fill
_WORST_FIT = -100.0  # that one frame can count for in it


class Nodes(NamedTuple):
    """[N] each. Every path starts in node 0, which emits nothing.

    column: of the scores. first, degree: its run of arcs, of which the first `inner` begin no word.
    exit: its number among the `Exits`, if a word or a pause may end in it; else −1.
    """

    column: AnyArray
    first: AnyArray
    degree: AnyArray
    inner: AnyArray
    exit: AnyArray


class Exits(NamedTuple):
    """[X] each, for the nodes in which a word or a pause can end, over C phonetic contexts.

    weight: for ending there. left: the context that it is to the next word.
    accepts: [X, C] the contexts that may follow. final: whether the utterance may end.
    """

    weight: AnyArray
    left: AnyArray
    accepts: AnyArray
    final: AnyArray


class Labels(NamedTuple):
    """[L] each, for the pronunciations. word: in the automaton. opening: its first context.

    pause: the log weight of a pause after it.
    """

    word: AnyArray
    opening: AnyArray
    pause: AnyArray


class Arcs(NamedTuple):
    """[A] each, in order of their sources. column: the target's.

    label: of the word that the arc identifies, which may lie anywhere in the word; or NO_LABEL.
    words, share: for look-ahead, a set that holds every word that the arc can lead to, and the log
        of the part of its probability that those have.
    """

    target: AnyArray
    column: AnyArray
    weight: AnyArray
    kind: AnyArray
    label: AnyArray
    words: AnyArray
    share: AnyArray


class Follows(NamedTuple):
    """[P] each, sorted: the pairs of columns that arcs join. A target of −1 stands for any."""

    source: AnyArray
    target: AnyArray


class SearchGraph(NamedTuple):
    """start: the automaton's first state. ending: [H] log P(</s> | state)."""

    nodes: Nodes
    arcs: Arcs
    exits: Exits
    labels: Labels
    follows: Follows
    language: Backoff
    start: AnyArray
    ending: AnyArray


class Weights(NamedTuple):
    """A word scores lm_weight · log P − word_penalty. beam: how far below the best to search.

    loop, leave: [S] each column's log weights for following itself, and for moving on.
    """

    lm_weight: Array | float
    word_penalty: Array | float
    beam: Array | float
    loop: AnyArray
    leave: AnyArray


class Tokens(NamedTuple):
    """[K] each. An empty slot scores −inf.

    origin: the number of the word end that its word began from, or −1 before the first word.
    paused: the frame at which the pause after that word began, or −1.
    score: less the offsets so far. ahead: the look-ahead, which is no part of the score.
    """

    node: Array
    state: Array
    label: Array
    origin: Array
    paused: Array
    score: Array
    ahead: Array


class WordEnds(NamedTuple):
    """[E] each: tokens as they left a word or its pause before a frame.

    The one in slot e before frame t has the number t · E + e.
    """

    exit: Array
    state: Array
    label: Array
    origin: Array
    paused: Array
    score: Array


class Sizes(NamedTuple):
    """The tokens, the arcs that are tried and the word ends in a frame, in multiples of 32.

    fewer: smaller numbers of tokens, ascending. A frame works on the first that leaves its live
    tokens room to grow, with arcs in proportion. Most frames have far fewer than the most.
    stride: the frames that share one row of scores.
    """

    tokens: int
    arcs: int
    ends: int
    fewer: tuple[int, ...] = ()
    stride: int = 1


def no_tokens(*shape: int) -> Tokens:
    """Returns empty slots, as host arrays."""
    zeros, nothing = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    return Tokens._make(
        [zeros, zeros, zeros + NO_LABEL, zeros - 1, zeros - 1, nothing - np.inf, nothing]
    )


def first_tokens(graph: SearchGraph, size: int) -> Tokens:
    """Returns one token in node 0, in `size` slots."""
    empty = jax.tree.map(jnp.asarray, no_tokens(size))
    return empty._replace(state=empty.state + graph.start, score=empty.score.at[0].set(0))


def pass_tokens(
    graph: SearchGraph, weights: Weights, sizes: Sizes, tokens: Tokens, scores: Array, tile: Tiles
) -> tuple[Tokens, tuple[WordEnds, Array]]:
    """Passes `tokens` through a tile of log scores [C / stride, S]. An utterance starts afresh.

    Also returns the word ends [C, E], and what each frame took out of the scores [C]. An utterance
    has one step more than it has frames, before which its last words end.
    """

    def step(tokens: Tokens, time: Array) -> tuple[Tokens, tuple[WordEnds, Array]]:
        frame = _Frame(time, *(x[(time - tile.time) // sizes.stride] for x in tables))

        def among_first(size: int) -> tuple[Tokens, tuple[WordEnds, Array]]:
            arcs = sizes.arcs * size // sizes.tokens // slots.WORD * slots.WORD
            own = Sizes(size, arcs, sizes.ends)
            first, is_last = jax.tree.map(lambda x: x[:size], tokens), frame.time == tile.length - 1
            after, found = _step(graph, weights, own, first, frame, is_last)
            return jax.tree.map(lambda new, empty: empty.at[:size].set(new), after, fresh), found

        live = jnp.where(tokens.score > -jnp.inf, jnp.arange(1, sizes.tokens + 1), 0).max()
        level = (live > _FULLEST * np.array(sizes.fewer)).sum()
        branches = [partial(among_first, size) for size in (*sizes.fewer, sizes.tokens)]
        return jax.lax.switch(level, branches)

    fresh = first_tokens(graph, sizes.tokens)
    times = tile.time + jnp.arange(len(scores) * sizes.stride, dtype=np.int32)
    tokens = jax.tree.map(lambda new, old: jnp.where(tile.time == 0, new, old), fresh, tokens)
    inside = jnp.where(times[:: sizes.stride, None] < tile.length - 1, scores, 0)
    tables = (inside, *_acoustic_look_ahead(graph.follows, inside, sizes.stride))
    return jax.lax.scan(step, tokens, jnp.asarray(times))


class _Frame(NamedTuple):
    """[S] each. The acoustic look-ahead for leaving a column now, and for being in it after."""

    time: Array
    scores: Array
    leaving: Array
    arrived: Array


def _acoustic_look_ahead(follows: Follows, scores: Array, stride: int) -> tuple[Array, Array]:
    """Returns [T, S] each: Viterbi backwards over the columns alone, with later frames counting
    less.
    """

    def step(later: Array, frame: Array) -> tuple[Array, tuple[Array, Array]]:
        staying = worth * jnp.fmax(frame - frame.max(), _WORST_FIT) + _FADING**stride * later
        onward = at(jnp.append(staying.max(), staying), jnp.asarray(follows.target) + 1)
        leaving = slots.scatter_max(len(frame), jnp.asarray(follows.source), onward, _WORST_FIT)
        return jnp.maximum(staying, leaving), (_TRUST * leaving, _TRUST * later)

    worth = sum(_FADING**later for later in range(stride))
    return jax.lax.scan(step, jnp.zeros_like(scores[0]), scores, reverse=True)[1]


class _Moves(NamedTuple):
    """[M] each: where staying or taking an arc would leave a token.

    source: 4 · the token's slot + the kind of arc.
    mark: the token's label; or, if the arc has one that is still to be paid for, −2 less that.
    """

    source: Array
    node: Array
    column: Array
    state: Array
    mark: Array
    score: Array
    ahead: Array


def _step(
    graph: SearchGraph,
    weights: Weights,
    sizes: Sizes,
    tokens: Tokens,
    frame: _Frame,
    is_last: Array,
) -> tuple[Tokens, tuple[WordEnds, Array]]:
    beam, nodes = (
        jnp.maximum(weights.beam, 1e-6),
        jax.tree.map(lambda x: at(x, tokens.node), graph.nodes),
    )
    emits, slot = tokens.node > 0, jnp.arange(sizes.tokens, dtype=np.int32)
    leaving = tokens.score + jnp.where(emits, at(weights.leave, nodes.column), 0)
    estimate = leaving + tokens.ahead + at(frame.leaving, nodes.column)
    spreads = slots.spread(estimate.max() - estimate, 2 * beam)
    left = tokens._replace(score=leaving)
    ends, recorded, place = _record(graph, sizes.ends, left, nodes.exit, spreads, is_last)

    loop = jnp.where(emits, at(weights.loop, nodes.column), -jnp.inf)
    score = tokens.score + loop + at(frame.scores, nodes.column)
    stay = _Moves(4 * slot, tokens.node, nodes.column, *tokens[1:3], score, tokens.ahead)
    degree = jnp.where(recorded, nodes.degree, nodes.inner)
    degree *= slots.best_within(spreads, degree, sizes.arcs)
    go = _try_arcs(graph, weights, left, nodes.first, degree, frame, sizes.arcs)
    moves = _Moves(*map(jnp.concatenate, zip(stay, go, strict=True)))

    estimate = moves.score + moves.ahead + at(frame.arrived, moves.column)
    offset = jnp.where(estimate.max() == -jnp.inf, 0, estimate.max())
    spreads = slots.spread(offset - estimate, beam)
    kept = slots.recombine((moves.node, moves.state, moves.mark), spreads, frame.time)
    kept = slots.best_within(jnp.where(kept, spreads, jnp.inf), 1, sizes.tokens)
    chosen = slots.compact(kept, sizes.tokens)
    moves = _Moves(*(at(field, jnp.maximum(chosen, 0)) for field in moves))
    moves = moves._replace(score=jnp.where(chosen >= 0, moves.score - offset, -jnp.inf))
    numbers = frame.time * sizes.ends + place
    return _settle(graph, weights, tokens, moves, frame.time, numbers), (ends, offset)


def _record(
    graph: SearchGraph, size: int, tokens: Tokens, exit_: Array, spreads: Array, is_last: Array
) -> tuple[WordEnds, Array, Array]:
    """Returns the best `size` word ends, whether each token [K] is among them,
    and its slot there.
    """
    own = jnp.maximum(exit_, 0)
    # After the last frame, those that may end the utterance come first, however far behind.
    by_finality = (jnp.minimum(spreads, 1) + ~at(graph.exits.final, own)) / 2
    spreads = jnp.where(is_last, by_finality, spreads)
    ending = (exit_ >= 0) & (tokens.score > -jnp.inf)
    recorded = slots.best_within(jnp.where(ending, spreads, jnp.inf), 1, size)
    place, chosen = slots.running_sum(recorded) - 1, slots.compact(recorded, size)
    ends = WordEnds(*(at(field, jnp.maximum(chosen, 0)) for field in (own, *tokens[1:6])))
    score = jnp.where(chosen >= 0, ends.score + at(graph.exits.weight, ends.exit), -jnp.inf)
    return ends._replace(score=score), recorded & (place < size), place


def _try_arcs(
    graph: SearchGraph,
    weights: Weights,
    tokens: Tokens,
    first: Array,
    degree: Array,
    frame: _Frame,
    room: int,
) -> _Moves:
    """Returns the moves along arcs.

    Each token takes the `degree` [K] arcs from `first` [K] on, as far as there is room.
    """
    source, index = slots.expand(first, degree, room)
    arcs = jax.tree.map(lambda x: at(x, jnp.maximum(index, 0)), graph.arcs)
    state = at(tokens.state, source)
    label = at(tokens.label, source)
    pause = at(graph.labels.pause, jnp.maximum(tokens.label, 0))
    pause = jnp.where(tokens.label != NO_LABEL, pause, 0)
    both = jnp.append(tokens.score, tokens.score + pause)  # one gather serves either kind of arc
    score = at(both, source + len(pause) * (arcs.kind == INTO_PAUSE))
    score += arcs.weight + at(frame.scores, arcs.column)
    ahead = weights.lm_weight * (backoff.look_ahead(graph.language, state, arcs.words) + arcs.share)
    label = jnp.where(arcs.kind == INTO_WORD, NO_LABEL, label)
    mark = jnp.where(arcs.label != NO_LABEL, -2 - arcs.label, label)
    score = jnp.where(index >= 0, score, -jnp.inf)
    return _Moves(4 * source + arcs.kind, arcs.target, arcs.column, state, mark, score, ahead)


def _settle(
    graph: SearchGraph, weights: Weights, old: Tokens, moves: _Moves, time: Array, numbers: Array
) -> Tokens:
    """Pays for the words that have been met, and note where new words and pauses began.

    numbers: [K] of the old tokens as word ends.
    """
    named, source, kind = moves.mark < NO_LABEL, moves.source >> 2, moves.source & 3
    label = jnp.where(named, -2 - moves.mark, moves.mark)
    word = at(graph.labels.word, jnp.where(named, label, 0))
    log_prob, state = backoff.advance(graph.language, jnp.where(named, moves.state, 0), word)
    paid = jnp.where(log_prob > -jnp.inf, weights.lm_weight * log_prob, -jnp.inf)
    return Tokens(
        node=moves.node,
        state=jnp.where(named, state, moves.state),
        label=label,
        origin=jnp.where(kind == INTO_WORD, at(numbers, source), at(old.origin, source)),
        paused=jnp.where(
            kind == INSIDE, at(old.paused, source), jnp.where(kind == INTO_PAUSE, time, -1)
        ),
        score=moves.score + jnp.where(named, paid - weights.word_penalty, 0),
        ahead=jnp.where(named, 0, moves.ahead),
    )
