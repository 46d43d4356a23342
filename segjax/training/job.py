"""What the stages of one training share, and what each hands to the next."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from segjax.batching import bands, devices
from segjax.batching.batches import Batches, Excerpt
from segjax.batching.plans import BatchCost
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.adapt import projected, voice
from segjax.decoding.setup import in_its_background
from segjax.emissions import FAMILIES
from segjax.model.model import Model, with_history
from segjax.training.alignments import stable_hash
from segjax.training.posteriors import Posteriors
from segjax.training.settings import Settings
from segjax.training.targets import Targets

logger = logging.getLogger(__name__)

_FIRST_FRAMES = 300_000  # 50 minutes: what a flat start learns from
_SAMPLE_FRAMES = 700_000  # 2 hours: what a stage learns from if it only aligns for the next
_PROBES = 32  # transcripts
_KEPT_BYTES = {"plain": 64 << 20, "projected": 512 << 20}  # of features; plain ones cost little


class State(NamedTuple):
    """memory: what a step leaves for later ones, such as the optimiser's moments.

    posteriors: an alignment that the next step is to use, in place of making its own. A checkpoint
    is written only where there is none, so resuming needs none.
    """

    model: Model
    memory: Mapping[str, np.ndarray]
    posteriors: Posteriors | None = None


Step = Callable[[State], State]


class Stage(NamedTuple):
    """Steps from a model to a model. They may change its states, its graphs and its features."""

    name: str
    steps: Sequence[Step]


class Job:
    """This host's speech, as the model of the moment hears it and divides it into states."""

    def __init__(self, targets: Targets, settings: Settings) -> None:
        self.targets, self.settings = targets, settings
        self._excerpts: tuple[tuple, Sequence[Excerpt]] = ((), [])
        self._voices = sorted({voice(utterance) for utterance in targets.corpus.utterances})
        self._speech: tuple[tuple, FeatureSet] = ((..., ...), targets.speech)  # none is made yet
        self._batches: tuple[tuple, Batches | None] = ((), None)

    def speech(self, state: State) -> FeatureSet:
        """After the model's projection, and the speakers' transforms."""
        sources = (state.model.projection, state.memory.get("transforms"))
        if any(new is not old for new, old in zip(sources, self._speech[0], strict=True)):
            transforms = (
                None if sources[1] is None else dict(zip(self._voices, sources[1], strict=True))
            )
            plain, family = self.targets.speech, FAMILIES[self.settings.training.model]
            speech = self._kept(projected(plain, sources[0], transforms))
            if family.conditioning.reads_background(self.settings.model):
                speech = in_its_background(state.model, speech, plain)
            self._speech = (sources, speech)
        return self._speech[1]

    def _kept(self, speech: FeatureSet) -> FeatureSet:
        """The same, but normalised and projected only once, if there is room for the result."""
        features = speech.features
        room = _KEPT_BYTES["plain" if speech is self.targets.speech else "projected"]
        return speech.kept() if 4 * features.dimension * features.lengths.sum() <= room else speech

    def with_transforms(self, state: State, found: Mapping[str, np.ndarray]) -> State:
        """The state with all hosts' fMLLR transforms, given this one's by voice."""
        assert state.model.projection is not None
        size = len(state.model.projection.offset)
        identity = np.eye(size, size + 1, dtype=np.float32)
        moved = devices.total(np.array([found.get(v, identity) - identity for v in self._voices]))
        transforms = (identity + moved).astype(np.float32)
        model = with_history(state.model, adapted_share=float(moved.any((1, 2)).mean()))
        return state._replace(model=model, memory={**state.memory, "transforms": transforms})

    def excerpts(self, model: Model, part: str = "all") -> Sequence[Excerpt]:
        """part: of a large corpus of sentences, "all", the "shortest", or an even "sample"."""
        key = (model.inventory, part if self.is_banded else "all")
        if self._excerpts[0] != key:
            self._excerpts = ((), [])  # the old graphs go before the new ones are built
            self._excerpts = (key, self.targets.excerpts(model.inventory, self._chosen(key[1])))
        return self._excerpts[1]

    @functools.cached_property
    def is_banded(self) -> bool:
        """Whether any host's longest transcript is too large for the exact trellis to pay."""
        if not self.settings.training.band:
            return False
        sizes = [
            len(" ".join(utterance.words or ())) for utterance in self.targets.speech.utterances
        ]
        longest = self.targets.excerpts(self.targets.inventory, set(np.argsort(sizes)[-_PROBES:]))
        return bool(devices.total(np.float64(any(bands.fits_a_band(e.network) for e in longest))))

    def _chosen(self, part: str) -> set[int] | None:
        speech = self.targets.speech
        if part == "sample":
            keys = np.array([stable_hash(utterance.id) for utterance in speech.utterances])
            wanted = keys < 2**32 * _SAMPLE_FRAMES / self.targets.frames
        elif part == "shortest":
            keys = speech.features.lengths
            lengths = np.sort(devices.gather({"": keys})[""])
            wanted = keys <= lengths[: np.searchsorted(lengths.cumsum(), _FIRST_FRAMES) + 1][-1]
        else:
            return None
        return {int(keys.argmin()), *np.flatnonzero(wanted).tolist()}  # no host is left idle

    def batches(self, state: State, cost: BatchCost) -> Batches:
        speech, (key, batches) = self.speech(state), self._batches
        end_to_end = self.settings.method != "partition"
        cost = cost._replace(end_to_end=end_to_end)
        if batches is None or key != (speech, state.model.inventory, cost):
            batches = Batches(speech, self.excerpts(state.model), cost)
            self._batches = ((speech, state.model.inventory, cost), batches)
        return batches

    @property
    def passes(self) -> int:
        """About how often the batches are used, which decides how many shapes pay off."""
        training = self.settings.training
        return training.iterations + (training.flat_iterations if training.init == "flat" else 1)

    @property
    def tied_states(self) -> int:
        """The most that a tree may have. The default is 2,500 for five hours of speech."""
        training = self.settings.training
        share = self.targets.frames / 1.9e6
        usual = round(2500 * min(share**0.95, share**0.3))
        return training.tied_states or min(usual, training.gaussians or usual)

    @property
    def most_components(self) -> int:
        """In a tied state. All states are padded to it, so it is only half above their mean."""
        training = self.settings.training
        if not training.gaussians:
            return self.settings.model.mixtures * 3 // 2
        kept = training.recipe == "mono" and training.init_model
        return max(
            -(-3 * training.gaussians // (2 * (kept.num_states if kept else self.tied_states))), 1
        )

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.settings.training.seed)


def with_model(state: State, **changes: object) -> State:
    return state._replace(model=dataclasses.replace(state.model, **changes))  # type: ignore[arg-type]
