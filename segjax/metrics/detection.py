"""Scoring a keyword spotter: true hits, the ROC, and NIST's figure of merit."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from segjax.errors import InputError
from segjax.metrics.intervals import ConfidenceInterval, bootstrap

FALSE_ALARMS_PER_HOUR = 10  # per keyword: where the figure of merit stops


class Hit(NamedTuple):
    """A putative keyword. Times are in seconds, and a higher score is surer."""

    utterance: str
    keyword: str
    start: float
    end: float
    score: float


class Occurrence(NamedTuple):
    """A keyword that was really said."""

    utterance: str
    keyword: str
    start: float
    end: float


class Roc(NamedTuple):
    """A staircase: point k holds when each keyword is allowed k false alarms."""

    false_alarms: np.ndarray  # [K] per keyword per hour
    detection: np.ndarray  # [K] share of all occurrences


def mark_hits(hits: Sequence[Hit], occurrences: Sequence[Occurrence]) -> np.ndarray:
    """Returns bool [H]: whether each hit is true, which it is if it spans an occurrence's
    mid-point.

    An occurrence goes to the best-scoring such hit; further ones are false alarms.
    """
    spans: list[Hit | Occurrence] = [*hits, *occurrences]
    for item in spans:
        if not all(map(math.isfinite, item[2:])) or item.end < item.start:
            raise InputError(f"{item}: needs finite values, and an end no earlier than its start")
    unclaimed = defaultdict(list)
    for said in sorted(occurrences):
        unclaimed[said.utterance, said.keyword].append((said.start + said.end) / 2)
    true = np.zeros(len(hits), bool)
    for index, hit in sorted(enumerate(hits), key=lambda item: (-item[1].score, item[1])):
        middles = unclaimed[hit.utterance, hit.keyword]
        if spanned := [middle for middle in middles if hit.start <= middle <= hit.end]:
            middles.remove(spanned[0])
            true[index] = True
    return true


def roc(
    hits: Sequence[Hit], occurrences: Sequence[Occurrence], durations: Mapping[str, float]
) -> Roc:
    """Returns detection against false alarms, with a threshold for each keyword, as NIST pools
    them.

    `durations` gives the seconds of every utterance searched, with or without keywords.
    """
    _check(hits, occurrences, durations)
    rankings = _rankings(hits, occurrences, durations)
    most = max((int((~true).sum()) for true, _ in rankings), default=0)
    found = np.zeros(most + 1)
    for true, _ in rankings:
        found += np.bincount(np.cumsum(~true)[true], minlength=most + 1)
    hours = math.fsum(durations.values()) / 3600
    return Roc(np.arange(most + 1) / hours, np.cumsum(found) / len(occurrences))


def figure_of_merit(
    hits: Sequence[Hit], occurrences: Sequence[Occurrence], durations: Mapping[str, float]
) -> float:
    """Returns the mean detection rate from 0 to 10 false alarms per keyword per hour, as a
    fraction.

    FOM = (p₁ + … + p_N + a · p_{N+1}) / 10T for T hours of speech, where pᵢ is the share of a
    keyword's occurrences found before its i-th false alarm, N = ⌈10T − ½⌉ and a = 10T − N.
    Keywords are weighted by their occurrences.
    """
    merit = _merit(hits, occurrences, durations)(np.ones(len(durations)))
    assert merit is not None  # there are occurrences
    return merit


def paired_merit_interval(
    hits_a: Sequence[Hit],
    hits_b: Sequence[Hit],
    occurrences: Sequence[Occurrence],
    durations: Mapping[str, float],
    speakers: Mapping[str, str | None] | None = None,
    *,
    seed: int = 0,
) -> ConfidenceInterval:
    """Returns A's figure of merit minus B's, over the same resampled speech: above 0, A is the
    better.
    """
    merit_a, merit_b = (_merit(hits, occurrences, durations) for hits in (hits_a, hits_b))

    def difference(drawn: np.ndarray) -> float | None:
        a, b = merit_a(drawn), merit_b(drawn)
        return None if a is None or b is None else a - b

    named = [(speakers or {}).get(name) for name in sorted(durations)]
    return bootstrap(difference, len(durations), named, seed=seed)


def _merit(
    hits: Sequence[Hit], occurrences: Sequence[Occurrence], durations: Mapping[str, float]
) -> Callable[[np.ndarray], float | None]:
    """Returns the figure of merit as a function of how often each utterance counts [U], in id
    order.
    """
    _check(hits, occurrences, durations)
    rankings = _rankings(hits, occurrences, durations)
    counts = Counter(said.utterance for said in occurrences)
    spoken = np.array([counts[name] for name in sorted(durations)])
    seconds = np.array([durations[name] for name in sorted(durations)])

    def merit(drawn: np.ndarray) -> float | None:
        if not drawn @ spoken:
            return None
        allowed = FALSE_ALARMS_PER_HOUR * (drawn @ seconds) / 3600
        whole = math.ceil(allowed - 0.5)
        area = 0.0
        for true, utterance in rankings:
            # A true hit behind f false alarms counts in p_{f+1} … p_N, and a times in p_{N+1}.
            behind = np.cumsum(drawn[utterance] * ~true)
            area += (drawn[utterance] * true) @ np.where(behind <= whole, allowed - behind, 0.0)
        return float(area / (allowed * (drawn @ spoken)))

    return merit


def _rankings(
    hits: Sequence[Hit], occurrences: Sequence[Occurrence], durations: Mapping[str, float]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns for each keyword, best score first, whether each hit is true, and its utterance.

    No threshold separates equal scores, so among them false alarms come first.
    """
    index = {name: n for n, name in enumerate(sorted(durations))}
    by_keyword = defaultdict(list)
    for hit, true in zip(hits, mark_hits(hits, occurrences).tolist(), strict=True):
        by_keyword[hit.keyword].append((-hit.score, true, index[hit.utterance]))
    tables = (np.array(sorted(rows)) for _, rows in sorted(by_keyword.items()))
    return [(table[:, 1].astype(bool), table[:, 2].astype(int)) for table in tables]


def _check(
    hits: Sequence[Hit], occurrences: Sequence[Occurrence], durations: Mapping[str, float]
) -> None:
    if not occurrences:
        raise InputError("nothing to score: no keyword occurs in the references")
    names = {hit.utterance for hit in hits} | {said.utterance for said in occurrences}
    for name in sorted(names.union(durations)):
        if not 0 < durations.get(name, 0) < math.inf:
            raise InputError(f"{name}: needs a duration above 0 to be scored")
