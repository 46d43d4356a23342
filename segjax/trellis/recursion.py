"""The forward recursion, for frames and for segments, under any semiring.

A path spends one segment in each node that it visits. With b_t(d, n) the score of the d frames
that end at t, in node n:

    held_t(n)       = ⊕_d  entering_{t−d+1}(n) + b_t(d, n)
    entering_{t+1}(n) = (held_t(n) + loop(n))  ⊕  ⊕_{m→n} (held_t(m) + leave(m) + weight(m→n))

The frame trellis is the case where every segment lasts one frame. The cost is
frames × (durations × nodes + arcs).

The graph may also be B graphs `side_by_side`. Every shape below then has a last axis of B lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from segjax.trellis.graph import AnyArray, Graph, is_jump
from segjax.trellis.semirings import Semiring, finite_or_zero, first_best

MAX_DURATION = 128  # a duration and the loop decision share one byte


class Choices(NamedTuple):
    """Which alternative was best in one frame. The compiler drops them when nobody looks.

    node: [N] twice (the duration that ended here − 1), plus 1 if the next segment is a loop.
    junctions: for each layer, [J] the best incoming arc.
    """

    node: Array
    junctions: tuple[Array, ...]


class Jumps(NamedTuple):
    """Most nodes follow their neighbour, and one shift serves them all. These P jump instead.

    node: [P], padded with N. source: [P] where each is entered from. mask: [N] true for them.
    If the graph gives no bound on P, every node jumps, and only `source` is set.
    """

    node: Array | None
    source: AnyArray
    mask: AnyArray | None


class Sweep(NamedTuple):
    """ending: [N] ⊕ over complete paths that end in each node, less `offset`. choices: [T, ...].

    entering: the carry after the last frame, from which a later sweep can go on.
    """

    ending: Array
    offset: Array
    choices: Choices
    entering: Array


def sweep(
    semiring: Semiring,
    graph: Graph,
    scores: Array,
    length: ArrayLike,
    entering: Array | None = None,
) -> Sweep:
    """scores: [T, E] or [T, D, E], from `masked`. Frames from `length` on are ignored."""

    def step(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (entering, ending), (time, segment_scores) = carry, frame
        held, duration = end_segments(semiring, graph, entering, segment_scores)
        held, entering, offset = renormalise(held, entering)
        leaving = held + graph.leave
        entered, looped, arcs = follow_arcs(semiring, graph, jumps, held, leaving)
        ending = jnp.where(time == length - 1, leaving, ending)
        return (push(entered, entering), ending), (offset, record(duration, looped, arcs))

    times, jumps = jnp.arange(len(scores)), find_jumps(graph)
    entering = begin(graph, scores) if entering is None else entering
    nothing = jnp.full(graph.start.shape, -jnp.inf, scores.dtype)
    (entering, ending), (offsets, choices) = lax.scan(step, (entering, nothing), (times, scores))
    real = lax.broadcasted_iota(jnp.int32, offsets.shape, 0) < length
    return Sweep(ending + graph.final, jnp.where(real, offsets, 0).sum(0), choices, entering)


def masked(scores: ArrayLike, length: ArrayLike) -> Array:
    """The scores, with whatever no path can use made harmless."""
    scores = jnp.asarray(scores)
    if scores.ndim not in (2, 3) or not len(scores):
        raise ValueError(f"scores must be [T, E] or [T, D, E] with T > 0, not {scores.shape}")
    time = lax.broadcasted_iota(jnp.int32, scores.shape, 0)
    usable = time < length
    if scores.ndim == 3:
        if scores.shape[1] > MAX_DURATION:
            raise ValueError(f"scores {scores.shape} have more than {MAX_DURATION} durations")
        usable &= lax.broadcasted_iota(jnp.int32, scores.shape, 1) <= time
    return jnp.where(usable, scores, 0).astype(jnp.promote_types(scores.dtype, jnp.float32))


def begin(graph: Graph, scores: Array) -> Array:
    """The carry before the first frame: `entering` [N], or [D, N] with row d from d frames ago."""
    durations = scores.shape[1 : -graph.start.ndim]
    earlier = jnp.full((*durations, *graph.start.shape), -jnp.inf, scores.dtype)
    return push(jnp.asarray(graph.start, scores.dtype), earlier)


def push(newest: Array, carry: Array) -> Array:
    return newest if carry.ndim == newest.ndim else jnp.concatenate([newest[None], carry[:-1]])


def take(values: Array, index: AnyArray) -> Array:
    """values[..., index], for indices known to be in range."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def at_sources(values: Array, source: AnyArray) -> Array:
    """values[source], within each lane if there are any."""
    if values.ndim == 1:
        return take(values, source)
    found = values.at[source, jnp.arange(values.shape[1])]
    return found.get(mode="promise_in_bounds", wrap_negative_indices=False)


