import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from segjax.trellis import MAX, forward, posteriors, segment_sums, viterbi
from segjax.trellis.backtrace import backtrace
from segjax.trellis.graph import Shortcuts, make_graph
from segjax.trellis.recursion import Marking, masked, sweep
from tests.enumeration import (
    all_paths,
    chain,
    enumerated_posteriors,
    log_total,
    random_graph,
    segments_of,
)


@pytest.mark.parametrize("shape", [(6, 3), (6, 3, 3)], ids=["frames", "segments"])
@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_equal_enumeration(seed, shape):
    rng = np.random.default_rng(seed)
    small = random_graph(rng)
    graph, paths_seen = small.compiled(), 0
    for holes in (0.0, 0.1, 0.4):
        scores = np.where(rng.random(shape) < holes, -np.inf, rng.normal(size=shape)).astype("f")
        paths = all_paths(small, scores)
        paths_seen += len(paths)
        best_score, best = max(paths, default=(-np.inf, []))
        np.testing.assert_allclose(forward(graph, scores), log_total(paths), atol=1e-5)
        np.testing.assert_allclose(
            posteriors(graph, scores), enumerated_posteriors(small, scores), atol=1e-5
        )
        path = viterbi(graph, scores)
        np.testing.assert_allclose(path.score, best_score, atol=1e-5)
        assert segments_of(path) == best
    assert paths_seen


@pytest.mark.parametrize("shape", [(7, 3), (7, 3, 3)], ids=["frames", "segments"])
def test_the_gradient_of_max_is_the_best_path(shape):
    rng = np.random.default_rng(1)
    small, scores = random_graph(rng), rng.normal(size=shape).astype("f")
    expected = np.zeros(shape).reshape(7, -1, 3)
    for node, last, duration in max(all_paths(small, scores))[1]:
        expected[last, duration - 1, small.emission[node]] = 1
    gradient = jax.grad(lambda s: forward(small.compiled(), s, semiring=MAX))(scores)
    np.testing.assert_array_equal(gradient, expected.reshape(shape))


def test_zero_scores_count_the_paths():
    total = forward(chain(4).compiled(), jnp.zeros((10, 4)))
    assert total == pytest.approx(math.log(math.comb(9, 3)))


def test_an_unreachable_good_score_does_not_hide_the_only_paths():
    small = chain(3, final=dict.fromkeys(range(3), 0.0))
    half = math.log(0.5)
    small = small._replace(arcs=[(a, b, 0.0 if a == 2 else half) for a, b, _ in small.arcs])
    scores = np.array([[-200, -200, 0], [0, 0, 0], [0, 0, 0]], "f")
    assert forward(small.compiled(), scores) == pytest.approx(-200)
    np.testing.assert_allclose(
        posteriors(small.compiled(), scores), enumerated_posteriors(small, scores), atol=1e-6
    )


def test_the_gradient_is_clean_through_minus_infinity():
    gradient = jax.grad(forward, 1)(chain(3).compiled(), jnp.zeros((3, 3)))
    np.testing.assert_array_equal(gradient, np.eye(3))


@pytest.mark.parametrize("padding", [0.0, 1e6, np.nan])
@pytest.mark.parametrize("shape", [(3,), (2, 3)], ids=["frames", "segments"])
def test_padding_changes_nothing(padding, shape):
    rng = np.random.default_rng(0)
    graph, lengths = chain(3).compiled(), np.array([7, 3])
    batch = rng.normal(size=(2, 9, *shape)).astype("f")
    batch[0, 7:] = batch[1, 3:] = padding
    totals, shares, paths = (
        jax.vmap(f, (None, 0, 0))(graph, batch, lengths) for f in (forward, posteriors, viterbi)
    )
    for row, length in enumerate(lengths):
        alone = batch[row, :length]
        assert totals[row] == pytest.approx(float(forward(graph, alone)), abs=1e-5)
        np.testing.assert_allclose(shares[row, :length], posteriors(graph, alone), atol=1e-6)
        assert not shares[row, length:].any()
        assert paths.node[row].tolist() == viterbi(graph, alone).node.tolist() + [-1] * (9 - length)


@pytest.mark.parametrize(("length", "possible"), [(1, False), (2, True), (6, True), (7, False)])
def test_two_segments_of_at_most_three_frames(length, possible):
    graph, scores = chain(2, loop=-np.inf).compiled(), jnp.zeros((7, 3, 2))
    assert forward(graph, scores, length) == (0 if possible else -np.inf)
    assert (viterbi(graph, scores, length).node[0] >= 0) == possible
    assert posteriors(graph, scores, length).sum() == pytest.approx(2 * possible)


def test_ties_give_one_valid_path_every_time():
    graph, scores = chain(3).compiled(), jnp.zeros((6, 3))
    assert viterbi(graph, scores).node.tolist() == [0, 1, 2, 2, 2, 2]
    gradient = jax.grad(lambda s: forward(graph, s, semiring=MAX))(scores)
    np.testing.assert_array_equal(gradient, np.eye(3)[[0, 1, 2, 2, 2, 2]])


