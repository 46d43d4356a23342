"""Word times, and word confidences from a lattice's posteriors."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from segjax.formats.lattice import Lattice
from segjax.formats.records import Words
from segjax.graphs.layout import distinct, matches
from segjax.lattices.sweep import sweep, through


class TimedWord(NamedTuple):
    """start, end: seconds. confidence: the posterior probability of the word there."""

    word: str
    start: float
    end: float
    confidence: float


def acoustic_scale(lm_weight: float) -> float:
    """Returns the factor on scores that leaves the n-gram as it is,
    and so makes posteriors fair.
    """
    return 1 / lm_weight if lm_weight > 0 else 1.0


def link_posteriors(lattice: Lattice, sharpness: float = 1.0) -> np.ndarray:
    """Returns [links] the share of all paths' exp(sharpness · score / lm_weight)
    through each link.
    """
    scale = sharpness * acoustic_scale(lattice.lm_weight)
    return np.exp(through(np.logaddexp, lattice, scale * lattice.scores()))


def links_by_word(lattice: Lattice) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for index, link in enumerate(lattice.links):
        rows.setdefault(link.word, []).append(index)
    return rows


def timed_words(
    words: Iterable[tuple[str, float, float]], lattice: Lattice
) -> tuple[TimedWord, ...]:
    """Returns each (word, start, end) with the posteriors of the links that say it
    at its middle.
    """
    posteriors, rows, timed = link_posteriors(lattice), links_by_word(lattice), []
    starts, ends = (np.array(lattice.times)[nodes] for nodes in lattice.columns[:2])
    for word, start, end in words:
        own, middle = rows.get(word, []), (start + end) / 2
        total = float(posteriors[own][(starts[own] <= middle) & (middle < ends[own])].sum())
        timed.append(TimedWord(word, start, end, min(total, 1.0)))
    return tuple(timed)


def phrases(lattice: Lattice, wanted: Mapping[str, Words]) -> Iterator[TimedWord]:
    """Yields each place where the lattice says the words of a `wanted` phrase, under that phrase's
    name.

    The likeliest run of links gives the times. It takes the posteriors of all around its middle.
    """
    rows = links_by_word(lattice)
    if not (
        present := {name: words for name, words in wanted.items() if rows.keys() >= set(words)}
    ):
        return
    scores = acoustic_scale(lattice.lm_weight) * lattice.scores()
    source, target = lattice.columns[:2]
    before, after = (sweep(np.logaddexp, lattice, scores, backwards) for backwards in (False, True))
    starts, ends = np.array(lattice.times), np.array(lattice.times)
    ends[list(lattice.pauses or ())] = list((lattice.pauses or {}).values())
    for name, words in present.items():
        first = last = np.unique(source[rows[words[0]]])
        weight = before[first]
        for links in (np.array(rows[word]) for word in words):
            run, link = matches(last, source[links])
            once, same = distinct(first[run], target[links[link]])
            sums = np.full(len(once), -np.inf)
            np.logaddexp.at(sums, same, weight[run] + scores[links[link]])
            first, last, weight = first[run[once]], target[links[link[once]]], sums
        chance, start, end = np.exp(weight + after[last] - after[0]), starts[first], ends[last]
        while chance.any():
            best = chance.argmax()
            middles = (start + end) / 2
            same = (start <= middles[best]) & (middles[best] <= end)
            yield TimedWord(name, start[best], end[best], min(float(chance[same].sum()), 1.0))
            chance[same | ((start[best] <= middles) & (middles <= end[best]))] = 0
