"""The trellis in a band: each tile of C frames meets a window of W nodes.

A transcript's graph only runs forwards, so in any frame all likely paths lie close together. The
window follows them, and the cost is frames × W. Inside a tile this is the recursion of
`recursion.py`, unchanged. With a window as wide as the graph, the result is the exact one.

`follow` moves the window. `best_paths` then traces back through its windows, and `totals` sums
over the paths inside them, which is the function whose gradient is the posteriors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from segjax.trellis.graph import AnyArray, Graph, Junctions
from segjax.trellis.recursion import Carry, Choices
from segjax.trellis.semirings import LOG, Semiring, finite_or_zero, first_best
from segjax.trellis.tiles import (
    Terms,
    Tiles,
    Traced,
    empty_carry,
    scan_tiles,
    sweep_tile,
    trace_back,
)

TILE = 16  # frames, unless the window is so narrow that a path could outrun it
_BEAM = 100.0  # how far below the best a node may score, and still hold the window back
_NEAR_MISS = 10.0  # a window that cuts off a node this close to the best may have lost the path


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band:
    """The graphs of some utterances, end to end in one of N nodes with one layer of junctions.

    to_go: [N] about the fewest frames from each node to the end of its utterance.
    furthest: [N] the last node that each leads to.
    width: W. junctions: the most that a window's nodes are entered from, which are consecutive.
    """

    graph: Graph
    to_go: AnyArray
    furthest: AnyArray
    width: int = jax.tree.static()
    junctions: int = jax.tree.static()

    def nodes(self, first: ArrayLike) -> Array:
        """Returns [W] the nodes of the window that begins at `first`."""
        return jnp.minimum(first + jnp.arange(self.width), len(self.to_go) - 1)

    def window(self, first: ArrayLike, stop: ArrayLike) -> Graph:
        """Returns the nodes from `first` on as a graph of their own.

        Those from `stop` on are cut off.
        """
        graph, nodes, place = self.graph, self.nodes(first), jnp.arange(self.width)
        real = first + place < stop

        def cut(values: AnyArray, fill: float = -np.inf) -> Array:
            return jnp.where(real, jnp.asarray(values)[nodes], fill)

        def local(source: Array, weight: Array) -> tuple[Array, Array]:
            inside = (source >= first) & (source < first + self.width)
            return jnp.where(inside, source - first, 0), jnp.where(inside, weight, -jnp.inf)

        source, weight, layers = cut(graph.source, 0), cut(graph.weight), []
        joined = source >= len(self.to_go)
        own_source, own_weight = local(source, weight)
        lowest = jnp.where(joined, source, source.max()).min()
        for layer in graph.junctions:
            junction = lowest - len(self.to_go) + jnp.arange(self.junctions)
            layers.append(
                Junctions(*local(*(jnp.take(x, junction, 1, mode="clip") for x in layer)))
            )
        return Graph(
            emission=cut(graph.emission, 0),
            start=cut(graph.start),
            final=cut(graph.final),
            loop=cut(graph.loop),
            leave=cut(graph.leave, 0),
            source=jnp.where(joined, self.width + source - lowest, own_source),
            weight=jnp.where(joined, weight, own_weight),
            junctions=tuple(layers),
            shortcuts=replace(graph.shortcuts, own_scores=True, jumps=None),
        )


class Extents(NamedTuple):
    """[K] each: the nodes [start, stop) of the graph of each tile's utterance."""

    start: AnyArray
    stop: AnyArray


class Trail(NamedTuple):
    """What `follow` leaves of each of K tiles.

    first: [K] its window's first node. part: [K] its part of the utterance's total.
    ending: [K, W] as in a `Sweep`. choices: [K, C, ...]. kept: what `terms_of` gave to keep.
    near_miss: [K] whether the window then cut off a node that was nearly the best.
    at_edge: [K, W] the nodes that lead out of the window, or that it has just failed to wait for.
    behind: [K, W] how far below the best each node entered the tile.
    """

    first: Array
    part: Array
    ending: Array
    choices: Choices
    kept: Any
    near_miss: Array
    at_edge: Array
    behind: Array


