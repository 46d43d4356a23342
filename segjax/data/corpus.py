"""What a corpus is, whatever layout it was read from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segjax.data.ngram import NGram
from segjax.errors import InputError

Lexicon = Mapping[str, tuple[tuple[str, ...], ...]]
"""Each word's pronunciations, as sequences of phones."""


class Span(NamedTuple):
    """A labelled stretch of an utterance, in seconds from the utterance's start."""

    label: str
    start: float
    end: float


class Samples(NamedTuple):
    """Mono audio in memory: float32 values with full scale at 1, and their rate in Hz."""

    values: np.ndarray
    rate: int


@dataclass(frozen=True, eq=False)
class Utterance:
    """One recording, or the part of it from `start` to `end` seconds.

    It has `audio` or ready-made `features` [T, F]. Either may be a function, called when needed.
    `words` is None when there is no transcript. `conditions` holds numbers that describe the
    whole utterance, such as `snr`. `effects` are applied in order to the audio once it is read.
    """

    id: str
    audio: Path | Samples | Callable[[], Samples] | None = None
    features: np.ndarray | Callable[[], np.ndarray] | None = None
    words: tuple[str, ...] | None = None
    speaker: str | None = None
    sex: str | None = None
    split: str | None = None
    start: float | None = None
    end: float | None = None
    conditions: Mapping[str, float] = field(default_factory=dict)
    word_marks: tuple[Span, ...] = ()
    phone_marks: tuple[Span, ...] = ()
    effects: tuple[Callable[[Samples], Samples], ...] = ()
    origin: str = ""  # "file:line" of the transcript, for messages

    def ready_features(self) -> np.ndarray | None:
        return self.features() if callable(self.features) else self.features


@dataclass(frozen=True, eq=False)
class Corpus:
    """Utterances, with the lexicon and n-gram that came with them, if any."""

    utterances: tuple[Utterance, ...]
    lexicon: Lexicon | None = None
    ngram: NGram | None = None
    silence_labels: frozenset[str] = frozenset()  # phone and word labels that mean silence
    scoring_map: Mapping[str, str] = field(default_factory=dict)  # labels merged for scoring
    subsets: Mapping[str, frozenset[str]] = field(default_factory=dict)  # ids of overlapping splits

    def __len__(self) -> int:
        return len(self.utterances)

    def language_digest(self) -> bytes:
        """The lexicon and n-gram, for fingerprints. Saved ones rely on these very bytes."""
        lexicon, ngram = sorted((self.lexicon or {}).items()), self.ngram and self.ngram.to_json()
        return ascii((lexicon, ngram)).encode()


def where(utterance: Utterance) -> str:
    """How messages name an utterance."""
    return f"{utterance.origin}: utterance {utterance.id}".removeprefix(": ")


def checked_features(values: np.ndarray, origin: object, fewest_frames: int = 1) -> np.ndarray:
    """`values` as a new, finite float32 array [T, F]."""
    is_matrix = values.ndim == 2 and len(values) >= fewest_frames and values.shape[1] > 0
    if not is_matrix or values.dtype.kind not in "fiu":
        raise InputError(
            f"{origin}: features must be numbers of shape [frames, dimension], "
            f"not {values.dtype} of shape {list(values.shape)}"
        )
    with np.errstate(all="ignore"):
        features = np.array(values, np.float32, order="C")
    if not (finite := np.isfinite(features).all(axis=1)).all():
        raise InputError(f"{origin}: frame {finite.argmin()} holds values that are not finite")
    return features
