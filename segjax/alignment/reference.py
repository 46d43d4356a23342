"""Scoring alignments against a corpus's time marks."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from segjax.alignment.timed import Aligned
from segjax.corpus.layouts.marks import SILENCE_LABELS
from segjax.corpus.utterances import Corpus
from segjax.graphs.inventory import SILENCE
from segjax.metrics.boundaries import paired_phones, paired_words, summary


def boundary_errors(aligned: Mapping[str, Aligned], reference: Corpus) -> dict[str, Any]:
    """Returns the `summary` of words and of phones, for each tier that has anything to compare."""
    distances, marked = boundary_distances(aligned, reference)
    return {tier: summary(own, marked[tier]) for tier, own in distances.items()}


def boundary_distances(
    aligned: Mapping[str, Aligned], reference: Corpus
) -> tuple[Mapping[str, Mapping[str, np.ndarray]], Counter[str]]:
    """Returns the arguments of `summary`, by tier. An interval counts for its start and its end."""
    errors: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    marked: Counter[str] = Counter()
    for u in (u for u in reference.utterances if u.id in aligned):
        found = aligned[u.id]
        word_marks, phone_marks = (
            [mark for mark in marks if mark.label.lower() not in SILENCE_LABELS]
            for marks in (u.word_marks, u.phone_marks)
        )
        words = paired_words(found.words, word_marks)
        spoken = [n for n, phone in enumerate(found.phones) if phone.label != SILENCE]
        around = [(found.words[n], mark) for n, mark in words]
        own = [found.phones[n] for n in spoken]
        phones = paired_phones(own, phone_marks, around, reference.scoring_map)
        pairs = {"words": words, "phones": [(spoken[n], mark) for n, mark in phones]}
        marked.update(words=2 * len(word_marks), phones=2 * len(phone_marks))
        for tier in filter(pairs.get, pairs):
            numbers, marks = zip(*pairs[tier], strict=True)
            times = np.array([x[1:3] for x in getattr(found, tier)])[[*numbers]]
            distance = np.abs(times - [mark[1:] for mark in marks])
            uncertainty = np.array(found.uncertainty[tier])[[*numbers]]
            errors[tier][u.id] = np.column_stack([distance.ravel(), uncertainty.ravel()])
    return errors, marked