def tile_size(width: int) -> int:
    return min(max(width // 4, 1), TILE)


def follow(
    semiring: Semiring,
    band: Band,
    tiles: Tiles,
    extents: Extents,
    terms_of: Callable[[Array, Array, Graph], tuple[Terms, Any]],
    count: ArrayLike | None = None,
) -> Trail:
    """Sweeps forwards through a row of tiles, and after each moves the window to the best paths.

    terms_of: (a tile's number, its window's first node, that window) → its terms, with a column of
        scores for each node; and anything else to keep.
    count: the tiles in use.
    """
    width, place = band.width, jnp.arange(band.width)

    def step(state: tuple[Array, Carry, Array], inputs: tuple) -> tuple[tuple, Trail]:
        (first, carry, pushed), (number, tile, extent) = state, inputs
        first = jnp.where(tile.time == 0, extent.start, first)
        terms, kept = terms_of(number, first, band.window(first, extent.stop))
        swept, part = sweep_tile(semiring, terms, tile, carry)

        frames_left, nodes = tile.remaining - len(terms.scores), band.nodes(first)
        to_go = jnp.asarray(band.to_go)[nodes]
        ahead = _best_entering(swept.carry) + _look_ahead(semiring, terms.graph, to_go, frames_left)
        best, in_beam = first_best(ahead), ahead >= ahead.max() - _BEAM
        # It waits for every node in the beam, if most of the window stays ahead of the best.
        move = jnp.clip(in_beam.argmax(), best - width * 3 // 8, best - width // 8)
        move = jnp.clip(move, 0, jnp.maximum(extent.stop - width - first, 0)).astype(jnp.int32)

        leads_out = (band.furthest[nodes] >= first + width) & (first + place < extent.stop)
        near = _gap(swept.carry) < _NEAR_MISS
        trail = Trail(
            first,
            part,
            swept.ending,
            swept.choices,
            kept,
            near_miss=(near & (leads_out | (place < move))).any() & (frames_left > 0),
            at_edge=leads_out | (pushed & (place < width // 16)),
            behind=jnp.where(tile.time > 0, _gap(carry), 0),
        )
        pushed = (in_beam & (place < move)).any() & (frames_left > 0)
        return (first + move, _shifted(swept.carry, move), pushed), trail

    zero = jnp.int32(0)
    carry = empty_carry(lambda: terms_of(zero, zero, band.window(zero, zero))[0])
    inputs = (jnp.arange(len(tiles.time)), tiles, extents)
    return scan_tiles(step, (zero, carry, jnp.bool(False)), inputs, count)[1]


def best_paths(
    band: Band, tiles: Tiles, extents: Extents, trail: Trail, count: ArrayLike | None = None
) -> Traced:
    """Returns the best paths inside the windows of a `follow` under MAX."""

    def window(number: Array) -> Graph:
        return band.window(trail.first[number], jnp.asarray(extents.stop)[number])

    return trace_back(window, tiles, trail.first, trail.choices, trail.ending.argmax(1), count)


def totals(
    semiring: Semiring,
    tiles: Tiles,
    first: Array,
    inputs: Any,
    terms_of: Callable[[Any], Terms],
    count: ArrayLike | None = None,
) -> Array:
    """Returns [K] each tile's part of ⊕ over the paths inside the windows that begin at `first`
    [K].

    terms_of: a tile's slice of `inputs` [K, ...] → its terms. Differentiable in `inputs`.
    """

    def step(carry: Carry, given: tuple) -> tuple[Carry, Array]:
        tile, move, own = given
        swept, part = sweep_tile(semiring, terms_of(own), tile, _shifted(carry, move))
        return swept.carry, part

    carry = empty_carry(lambda: terms_of(jax.tree.map(lambda x: x[0], inputs)))
    return scan_tiles(step, carry, (tiles, jnp.diff(first, prepend=0), inputs), count)[1]


def frames_to_go(graph: Graph) -> Array:
    """Returns [N] the fewest frames after each node on a path to the end, for arcs that lead
    forwards.
    """
    source, weight = _arcs_in(graph)

    def relax(to_go: Array, node: Array) -> tuple[Array, None]:
        through = jnp.where(weight[:, node] > -jnp.inf, to_go[node] + 1, jnp.inf)
        return to_go.at[source[:, node]].min(through), None

    to_go = jnp.where(graph.final > -jnp.inf, 0.0, jnp.inf)
    return lax.scan(relax, to_go, jnp.arange(len(to_go)), reverse=True)[0]


def _arcs_in(graph: Graph) -> tuple[Array, Array]:
    """Returns [K, N] the source and the weight of each arc into each node, through any junction."""
    source, weight = jnp.asarray(graph.source)[None], jnp.asarray(graph.weight)[None]
    for layer in graph.junctions:
        junction = source[0] - len(graph.source)
        source = jnp.where(junction < 0, source, jnp.asarray(layer.source)[:, junction])
        weight += jnp.where(junction < 0, 0, jnp.asarray(layer.weight)[:, junction])
    return source, weight


def furthest_nodes(graph: Graph) -> Array:
    """Returns [N] the last node that each leads to."""
    (source, weight), node = _arcs_in(graph), jnp.arange(len(graph.source))
    return node.at[source].max(jnp.where(weight > -jnp.inf, node, 0))


def _look_ahead(semiring: Semiring, window: Graph, to_go: Array, frames: Array) -> Array:
    """Returns [W] about the log weight of the ways from each node to the end, in so many `frames`.

    Such a path moves on in `to_go` of them and stays in the rest. Under a flat model every frame
    scores alike in every node, and only this tells where the good paths are.
    """
    odds = window.leave - window.loop
    known = jnp.isfinite(odds)
    odds = jnp.clip(jnp.where(known, odds, 0).sum() / jnp.maximum(known.sum(), 1), -3, 0)
    moves = jnp.minimum(to_go, jnp.maximum(frames - 1, 0))
    weight = moves * odds - _BEAM * jnp.minimum(to_go - moves, 1e6)  # a node that is too late loses
    if semiring is not LOG:
        return weight
    return weight - lax.lgamma(moves + 1.0) - lax.lgamma(jnp.maximum(frames - moves, 1.0))


def _best_entering(carry: Carry) -> Array:
    return carry.entering.reshape(-1, carry.entering.shape[-1]).max(0)


def _gap(carry: Carry) -> Array:
    """Returns [W] how far each node is below the best."""
    entering = _best_entering(carry)
    return finite_or_zero(entering.max()) - entering


def _shifted(carry: Carry, move: Array) -> Carry:
    """Returns the carry as seen from a window that begins `move` nodes later."""

    def shift(values: Array, fill: float) -> Array:
        longer = jnp.concatenate([values, jnp.full_like(values, fill)], -1)
        return lax.dynamic_slice_in_dim(longer, jnp.maximum(move, 0), values.shape[-1], -1)

    return Carry(
        shift(carry.entering, -np.inf), None if carry.marks is None else shift(carry.marks, 0)
    )
