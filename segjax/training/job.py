"""What the stages of one training share, and what each hands to the next."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from segjax.batching import hosts
from segjax.batching.blocks import Block, Blocks
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import FeatureSet, voice
from segjax.emissions import FAMILIES
from segjax.graphs.inventory import Inventory
from segjax.model.model import Model, with_history
from segjax.search.banded import NARROWEST, BandMode
from segjax.tasks.conditions import with_background
from segjax.training import defaults
from segjax.training.alignments import stable_hash
from segjax.training.posteriors import Posteriors
from segjax.training.settings import Settings
from segjax.training.targets import Targets

_FIRST_FRAMES = 200_000  # half an hour: what a flat start learns from
_SAMPLE_FRAMES = 700_000  # 2 hours: what a stage learns from if it only aligns for the next
_PROBES = 32  # transcripts
_KEPT_FRAMES = 1 << 21  # whose networks stay in memory; the rest are built anew for each pass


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
        self._voices = sorted({voice(utterance) for utterance in targets.corpus.utterances})
        self._speech: tuple[tuple, FeatureSet] = ((...,) * 3, targets.speech)  # none is made yet
        self._blocks: tuple[tuple, Blocks] = ((), Blocks(targets.speech, ()))
        self._cuts: tuple[Inventory | None, dict[int, list[Cut]]] = (None, {})

    def speech(self, state: State) -> FeatureSet:
        """Returns the speech with the model's projection, and the speakers' transforms."""
        sources: tuple = (state.model.projection, state.memory.get("transforms"))
        encoder = state.model.encoder
        sources += (encoder and encoder.parameters.emission,)
        if any(new is not old for new, old in zip(sources, self._speech[0], strict=True)):
            transforms = (
                None if sources[1] is None else dict(zip(self._voices, sources[1], strict=True))
            )
            speech = dataclasses.replace(
                self.targets.speech, projection=sources[0], transforms=transforms, encoder=encoder
            )
            if FAMILIES[self.settings.training.model].conditioning.reads_background(
                self.settings.model
            ):
                speech = with_background(state.model, speech)
            self._speech, self._blocks = (sources, speech), ((), Blocks(speech, ()))
        return self._speech[1]

    def blocks(self, state: State, part: str = "all") -> Blocks:
        """Returns the speech in blocks.

        part: of a large corpus of sentences, "all", the "shortest", or an even "sample".
        """
        key = (self.speech(state), part if self.is_banded else "all")
        if self._blocks[0] != key:
            self._blocks = (key, Blocks(key[0], self._chosen(key[1]), keep=True))
        return self._blocks[1]

    def cuts(self, model: Model) -> Callable[[Block], list[Cut]]:
        """Returns a function: a block → its stretches of speech, with their networks in the model's
        states.
        """
        if self._cuts[0] is not model.inventory:
            self._cuts = (model.inventory, {})
        kept = self._cuts[1]
        early = self.targets.speech.features.lengths.cumsum() <= _KEPT_FRAMES

        def of_block(block: Block) -> list[Cut]:
            new: dict[int, list[Cut]] = {i: [] for i in block.starts if i not in kept}
            for cut in self.targets.cuts(model.inventory, list(new)) if new else ():
                new[cut.utterance].append(cut)
            kept.update((index, own) for index, own in new.items() if early[index])
            return [e for index in block.starts for e in (new if index in new else kept)[index]]

        return of_block

    def with_transforms(self, state: State, found: Mapping[str, np.ndarray]) -> State:
        """Returns the state with all hosts' fMLLR transforms, given this one's by voice."""
        assert state.model.projection is not None
        size = len(state.model.projection.offset)
        identity = np.eye(size, size + 1, dtype=np.float32)
        moved = hosts.total(np.array([found.get(v, identity) - identity for v in self._voices]))
        transforms = (identity + moved).astype(np.float32)
        model = with_history(state.model, adapted_share=float(moved.any((1, 2)).mean()))
        return state._replace(model=model, memory={**state.memory, "transforms": transforms})

    @functools.cached_property
    def is_banded(self) -> bool:
        """Whether any host's longest transcript is too large for the exact trellis to pay."""
        if not self.settings.training.band:
            return False
        sizes = [
            len(" ".join(utterance.words or ())) for utterance in self.targets.speech.utterances
        ]
        longest = self.targets.cuts(self.targets.inventory, np.argsort(sizes)[-_PROBES:].tolist())
        return bool(hosts.total(any(len(e.network.graph.source) > NARROWEST for e in longest)))

    def band_mode(self, part: str = "all") -> BandMode:
        """Returns how the band is used.

        A part of the speech only serves a model that aligns for the next stage.
        """
        return BandMode(whole=not self.is_banded, rough=part != "all")

    def _chosen(self, part: str) -> list[int] | None:
        speech = self.targets.speech
        if part == "sample":
            keys = np.array([stable_hash(utterance.id) for utterance in speech.utterances])
            wanted = keys < 2**32 * _SAMPLE_FRAMES / self.targets.frames
        elif part == "shortest":
            keys = speech.features.lengths
            lengths = np.sort(hosts.gather({"": keys})[""])
            wanted = keys <= lengths[: np.searchsorted(lengths.cumsum(), _FIRST_FRAMES) + 1][-1]
        else:
            return None
        wanted[keys.argmin()] = True  # so that no host is left idle
        return np.flatnonzero(wanted).tolist()

    @property
    def tied_states(self) -> int:
        """The most leaves that the trees may have."""
        training, usual = self.settings.training, defaults.tied_states(self.targets.frames)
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
