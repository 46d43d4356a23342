"""One pass through a band of a given width, forwards and then backwards.

Excerpts run side by side in lanes, one tile of frames after another. The compiled code sees only
a tile, so its shape does not depend on how long any recording or transcript is.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import compiling
from segjax.batching import devices
from segjax.batching.batches import Excerpt
from segjax.batching.tile_scores import Scoring, TranscriptScores, WindowScores
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import where
from segjax.emissions.timing import Timing
from segjax.errors import InputError
from segjax.graphs.builder import Network
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.trellis import LOG, MAX, Path, band
from segjax.trellis.band import Window
from segjax.trellis.stacking import lanes_first, lanes_last, side_by_side

_BEAM = 100.0  # how far below the best a node may score, and still hold the window back
_NEAR_MISS = 10.0  # a node this close to the best presses on the edge, if it is dropped or cut off
_EDGE_MASS = 0.2  # of the posterior, in one frame
_COMEBACK, _NARROW = 75.0, 128  # see `BandPass`; chosen on training speech and dev-tune
_LEAST_POSTERIOR = 0.01


class Cells(NamedTuple):
    """The n places in an excerpt's trellis whose posterior matters, and its transitions.

    Each is `duration` frames of a state, up to `frame`. loops: the expected repeats of `states`.
    """

    total: float
    frame: np.ndarray
    duration: np.ndarray
    state: np.ndarray
    posterior: np.ndarray
    states: np.ndarray
    loops: np.ndarray


class Shape(NamedTuple):
    """All that the compiled code depends on. junctions: [K, J]."""

    lanes: int
    width: int
    junctions: tuple[int, int]
    scores: type[WindowScores | TranscriptScores]


class Tile(NamedTuple):
    """What the forward pass leaves for the backward one.

    time: its first frame. first: [B] each window's first node.
    pushed: [B] whether a window came here by dropping nodes that were still within the beam.
    behind: [B, W] how far below the best each node enters it, if the pass is wary.
    """

    time: int
    first: np.ndarray
    pushed: np.ndarray
    behind: np.ndarray | None
    remaining: np.ndarray
    kept: Any


_tracks: weakref.WeakKeyDictionary[Network, band.Track] = weakref.WeakKeyDictionary()


def track_of(network: Network) -> band.Track:
    if network not in _tracks:
        assert network.progress is not None
        graph = network.graph._replace(emission=network.states[network.graph.emission])
        _tracks[network] = band.make_track(graph, network.progress)
    return _tracks[network]


def _context(timing: Timing) -> int:
    """How many frames before a tile its longest segment can begin."""
    return 0 if timing.log_duration is None else timing.log_duration.shape[-1] - 1


@jax.jit(static_argnames="method")
def forward_tile(
    method: str, windows: Window, entering: Array, scores: Array, timing: Timing, remaining: Array
) -> tuple[band.Advanced, Any]:
    """Compiled apart from the scores, so that it serves every family and every size of model.

    timing: of the B windows' nodes.
    """
    scores = jax.vmap(acoustic.with_durations)(jnp.moveaxis(scores, -1, 1), timing)
    scores = scores[:, _context(timing) :]
    graph = side_by_side(jax.vmap(band.window_graph)(windows, timing.loop, timing.leave))
    arguments = (graph, *lanes_last((entering, scores)), remaining)
    semiring = LOG if method == "baum_welch" else MAX
    advanced, kept = (
        band.advance_best(*arguments) if method == "path" else band.advance(semiring, *arguments)
    )
    return lanes_first(advanced), kept


@jax.jit
def backward_tile(transpose: Callable, later: Array, ends_here: Array) -> tuple[Array, ...]:
    """The posteriors of the scores keep their lanes last, since the host reads only a few."""
    earlier, posterior, loops = band.retreat(transpose, lanes_last(later), ends_here)
    return lanes_first(earlier), posterior, lanes_first(loops)


retrace_tile = jax.jit(jax.vmap(band.retreat_best, (0, -1, 0, 0, 0)))


class BandPass:
    """Runs one group of excerpts, giving each one's result and whether it pressed on an edge.

    paced: whether the window also keeps the pace that would reach the end in time.
    wary: whether a narrow band also counts as pressed if its best path came from far behind. Where
        one path could, so could a better one that was dropped.
    """

    def __init__(
        self,
        density: Density,
        parameters: Parameters,
        speech: FeatureSet,
        method: str,
        paced: bool = False,
        wary: bool = False,
    ) -> None:
        self.speech, self.method, self.paced, self.wary = speech, method, paced, wary
        self.timing = jax.device_get(parameters.timing)
        table = self.timing.log_duration
        self.durations = () if table is None else (table.shape[1],)
        self.context = _context(self.timing)
        prepared = devices.replicate(acoustic.prepared(density, parameters))
        self.scoring = Scoring(density, prepared, speech, self.context)
        self.pace = float(np.exp(self.timing.leave).mean())

    def bytes_kept(self, excerpt: Excerpt, width: int) -> int:
        per_node = 2 if self.method == "path" else 12 + 4 * self.context
        return excerpt.length * width * per_node

    def __call__(self, excerpts: list[Excerpt], shape: Shape) -> list[tuple[Any, bool]]:
        spare = shape.lanes - len(excerpts)
        filled = excerpts + [excerpts[-1]._replace(stop=excerpts[-1].first, at_least=0)] * spare
        lanes = band.Lanes([track_of(e.network) for e in filled], shape.width, shape.junctions)
        tiles, totals, pressed = self._forward(filled, lanes, shape.scores(self.scoring, filled))
        if not (totals < np.inf).all():
            utterance = self.speech.utterances[filled[np.argmin(totals < np.inf)].utterance]
            raise InputError(f"{where(utterance)}: its score is not a number")
        backward: Callable = self._paths if self.method == "path" else self._cells
        results, on_edge = backward(excerpts, lanes, tiles, totals)
        found = [
            result if total > -np.inf else None
            for result, total in zip(results, totals, strict=False)
        ]
        return list(zip(found, (pressed | on_edge).tolist(), strict=False))

    def _forward(
        self, excerpts: list[Excerpt], lanes: band.Lanes, score: WindowScores | TranscriptScores
    ) -> tuple[list[Tile], np.ndarray, np.ndarray]:
        lengths, size = np.array([e.length for e in excerpts], np.int32), len(excerpts)
        first, pushed, tiles = np.zeros(size, np.int32), np.zeros(size, bool), []
        entering = np.full((size, *self.durations, lanes.width), -np.inf, np.float32)
        entering.reshape(size, -1)[:, : lanes.width] = lanes.cut("start", first)
        offsets, totals, pressed = np.zeros(size), np.full(size, -np.inf), np.zeros(size, bool)
        compiled = compiling.quickly if self.method == "path" else compiling.thoroughly
        advance, behind = compiled(forward_tile, static_argnums=0), None
        for time in range(0, lengths.max(), score.tile):
            window, remaining = lanes.window(first), lengths - time
            goes_on = remaining > score.tile
            scores = score(np.asarray(window.emission), time)
            timing = Timing._make(
                x if x is None else x.take(window.emission, 0) for x in self.timing
            )
            window, carry, timing = devices.spread((window, entering, timing))
            advanced, kept = advance(self.method, window, carry, scores, timing, remaining)
            tiles.append(Tile(time, first, pushed, behind, remaining, kept))
            entering, ending, offset = map(np.asarray, advanced)
            offsets += offset
            totals = np.where((remaining > 0) & ~goes_on, offsets + ending, totals)

            promise = entering.reshape(size, -1, lanes.width).max(1)
            if self.paced:
                promise = promise + self._pacing(excerpts, lanes, first, remaining - score.tile)
            step = np.where(goes_on, lanes.follow(first, promise, _BEAM) - first, 0)
            dropped, best = np.arange(lanes.width) < step[:, None], promise.max(1, keepdims=True)
            near = (dropped | lanes.leads_out(first)) & (promise > best - _NEAR_MISS)
            pressed |= near.any(1) & goes_on & (not self.paced)
            pushed = (dropped & (promise > best - _BEAM)).any(1)
            if self.wary and lanes.width < _NARROW:
                behind = band.shifted(np.where(best > -np.inf, best, 0) - promise, step, 0)
            first, entering = first + step, band.shifted(entering, step, -np.inf)
        return tiles, totals, pressed

    def _pacing(
        self, excerpts: list[Excerpt], lanes: band.Lanes, first: np.ndarray, frames: np.ndarray
    ) -> np.ndarray:
        """[B, W] about the log chance of getting from each node to the end in so many `frames`.

        Under a flat model every path scores alike, and only this tells where the good ones are.
        """
        shortest = np.array([[excerpt.network.shortest] for excerpt in excerpts])
        to_go = shortest * (1 - (first[:, None] + np.arange(lanes.width)) / lanes.sizes[:, None])
        frames, usual = np.maximum(frames, 1)[:, None], np.clip(self.pace, 0.01, 0.99)
        pace = np.clip(to_go / frames, 1e-3, 1 - 1e-3)
        return -frames * (
            pace * np.log(pace / usual) + (1 - pace) * np.log((1 - pace) / (1 - usual))
        )

    def _paths(
        self, excerpts: list[Excerpt], lanes: band.Lanes, tiles: list[Tile], totals: np.ndarray
    ) -> tuple[list[Path], np.ndarray]:
        node, frames_left = np.zeros((2, len(totals)), np.int32)
        pressed, parts, rows = np.zeros(len(totals), bool), [], np.arange(len(totals))[:, None]
        while tiles:
            _, first, pushed, behind, remaining, kept = tiles.pop()
            window, remaining = devices.spread((lanes.window(first), remaining))
            local = np.clip(node - first, 0, lanes.width - 1)
            (node, frames_left), (nodes, entered, duration) = jax.tree.map(
                np.asarray,
                compiling.quickly(retrace_tile)(window, kept, local, frames_left, remaining),
            )
            node = node + first
            pressed |= (lanes.edges(first, pushed)[rows, nodes] & (nodes >= 0)).any(1)
            if behind is not None:
                pressed |= (behind[rows[:, 0], nodes[:, 0]] > _COMEBACK) & (nodes[:, 0] >= 0)
            parts.append((lanes.cut("node", first)[rows, nodes], entered, duration))
        nodes, entered, duration = (np.hstack(x[::-1]) for x in zip(*parts, strict=True))
        entered = np.pad(entered, ((0, 0), (1, 0)), constant_values=True)
        paths = [
            Path._make(
                [totals[row], *(x[row, : e.length] for x in (nodes, entered, duration)), None]
            )
            for row, e in enumerate(excerpts)
        ]
        return paths, pressed

    def _cells(
        self, excerpts: list[Excerpt], lanes: band.Lanes, tiles: list[Tile], totals: np.ndarray
    ) -> tuple[list[Cells], np.ndarray]:
        size, states = len(totals), len(self.timing.loop)
        later, after = np.zeros((size, *self.durations, lanes.width), "f"), tiles[-1].first
        pressed, cells, repeats = np.zeros(size, bool), [], []
        untraced = totals > -np.inf  # lanes whose last tile is yet to come
        while tiles:
            start, first, pushed, _, remaining, transpose = tiles.pop()
            ends_here, untraced = untraced & (remaining > 0), untraced & (remaining <= 0)
            given = devices.spread((band.shifted(later, first - after, 0), ends_here))
            later, posterior, loops = map(np.asarray, backward_tile(transpose, *given))
            posterior, after = posterior.reshape(len(posterior), -1, lanes.width, size), first
            where_ = np.flatnonzero(posterior > _LEAST_POSTERIOR)
            time, lag, node, lane = np.unravel_index(where_, posterior.shape)
            mass, emission = posterior.ravel()[where_], lanes.cut("emission", first)
            pressed[lane[lanes.edges(first, pushed)[lane, node] & (mass > _EDGE_MASS)]] = True
            cells.append((lane, start + time, lag + 1, emission[lane, node], mass))
            lane, node = np.nonzero(loops > _LEAST_POSTERIOR)
            repeats.append((lane * states + emission[lane, node], loops[lane, node]))
        lane, *columns = map(np.concatenate, zip(*cells, strict=True))
        keys, counts = map(np.concatenate, zip(*repeats, strict=True))
        loops = np.bincount(keys, counts, size * states).reshape(size, states)
        order = np.argsort(lane.astype(np.min_scalar_type(size)), kind="stable")  # by radix
        kinds = (np.int32, np.uint8, np.int32, np.float32)
        columns = [x[order].astype(kind) for x, kind in zip(columns, kinds, strict=True)]
        bounds, found = np.searchsorted(lane[order], np.arange(size + 1)).tolist(), []
        for row in range(len(excerpts)):
            arrays = (x[bounds[row] : bounds[row + 1]] for x in columns)
            looping = np.flatnonzero(loops[row])
            found.append(Cells._make([totals[row], *arrays, looping, loops[row, looping]]))
        return found, pressed
