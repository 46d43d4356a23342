import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg

from segjax.emissions.gmm import Gaussians
from segjax.features import mllr, projection
from tests.training.test_accelerators import faults

SIZE = 4
FULL = np.ones((SIZE, SIZE + 1), bool)


def sampled(count=40_000):
    """A model of 12 states, and frames drawn from it with their states."""
    rng = np.random.default_rng(0)
    mean, variance = 3 * rng.normal(size=(12, 1, SIZE)), rng.uniform(0.1, 3, (12, 1, SIZE))
    state = rng.integers(12, size=count)
    frames = mean[state, 0] + np.sqrt(variance[state, 0]) * rng.normal(size=(count, SIZE))
    return Gaussians(*jax.device_put((np.ones((12, 1)), mean, variance))), frames, state


def random_transform():
    return np.eye(SIZE, SIZE + 1) + 0.2 * np.random.default_rng(1).normal(size=FULL.shape)


@pytest.mark.parametrize("diagonal", [False, True])
def test_fmllr_recovers_a_known_transform_and_raises_its_objective(diagonal):
    gaussians, frames, state = sampled()
    free = np.column_stack([np.eye(SIZE, dtype=bool), FULL[:, 0]]) if diagonal else FULL
    truth = random_transform() * free
    heard = np.linalg.solve(truth[:, :-1], (frames - truth[:, -1]).T).T
    sums = mllr.fmllr_statistics(gaussians, heard, state, np.ones((len(state), 1)))
    found = mllr.estimate(sums, free)
    np.testing.assert_allclose(found, truth, atol=0.03)
    best, true, none = (mllr.objective(w, sums) for w in (found, truth, np.eye(SIZE, SIZE + 1)))
    assert best >= true - 0.1 and true > none + 1000


def test_mllr_recovers_each_class_s_known_transform_and_a_class_of_no_frames_stays():
    gaussians, frames, state = sampled()
    truths = [random_transform() - np.eye(SIZE, SIZE + 1), np.zeros(FULL.shape), FULL * 0.3]
    extended = np.column_stack([gaussians.mean[state, 0], np.ones(len(state))])
    sums = [
        mllr.mean_statistics(gaussians, frames + extended @ truth.T, state, np.full((40_000, 1), n))
        for truth, n in zip(truths, (1, 1, 0), strict=True)
    ]
    stacked = jax.tree.map(lambda *x: np.stack(x), *sums)
    free, held = (mllr.mean_changes(stacked, prior) for prior in (1.0, 40_000.0))
    np.testing.assert_allclose(free, [*truths[:2], 0 * truths[2]], atol=0.03)
    np.testing.assert_allclose(held[0], truths[0] / 2, atol=0.03)


def test_the_objective_is_the_gain_in_log_likelihood():
    gaussians, frames, state = sampled(500)
    sums, transform = (
        mllr.fmllr_statistics(gaussians, frames, state, np.ones((500, 1))),
        random_transform(),
    )
    mean, variance = (np.asarray(x, float)[state, 0] for x in gaussians[1:])
    moved = frames @ transform[:, :-1].T + transform[:, -1]
    gain = (((frames - mean) ** 2 - (moved - mean) ** 2) / variance).sum() / 2
    gain += 500 * np.linalg.slogdet(transform[:, :-1])[1]
    found = mllr.objective(transform, sums) - mllr.objective(np.eye(SIZE, SIZE + 1), sums)
    assert found == pytest.approx(gain, rel=1e-3)


def test_the_prior_alone_gives_the_identity():
    sums = mllr.expected_statistics(sampled(1)[0], np.arange(1.0, 13))
    np.testing.assert_allclose(mllr.estimate(sums, FULL), np.eye(SIZE, SIZE + 1), atol=1e-3)


