"""Statistics from posteriors that are held fixed, with the frames grouped by state.

An alignment leaves a few cells in each frame. Sorted by state, they fill tiles in which one state's
components score a run of frames by one small product. That costs a fraction of a realignment.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import compiling
from segjax.batching import devices
from segjax.batching.band_pass import Cells
from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions import scopes, timing
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.training import em

_BLOCK_FRAMES = 1 << 18  # whose features are in memory together
_STEP_ROWS = 1 << 13
_TILE_ROWS, _SHORT_TILE_ROWS = 64, 16  # the second where a tile must be of one utterance


class Block(NamedTuple):
    """Some excerpts, and G tiles of K of their frames. Spare rows have no posterior.

    state, utterance: [G]. frame: [G, K] among the excerpts' frames. posterior: [G, (D,) K].
    """

    excerpts: Sequence[Excerpt]
    state: np.ndarray
    utterance: np.ndarray
    frame: np.ndarray
    posterior: np.ndarray


class Posteriors:
    """The cells of this host's excerpts. total: their log-likelihood, where that is known."""

    def __init__(
        self, excerpts: Sequence[Excerpt], cells: Sequence[Cells | None], states: int
    ) -> None:
        self.pairs = [(e, c) for e, c in zip(excerpts, cells, strict=True) if c is not None]
        self.total = sum(cells.total for _, cells in self.pairs)
        self.frames = sum(excerpt.length for excerpt, _ in self.pairs)
        self.states = states
        self._rest: float | None = None  # the bound's terms for transitions and entropy
        self._transitions: dict[int, timing.Statistics] = {}
        self._blocks: tuple[Any, list[Block]] = (None, [])

    def forget_likelihood(self) -> None:
        """The features have changed, so only the emissions' term of the bound is still known."""
        self._rest = 0.0

    def _count_transitions(self, durations: int) -> timing.Statistics:
        loops, segments = np.zeros(self.states), np.zeros((self.states, durations))
        for part in self._parts():
            cells = _joined([cells for _, cells in part])
            np.add.at(loops, cells.states, cells.loops)
            kinds = cells.state * durations + cells.duration - 1
            segments += np.bincount(kinds, cells.posterior, segments.size).reshape(segments.shape)
        return timing.Statistics(loops, segments)  # type: ignore[arg-type]

    def expect(
        self,
        density: Density,
        parameters: Parameters,
        speech: FeatureSet,
        counted: FeatureSet | None = None,
    ) -> tuple[float, em.Statistics]:
        """The E-step's statistics, and EM's lower bound on the log-likelihood.

        The bound is exact for the model that made the posteriors, which must be the first to ask.
        counted: other features to accumulate, under the components' shares of these.
        """
        table, segments = parameters.timing.log_duration, density.family.evaluation.segments
        durations = 1 if table is None else table.shape[1]
        alone = bool(density.family.conditioning.names(density.options))
        layout = (durations if segments else 0, alone, scopes.speaker_rows(parameters) > 0)
        if self._blocks[0] != layout:
            self._blocks = (layout, [_block(part, speech, *layout) for part in self._parts()])
        if durations not in self._transitions:
            self._transitions[durations] = self._count_transitions(durations)
        placed = devices.replicate(parameters)
        step = compiling.quickly(accumulate_step, static_argnums=0, donate_argnums=2)

        def run(block: Block) -> Any:
            # A block's sums stay on the device: a step touches few of their rows.
            batches = map(devices.spread, _batches(block, speech, counted))
            first = next(batches)
            shapes = accumulate_step.eval_shape(density, placed, None, *first)[1]
            sums = devices.replicate(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))

            def scores() -> Iterator[Array]:
                nonlocal sums
                for batch in itertools.chain([first], batches):
                    score, sums = step(density, placed, sums, *batch)
                    yield score

            return sum(map(float, devices.fetched(scores()))), sums

        running: Any = None
        for part in devices.run_all(run, self._blocks[1]):
            running = devices.add(running, part)
        score, emission = running
        if self._rest is None:
            self._rest = self.total - score if np.isfinite(self.total) else 0.0
        return float(score + self._rest), em.Statistics(emission, self._transitions[durations])

    def _parts(self) -> Iterator[list[tuple[Excerpt, Cells]]]:
        ends = np.cumsum([excerpt.length for excerpt, _ in self.pairs])
        size = ends[-1] // -(-ends[-1] // _BLOCK_FRAMES) + 1
        for _, part in itertools.groupby(
            zip(ends // size, self.pairs, strict=True), lambda x: x[0]
        ):
            yield [pair for _, pair in part]


def hard_cells(state: np.ndarray, entered: np.ndarray) -> Cells:
    """The cells of one path, from each frame's state and whether it opens a visit."""
    states, loops = np.unique(state[~entered], return_counts=True)
    size = len(state)
    frame, ones = np.arange(size, dtype=np.int32), np.ones(size, np.float32)
    return Cells(np.nan, frame, np.ones(size, np.uint8), state, ones, states, loops)


def _joined(cells: Sequence[Cells]) -> Cells:
    totals, *columns = zip(*cells, strict=True)
    return Cells(sum(totals), *map(np.concatenate, columns))


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse. Keys that carry their places sort faster than by `argsort`."""
    bits = len(keys).bit_length()
    if keys.max(initial=0) >> (63 - bits):
        return np.unique(keys, return_inverse=True)
    packed = np.sort(keys << bits | np.arange(len(keys)))
    ordered, inverse = packed >> bits, np.empty(len(keys), int)
    is_new = np.diff(ordered, prepend=-1) > 0
    inverse[packed & (1 << bits) - 1] = is_new.cumsum() - 1
    return ordered[is_new], inverse


def _block(
    pairs: Sequence[tuple[Excerpt, Cells]],
    speech: FeatureSet,
    durations: int,
    by_utterance: bool,
    by_speaker: bool,
) -> Block:
    """durations: of a family that scores segments, else 0."""
    excerpts, cells = zip(*pairs, strict=True)
    starts = np.cumsum([0, *(excerpt.length for excerpt in excerpts)])
    utterance = np.repeat([e.utterance for e in excerpts], np.diff(starts))
    _, last, duration, state, mass, *_ = _joined(cells)
    last = last + np.repeat(starts[:-1], [len(own.frame) for own in cells])
    within = utterance if by_utterance else speech.speakers[utterance] * by_speaker
    groups, size = int(within.max()) + 1, int(starts[-1])

    # A row is a frame in a state. Sorted, the rows of any segment are neighbours.
    ends = (state.astype(np.int64) * groups + within[last]) * size + last
    cell = np.repeat(np.arange(len(ends)), duration)
    back = np.arange(len(cell)) - (duration.cumsum(dtype=int) - duration)[cell]
    rows, row_of = _distinct(ends[cell] - back)
    if durations:
        posterior = np.zeros((len(rows) + 1, durations), np.float32)
        np.add.at(posterior, (row_of[back == 0], duration - 1), mass)
    else:
        posterior = np.bincount(row_of, mass[cell], len(rows) + 1).astype(np.float32)

    group, firsts, counts = np.unique(rows // size, return_index=True, return_counts=True)
    length = _SHORT_TILE_ROWS if by_utterance and not durations else _TILE_ROWS
    owner = np.repeat(np.arange(len(group)), -(-counts // length))
    top = firsts[owner] + length * (np.arange(len(owner)) - np.searchsorted(owner, owner))
    offsets = np.arange(-max(durations - 1, 0), length)  # earlier rows are only the segments' past
    index, stop = top[:, None] + offsets, (firsts + counts)[owner, None]
    frame = (rows[np.clip(index, 0, stop - 1)] % size).astype(np.int32)
    posterior = posterior[np.where((offsets >= 0) & (index < stop), index, -1)]
    posterior = np.ascontiguousarray(np.moveaxis(posterior, 1, -1))
    state = (group[owner] // groups).astype(np.int32)
    return Block(excerpts, state, utterance[frame[:, -1]], frame, posterior)


def _batches(block: Block, speech: FeatureSet, counted: FeatureSet | None) -> Iterator[tuple]:
    def read(source: FeatureSet) -> Any:
        return np.concatenate([excerpt.frames(source) for excerpt in block.excerpts])

    heard, other = read(speech), None if counted is None else read(counted)
    count = jax.local_device_count() * max(_STEP_ROWS // block.posterior[0].size, 16)
    for first in range(0, len(block.state), count):
        wanted = np.arange(first, first + count)
        tiles = np.minimum(wanted, len(block.state) - 1)
        posterior, frame, utterance = (
            x[tiles] for x in (block.posterior, block.frame, block.utterance)
        )
        posterior[wanted != tiles] = 0
        about = (speech.conditions[utterance], speech.speakers[utterance])
        counted_frames = None if other is None else other.take(frame, 0)
        yield (
            block.state[tiles],
            Observation(heard.take(frame, 0), *about),
            posterior,
            counted_frames,
        )


@jax.jit(static_argnames="density", donate_argnames="running")
def accumulate_step(
    density: Density,
    parameters: Parameters,
    running: Any,
    state: Array,
    observation: Observation,
    posterior: Array,
    counted: Array | None = None,
) -> tuple[Array, tuple[Any, ...]]:
    """Σ posterior · log density over G tiles, and all S states' `running` sums with theirs."""

    def tile(state: Array, observation: Observation, posterior: Array, counted: Any) -> Any:
        local, weights = acoustic.restrict(parameters, state[None]), posterior[..., None, :]
        scores, streams = acoustic.state_scores(density, local, observation)
        observation = observation if counted is None else observation._replace(frames=counted)
        sums = em.accumulate(density, local, observation, streams, weights)
        return jnp.where(weights > 0, weights * scores, 0).sum(), sums

    scores, sums = jax.vmap(tile)(state, observation, posterior, counted)
    sizes = (len(parameters.timing.loop), scopes.speaker_rows(parameters))
    return scores.sum(), scopes.add_rows(
        sums, state[:, None], jnp.asarray(observation.speaker), *sizes, running
    )
