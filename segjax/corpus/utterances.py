"""What a corpus is, whatever layout it was read from."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from segjax.formats.records import Lexicon, Samples, Span, Words
from segjax.language.ngram import NGram
from segjax.paths import is_url

T = TypeVar("T")


class _FromText(Generic[T]):
    """A field that may be given as text, which is converted when it is first read.

    Paths and tuples of words would double the time and memory that a large manifest takes.
    """

    def __init__(self, name: str, convert: Callable[[str], T]) -> None:
        self._name, self._convert = name, convert

    def __set__(self, utterance: Any, value: T | str) -> None:
        object.__setattr__(utterance, self._name, value)

    def __get__(self, utterance: Any, owner: Any = None) -> T:
        value = utterance and getattr(utterance, self._name)
        if isinstance(value, str):
            self.__set__(utterance, value := self._convert(value))
        return value


_AUDIO: Any = _FromText("_audio", lambda name: name if is_url(name) else Path(name))
_WORDS: Any = _FromText("_words", lambda text: tuple(map(sys.intern, text.split())))


@dataclass(frozen=True, eq=False)
class Utterance:
    """One recording, or the part of it from `start` to `end` seconds.

    It has `audio` or ready-made `features` [T, F]. Either may be a function, called when needed.
    An audio file is a `Path`, or its URL if it is in a bucket.
    `words` is None when there is no transcript. `conditions` holds numbers that describe the
    whole utterance, such as `snr`. `effects` are applied in order to the audio once it is read.
    `channel` counts from 0, and is None if it was not said. `recording` names a recording
    that has several utterances, and `tier` the tier, or subtitles, that this one is an interval of.
    """

    id: str
    audio: _FromText[Path | str | Samples | Callable[[], Samples] | None] = _AUDIO
    features: np.ndarray | Callable[[], np.ndarray] | None = None
    words: _FromText[Words | None] = _WORDS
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
    channel: int | None = None
    recording: str | None = None
    tier: str | None = None
    annotation: str | None = None  # the TextGrid or ELAN file that it was read from
    rough_times: bool = False  # as a subtitle's are, so that its speech may run over them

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
    unpaired: Mapping[str, str] = field(default_factory=dict)  # bad rows and files: name → why
    layout: str = ""  # what it was read as

    def __len__(self) -> int:
        return len(self.utterances)

    def language_digest(self) -> bytes:
        """Returns the lexicon and n-gram, for fingerprints. Saved ones rely on these very bytes."""
        lexicon, ngram = sorted((self.lexicon or {}).items()), self.ngram and self.ngram.to_json()
        return ascii((lexicon, ngram)).encode()


def where(utterance: Utterance) -> str:
    """Returns how messages name an utterance."""
    return f"{utterance.origin}: utterance {utterance.id}".removeprefix(": ")


def by_speaker(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    """Returns each speaker's utterances, in order. One without a speaker stands alone."""
    groups: dict[str, list[Utterance]] = {}
    for utterance in utterances:
        groups.setdefault(utterance.speaker or utterance.id, []).append(utterance)
    return groups


def transcript_fault(utterance: Utterance, lexicon: Mapping[str, object] | None) -> str | None:
    if utterance.words is None:
        return "has no transcript"
    if lexicon is None:
        return None
    unknown = [word for word in dict.fromkeys(utterance.words) if word not in lexicon]
    return f"{', '.join(unknown)} not in the lexicon" if unknown else None