def test_mllt_undoes_a_known_mixing_and_each_round_raises_the_likelihood():
    _, frames, state = sampled()
    mixing, total, record = random_transform()[:, :-1], np.eye(SIZE), []
    for _ in range(12):
        heard = frames @ (total @ mixing).T
        mean, variance = (
            np.array([[f(heard[state == s], 0)] for s in range(12)]) for f in (np.mean, np.var)
        )
        record.append(np.linalg.slogdet(total)[1] - np.log(variance[state]).sum(-1).mean() / 2)
        gaussians = Gaussians(np.ones((12, 1)), mean, variance)
        sums = mllr.mllt_statistics(gaussians, heard, state, np.ones((len(state), 1)))
        total = np.asarray(mllr.estimate(sums, FULL & (np.arange(SIZE + 1) < SIZE)))[:, :-1] @ total
    assert np.diff(record).min() > -1e-6 and record[-1] > record[0] + 0.05
    left = total @ mixing  # any scale of each feature is as good
    np.testing.assert_allclose(left / np.diag(left)[:, None], np.eye(SIZE), atol=0.05)


def test_lda_equals_scipys_generalised_eigenvectors_and_its_statistics_add():
    _, frames, state = sampled(3000)
    frames = frames @ random_transform()[:, :-1]
    halves = [
        projection.scatter(frames[h], state[h], np.ones(1500), 12)
        for h in (slice(1500), slice(1500, None))
    ]
    matrix, offset = projection.discriminants(jax.tree.map(np.add, *halves), 2)
    means = np.array([frames[state == s].mean(0) for s in range(12)])[state]
    vectors = scipy.linalg.eigh(np.cov(means.T), np.cov((frames - means).T))[1][:, :-3:-1]
    ours = frames @ matrix + offset
    np.testing.assert_allclose([ours.mean(0), ours.var(0)], [[0, 0], [1, 1]], atol=2e-3)
    assert np.abs(np.diag(np.corrcoef(ours.T, (frames @ vectors).T), 2)).min() > 0.9999


def test_a_projection_is_its_formula():
    rng = np.random.default_rng(0)
    frames, own = rng.normal(size=(6, 3)).astype("f"), random_transform().astype("f")
    made = projection.Projection(*(rng.normal(size=s).astype("f") for s in ((3, 2, SIZE), SIZE)))
    near = [frames[np.clip(np.arange(6) + k, 0, 5), :2] for k in (-1, 0, 1)]
    expected = (sum(map(np.matmul, near, made.matrix)) + made.offset) @ own[:, :-1].T + own[:, -1]
    around = frames[np.clip(np.arange(-1, 7), 0, 5)]
    np.testing.assert_allclose(projection.project(made, around, own), expected, atol=1e-4)


def test_the_transforms_lower_cleanly_for_gpu_and_tpu():
    gaussians, frames, state = sampled(8)

    def steps(frames, state):
        shares = mllr.component_shares(gaussians)(frames, state)
        both = (mllr.fmllr_statistics, mllr.mllt_statistics)
        rows = [mllr.estimate(sums(gaussians, frames, state, shares), FULL) for sums in both]
        sums = jax.tree.map(
            lambda x: x[None], mllr.mean_statistics(gaussians, frames, state, shares)
        )
        rows.append(mllr.mean_changes(sums, 1.0))
        return rows, projection.discriminants(
            projection.scatter(frames, state, shares[:, 0], 12), 2
        )

    assert not faults(steps, frames.astype("f"), state.astype("i"))


def test_transforms_are_estimated_on_every_core_at_once_without_a_deadlock():
    program = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np
from segjax.batching.devices import core_count
from segjax.features import mllr
x = np.random.default_rng(0).normal(size=(200, 41)).astype("f")
sums = mllr.Statistics(np.float32(200), (x.T @ x)[:40], np.tile(x.T @ x, (40, 1, 1)))
classes, means = jax.tree.map(lambda v: np.stack([v] * 4), sums), jax.jit(mllr.mean_changes)
for step in (lambda: mllr.estimate(sums, np.ones((40, 41), bool)), lambda: means(classes, 5.0)):
    with ThreadPoolExecutor(core_count()) as pool:
        assert np.isfinite(list(pool.map(lambda _: np.asarray(step()), range(200)))).all()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
