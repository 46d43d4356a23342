"""Utterances once they are read: features, and the conditions that a model asks for."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segjax.corpus.extraction import Features, extract
from segjax.corpus.utterances import Utterance, where
from segjax.errors import InputError
from segjax.features.projection import Projection
from segjax.features.settings import FrontEnd
from segjax.formats.records import Span


@dataclass(frozen=True, eq=False)
class FeatureSet:
    """U utterances, and all that makes their features those of a model.

    conditions: [U, C], then any pitch, then any background. speakers: [U] as in an `Observation`.
    transforms: by voice, the fMLLR transforms [F, F + 1] that follow the projection. It is None
        unless the model adapts.
    labels: each frame's state in the alignment from which those transforms were learnt.
    mean_classes: [S] each state's class for MLLR, or −1.
    mean_changes: by voice, [classes, F, F + 1].
    encoder: a network's `Model.encoder`, whose embeddings then follow the features in a block.
    """

    utterances: Sequence[Utterance]
    features: Features
    conditions: np.ndarray
    speakers: np.ndarray
    projection: Projection | None = None
    transforms: Mapping[str, np.ndarray] | None = None
    labels: Any = None
    mean_classes: np.ndarray | None = None
    mean_changes: Mapping[str, np.ndarray] = field(default_factory=dict)
    encoder: Any = None

    @property
    def dimension(self) -> int:
        return self.projection.dimension if self.projection else self.features.dimension

    @functools.cached_property
    def voices(self) -> np.ndarray:
        return np.array([voice(utterance) for utterance in self.utterances], object)

    @property
    def adapted(self) -> np.ndarray:
        """[U] whether each has a transform."""
        return np.array([name in (self.transforms or ()) for name in self.voices], bool)

    def only(self, chosen: np.ndarray) -> "FeatureSet":
        """Returns the speech with no frames but in the `chosen` [U] utterances, so that searches
        pass the rest by.
        """
        lengths = self.features.lengths * chosen
        return replace(self, features=replace(self.features, lengths=lengths))


def voice(utterance: Utterance) -> str:
    """Returns whose transform an utterance gets. Without a speaker's name it has its own."""
    if not utterance.speaker:
        return f"utterance {utterance.id}"
    within = f" in {utterance.recording}" if utterance.speaker == utterance.tier else ""
    return f"speaker {utterance.speaker}{within}"  # a tier's name holds only in its recording


def has_snr(utterances: Sequence[Utterance]) -> bool:
    return all("snr" in utterance.conditions for utterance in utterances)


def read_features(
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    names: Sequence[str],
    snr_source: str,
    cache_dir: str | None,
    known_speakers: Sequence[str] = (),
    pitch: bool = False,
    speech_only: Callable[[Utterance], bool] = lambda _: False,
) -> FeatureSet:
    """Returns the utterances with their features.

    names: the conditions. The SNR is "given", "blind", or left at 0 for a search to find.

    pitch: whether it should follow them, if the front end is one for audio.
    speech_only: as in `extract`.
    """
    for name in names:
        lacking = [u for u in utterances if name not in u.conditions]
        if lacking and (name != "snr" or snr_source == "given"):
            raise InputError(f"{where(lacking[0])}: has no {name}, which the model needs")
    blind = "snr" in names and snr_source == "blind"
    measures = ("snr",) * blind + ("pitch",) * (pitch and front_end.sample_rate is not None)
    features = extract(
        utterances, front_end, measures=measures, cache_dir=cache_dir, speech_only=speech_only
    )
    conditions = np.array([[u.conditions.get(n, 0) for n in names] for u in utterances], np.float32)
    if blind:
        conditions[:, names.index("snr")] = features.measured["snr"]
    if "pitch" in measures:
        conditions = np.column_stack([conditions, features.measured["pitch"]]).astype(np.float32)
    index: dict[str | None, int] = {name: row for row, name in enumerate(known_speakers)}
    speakers = np.array([index.get(u.speaker, len(index)) for u in utterances], np.int32)
    return FeatureSet(utterances, features, conditions, speakers)


def frames_of(mark: Span, frames: int, front_end: FrontEnd) -> tuple[int, int]:
    """Returns a mark's frames.

    One that holds no frame's centre borrows the nearest, so none is lost.
    """
    first = min(front_end.boundary_frame(mark.start), max(frames - 1, 0))
    return first, min(max(front_end.boundary_frame(mark.end), first + 1), frames)
