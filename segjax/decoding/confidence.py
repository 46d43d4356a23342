"""Word times, and word confidences from a lattice's posteriors."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from segjax.corpus.extraction import Features
from segjax.decoding.spans import FrameSpan, seconds
from segjax.features.settings import FrontEnd
from segjax.formats.lattice import Lattice


class TimedWord(NamedTuple):
    """start, end: seconds. confidence: the posterior probability of the word there."""

    word: str
    start: float
    end: float
    confidence: float


def acoustic_scale(lm_weight: float) -> float:
    """The factor on scores that leaves the n-gram as it is, and so makes posteriors fair."""
    return 1 / lm_weight if lm_weight > 0 else 1.0


def link_posteriors(lattice: Lattice, sharpness: float = 1.0) -> np.ndarray:
    """[links] the share of all paths' exp(sharpness · score / lm_weight) through each link."""
    scale = sharpness * acoustic_scale(lattice.lm_weight)
    arcs = [(link.source, link.target, scale * lattice.score(link)) for link in lattice.links]
    before, after = ([-math.inf] * len(lattice.times) for _ in range(2))
    before[0] = after[-1] = 0.0
    for source, target, score in (ordered := sorted(arcs)):
        before[target] = _log_add(before[target], before[source] + score)
    for source, target, score in reversed(ordered):
        after[source] = _log_add(after[source], score + after[target])
    through = np.array([before[source] + score + after[target] for source, target, score in arcs])
    return np.exp(through - after[0]) if after[0] > -math.inf else np.zeros(len(arcs))


def timed_words(
    spans: Iterable[FrameSpan],
    lattice: Lattice,
    features: Features,
    index: int,
    front_end: FrontEnd,
) -> tuple[TimedWord, ...]:
    """An utterance's words. Each gets the posteriors of the links that say it at its middle."""
    rows = defaultdict(list)
    for link, posterior in zip(lattice.links, link_posteriors(lattice).tolist(), strict=True):
        rows[link.word].append((lattice.times[link.source], lattice.times[link.target], posterior))
    tables, timed = {word: np.array(own).T for word, own in rows.items()}, []
    for span in spans:
        word = span.label
        start, end = seconds(span, features.lengths[index], features.durations[index], front_end)
        (starts, ends, posteriors), middle = tables[word], (start + end) / 2
        total = float(posteriors[(starts <= middle) & (middle < ends)].sum())
        timed.append(TimedWord(word, start, end, min(total, 1.0)))
    return tuple(timed)


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if a > -math.inf else b
