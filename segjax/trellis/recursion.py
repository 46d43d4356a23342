"""The forward recursion, for frames and for segments, under any semiring.

A path spends one segment in each node that it visits. With b_t(d, n) the score of the d frames
that end at t, in node n:

    held_t(n)       = ⊕_d  entering_{t−d+1}(n) + b_t(d, n)
    entering_{t+1}(n) = (held_t(n) + loop(n))  ⊕  ⊕_{m→n} (held_t(m) + leave(m) + weight(m→n))

The frame trellis is the case where every segment lasts one frame. The cost is
frames × (durations × nodes + arcs).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from segjax.trellis.graph import AnyArray, Graph, is_jump
from segjax.trellis.semirings import Semiring, finite_or_zero, first_best

MAX_DURATION = 128  # a duration and the loop decision share one byte


class Carry(NamedTuple):
    """What one frame hands to the next. With durations each has a first axis: d frames ago.

    entering: [N]. marks: [L, N] the survivors' boundary times, under a `Marking`.
    """

    entering: Array
    marks: Array | None = None


class Marking(NamedTuple):
    """He and Leich's modified Viterbi, whose survivors remember their boundary times.

    Each survivor carries L marks: the frames at which it last entered certain nodes, such as the
    first of a phone or of a word. A segment score reads them when the survivor leaves a node. Only
    one set of marks survives in each node and frame, so the search can miss the best path.

    sets: [L, N] whether entering a node sets each mark. time: the number of the first frame.
    score: (last frame, marks [L, N]) → [N] log scores, 0 for nodes that end no segment.
    """

    sets: AnyArray
    score: Callable[[Any, Array], Array]
    time: ArrayLike = 0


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

    carry: after the last frame. A later sweep can go on from it.
    """

    ending: Array
    offset: Array
    choices: Choices
    carry: Carry


def sweep(
    semiring: Semiring,
    graph: Graph,
    scores: Array,
    length: ArrayLike,
    carry: Carry | None = None,
    marking: Marking | None = None,
) -> Sweep:
    """Returns the forward recursion over some frames.

    scores: [T, E] or [T, D, E], from `masked`. Frames from `length` on are ignored.
    """

    def step(state: tuple[Carry, Array], frame: tuple[Array, Array]) -> tuple[tuple, tuple]:
        ((entering, marks), ending), (time, segment_scores) = state, frame
        held, lag = _end_segments(semiring, graph, entering, segment_scores)
        # The best score comes out of the carry, so that float32 keeps its digits for any length.
        offset = lax.stop_gradient(finite_or_zero(held.max()))
        held -= offset
        staying, leaving = held + graph.loop, held + graph.leave
        if marking and marks is not None:
            own = marks if marks.ndim == 2 else jnp.take_along_axis(marks, lag[None, None], 0)[0]
            leaving += marking.score(marking.time + time, own)
        reached, arcs = _join(semiring, graph, leaving)
        arriving = _pass_on(leaving, jumps, take(reached, jumps.source)) + graph.weight
        looped = staying >= arriving
        if marking and marks is not None:
            inherited = _pass_on(own, jumps, take(own, origin(graph, jumps.source, arcs)))
            fresh = jnp.where(marking.sets, marking.time + time + 1, inherited)
            marks = _push(jnp.where(looped, own, fresh), marks)
        after = Carry(_push(semiring.add(staying, arriving), entering - offset), marks)
        choices = Choices((2 * lag + looped).astype(jnp.uint8), arcs)
        return (after, jnp.where(time == length - 1, leaving, ending)), (offset, choices)

    times, jumps = jnp.arange(len(scores), dtype=jnp.int32), _find_jumps(graph)
    nothing = jnp.full(graph.start.shape, -jnp.inf, scores.dtype)
    first = (carry or begin(graph, scores, marking), nothing)
    (carry, ending), (offsets, choices) = lax.scan(step, first, (times, scores))
    return Sweep(ending + graph.final, jnp.where(times < length, offsets, 0).sum(), choices, carry)


def masked(scores: ArrayLike, length: ArrayLike) -> Array:
    """Returns the scores, with whatever no path can use made harmless."""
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


def begin(graph: Graph, scores: Array, marking: Marking | None = None) -> Carry:
    """Returns the carry before an utterance's first frame."""
    durations = scores.shape[1:-1]
    earlier = jnp.full((*durations, len(graph.start)), -jnp.inf, scores.dtype)
    marks = jnp.zeros((*durations, *marking.sets.shape), jnp.int32) if marking else None
    return Carry(_push(jnp.asarray(graph.start, scores.dtype), earlier), marks)


def take(values: Array, index: AnyArray) -> Array:
    """Returns values[..., index], for indices known to be in range."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def origin(graph: Graph, index: ArrayLike, best_arcs: tuple[Array, ...], *time: Array) -> Array:
    """Returns the node behind the source `index`: itself, or where a junction's best arcs lead back
    to.

    best_arcs: for each layer [J], or [T, J] when `time` is given.
    """
    index = jnp.asarray(index)
    first = len(graph.source) + sum(layer.weight.shape[1] for layer in graph.junctions)
    for layer, best in zip(graph.junctions[::-1], best_arcs[::-1], strict=True):
        first -= layer.weight.shape[1]
        junction = jnp.maximum(index - first, 0)
        column = junction if layer.source.shape[1] > 1 else 0
        before = jnp.asarray(layer.source)[best[(*time, junction)].astype(jnp.int32), column]
        index = jnp.where(index >= first, before, index)
    return index


def _push(newest: Array, carry: Array) -> Array:
    return newest if carry.ndim == newest.ndim else jnp.concatenate([newest[None], carry[:-1]])


def _end_segments(
    semiring: Semiring, graph: Graph, entering: Array, scores: Array
) -> tuple[Array, Array]:
    """Returns `held` [N], and the best duration − 1, from the carry and one frame's scores."""
    in_order = graph.shortcuts.own_scores and scores.shape == entering.shape
    terms = entering + (scores if in_order else take(scores, graph.emission))
    if terms.ndim == 1:
        return terms, jnp.zeros(terms.shape, jnp.int32)
    return semiring.sum(terms), first_best(terms)


def _find_jumps(graph: Graph) -> Jumps:
    size, count = len(graph.source), 0 if graph.shortcuts.chain else graph.shortcuts.jumps
    if count is None:
        return Jumps(None, graph.source, None)
    (node,) = jnp.nonzero(is_jump(graph), size=count, fill_value=size)
    return Jumps(node, jnp.asarray(graph.source).at[node].get(mode="clip"), is_jump(graph))


def _pass_on(values: Array, jumps: Jumps, jumping: Array) -> Array:
    """Returns [..., N] for each node the `values` of the node before it, or what jumps to it, [...,
    P].
    """
    if jumps.node is None or jumps.mask is None:
        return jumping
    before = jnp.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)])
    if not len(jumps.node):
        return before
    return jnp.where(jumps.mask, 0, before).at[..., jumps.node].add(jumping, mode="drop")


def _join(semiring: Semiring, graph: Graph, leaving: Array) -> tuple[Array, tuple[Array, ...]]:
    """Returns the paths [N + J] that leave each node and each junction, and each junction's best
    arc.
    """
    reached, best_arcs = leaving, []
    for layer in graph.junctions:
        terms = take(reached, layer.source) + layer.weight
        reached = jnp.concatenate([reached, semiring.sum(terms)])
        best_arcs.append(first_best(terms).astype(jnp.uint8 if len(terms) <= 256 else jnp.int32))
    return reached, tuple(best_arcs)
