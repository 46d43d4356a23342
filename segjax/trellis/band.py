"""The trellis in a band: a tile of C frames at a time, each in a window of W nodes.

A transcript's graph only runs forwards, so in any frame all likely paths lie close together. The
window follows them, and the cost is linear in the frames. Inside a tile this is the recursion of
`recursion.py`, unchanged. With a window as wide as the graph, the result is the exact one.
The forward and backward steps take one window, or several `side_by_side`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from segjax.trellis.backtrace import retrace
from segjax.trellis.graph import AnyArray, Graph, Junctions, Shortcuts
from segjax.trellis.recursion import Choices, sweep
from segjax.trellis.semirings import MAX, Semiring, first_best
from segjax.trellis.stacking import grow


class Track(NamedTuple):
    """A graph of N nodes with at most one layer of junctions, in the order that paths meet them.

    node: [N] each one's number in the graph. source: [N] a node, or −1 − its junction.
    first_junction: [N] the lowest junction that this node or a later one is entered from.
    furthest: [N] the last node that each leads to.
    """

    node: np.ndarray
    emission: np.ndarray
    start: np.ndarray
    final: np.ndarray
    source: np.ndarray
    weight: np.ndarray
    first_junction: np.ndarray
    furthest: np.ndarray
    junctions: Junctions


def make_track(graph: Graph, progress: np.ndarray) -> Track:
    """progress: [N] how far along each node lies. Alternatives should lie side by side."""
    size, node = len(progress), np.argsort(progress, kind="stable").astype(np.int32)
    place = np.argsort(node).astype(np.int32)
    emission, start, final, source, weight = (
        np.asarray(x)[node]
        for x in (graph.emission, graph.start, graph.final, graph.source, graph.weight)
    )
    (layer,) = graph.junctions or (Junctions(np.zeros((1, 0), int), np.zeros((1, 0), "f")),)
    joined, entered = source >= size, weight > -np.inf
    used, first_use, number = np.unique(source[joined] - size, True, True)
    order = np.argsort(first_use)
    junctions = Junctions(place[layer.source][:, used[order]], layer.weight[:, used[order]])
    junction = np.full(size, len(used), np.int32)
    junction[joined] = np.argsort(order)[number]
    source = np.where(joined, -1 - junction, place[np.where(joined, 0, source)])

    furthest, plain = np.arange(size, dtype=np.int32), np.flatnonzero(entered & ~joined)
    np.maximum.at(furthest, source[plain], plain)
    arc, column = np.nonzero(junctions.weight[:, junction[joined]] > -np.inf)
    targets = np.flatnonzero(joined)[column]
    np.maximum.at(furthest, junctions.source[arc, junction[targets]], targets)
    first_junction = np.minimum.accumulate(junction[::-1])[::-1]
    return Track(node, emission, start, final, source, weight, first_junction, furthest, junctions)


def junctions_needed(track: Track, width: int) -> int:
    """The most junctions that a window of `width` nodes can span."""
    last = np.maximum.accumulate(-1 - track.source)
    last = last[min(width, len(last)) - 1 :]  # of each window, up to the one that ends the track
    return int((last - track.first_junction[: len(last)]).max()) + 1


class Window(NamedTuple):
    """W nodes of a track from `first` on, and its J junctions from `first_junction` on."""

    first: AnyArray
    first_junction: AnyArray
    emission: AnyArray
    final: AnyArray
    source: AnyArray
    weight: AnyArray
    junctions: Junctions


class Lanes:
    """B tracks end to end in host arrays, from which windows [B, ...] are cut."""

    def __init__(self, tracks: Sequence[Track], width: int, junctions: tuple[int, int]) -> None:
        """junctions: the shape [K, J] of a window's."""
        self.sizes, self.width = np.array([len(track.node) for track in tracks]), width
        *columns, layers = zip(*tracks, strict=True)
        self._nodes = {
            name: _stretches(arrays, (width,))
            for name, arrays in zip(Track._fields, columns, strict=False)
        }
        self._junctions = [_stretches(x, junctions) for x in zip(*layers, strict=True)]
        counts = np.array([layer.weight.shape[1] for layer in layers])
        self._node_starts, self._junction_starts = (
            (sizes + gap).cumsum() - sizes - gap
            for sizes, gap in ((self.sizes, width), (counts, junctions[1]))
        )

    def cut(self, name: str, first: np.ndarray) -> np.ndarray:
        """[B, W] a field of the tracks, from the nodes `first` [B] on."""
        return self._nodes[name][self._node_starts + first]

    def window(self, first: np.ndarray) -> Window:
        junction = self._nodes["first_junction"][self._node_starts + first, 0]
        fields = (self.cut(name, first) for name in ("emission", "final", "source", "weight"))
        layer = Junctions(*(x[self._junction_starts + junction] for x in self._junctions))
        return Window._make([first, junction, *fields, layer])

    def follow(self, first: np.ndarray, promise: np.ndarray, beam: float) -> np.ndarray:
        """[B] where the next windows begin, given how promising [B, W] each node is now.

        They keep every node within `beam` of the best, if most of the window stays ahead of it.
        """
        best = promise.argmax(1)
        last_in_beam = (promise >= promise.max(1, keepdims=True) - beam).argmax(1)
        step = np.clip(last_in_beam, best - self.width * 3 // 8, best - self.width // 8)
        return np.clip(first + step, first, np.maximum(self.sizes - self.width, 0), dtype=np.int32)

    def edges(self, first: np.ndarray, pushed: np.ndarray) -> np.ndarray:
        """[B, W] the nodes that lead out of a window; and its first few, if it was `pushed`."""
        rear = pushed[:, None] & (np.arange(self.width) < self.width // 16)
        return rear | self.leads_out(first)

    def leads_out(self, first: np.ndarray) -> np.ndarray:
        return self.cut("furthest", first) >= first[:, None] + self.width


def _stretches(arrays: Sequence[AnyArray], shape: tuple[int, ...]) -> np.ndarray:
    """[n, *shape] a view of every stretch of the arrays, each followed by that much filler."""
    fill = -np.inf if arrays[0].dtype.kind == "f" else 0
    filler = np.full(shape, fill, arrays[0].dtype)
    if shape[1:]:
        arrays = [
            x if len(x) == shape[0] else grow(x, (shape[0], x.shape[1]), fill) for x in arrays
        ]
    joined = np.concatenate([part for array in arrays for part in (array, filler)], axis=-1)
    return sliding_window_view(joined, shape[-1], -1).swapaxes(0, -2)


def shifted(values: np.ndarray, step: np.ndarray, fill: float) -> np.ndarray:
    """values [B, ..., W] as seen from windows that begin `step` [B] nodes later, or earlier."""
    *rows, width = values.shape
    padded = np.full((*rows, 3 * width), fill, values.dtype)
    padded[..., width : 2 * width] = values
    strides = (*padded.strides, padded.itemsize)
    views = np.ndarray((*rows, 2 * width + 1, width), values.dtype, padded, 0, strides)
    return views[np.arange(len(step)), ..., width + step, :]


def window_graph(window: Window, loop: Array, leave: Array) -> Graph:
    """One window as a graph. Arcs from outside it are cut. loop, leave: [W]."""
    width = len(window.source)

    def local(source: AnyArray, weight: AnyArray) -> tuple[Array, Array]:
        index = source - window.first
        inside = (index >= 0) & (index < width)
        return jnp.where(inside, index, 0), jnp.where(inside, weight, -jnp.inf)

    source, weight = local(window.source, window.weight)
    joined = window.source < 0
    source = jnp.where(joined, width - 1 - window.source - window.first_junction, source)
    weight = jnp.where(joined, window.weight, weight)
    layers = (Junctions(*local(*window.junctions)),)
    nodes, start = np.arange(width), np.full(width, -np.inf, np.float32)  # paths enter by the carry
    return Graph(
        nodes, start, window.final, loop, leave, source, weight, layers, Shortcuts(own_scores=True)
    )


class Advanced(NamedTuple):
    """After a tile. entering: the carry. offset: what was taken out of it.

    ending: ⊕ over the paths that end in this tile, less the offsets; −inf if they end elsewhere.
    """

    entering: Array
    ending: Array
    offset: Array


def advance(
    semiring: Semiring, graph: Graph, entering: Array, scores: Array, remaining: Array
) -> tuple[Advanced, Callable]:
    """One tile forwards. scores: [C, W] or [C, D, W]. remaining: frames from its start to the end.

    The function is the tile's transpose, which the backward pass gives to `retreat`.
    """

    def run(entering: Array, scores: Array, loop: Array) -> tuple[tuple[Array, Array], Array]:
        swept = sweep(semiring, graph._replace(loop=loop), scores, remaining, entering)
        return (swept.entering, semiring.sum(swept.ending)), swept.offset

    linearise: Callable = functools.partial(jax.vjp, has_aux=True)
    (after, ending), transpose, offset = linearise(run, entering, scores, graph.loop)
    return Advanced(after, ending, offset), transpose


def retreat(transpose: Callable, later: Array, ends_here: Array) -> tuple[Array, Array, Array]:
    """One tile backwards: the posteriors of its carry, of its scores, and of its loops [W].

    later: the posteriors of the carry that it passed on.
    """
    return transpose((later, ends_here.astype(later.dtype)))


def advance_best(
    graph: Graph, entering: Array, scores: Array, remaining: Array
) -> tuple[Advanced, tuple[Choices, Array]]:
    """`advance` under MAX. It keeps a byte for each node and frame, and the best last node."""
    swept = sweep(MAX, graph, scores, remaining, entering)
    advanced = Advanced(swept.entering, swept.ending.max(0), swept.offset)
    return advanced, (swept.choices, first_best(swept.ending))


def retreat_best(
    window: Window, kept: tuple[Choices, Array], node: Array, frames_left: Array, remaining: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """`retrace` through one tile, from the `node` and `frames_left` that the next tile gave."""
    choices, last = kept
    node = jnp.where(remaining <= len(choices.node), last, node)
    graph = window_graph(window, *jnp.zeros((2, len(window.source))))  # only its arcs are read
    return retrace(graph, choices, node, frames_left, remaining)
