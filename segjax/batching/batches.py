"""Padded batches of excerpts: stretches of speech, each with a network to search."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.plans import BatchCost, Planned, make_packs, make_plan, make_rows
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import where
from segjax.emissions.family import Observation
from segjax.emissions.scopes import speaker_rows
from segjax.errors import InputError
from segjax.graphs import padding
from segjax.graphs.builder import Network
from segjax.graphs.padding import NetworkArrays
from segjax.model.acoustic import Parameters
from segjax.progress import progress

MAX_TRELLIS_BYTES = 8 << 30  # for one utterance
_RESIDENT_BYTES = 512 << 20


class Excerpt(NamedTuple):
    """Frames [first, stop) of an utterance, repeated evenly if fewer than `at_least`."""

    utterance: int
    first: int
    stop: int
    network: Network
    at_least: int = 0

    @property
    def length(self) -> int:
        return max(self.stop - self.first, self.at_least)

    @property
    def frame_index(self) -> np.ndarray:
        """[length] the utterance's frame at each step."""
        return self.first + np.arange(self.length) * (self.stop - self.first) // self.length

    def frames(self, speech: FeatureSet) -> np.ndarray:
        """[length, F]."""
        features, stretched = speech.features[self.utterance], self.length > self.stop - self.first
        return features[self.frame_index] if stretched else features[self.first : self.stop]


class PaddedExcerpt(NamedTuple):
    """On the device. In a batch each field has a first axis, except a network that all share.

    length: of its one excerpt, or [R] of those that lie end to end in it.
    """

    observation: Observation
    length: Array
    network: NetworkArrays


def over_batch(function: Callable[..., Any], batch: PaddedExcerpt, *more: Any) -> Any:
    """vmap function(padded, *more) over the rows."""
    axes: Any = (0, 0, None if batch.network.states.ndim == 1 else 0)
    return jax.vmap(function, (PaddedExcerpt(*axes), *[0] * len(more)))(batch, *more)


