"""A corpus from a path, recognised by its layout, or from arrays in memory."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from segjax.corpus.channels import distinct
from segjax.corpus.layouts import folders, kaldi, librispeech, manifest, sphinx, timit
from segjax.corpus.layouts.reading import Reading
from segjax.corpus.transcripts import in_words_of
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError, abridged
from segjax.features.survey import block_powers
from segjax.formats.audio import recording_length
from segjax.formats.lexicon import read_lexicon
from segjax.formats.records import Lexicon, Samples, checked_features
from segjax.language.lexicon import respaced
from segjax.language.ngram import read_ngram
from segjax.options import refuse_unknown, select
from segjax.paths import as_path

__all__ = ["Reading", "corpus_from_arrays", "load_corpus"]

logger = logging.getLogger(__name__)
_FAULTS_SHOWN = 10
_HEADERS_READ = 200


def load_corpus(path: str | Path, split: str | None = None, **options: Any) -> Corpus:
    """Reads a corpus's lists and transcripts; its audio is read later, when needed.

    `split` of None or "all" takes everything, and a corpus without splits is always used whole.
    `options` are the fields of `Reading`, such as `lexicon`, `ngram`, `encoding` and `sex`.
    """
    refuse_unknown(options, [Reading], "load_corpus")
    reading = select(Reading, options)
    split = (split or "all").lower()
    corpus = _recognise(as_path(path), reading, split)
    _refuse_duplicates(corpus.utterances)
    utterances = _of_sex(_of_split(corpus, split, path), reading.sex, path)
    lexicon = read_lexicon(reading.lexicon, reading.encoding) if reading.lexicon else corpus.lexicon
    ngram = read_ngram(reading.ngram, reading.encoding) if reading.ngram else corpus.ngram
    if lexicon:
        spaced = ((u, u.words and respaced(u.words, lexicon)) for u in utterances)
        utterances = tuple(u if w == u.words else replace(u, words=w) for u, w in spaced)
    if ngram:
        ngram = ngram.spelt_as(lexicon or {w: () for u in utterances for w in u.words or ()})
    corpus = replace(corpus, utterances=utterances, lexicon=lexicon, ngram=ngram)
    _report_vocabulary_gaps(corpus, reading.ngram or path)
    return corpus


def summary(corpus: Corpus) -> str:
    """Returns the layout and size. The hours come from a sample of the audio files' headers."""
    utterances, count = corpus.utterances, len(corpus)
    whole = [u for u in utterances if u.end is None]
    sample = whole[:: len(whole) // _HEADERS_READ + 1]
    files = ((u.audio, u.start or 0) for u in sample if isinstance(u.audio, Path | str))
    lengths = [max(recording_length(file) - start, 0) for file, start in files]
    seconds = sum(u.end - (u.start or 0) for u in utterances if u.end is not None)
    seconds += len(whole) * sum(lengths) / max(len(lengths), 1)
    hours = (
        "about " * (len(sample) < len(whole)) + f"{seconds / 3600:,.{2 if seconds > 36 else 4}f}"
    )
    # A tier's speaker is a new one in each recording.
    voices = {(u.speaker, u.speaker == u.tier and u.recording) for u in utterances if u.speaker}
    return (
        f"{corpus.layout}; {count:,} utterance{'s' * (count != 1)}, {len(voices) or 'no named'} "
        f"speaker{'s' * (len(voices) != 1)}, {hours if seconds else 'unknown'} hours"
    )


def corpus_from_arrays(
    arrays: Sequence[ArrayLike],
    texts: Sequence[str | Sequence[str] | None] | None = None,
    *,
    sample_rate: int | None = None,
    speakers: Sequence[str] | None = None,
    ids: Sequence[str] | None = None,
    conditions: Mapping[str, Sequence[float]] | None = None,
    lexicon: Lexicon | str | Path | None = None,
) -> Corpus:
    """Returns a corpus of audio [samples] or [samples, channels], or without `sample_rate` features
    [T, F].

    A text is a string of words, or a sequence of labels. `conditions` maps a name, such as "snr",
    to one number for each utterance.
    """
    conditions = conditions or {}
    columns = [("texts", texts), ("speakers", speakers), ("ids", ids), *conditions.items()]
    for name, column in columns:
        if column is not None and len(column) != len(arrays):
            raise InputError(f"{name}: has {len(column)} entries for {len(arrays)} arrays")
    if len(arrays) == 0:
        raise InputError("arrays: is empty")
    if sample_rate is not None and not (sample_rate >= 1 and float(sample_rate).is_integer()):
        raise InputError(f"sample_rate={sample_rate}: must be a positive whole number of Hz")
    utterances = []
    for index, array in enumerate(map(np.asarray, arrays)):
        origin = f"arrays[{index}]"
        numbers = {name: float(column[index]) for name, column in conditions.items()}
        if not np.isfinite(list(numbers.values())).all():
            raise InputError(f"{origin}: its conditions are not finite: {numbers}")
        utterances.append(
            Utterance(
                f"{index:06d}" if ids is None else str(ids[index]),
                audio=Samples(_mono(array, int(sample_rate), origin), int(sample_rate))
                if sample_rate
                else None,
                features=None if sample_rate else checked_features(array, origin),
                words=None if texts is None else _words(texts[index]),
                speaker=None if speakers is None else str(speakers[index]),
                conditions=numbers,
                origin=origin,
            )
        )
    _refuse_duplicates(utterances)
    if isinstance(lexicon, str | Path):
        lexicon = read_lexicon(lexicon)
    return Corpus(tuple(utterances), lexicon)


def _recognise(path: Path, reading: Reading, split: str) -> Corpus:
    """Returns the first layout that fits, from the most particular."""
    named = (layout.read(path, reading) for layout in (kaldi, sphinx, timit, librispeech))
    try:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        is_pair = reading.transcript is not None
        corpus = (
            folders.read_pair(path, reading) if is_pair else manifest.read(path, reading, split)
        )
        if corpus is None:
            corpus = next((found for found in named if found is not None), None)
        if corpus is None:
            corpus = folders.read(path, reading, split)
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot be read: {error.strerror}") from None
    faults = list(corpus.unpaired.values())
    if not corpus.utterances:
        raise InputError("\n".join(faults[:_FAULTS_SHOWN]) or f"{path}: lists no utterances")
    for fault in faults[:_FAULTS_SHOWN]:
        logger.warning("%s", fault)
    if len(faults) > _FAULTS_SHOWN:
        logger.warning("%s: %d more rows or files are left out", path, len(faults) - _FAULTS_SHOWN)
    return corpus


def _refuse_duplicates(utterances: Sequence[Utterance]) -> None:
    first: dict[str, Utterance] = {}
    for u in utterances:
        if first.setdefault(u.id, u) is not u:
            raise InputError(f"{u.origin}: the id {u.id} is also at {first[u.id].origin}")


def _of_split(corpus: Corpus, split: str, path: str | Path) -> tuple[Utterance, ...]:
    present = {u.split for u in corpus.utterances if u.split} | set(corpus.subsets)
    if split == "all" or not present:
        return corpus.utterances
    if split not in present:
        raise InputError(
            f"{path}: has no split {split!r}; choose from {', '.join(sorted(present))} or all"
        )
    if unassigned := [u.origin for u in corpus.utterances if not u.split]:
        logger.warning(
            "%d utterances have no split; the first is %s", len(unassigned), unassigned[0]
        )
    subset = corpus.subsets.get(split, ())
    return tuple(u for u in corpus.utterances if u.split == split or u.id in subset)


def _of_sex(
    utterances: tuple[Utterance, ...], sex: str | None, path: str | Path
) -> tuple[Utterance, ...]:
    if sex is None:
        return utterances
    chosen = tuple(u for u in utterances if u.sex == sex)
    if not chosen:
        raise InputError(f"{path}: no utterance here is marked with sex={sex}")
    if unknown := sum(u.sex is None for u in utterances):
        logger.warning("%s: %d utterances are left out, as their sex is not given", path, unknown)
    return chosen


def _report_vocabulary_gaps(corpus: Corpus, ngram_source: str | Path) -> None:
    """Warns where the n-gram disagrees with the transcripts or with the lexicon."""
    if corpus.ngram is None:
        return
    said = in_words_of(
        corpus.lexicon or dict.fromkeys(corpus.ngram.vocabulary, ()), corpus.utterances
    )
    first_use = {word: u.origin for u in reversed(said) for word in u.words or ()}
    if unlisted := corpus.ngram.lacking(first_use):
        places = [f"{word} ({first_use[word]})" for word in unlisted]
        logger.warning("words missing from the n-gram: %s", abridged(places))
    if corpus.lexicon and (unsaid := set(corpus.ngram.vocabulary) - set(corpus.lexicon)):
        words = abridged(sorted(unsaid))
        logger.warning("%s: n-gram words missing from the lexicon: %s", ngram_source, words)


def _words(text: Any) -> tuple[str, ...] | None:
    if text is None:
        return None
    return tuple(str(text).split()) if np.ndim(text) == 0 else tuple(map(str, text))


def _mono(values: np.ndarray, rate: int, origin: str) -> np.ndarray:
    """Returns samples with full scale at 1. Unsigned PCM is centred on half its range."""
    is_audio = values.ndim == 1 or (values.ndim == 2 and values.shape[1] < values.shape[0])
    if not is_audio or values.size == 0 or values.dtype.kind not in "fiu":
        raise InputError(
            f"{origin}: audio must be numbers of shape [samples] or [samples, channels], "
            f"not {values.dtype} of shape {list(values.shape)}"
        )
    if values.dtype.kind != "f":
        if values.dtype.itemsize > 4:
            raise InputError(f"{origin}: {values.dtype} has no full scale; use int16 or floats")
        values = values / 2.0 ** (8 * values.dtype.itemsize - 1) - (values.dtype.kind == "u")
    channels = checked_features(values.reshape(len(values), -1), origin).T
    size = max(rate // 10, 1)
    found = (
        distinct(np.array([block_powers(x, size, np) for x in channels], float))
        if channels[1:].size
        else [0]
    )
    if len(found) > 1:
        raise InputError(f"{origin}: its channels differ; give each as an array of its own")
    return channels[found[0]].copy()
