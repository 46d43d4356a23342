"""The scores that a band reads: of the states in each lane's window, for one tile of frames.

Scoring is fastest where a few states meet many frames. A short transcript has fewer distinct states
than a window has nodes, so it scores them all beforehand. A long one scores each window in turn.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from segjax.batching import devices
from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.trellis.graph import AnyArray

TILE = 16  # frames
_SCORED_LANES = 4  # whose parameters stay in the cache between their gather and their product
_BLOCK_STATES, _BLOCK_TILES = 16, 4
_BLOCK_FRAMES = _BLOCK_TILES * TILE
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


def have_few_states(excerpts: Sequence[Excerpt], width: int, context: int) -> bool:
    """Whether `TranscriptScores` are the cheaper way to serve windows of this width, and fit."""
    cells = [excerpt.length * len(excerpt.network.states) for excerpt in excerpts]
    fit = max(cells, default=0) * (1 + context) * (1 + context / TILE) <= _TABLE_CELLS
    return fit and sum(cells) <= width * sum(excerpt.length for excerpt in excerpts)


class WindowScores:
    """Scores B excerpts as their windows move. context: the frames that a tile needs before it."""

    def __init__(
        self,
        density: Density,
        parameters: Parameters,
        speech: FeatureSet,
        excerpts: Sequence[Excerpt],
        context: int,
    ) -> None:
        self.density, self.parameters, self.context = density, parameters, context
        longest = context + max(excerpt.length for excerpt in excerpts) + _BLOCK_FRAMES
        frames = np.zeros((len(excerpts), longest, speech.features.dimension), np.float32)
        for row, excerpt in zip(frames, excerpts, strict=True):
            if excerpt.length:
                row[context:][: excerpt.length] = excerpt.frames(speech)
        utterances = [excerpt.utterance for excerpt in excerpts]
        self.heard = Observation._make(
            [frames, speech.conditions[utterances], speech.speakers[utterances]]
        )

    def __call__(self, states: np.ndarray, time: int) -> AnyArray:
        """`score_tile` for the states [B, W], in the tile that begins at `time` and its context."""
        frames = self.heard.frames[:, time : time + self.context + TILE]
        given = devices.spread((states, self.heard._replace(frames=frames)))
        return score_tile(self.density, self.parameters, *given)

    def in_blocks(self, lanes: np.ndarray, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`score_tile` for n blocks: these states [n, S] of `lanes` [n], from `times` [n] on."""
        frames, conditions, speakers = map(np.asarray, self.heard)
        stretches = sliding_window_view(frames, self.context + _BLOCK_FRAMES, 1).swapaxes(2, 3)
        size = jax.local_device_count() * _BLOCKS[devices.kind()]

        def score(first: int) -> Array:
            some = np.minimum(first + np.arange(size), len(lanes) - 1)
            lane = lanes[some]
            heard = (stretches[lane, times[some]], conditions[lane], speakers[lane])
            given = devices.spread((states[some], Observation._make(heard)))
            return score_tile(self.density, self.parameters, *given)

        return np.concatenate(list(devices.fetched(map(score, range(0, len(lanes), size)))))


class TranscriptScores:
    """The same scores, read from a table of each transcript's states in all its frames.

    The table is a list of equal blocks, so its code is compiled once for any lengths and states.
    A lane's blocks run across its states, and then along its frames.
    """

    def __init__(self, windows: WindowScores, excerpts: Sequence[Excerpt]) -> None:
        own = [excerpt.network.states for excerpt in excerpts]
        self._across = -(-np.array(list(map(len, own))) // _BLOCK_STATES)
        self._along = -(-np.array([max(e.length, 1) for e in excerpts]) // _BLOCK_FRAMES)
        counts = self._across * self._along
        self._firsts = counts.cumsum() - counts

        listed = np.zeros((len(own), self._across.max(), _BLOCK_STATES), np.int32)
        self._place = np.zeros((len(own), len(windows.parameters.timing.loop)), np.int32)
        for lane, states in enumerate(own):
            listed[lane].flat[: len(states)] = states
            self._place[lane, states] = np.arange(len(states))

        lanes = np.repeat(np.arange(len(own)), counts)
        along, across = np.divmod(np.arange(len(lanes)) - self._firsts[lanes], self._across[lanes])
        blocks = windows.in_blocks(lanes, listed[lanes, across], along * _BLOCK_FRAMES)
        tiles = sliding_window_view(blocks, windows.context + TILE, -1)[..., ::TILE, :]
        tiles = np.moveaxis(tiles, (-3, -2), (1, 2))  # [blocks, states, tiles, (D,) C]
        self._table = tiles.reshape(-1, *tiles.shape[3:])

    def __call__(self, states: np.ndarray, time: int) -> AnyArray:
        along, tile = divmod(time // TILE, _BLOCK_TILES)
        block = self._firsts + np.minimum(along, self._along - 1) * self._across
        state = block[:, None] * _BLOCK_STATES + self._place[np.arange(len(block))[:, None], states]
        return devices.spread(np.moveaxis(self._table.take(state * _BLOCK_TILES + tile, 0), 1, -2))
