"""From the choices of a MAX sweep back to the best path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from segjax.trellis.graph import Graph
from segjax.trellis.recursion import Sweep
from segjax.trellis.semirings import first_best


class Path(NamedTuple):
    """The best path through T frames.

    score: its log score; −inf if there is no path.
    node: [T] the node of each frame; −1 on padding, and everywhere if there is no path.
    entered: [T] whether the frame opens a visit to its node, other than by the loop.
    duration: [T] on the last frame of each segment its length in frames; 0 elsewhere.
    ending: [N] the score of the best path that ends in each node.
    """

    score: Array
    node: Array
    entered: Array
    duration: Array
    ending: Array


def origin(graph: Graph, index: ArrayLike, best_arcs: tuple[Array, ...], *time: Array) -> Array:
    """The node behind the source `index`: itself, or where a junction's best arcs lead back to.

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


def backtrace(graph: Graph, swept: Sweep, length: ArrayLike) -> Path:
    choices, score = swept.choices, swept.ending.max() + swept.offset

    def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple, tuple]:
        node, frames_left = carry
        inside = (time < length) & (score > -jnp.inf)
        segment_ends = inside & (frames_left == 0)
        next_entered = segment_ends & (time < length - 1) & (choices.node[time, node] % 2 == 0)
        source = jnp.asarray(graph.source)[node]
        node = jnp.where(next_entered, origin(graph, source, choices.junctions, time), node)
        duration = jnp.where(segment_ends, choices.node[time, node].astype(jnp.int32) // 2 + 1, 0)
        frames_left = jnp.where(inside, frames_left + duration - 1, 0)
        return (node, frames_left), (jnp.where(inside, node, -1), next_entered, duration)

    last = (first_best(swept.ending), jnp.int32(0))
    _, (node, next_entered, duration) = lax.scan(
        step, last, jnp.arange(len(choices.node)), reverse=True
    )
    entered = jnp.concatenate([node[:1] >= 0, next_entered[:-1]])
    return Path(score, node, entered, duration, swept.ending + swept.offset)
