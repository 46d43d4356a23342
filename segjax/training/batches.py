"""Padded batches of trials: stretches of speech, each with a network to search."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.data.corpus import where
from segjax.errors import InputError
from segjax.graphs import padding
from segjax.graphs.builder import Network
from segjax.graphs.padding import Layout
from segjax.models.family import Observation
from segjax.progress import progress
from segjax.training import devices
from segjax.training.acoustic import Parameters
from segjax.training.plans import Planned, Workload, make_bundles, make_plan
from segjax.training.speech import Speech

MAX_TRELLIS_BYTES = 8 << 30  # for one utterance
_RESIDENT_BYTES = 512 << 20


class Trial(NamedTuple):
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


class Example(NamedTuple):
    """One trial on the device. In a batch all have a first axis, except a layout that all share."""

    observation: Observation
    length: Array
    layout: Layout


def over_batch(function: Callable[..., Any], batch: Example, *more: Any) -> Any:
    """vmap function(example, *more) over the rows."""
    axes: Any = (0, 0, None if batch.layout.states.ndim == 1 else 0)
    return jax.vmap(function, (Example(*axes), *[0] * len(more)))(batch, *more)


def joined(batch: Example, bundle: int) -> Example:
    """Each `bundle` rows, which share a network and conditions, as one long utterance."""
    frames, conditions = batch.observation
    layout = batch.layout
    if layout.states.ndim > 1:
        layout = jax.tree.map(lambda x: x[::bundle], layout)
    frames = frames.reshape(len(frames) // bundle, -1, frames.shape[-1])
    length = jnp.full(len(frames), frames.shape[1])
    return Example(Observation(frames, conditions[::bundle]), length, layout)


def split_bundles(values: Array, bundle: int) -> Array:
    """[rows / bundle, ..., bundle · T] → [rows, ..., T]."""
    apart = values.reshape(*values.shape[:-1], bundle, -1)
    return jax.lax.collapse(jnp.moveaxis(apart, -2, 1), 0, 2)


def join_bundles(values: Array, bundle: int) -> Array:
    """[rows, ..., T] → [rows / bundle, ..., bundle · T]."""
    grouped = values.reshape(-1, bundle, *values.shape[1:])
    return jax.lax.collapse(jnp.moveaxis(grouped, 1, -2), -2)


class Batches:
    """Trials cut into batches of a few shapes. They stay on the device if they fit.

    groups: a number for each trial; a batch holds trials of one group only.

    In training, each `self.bundle` neighbouring rows share a network and conditions. Short
    utterances can then be scored together, which pays for the network's parameters only once.
    """

    def __init__(
        self,
        speech: Speech,
        trials: Sequence[Trial],
        workload: Workload,
        groups: np.ndarray | None = None,
    ) -> None:
        self.speech, self.trials, self.workload = speech, trials, workload
        self.groups = np.zeros(len(trials), int) if groups is None else groups
        self.lengths = np.array([trial.length for trial in trials])
        networks = {trial.network for trial in trials}
        shared, self._shortcuts = len(networks) == 1, padding.common_shortcuts(networks)
        self._shared = devices.replicate(padding.unpadded(trials[0].network)) if shared else None
        self.bundle = 1
        self._plan: list[Planned] = []
        if trials:
            sizes = self._sizes()
            self._refuse_oversized(sizes)
            bundles = np.arange(len(trials))[:, None]
            if workload.trains and workload.joins:
                bundles = make_bundles(sizes, self._kinds(), workload)
            self.bundle = bundles.shape[1]
            self._plan = make_plan(sizes, bundles, self.groups, workload)
        frames = sum(rows * shape[0] for _, rows, shape in self._plan)
        fits = 4 * frames * speech.features.dimension <= _RESIDENT_BYTES
        self._keeps = fits and workload.passes > 1
        self._kept: dict[int, Example] = {}

    def run(
        self, function: Callable[[Example], Any], description: str, group: int | None = None
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """For each batch, the trials in its rows and what `function` gave.

        Spare rows are empty. They come last, or within a bundle are listed as −1.
        """
        chosen = [
            index
            for index, (members, _, _) in enumerate(self._plan)
            if group is None or self.groups[members[0]] == group
        ]
        results = devices.run_all(lambda index: function(self._batch(index)), chosen)
        for index, result in zip(chosen, progress(results, description, len(chosen)), strict=True):
            yield self._plan[index].members, result

    def _sizes(self) -> np.ndarray:
        """[trials, K] frames, then the `padding.sizes` of the network."""
        if self._shared is not None:
            size = (len(self._shared.graph.source), len(self._shared.states))
            return np.array([(length, *size) for length in self.lengths])
        sizes = functools.cache(padding.sizes)
        return np.array([(trial.length, *sizes(trial.network)) for trial in self.trials])

    def _kinds(self) -> list[tuple]:
        """What trials must share to be bundled."""
        pairs = zip(self.groups.tolist(), self.trials, strict=True)
        return [(g, t.network, self.speech.conditions[t.utterance].tobytes()) for g, t in pairs]

    def _refuse_oversized(self, sizes: np.ndarray) -> None:
        per_node = 16 * self.workload.durations if self.workload.trains else 1
        needs = sizes[:, 0] * (per_node * sizes[:, 1] + 4 * self.workload.durations * sizes[:, 2])
        if needs.max() > MAX_TRELLIS_BYTES:
            worst = int(needs.argmax())
            raise InputError(
                f"{where(self.speech.utterances[self.trials[worst].utterance])}: "
                f"{sizes[worst, 0]:,} frames by {sizes[worst, 1]:,} nodes need "
                f"{needs[worst] / 2**30:.0f} GiB, and the limit is {MAX_TRELLIS_BYTES >> 30}; "
                "cut it into shorter utterances"
            )

    def _batch(self, index: int) -> Example:
        batch = self._kept.get(index) or self._assemble(*self._plan[index])
        if self._keeps:
            self._kept[index] = batch
        return batch

    def _assemble(self, members: np.ndarray, rows: int, shape: np.ndarray) -> Example:
        frames = np.zeros((rows, shape[0], self.speech.features.dimension), np.float32)
        lengths = np.zeros(rows, np.int32)
        real = [(row, self.trials[member]) for row, member in enumerate(members) if member >= 0]
        for utterance, run in itertools.groupby(real, lambda item: item[1].utterance):
            features = self.speech.features[utterance]
            for row, trial in run:
                lengths[row] = trial.length
                frames[row, : trial.length] = features[trial.frame_index]
        # Spare rows borrow the network and conditions of some bundle's first trial.
        leaders = np.resize(members[:: self.bundle], rows // self.bundle)
        trials = [self.trials[leader] for leader in np.repeat(leaders, self.bundle)]
        conditions = self.speech.conditions[[trial.utterance for trial in trials]]
        layout = self._shared
        if layout is None:
            networks = [trial.network for trial in trials]
            layout = devices.shard(padding.stack(networks, shape[1:].tolist(), self._shortcuts))
        arrays: Any = (frames, conditions, lengths)
        sharded = devices.shard(arrays)
        return Example(Observation(*sharded[:2]), sharded[2], layout)


def workload_of(parameters: Parameters, passes: int = 1, trains: bool = False) -> Workload:
    table = parameters.timing.log_duration
    components = parameters.emission[0].weight.size // len(parameters.timing.loop)
    return Workload(components, 1 if table is None else table.shape[1], passes, trains)
