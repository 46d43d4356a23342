"""Claims: error rates and paired differences, with intervals over test speakers and seeds."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from segjax.metrics.intervals import ConfidenceInterval, across_seeds, interval, paired_interval
from segjax.metrics.wer import word_errors
from segjax.recognition.recognise import Recognition

Figures = dict[str, Any]

_INTERVALS = {"error": "interval", "difference": "difference_interval"}  # their keys in `Figures`


class Tally(NamedTuple):
    """One seed's test: the errors [U] and tokens [U] of each utterance, and its speaker."""

    errors: np.ndarray
    totals: np.ndarray
    speakers: Sequence[Hashable] | None


def word_tally(*results: Recognition, ids: Sequence[str] | None = None) -> Tally:
    """Returns the word errors of one test, or summed over several of the same utterances."""
    references = results[0].references
    ids = sorted(references) if ids is None else ids
    errors = [
        [word_errors(references[i], r.hypotheses[i].words).total for i in ids] for r in results
    ]
    words = [len(results) * len(" ".join(references[i]).split()) for i in ids]
    return Tally(np.sum(errors, 0), np.array(words), [results[0].speakers[i] for i in ids])


def error_claim(tallies: Sequence[Tally]) -> Figures:
    """Returns the error rate of a system, from its tally for each seed."""
    each = [interval(*tally) for tally in tallies]
    error = across_seeds(each)
    return {
        "error": error.value,
        "interval": [max(error.low, 0.0), error.high],
        "by_seed": [own.value for own in each],
        "words": int(tallies[0].totals.sum()),
        "resampled": error.resampled,
    }


def difference_claim(tallies: Sequence[Tally], baseline: Sequence[Tally]) -> Figures:
    """Returns a system's error rate less the baseline's, paired by utterance and by seed."""
    pairs = zip(tallies, baseline, strict=True)
    return difference_of([paired_interval(own.errors, *other) for own, other in pairs])


def difference_of(each: Sequence[ConfidenceInterval]) -> Figures:
    """Returns the claim of any paired difference, from its interval for each seed."""
    change = across_seeds(each)
    return {"difference": change.value, "difference_interval": [change.low, change.high]}


def against_baseline(tallies: Mapping[str, Sequence[Tally]], baseline: str) -> dict[str, Figures]:
    """Returns each system's error rate and, but for the baseline, its difference from that."""
    return {
        name: error_claim(own)
        | ({} if name == baseline else difference_claim(own, tallies[baseline]))
        for name, own in tallies.items()
    }


class Claim(NamedTuple):
    value: float
    low: float
    high: float


def claims_in(metrics: Any, path: str = "") -> Iterator[tuple[str, Claim]]:
    """Yields each figure of a study's metrics that has an interval, with its path there."""
    if isinstance(metrics, Mapping):
        for figure, bounds in _INTERVALS.items():
            if figure in metrics and bounds in metrics:
                yield f"{path}{figure}", Claim(*map(float, (metrics[figure], *metrics[bounds])))
        for name, part in metrics.items():
            yield from claims_in(part, f"{path}{name}/")
