"""The language side of a model: what may be said, and how it is stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from segjax.language.ngram import NGram

LM_WEIGHT, WORD_PENALTY = 10.0, 0.0
_NGRAMS = ("ngram", "unit_ngram")


@dataclass(frozen=True, eq=False)
class Language:
    """What may be said, and how strongly that is believed.

    grammar: what `decode` searches by default. vocabulary: its words.
    ngram, unit_ngram: over words, and over units.
    """

    grammar: str
    vocabulary: tuple[str, ...]
    ngram: NGram | None
    unit_ngram: NGram | None
    lm_weight: float
    word_penalty: float


def describe_language(language: Language) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns what goes into a saved model's JSON, and what among its arrays."""
    description = dict(vars(language))
    arrays: dict[str, np.ndarray] = {}
    for key in _NGRAMS:
        if ngram := description[key]:
            description[key] = {"words": ngram.words}
            arrays |= {f"{key}.{name}": array for name, array in ngram.to_arrays().items()}
    return description, arrays


def assemble_language(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Language:
    """Returns the inverse of `describe_language`. Format 1 had whole n-grams in the JSON."""
    fields = {**description, "vocabulary": tuple(description["vocabulary"])}
    for key in _NGRAMS:
        if fields[key] and "words" in fields[key]:
            own = {name.removeprefix(f"{key}."): array for name, array in arrays.items()}
            fields[key] = NGram.from_arrays(fields[key]["words"], own)
        elif fields[key]:
            fields[key] = NGram.from_json(fields[key])
    return Language(**fields)
