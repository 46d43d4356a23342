"""From the choices of a MAX sweep back to the best path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from segjax.trellis.graph import Graph
from segjax.trellis.recursion import Choices, Sweep, origin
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


def backtrace(graph: Graph, swept: Sweep, length: ArrayLike) -> Path:
    score = swept.ending.max() + swept.offset
    length = jnp.where(score > -jnp.inf, length, 0)
    last = first_best(swept.ending)
    _, (node, next_entered, duration) = retrace(graph, swept.choices, last, jnp.int32(0), length)
    entered = jnp.concatenate([node[:1] >= 0, next_entered[:-1]])
    return Path(score, node, entered, duration, swept.ending + swept.offset)


def retrace(
    graph: Graph, choices: Choices, node: Array, frames_left: Array, length: ArrayLike
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """Walks back from `node`, whose segment has `frames_left` more frames among these T.

    Gives the same two for the frames before, and for each frame its node, whether the next frame
    opens a visit, and the duration that ends in it.
    """

    def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple, tuple]:
        node, frames_left = carry
        inside = time < length
        segment_ends = inside & (frames_left == 0)
        next_entered = segment_ends & (time + 1 < length) & (choices.node[time, node] % 2 == 0)
        source = jnp.asarray(graph.source)[node]
        node = jnp.where(next_entered, origin(graph, source, choices.junctions, time), node)
        duration = jnp.where(segment_ends, choices.node[time, node].astype(jnp.int32) // 2 + 1, 0)
        frames_left = jnp.where(inside, frames_left + duration - 1, 0)
        return (node, frames_left), (jnp.where(inside, node, -1), next_entered, duration)

    return lax.scan(step, (node, frames_left), jnp.arange(len(choices.node)), reverse=True)
