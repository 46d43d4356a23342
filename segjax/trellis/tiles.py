"""The recursion over a row of utterances that lie end to end, a tile of C frames at a time.

Each utterance begins a new tile, where the recursion restarts. So one compiled shape serves
utterances of any lengths, and the scores need to exist for only one tile at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from segjax.trellis.backtrace import retrace
from segjax.trellis.graph import AnyArray, Graph
from segjax.trellis.recursion import Carry, Choices, Marking, Sweep, begin, sweep
from segjax.trellis.semirings import Semiring


class Tiles(NamedTuple):
    """[K] each. time: the tile's first frame in its utterance. length: that utterance's frames.

    A spare tile has a length of 0.
    """

    time: AnyArray
    length: AnyArray

    @property
    def remaining(self) -> AnyArray:
        return self.length - self.time

    def closes(self, size: int) -> AnyArray:
        """Returns whether each tile of `size` frames holds its utterance's last one."""
        return (self.remaining > 0) & (self.remaining <= size)


class Terms(NamedTuple):
    """What the recursion reads in one tile. scores: [C, E] or [C, D, E]."""

    graph: Graph
    scores: Array
    marking: Marking | None = None


class Traced(NamedTuple):
    """[K, C] each, the best paths through a row, as in a `Path`.

    leaves: whether the next frame opens a visit to its node.
    """

    node: Array
    leaves: Array
    duration: Array


def scan_tiles(
    step: Callable, carry: Any, inputs: Any, count: ArrayLike | None, reverse: bool = False
) -> tuple[Any, Any]:
    """Returns a `lax.scan` that does no work after the first `count` tiles, whose outputs are
    zeros.
    """
    if count is None:
        return lax.scan(step, carry, inputs, reverse=reverse)
    step = jax.jit(step)  # so that it is traced only once

    def skip(carry: Any, tile: Any) -> tuple[Any, Any]:
        return carry, jax.tree.map(jnp.zeros_like, step.eval_shape(carry, tile)[1])

    def if_real(carry: Any, numbered: tuple[Array, Any]) -> tuple[Any, Any]:
        return lax.cond(numbered[0] < count, step, skip, carry, numbered[1])

    numbers = jnp.arange(len(jax.tree.leaves(inputs)[0]))
    return lax.scan(if_real, carry, (numbers, inputs), reverse=reverse)


def empty_carry(terms_of: Callable[[], Terms]) -> Carry:
    """Returns a carry of the shape that these terms need. An utterance's first tile replaces it."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: begin(*terms_of())))


def sweep_tile(semiring: Semiring, terms: Terms, tile: Tiles, carry: Carry) -> tuple[Sweep, Array]:
    """Returns one tile, and its part of the utterance's total:
    the sum over its tiles is `forward`.
    """
    graph, scores, marking = terms
    restarted = jax.tree.map(
        lambda fresh, old: jnp.where(tile.time == 0, fresh, old), begin(*terms), carry
    )
    swept = sweep(semiring, graph, scores, tile.remaining, restarted, marking)
    return swept, swept.offset + jnp.where(tile.closes(len(scores)), semiring.sum(swept.ending), 0)


def trace_back(
    graph_of: Callable[[Array], Graph],
    tiles: Tiles,
    first: Array,
    choices: Choices,
    last: Array,
    count: ArrayLike | None = None,
) -> Traced:
    """Returns the best paths, from the `choices` [K, C, ...] of a sweep under MAX.

    graph_of: a tile's number → its graph, whose nodes are those from `first` [K] on.
    last: [K] the best node to end in, for a tile that closes its utterance.
    """

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Traced]:
        (node, frames_left), (number, tile, first, choices, last) = carry, inputs
        graph, closes = graph_of(number), tile.closes(len(choices.node))
        node = jnp.where(closes, last, jnp.clip(node - first, 0, len(graph.source) - 1))
        (node, frames_left), (nodes, leaves, duration) = retrace(
            graph, choices, node, jnp.where(closes, 0, frames_left), tile.remaining
        )
        nodes = jnp.where(nodes < 0, -1, first + nodes)
        return (first + node, frames_left), Traced(nodes, leaves, duration.astype(jnp.uint8))

    inputs = (jnp.arange(len(first)), tiles, first, choices, last)
    return scan_tiles(step, (jnp.int32(0), jnp.int32(0)), inputs, count, reverse=True)[1]
