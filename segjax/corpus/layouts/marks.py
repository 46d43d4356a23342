"""Giving an utterance the words and time marks of a label file."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from segjax.corpus.layouts.reading import Reading
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.formats.labels import Labels
from segjax.formats.records import Span

logger = logging.getLogger(__name__)

SILENCE_LABELS = frozenset({"sil", "sp", "pau", "h#", "<sil>", "!sil", "<s>", "</s>"})


def levels_of(
    tiers: Mapping[str, tuple[Span, ...]], path: Path, reading: Reading
) -> dict[str, Labels]:
    """Returns one speaker's tiers by level: "words", "phones", or "auto" if it is not known."""
    named = [
        (level, spans)
        for level, hint in (("words", "word"), ("phones", "phon"))
        for name, spans in tiers.items()
        if hint in name.lower()
    ]
    chosen = named or [(reading.label_level, spans) for spans in tiers.values()]
    if not chosen or len(dict(chosen)) < len(chosen):
        raise InputError(
            f"{path}: needs one interval tier, or one named `words` and one named `phones`; "
            f"choose with --tiers from: {', '.join(tiers) or 'none'}"
        )
    return {
        level: Labels(tuple(span.label for span in spans), spans, str(path))
        for level, spans in chosen
    }


def with_labels(utterance: Utterance, levels: Mapping[str, Labels]) -> Utterance:
    """Adds marks, and words where there is no transcript. Times count from the file's start."""
    for level, labels in levels.items():
        spans = _within(labels.spans, utterance.start or 0.0, utterance.end or math.inf)
        names = [span.label for span in spans] if labels.spans else labels.names
        spoken = tuple(name for name in names if name.lower() not in SILENCE_LABELS)
        if not labels.spans and (doubtful := {"Pau", "PAU", "Sp", "SP"}.intersection(names)):
            logger.warning(
                "%s: %s is read as silence; in a .txt file it is a word",
                labels.origin,
                min(doubtful),
            )
        disagrees = utterance.words is not None and not set(spoken) <= set(utterance.words)
        if level == "phones" or (level == "auto" and disagrees):
            if names and not spans:
                raise InputError(
                    f"{labels.origin}: has no times, so it must hold the words of {utterance.id}"
                )
            utterance = replace(utterance, phone_marks=spans)
        elif utterance.words is None:
            utterance = replace(utterance, words=spoken, word_marks=spans, origin=labels.origin)
        else:
            utterance = replace(utterance, word_marks=spans)
    return utterance


def marked_corpus(utterances: Sequence[Utterance], layout: str, rejected: dict[str, str]) -> Corpus:
    """Returns a corpus whose silence labels are the customary ones that its marks use."""
    used = {span.label for u in utterances for span in u.word_marks + u.phone_marks}
    silences = frozenset(label for label in used if label.lower() in SILENCE_LABELS)
    return Corpus(tuple(utterances), silence_labels=silences, unpaired=rejected, layout=layout)


def _within(spans: Iterable[Span], start: float, end: float) -> tuple[Span, ...]:
    """Returns the spans whose middle is between `start` and `end`,
    clipped and timed from `start`.
    """
    return tuple(
        Span(span.label, max(span.start, start) - start, min(span.end, end) - start)
        for span in spans
        if start <= (span.start + span.end) / 2 < end
    )
