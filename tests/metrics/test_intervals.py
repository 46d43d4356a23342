import numpy as np
import pytest
from scipy import stats

from segjax.errors import InputError
from segjax.metrics.intervals import ConfidenceInterval, across_seeds, interval, paired_interval


def test_a_share_has_the_binomial_quantiles():
    result = interval(np.arange(400) < 80, np.ones(400))
    assert (result.value, result.resampled, result.units) == (0.2, "utterances", 400)
    expected = stats.binom.ppf([0.025, 0.975], 400, 0.2) / 400
    assert [result.low, result.high] == pytest.approx(expected, abs=0.004)
    assert result == interval(np.arange(400) < 80, np.ones(400))


def test_a_paired_ratio_agrees_with_scipy():
    rng = np.random.default_rng(0)
    totals = rng.integers(1, 20, 100)
    b = rng.binomial(totals, 0.3)
    a = b + rng.binomial(1, 0.2, 100)
    peer = stats.bootstrap(
        (a - b, totals),
        lambda difference, total, axis: difference.sum(axis) / total.sum(axis),
        paired=True,
        method="percentile",
        random_state=rng,
    )
    result = paired_interval(a, b, totals)
    assert [result.low, result.high] == pytest.approx(list(peer.confidence_interval), abs=0.001)


def test_speakers_are_drawn_whole_when_there_are_ten():
    speakers = np.arange(200) // 20
    result = interval(speakers < 5, np.ones(200), speakers)
    assert result == pytest.approx((0.5, 0.2, 0.8, "speakers", 10))
    assert interval(speakers < 5, np.ones(200), speakers % 9).resampled == "utterances"


def test_unanimous_results_do_not_claim_certainty():
    bound = stats.binomtest(0, 50).proportion_ci().high
    none, each = np.zeros(50), np.ones(50)
    assert interval(none, each)[:3] == pytest.approx((0, 0, bound))
    assert interval(each, each)[:3] == pytest.approx((1, 1 - bound, 1))
    assert paired_interval(each, each, each)[:3] == pytest.approx((0, -bound, bound))


def test_empty_references_among_others_give_finite_bounds():
    assert np.isfinite(interval([1, 0], [0, 3])[:3]).all()


@pytest.mark.parametrize("arguments", [([], []), ([1], [1, 1]), ([np.nan], [1]), ([1], [1], "ab")])
def test_bad_counts_are_refused(arguments):
    with pytest.raises(InputError):
        interval(*arguments)


def test_an_interval_across_seeds_covers_the_truth_when_training_and_speakers_both_vary():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        values = 0.02 * rng.normal() + 0.04 * rng.normal(size=3)  # the speakers, and each training
        each = [ConfidenceInterval(x, x - 0.0392, x + 0.0392, "speakers", 10) for x in values]
        whole = across_seeds(each)
        assert whole.value == pytest.approx(values.mean())
        covered.append((whole.low < 0 < whole.high, abs(whole.value) < 0.0392))
    both, speakers_alone = np.mean(covered, 0)
    assert speakers_alone < 0.85 < 0.94 < both < 0.995
    assert across_seeds(each[:1]) == pytest.approx(each[0])