def joined(batch: PaddedExcerpt, pack: int) -> PaddedExcerpt:
    """Each `pack` rows, which share a network and conditions, as one long utterance."""
    frames, conditions, speaker = batch.observation
    arrays = batch.network
    if arrays.states.ndim > 1:
        arrays = jax.tree.map(lambda x: x[::pack], arrays)
    frames = frames.reshape(len(frames) // pack, -1, frames.shape[-1])
    length = jnp.full(len(frames), frames.shape[1])
    return PaddedExcerpt(
        Observation(frames, conditions[::pack], jnp.asarray(speaker)[::pack]), length, arrays
    )


def split_packs(values: Array, pack: int) -> Array:
    """[rows / pack, ..., pack · T] → [rows, ..., T]."""
    apart = values.reshape(*values.shape[:-1], pack, -1)
    return jax.lax.collapse(jnp.moveaxis(apart, -2, 1), 0, 2)


def join_packs(values: Array, pack: int) -> Array:
    """[rows, ..., T] → [rows / pack, ..., pack · T]."""
    grouped = values.reshape(-1, pack, *values.shape[1:])
    return jax.lax.collapse(jnp.moveaxis(grouped, 1, -2), -2)


class Batches:
    """Excerpts cut into batches of a few shapes. They stay on the device if they fit.

    groups: a number for each excerpt; a batch holds excerpts of one group only.

    In training, each `self.pack` neighbouring rows share a network and conditions. Short
    utterances can then be scored together, which pays for the network's parameters only once.
    Very short ones also share their rows, end to end.
    """

    def __init__(
        self,
        speech: FeatureSet,
        excerpts: Sequence[Excerpt],
        cost: BatchCost,
        groups: np.ndarray | None = None,
    ) -> None:
        self.speech, self.excerpts, self.cost = speech, excerpts, cost
        self.groups = np.zeros(len(excerpts), int) if groups is None else groups
        self.lengths = np.array([excerpt.length for excerpt in excerpts])
        networks = {excerpt.network for excerpt in excerpts}
        shared, self._shortcuts = len(networks) == 1, padding.common_shortcuts(networks)
        self._shared = devices.replicate(padding.unpadded(excerpts[0].network)) if shared else None
        self.pack = 1
        self._plan: list[Planned] = []
        self._rows = np.arange(len(excerpts))[:, None]
        if excerpts:
            self._make_plan()
        frames = sum(rows * shape[0] for _, rows, shape in self._plan)
        fits = 4 * frames * speech.features.dimension <= _RESIDENT_BYTES
        self._keeps = fits and cost.passes > 1
        self._kept: dict[int, PaddedExcerpt] = {}

    def _make_plan(self) -> None:
        sizes, cost = self._sizes(), self.cost
        self._refuse_oversized(sizes)
        packs = self._rows
        if cost.trains and cost.joins:
            kinds = self._kinds()
            if cost.end_to_end:
                self._rows = make_rows(self.lengths, kinds)
            sizes = sizes[self._rows[:, 0]]
            sizes[:, 0] = np.where(self._rows >= 0, self.lengths[self._rows], 0).sum(1)
            packs = make_packs(sizes, [kinds[first] for first in self._rows[:, 0]], cost)
        self.pack = packs.shape[1]
        self._plan = make_plan(sizes, packs, self.groups[self._rows[:, 0]], cost)

    def _members(self, rows: np.ndarray) -> np.ndarray:
        """[n, R] the excerpts in rows [n], or −1."""
        return np.where(rows[:, None] >= 0, self._rows[rows], -1)

    def run(
        self, function: Callable[[PaddedExcerpt], Any], description: str, group: int | None = None
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """For each batch, the excerpts in its rows and what `function` gave.

        Spare rows are empty. They come last; spare places among the others are listed as −1.
        """
        chosen = [
            index
            for index, (rows, _, _) in enumerate(self._plan)
            if group is None or self.groups[self._rows[rows[0], 0]] == group
        ]
        results = devices.run_all(lambda index: function(self._batch(index)), chosen)
        for index, result in zip(chosen, progress(results, description, len(chosen)), strict=True):
            yield self._members(self._plan[index].members).ravel(), result

    def _sizes(self) -> np.ndarray:
        """[excerpts, K] frames, then the `padding.sizes` of the network."""
        if self._shared is not None:
            size = (len(self._shared.graph.source), len(self._shared.states))
            return np.array([(length, *size) for length in self.lengths])
        sizes = functools.cache(padding.sizes)
        return np.array([(excerpt.length, *sizes(excerpt.network)) for excerpt in self.excerpts])

    def _kinds(self) -> list[tuple]:
        """What excerpts must share to be packed."""
        pairs = zip(self.groups.tolist(), self.excerpts, strict=True)
        conditions, speakers = self.speech.conditions, self.speech.speakers * self.cost.by_speaker
        return [
            (g, e.network, conditions[e.utterance].tobytes(), speakers[e.utterance])
            for g, e in pairs
        ]

    def _refuse_oversized(self, sizes: np.ndarray) -> None:
        per_node = 16 * self.cost.durations if self.cost.trains else 1
        needs = sizes[:, 0] * (per_node * sizes[:, 1] + 4 * self.cost.durations * sizes[:, 2])
        if needs.max() > MAX_TRELLIS_BYTES:
            worst = int(needs.argmax())
            raise InputError(
                f"{where(self.speech.utterances[self.excerpts[worst].utterance])}: "
                f"{sizes[worst, 0]:,} frames by {sizes[worst, 1]:,} nodes need "
                f"{needs[worst] / 2**30:.0f} GiB, and the limit is {MAX_TRELLIS_BYTES >> 30}; "
                "cut it into shorter utterances"
            )

    def _batch(self, index: int) -> PaddedExcerpt:
        batch = self._kept.get(index) or self._assemble(*self._plan[index])
        if self._keeps:
            self._kept[index] = batch
        return batch

    def _assemble(self, chosen: np.ndarray, rows: int, shape: np.ndarray) -> PaddedExcerpt:
        members = self._members(chosen)
        frames = np.zeros((rows, shape[0], self.speech.features.dimension), np.float32)
        lengths = np.zeros((rows, members.shape[1]), np.int32)
        lengths[: len(members)] = np.where(members >= 0, self.lengths[members], 0)
        starts = lengths.cumsum(1) - lengths
        real = [
            (at, self.excerpts[member]) for at, member in np.ndenumerate(members) if member >= 0
        ]
        for utterance, run in itertools.groupby(real, lambda item: item[1].utterance):
            features = self.speech.features[utterance]
            for at, excerpt in run:
                frames[at[0], starts[at] :][: excerpt.length] = features[excerpt.frame_index]
        # Spare rows borrow the network and conditions of some pack's first excerpt.
        leaders = np.resize(members[:: self.pack, 0], rows // self.pack)
        excerpts = [self.excerpts[leader] for leader in np.repeat(leaders, self.pack)]
        conditions = self.speech.conditions[[excerpt.utterance for excerpt in excerpts]]
        arrays = self._shared
        if arrays is None:
            networks = [excerpt.network for excerpt in excerpts]
            arrays = devices.shard(padding.stack(networks, shape[1:].tolist(), self._shortcuts))
        speakers = self.speech.speakers[[excerpt.utterance for excerpt in excerpts]]
        columns: Any = (
            frames,
            conditions,
            speakers,
            lengths if members.shape[1] > 1 else lengths[:, 0],
        )
        sharded = devices.shard(columns)
        return PaddedExcerpt(Observation(*sharded[:3]), sharded[3], arrays)


def batch_cost(parameters: Parameters, passes: int = 1, trains: bool = False) -> BatchCost:
    table = parameters.timing.log_duration
    components = parameters.emission[0].weight.size // len(parameters.timing.loop)
    durations, by_speaker = 1 if table is None else table.shape[1], speaker_rows(parameters) > 0
    return BatchCost(components, durations, passes, trains, by_speaker=by_speaker)
