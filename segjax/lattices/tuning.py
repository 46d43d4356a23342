"""Choosing the language weight and the word penalty on lattices whose words are known."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from segjax.formats.lattice import NON_WORDS, Lattice
from segjax.formats.records import Words
from segjax.lattices.sweep import best_links
from segjax.metrics.wer import word_errors

_WEIGHT_FACTORS = (0.5, 0.7, 1.0, 1.4, 2.0)
_PENALTY_STEPS = (-2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0)  # in units of the language weight


class Tuned(NamedTuple):
    """errors: under these weights. errors_before: under those that tuning began with."""

    lm_weight: float
    word_penalty: float
    errors: int
    errors_before: int


def best_words(lattice: Lattice | None, weights: Sequence[tuple[float, float]]) -> list[Words]:
    """Returns the best sentence under each (lm_weight, word_penalty)."""
    if lattice is None:
        return [()] * len(weights)
    paths = best_links(lattice, np.column_stack([lattice.scores(pair) for pair in weights]))
    return [
        tuple(w for i in path if (w := lattice.links[i].word) not in NON_WORDS) for path in paths
    ]


def tune_weights(
    lattices: Mapping[str, Lattice | None],
    references: Mapping[str, Words],
    lm_weight: float,
    word_penalty: float,
    factors: Sequence[float] = _WEIGHT_FACTORS,
) -> Tuned:
    """Returns the weights with the fewest errors on a grid around the given ones; among equals, the
    nearest to those.
    """
    steps = sorted(itertools.product(factors, _PENALTY_STEPS), key=_distance)
    grid = [(lm_weight * factor, word_penalty + lm_weight * step) for factor, step in steps]
    counts = np.zeros(len(grid), int)
    for name, reference in references.items():
        said = best_words(lattices.get(name), grid)
        errors = {words: word_errors(reference, words).total for words in set(said)}
        counts += [errors[words] for words in said]
    return Tuned(*grid[counts.argmin()], int(counts.min()), int(counts[0]))


def _distance(step: tuple[float, float]) -> float:
    return abs(np.log2(step[0])) + abs(step[1]) / 2
