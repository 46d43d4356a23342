"""95% confidence intervals by the percentile bootstrap. The same seed gives the same interval."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from segjax.errors import InputError

FEWEST_GROUPS = 10  # a bootstrap over fewer is far too narrow
RESAMPLES = 2000
_TAIL = 0.025


class ConfidenceInterval(NamedTuple):
    """An estimate with its bounds. `_asdict()` is ready for JSON."""

    value: float
    low: float
    high: float
    resampled: str  # "speakers" or "utterances"
    units: int  # how many of them there were


def interval(
    errors: ArrayLike, totals: ArrayLike, groups: Sequence[Hashable] | None = None, *, seed: int = 0
) -> ConfidenceInterval:
    """Returns Σ errors / Σ totals, from counts [U] per utterance; `groups` [U] names their
    speakers.

    With no errors every resample gives 0, which would claim certainty. The upper bound is then
    the exact binomial one for no failure in U utterances, 1 − 0.025^(1/U); likewise the lower
    bound when everything is wrong.
    """
    errors, totals = _counts(errors, totals)
    result = bootstrap(_ratio(errors, totals), len(totals), groups, seed=seed)
    if not errors.any():
        return result._replace(high=_unseen_share(len(totals)))
    if np.array_equal(errors, totals):
        return result._replace(low=1 - _unseen_share(len(totals)))
    return result


def paired_interval(
    errors_a: ArrayLike,
    errors_b: ArrayLike,
    totals: ArrayLike,
    groups: Sequence[Hashable] | None = None,
    *,
    seed: int = 0,
) -> ConfidenceInterval:
    """Returns A's error rate minus B's, on the same utterances [U]: below 0, A is the better.

    Systems that never differ get ± the bound that `interval` gives to no errors.
    """
    errors_a, errors_b, totals = _counts(errors_a, errors_b, totals)
    result = bootstrap(_ratio(errors_a - errors_b, totals), len(totals), groups, seed=seed)
    if np.array_equal(errors_a, errors_b):
        bound = _unseen_share(len(totals))
        return result._replace(low=-bound, high=bound)
    return result


def across_seeds(each: Sequence[ConfidenceInterval]) -> ConfidenceInterval:
    """Returns the mean of n trainings' figures, with an interval for the test and the training.

    Each half-width is √(a² + b²). a is the mean of the seeds' own half-widths. b = t s / √n is
    Student's half-width for the mean of their figures, whose standard deviation is s.
    """
    from scipy.special import stdtrit  # slow to import, and only studies need it

    values, lows, highs = np.array([own[:3] for own in each]).T
    count, mean = len(values), float(values.mean())
    chance = stdtrit(count - 1, 1 - _TAIL) * values.std(ddof=1) / count**0.5 if count > 1 else 0
    below, above = np.hypot([mean - lows.mean(), highs.mean() - mean], chance).tolist()
    return each[0]._replace(value=mean, low=mean - below, high=mean + above)


def bootstrap(
    statistic: Callable[[np.ndarray], float | None],
    utterances: int,
    groups: Sequence[Hashable] | None = None,
    *,
    seed: int = 0,
) -> ConfidenceInterval:
    """Returns the interval of `statistic`, a function of how often each utterance was drawn [U].

    One speaker's errors go together, so whole groups are drawn if all are named, and there are
    enough of them.
    A draw on which the statistic is undefined (None) is left out.
    """
    unit_of, resampled = _units(utterances, groups)
    value = statistic(np.ones(utterances))
    if value is None:
        raise InputError("nothing to score: the references are empty")
    units = int(unit_of.max()) + 1
    rng = np.random.default_rng(seed)
    draws = (
        np.bincount(rng.integers(units, size=units), minlength=units) for _ in range(RESAMPLES)
    )
    values = [v for draw in draws if (v := statistic(draw[unit_of])) is not None]
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    return ConfidenceInterval(value, float(low), float(high), resampled, units)


def _units(utterances: int, groups: Sequence[Hashable] | None) -> tuple[np.ndarray, str]:
    if groups is not None:
        if len(groups) != utterances:
            raise InputError(f"{len(groups)} speakers were given for {utterances} utterances")
        index = {group: n for n, group in enumerate(dict.fromkeys(groups))}
        if len(index) >= FEWEST_GROUPS and not {None, ""} & index.keys():
            return np.array([index[group] for group in groups]), "speakers"
    return np.arange(utterances), "utterances"


def _ratio(errors: np.ndarray, totals: np.ndarray) -> Callable[[np.ndarray], float | None]:
    def ratio(drawn: np.ndarray) -> float | None:
        total = drawn @ totals
        return float(drawn @ errors / total) if total else None

    return ratio


def _counts(*columns: ArrayLike) -> list[np.ndarray]:
    arrays = [np.asarray(column, np.float64) for column in columns]
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        raise InputError(f"expected one count per utterance, got {[a.shape for a in arrays]}")
    if not np.isfinite(arrays).all():
        raise InputError("counts must be finite")
    return arrays


def _unseen_share(trials: int) -> float:
    return 1 - _TAIL ** (1 / trials)