def test_bad_scores_and_ids_are_not_hidden():
    graph = chain(3).compiled()
    assert np.isnan(forward(graph, jnp.zeros((5, 3)).at[2, 1].set(jnp.nan)))
    assert np.isnan(viterbi(graph, jnp.zeros((5, 3)).at[2, 1].set(jnp.nan)).score)
    assert np.isnan(forward(graph, jnp.zeros((5, 2))))
    with pytest.raises(ValueError, match=r"not \(5,\)"):
        forward(graph, jnp.zeros(5))


def test_float32_holds_over_100000_frames():
    rng = np.random.default_rng(0)
    small = random_graph(rng, density=0.9, emissions=4)._replace(emission=[0, 1, 2, 3])
    scores = rng.normal(-50, 5, (100_000, 4)).astype("f")
    transition, start, final = np.zeros((4, 4)), np.zeros(4), np.zeros(4)
    for a, b, weight in small.arcs:
        transition[a, b] = math.exp(weight)
    start[list(small.start)] = np.exp(list(small.start.values()))
    final[list(small.final)] = np.exp(list(small.final.values()))
    density = np.exp(scores.astype(np.float64))
    alpha, scale, carry = np.empty_like(density), np.empty(len(density)), start
    for t, row in enumerate(density):
        scale[t] = carry @ row
        alpha[t] = carry * row / scale[t]
        carry = alpha[t] @ transition
    expected, beta = np.empty_like(alpha), final / (alpha[-1] @ final)
    for t in range(len(density) - 1, -1, -1):
        expected[t] = alpha[t] * beta
        beta = transition @ (beta * density[t]) / scale[t]
    total = np.log(scale).sum() + np.log(alpha[-1] @ final)
    assert forward(small.compiled(), scores) == pytest.approx(total, rel=1e-6)
    np.testing.assert_allclose(posteriors(small.compiled(), scores), expected, atol=2e-4)


def marked_viterbi(graph, scores, length, sets):
    """The best path, and the marks [L, N] that the survivors carry after the last frame."""
    marking = Marking(sets, lambda time, marks: jnp.zeros(len(graph.source)))
    swept = sweep(MAX, graph, masked(scores, length), length, marking=marking)
    return backtrace(graph, swept, length), swept.carry.marks


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_on_the_jumps_changes_no_result(seed):
    rng = np.random.default_rng(seed)
    arcs = [(n, n + step, rng.normal()) for n in range(8) for step in (0, 1) if n + step < 8]
    arcs += [(a, b, rng.normal()) for a, b in rng.integers(8, size=(3, 2)).tolist()]
    plain = make_graph(rng.integers(3, size=8).tolist(), arcs, {0: 0.0}, {7: 0.0})
    bounded = plain._replace(shortcuts=Shortcuts(jumps=4))
    scores, marks = rng.normal(size=(12, 3)).astype("f"), jnp.eye(8, dtype=bool)

    def results(graph):
        path, carried = marked_viterbi(graph, scores, 12, marks)
        return jax.tree.leaves((posteriors(graph, scores), path, carried[:, -1]))

    for ours, expected in zip(results(bounded), results(plain), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_posteriors_have_a_derivative_where_a_junction_is_not_yet_reached():
    arcs = [(a, b, 0.0) for a, b in [(0, 0), (1, 1), (3, 3), (0, 1), (1, 2), (1, 3), (2, 3)]]
    graph = make_graph(range(4), arcs, {0: 0.0}, {3: 0.0})
    scores, weights, step = np.random.default_rng(0).normal(size=(3, 6, 4)).astype("f")

    def loss(scores):
        return (posteriors(graph, scores) * weights).sum()

    slope = (loss(scores + 0.01 * step) - loss(scores - 0.01 * step)) / 0.02
    assert np.vdot(jax.grad(loss)(scores), step) == pytest.approx(float(slope), rel=0.01)


def test_segment_sums_are_window_sums():
    scores = np.random.default_rng(0).normal(size=(6, 2)).astype("f")
    sums = segment_sums(scores, 3)
    for t in range(2, 6):
        for d in range(3):
            np.testing.assert_allclose(sums[t, d], scores[t - d : t + 1].sum(0), atol=1e-6)


@pytest.mark.parametrize("shape", [(8, 3), (8, 3, 3)], ids=["frames", "segments"])
def test_survivors_without_a_segment_score_are_plain_viterbi(shape):
    rng = np.random.default_rng(2)
    graph, scores = random_graph(rng).compiled(), rng.normal(size=shape).astype("f")
    found = marked_viterbi(graph, scores, 7, jnp.ones((1, 4), bool))[0]
    for ours, plain in zip(found, viterbi(graph, scores, 7), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-5)


@pytest.mark.parametrize("shape", [(9, 4), (9, 2, 4)], ids=["frames", "segments"])
def test_marks_are_the_boundaries_of_the_surviving_path(shape):
    scores = np.random.default_rng(3).normal(size=shape).astype("f")
    graph, noted = chain(4).compiled(), []

    def note(time, marks):
        jax.debug.callback(noted.append, marks[:, -1], ordered=True)
        return jnp.zeros(4)

    swept = sweep(MAX, graph, masked(scores, 9), 9, marking=Marking(jnp.eye(4, dtype=bool), note))
    path = backtrace(graph, swept, 9)
    jax.effects_barrier()
    assert noted[-1].tolist() == np.flatnonzero(path.entered).tolist()