def end_segments(
    semiring: Semiring, graph: Graph, entering: Array, scores: Array
) -> tuple[Array, Array]:
    """`held` [N], and the best duration − 1, from the carry and one frame's scores."""
    in_order = graph.shortcuts.own_scores and scores.shape == entering.shape
    terms = entering + (scores if in_order else take(scores, graph.emission))
    if terms.ndim == graph.start.ndim:
        return terms, jnp.zeros(terms.shape, jnp.int32)
    return semiring.sum(terms), first_best(terms)


def renormalise(held: Array, entering: Array) -> tuple[Array, Array, Array]:
    """Take the best score out of the carry, so that float32 keeps its digits for any length."""
    offset = lax.stop_gradient(finite_or_zero(held.max(0)))
    return held - offset, entering - offset, offset


def find_jumps(graph: Graph) -> Jumps:
    if graph.source.ndim > 1:
        return jax.vmap(find_jumps, -1, -1)(graph)
    size, count = len(graph.source), 0 if graph.shortcuts.chain else graph.shortcuts.jumps
    if count is None:
        return Jumps(None, graph.source, None)
    (node,) = jnp.nonzero(is_jump(graph), size=count, fill_value=size)
    return Jumps(node, jnp.asarray(graph.source).at[node].get(mode="clip"), is_jump(graph))


def pass_on(values: Array, jumps: Jumps, jumping: Array) -> Array:
    """[..., N] for each node the `values` of the node before it, or what jumps to it, [..., P]."""
    if jumps.node is None or jumps.mask is None:
        return jumping
    before = jnp.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)])
    if not len(jumps.node):
        return before
    return jnp.where(jumps.mask, 0, before).at[..., jumps.node].add(jumping, mode="drop")


def join(semiring: Semiring, graph: Graph, leaving: Array) -> tuple[Array, tuple[Array, ...]]:
    """The paths [N + J] that leave each node and each junction, and each junction's best arc."""
    reached, best_arcs = leaving, []
    for layer in graph.junctions:
        terms = at_sources(reached, layer.source) + layer.weight
        reached = jnp.concatenate([reached, semiring.sum(terms)])
        best_arcs.append(first_best(terms).astype(jnp.uint8 if len(terms) <= 256 else jnp.int32))
    return reached, tuple(best_arcs)


def arrive(graph: Graph, jumps: Jumps, leaving: Array, reached: Array) -> Array:
    """The paths [N] that come to each node from another. reached: from `join`."""
    passed = pass_on if leaving.ndim == 1 else jax.vmap(pass_on, -1, -1)
    return passed(leaving, jumps, at_sources(reached, jumps.source)) + graph.weight


def follow_arcs(
    semiring: Semiring, graph: Graph, jumps: Jumps, held: Array, leaving: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    """The next `entering` [N], whether the loop was best [N], and each junction's best arc."""
    reached, best_arcs = join(semiring, graph, leaving)
    staying = held + graph.loop
    arriving = arrive(graph, jumps, leaving, reached)
    return semiring.add(staying, arriving), staying >= arriving, best_arcs


def record(duration: Array, looped: Array, arcs: tuple[Array, ...]) -> Choices:
    return Choices((2 * duration + looped).astype(jnp.uint8), arcs)
