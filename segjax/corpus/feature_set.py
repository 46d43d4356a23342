"""Utterances once they are read: features, and the conditions that a model asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from segjax.corpus.extraction import Features, extract
from segjax.corpus.utterances import Utterance, where
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.formats.records import Span

_BACKGROUND_SHARE = 0.25  # of an utterance's frames


@dataclass(frozen=True, eq=False)
class FeatureSet:
    """conditions: [U, C], then any pitch, then any background.

    speakers: [U] as in an `Observation`.
    adapted: [U] for a `sat` model, whether each had a speaker's transform.
    first_states: by utterance, the state of each frame [T] from which that transform was learnt.
    """

    utterances: Sequence[Utterance]
    features: Features
    conditions: np.ndarray
    speakers: np.ndarray
    adapted: np.ndarray | None = None
    first_states: Mapping[int, np.ndarray] = field(default_factory=dict)

    def only(self, chosen: np.ndarray) -> "FeatureSet":
        """With no frames but in the `chosen` [U] utterances, so that searches pass the rest by."""
        lengths = self.features.lengths * chosen
        return replace(self, features=replace(self.features, lengths=lengths))

    def kept(self) -> "FeatureSet":
        """The same, but each utterance stays in memory once it is read."""
        return replace(self, features=self.features.kept())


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
) -> FeatureSet:
    """names: the conditions. The SNR is "given", "blind", or left at 0 for a search to find.

    pitch: whether it should follow them, if the front end is one for audio.
    """
    for name in names:
        lacking = [u for u in utterances if name not in u.conditions]
        if lacking and (name != "snr" or snr_source == "given"):
            raise InputError(f"{where(lacking[0])}: has no {name}, which the model needs")
    blind = "snr" in names and snr_source == "blind"
    measures = ("snr",) * blind + ("pitch",) * (pitch and front_end.sample_rate is not None)
    features = extract(utterances, front_end, measures=measures, cache_dir=cache_dir)
    conditions = np.array([[u.conditions.get(n, 0) for n in names] for u in utterances], np.float32)
    if blind:
        conditions[:, names.index("snr")] = features.measured["snr"]
    if "pitch" in measures:
        conditions = np.column_stack([conditions, features.measured["pitch"]]).astype(np.float32)
    index: dict[str | None, int] = {name: row for row, name in enumerate(known_speakers)}
    speakers = np.array([index.get(u.speaker, len(index)) for u in utterances], np.int32)
    return FeatureSet(utterances, features, conditions, speakers)


def with_background(speech: FeatureSet, plain: FeatureSet, cepstra: int | None) -> FeatureSet:
    """With the mean of each utterance's quietest frames after its conditions.

    That is their log energy in `plain`, which has the front end's own features, and then their
    features in `speech`. Those after the first `cepstra` are deltas, and count as 0.
    """
    rows = np.zeros((len(speech.utterances), 1 + speech.features.dimension), np.float32)
    for index in np.flatnonzero(speech.features.lengths).tolist():
        energy = plain.features[index][:, 0]
        quiet = np.argsort(energy, kind="stable")[: max(int(_BACKGROUND_SHARE * len(energy)), 1)]
        rows[index, 0] = energy[quiet].mean()
        rows[index, 1:][:cepstra] = speech.features[index][quiet, :cepstra].mean(0)
    return replace(speech, conditions=np.hstack([speech.conditions, rows]))


def frames_of(mark: Span, frames: int, front_end: FrontEnd) -> tuple[int, int]:
    """A mark's frames. One that holds no frame's centre borrows the nearest, so none is lost."""
    first = min(front_end.boundary_frame(mark.start), max(frames - 1, 0))
    return first, min(max(front_end.boundary_frame(mark.end), first + 1), frames)
