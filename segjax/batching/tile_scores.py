"""The scores that a band reads: of the states in each lane's window, for one tile of frames.

Scoring is fastest where a few states meet many frames. A short transcript has fewer distinct states
than a window has nodes, so it scores them all beforehand. A long one scores each window in turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from segjax import compiling
from segjax.batching import devices
from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.trellis.graph import AnyArray

_SCORED_LANES = 4  # whose parameters stay in the cache between their gather and their product
_BLOCK_STATES, _BLOCK_FRAMES = 24, 64
_BLOCKS = {"cpu": 64, "accelerator": 1024}  # that a device scores in one step
_TABLE_CELLS = 1 << 20  # for one excerpt


@jax.jit(static_argnames="density")
def score_tile(
    density: Density, parameters: Parameters, states: Array, observation: Observation
) -> Array:
    """[B, W, C] or [B, D, W, C] the scores of each lane's states [B, W] in its C frames."""

    def score(states: Array, observation: Observation) -> Array:
        return acoustic.state_scores(density, acoustic.restrict(parameters, states), observation)[0]

    return devices.over_lanes(score, states, observation, together=_SCORED_LANES)


class Scoring(NamedTuple):
    """context: the frames that a tile needs before it."""

    density: Density
    parameters: Parameters
    speech: FeatureSet
    context: int

    def heard(self, excerpts: Sequence[Excerpt]) -> tuple[np.ndarray, ...]:
        """The fields of B excerpts' `Observation`, with zeros before and after their frames."""
        longest = self.context + max(excerpt.length for excerpt in excerpts) + _BLOCK_FRAMES
        frames = np.zeros((len(excerpts), longest, self.speech.features.dimension), np.float32)
        for row, excerpt in zip(frames, excerpts, strict=True):
            if excerpt.length:
                row[self.context :][: excerpt.length] = excerpt.frames(self.speech)
        utterances = [excerpt.utterance for excerpt in excerpts]
        return frames, self.speech.conditions[utterances], self.speech.speakers[utterances]

    def score(self, states: np.ndarray, *heard: np.ndarray) -> Array:
        given = devices.spread((states, Observation._make(heard)))
        step = compiling.quickly(score_tile, static_argnums=0)
        return step(self.density, self.parameters, *given)


class WindowScores:
    """Scores B excerpts as their windows move."""

    tile = 16  # frames

    def __init__(self, scoring: Scoring, excerpts: Sequence[Excerpt]) -> None:
        self._scoring, self._heard = scoring, scoring.heard(excerpts)

    def __call__(self, states: np.ndarray, time: int) -> AnyArray:
        """`score_tile` for the states [B, W], in the tile that begins at `time` and its context."""
        (frames, *about), span = self._heard, self._scoring.context + self.tile
        return self._scoring.score(states, frames[:, time : time + span], *about)


class TranscriptScores:
    """The same scores, read from a table of each transcript's states in all its frames.

    The table is a list of equal blocks, so its code is compiled once for any lengths and states.
    A lane's blocks run across its states, and then along its frames.
    """

    tile = 32  # a window holds most of a short transcript, so it need not move often

    def __init__(self, scoring: Scoring, excerpts: Sequence[Excerpt]) -> None:
        own = [excerpt.network.states for excerpt in excerpts]
        self._across = -(-np.array(list(map(len, own))) // _BLOCK_STATES)
        self._along = -(-np.array([max(e.length, 1) for e in excerpts]) // _BLOCK_FRAMES)
        counts = self._across * self._along
        self._firsts = counts.cumsum() - counts

        listed = np.zeros((len(own), self._across.max(), _BLOCK_STATES), np.int32)
        self._place = np.zeros((len(own), len(scoring.parameters.timing.loop)), np.int32)
        for lane, states in enumerate(own):
            listed[lane].flat[: len(states)] = states
            self._place[lane, states] = np.arange(len(states))

        lanes = np.repeat(np.arange(len(own)), counts)
        along, across = np.divmod(np.arange(len(lanes)) - self._firsts[lanes], self._across[lanes])
        blocks = _in_blocks(scoring, excerpts, lanes, listed[lanes, across], along * _BLOCK_FRAMES)
        tiles = sliding_window_view(blocks, scoring.context + self.tile, -1)[..., :: self.tile, :]
        tiles = np.moveaxis(tiles, (-3, -2), (1, 2))  # [blocks, states, tiles, (D,) C]
        self._table = tiles.reshape(-1, *tiles.shape[3:])

    def __call__(self, states: np.ndarray, time: int) -> AnyArray:
        tiles = _BLOCK_FRAMES // self.tile
        along, tile = divmod(time // self.tile, tiles)
        block = self._firsts + np.minimum(along, self._along - 1) * self._across
        state = block[:, None] * _BLOCK_STATES + self._place[np.arange(len(block))[:, None], states]
        return devices.spread(np.moveaxis(self._table.take(state * tiles + tile, 0), 1, -2))


def have_few_states(excerpts: Sequence[Excerpt], width: int, context: int) -> bool:
    """Whether `TranscriptScores` are the cheaper way to serve windows of this width, and fit."""
    cells = [excerpt.length * len(excerpt.network.states) for excerpt in excerpts]
    largest = max(cells, default=0) * (1 + context) * (1 + context / TranscriptScores.tile)
    return largest <= _TABLE_CELLS and sum(cells) <= width * sum(e.length for e in excerpts)


def _in_blocks(
    scoring: Scoring,
    excerpts: Sequence[Excerpt],
    lanes: np.ndarray,
    states: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """`score_tile` for n blocks: these states [n, S] of `lanes` [n], from `times` [n] on."""
    frames, conditions, speakers = scoring.heard(excerpts)
    stretches = sliding_window_view(frames, scoring.context + _BLOCK_FRAMES, 1).swapaxes(2, 3)
    size = jax.local_device_count() * _BLOCKS[devices.kind()]

    def score(first: int) -> Array:
        some = np.minimum(first + np.arange(size), len(lanes) - 1)
        lane = lanes[some]
        heard = (stretches[lane, times[some]], conditions[lane], speakers[lane])
        return scoring.score(states[some], *heard)

    return np.concatenate(list(devices.fetched(map(score, range(0, len(lanes), size)))))
