"""`band=W` against its oracle, the exact trellis."""

import functools

import chex
import jax
import numpy as np
import pytest

from segjax import trellis

NODES, COLUMNS, FRAMES = 150, 40, 500


@functools.cache
def utterance(seed, durations=0, skips=True):
    """A graph that only runs forwards, and scores that favour one path through it."""
    rng = np.random.default_rng(seed)
    arcs = [(n, n + step, -rng.random()) for step in (0, 1) for n in range(NODES - step)]
    arcs += [(n, n + 3, -2.0) for n in range(0, NODES - 3, 4) if skips]
    emission = rng.integers(COLUMNS, size=NODES)
    graph = trellis.make_graph(emission, arcs, {0: 0.0, 1: -1.0}, {NODES - 2: -1.0, NODES - 1: 0.0})
    path = np.sort(np.append(np.arange(NODES), rng.integers(NODES, size=FRAMES - NODES)))
    scores = rng.normal(size=(FRAMES, COLUMNS)).astype("f")
    scores[np.arange(FRAMES), emission[path]] += 5
    if durations:
        scores = trellis.segment_sums(scores, durations) + rng.normal(size=(durations, 1))
    return graph, np.asarray(scores, "f")


@pytest.mark.parametrize("durations", [0, 3])
@pytest.mark.parametrize(("skips", "width"), [(True, 32), (True, 149), (False, 16)])
def test_a_band_that_is_wide_enough_gives_the_exact_results(durations, skips, width):
    graph, scores = utterance(0, durations, skips)
    for semiring in (trellis.LOG, trellis.MAX):
        ours, exact = (trellis.forward(graph, scores, None, semiring, w) for w in (width, None))
        assert ours == pytest.approx(float(exact), rel=1e-5)
    ours, exact = (trellis.posteriors(graph, scores, band=w) for w in (width, None))
    np.testing.assert_allclose(ours, exact, atol=1e-3)
    ours, exact = (trellis.viterbi(graph, scores, band=w) for w in (width, None))
    chex.assert_trees_all_equal(ours[1:4], exact[1:4])
    chex.assert_trees_all_close(ours[::4], exact[::4], rtol=1e-5)


def test_it_runs_under_vmap_and_has_gradients_in_the_scores_and_the_weights():
    graphs, scores = zip(utterance(1), utterance(2, skips=False), utterance(3), strict=True)
    graphs, lengths = trellis.stack_graphs(graphs), np.array([FRAMES, FRAMES, 0])
    scores = np.pad(np.stack(scores), ((0, 0), (0, 7), (0, 0)), constant_values=np.nan)

    @functools.partial(jax.jit, static_argnums=0)
    @functools.partial(jax.grad, argnums=(1, 2, 3), has_aux=True)
    def slopes(width, scores, loop, weight):
        forward = functools.partial(trellis.forward, band=width)
        totals = jax.vmap(forward)(graphs._replace(loop=loop, weight=weight), scores, lengths)
        return totals[:2].sum(), totals

    ours, exact = (slopes(w, scores, graphs.loop, graphs.weight) for w in (32, None))
    chex.assert_trees_all_close(ours, exact, rtol=1e-4, atol=2e-3)
    assert ours[1][2] == -np.inf and all(np.abs(slope).max() > 0.5 for slope in ours[0])


@pytest.mark.parametrize("flat", [False, True])
def test_scores_that_say_nothing_still_give_a_path_that_is_no_better_than_the_best(flat):
    graph, scores = utterance(4)
    scores = np.random.default_rng(0).normal(size=scores.shape).astype("f") * (not flat)
    assert -np.inf < trellis.forward(graph, scores, band=16) < trellis.forward(graph, scores)
    path = trellis.viterbi(graph, scores, band=16)
    assert -np.inf < path.score <= trellis.viterbi(graph, scores).score + 1e-3
    on_path = np.where(np.eye(COLUMNS)[graph.emission[path.node]], scores, -np.inf)
    assert trellis.viterbi(graph, on_path).score >= path.score - 1e-3


def test_too_few_frames_have_no_path():
    graph, scores = utterance(0)
    assert trellis.forward(graph, scores, 40, band=32) == -np.inf
    assert not trellis.posteriors(graph, scores, 40, band=32).any()
    path = trellis.viterbi(graph, scores, 40, band=32)
    assert path.score == -np.inf and (path.node == -1).all() and not path.entered.any()


def test_no_array_is_as_large_as_frames_by_nodes():
    def largest(width):
        step = jax.jit(functools.partial(trellis.posteriors, band=width))
        chain = [(n, n + step, 0.0) for step in (0, 1) for n in range(4000 - step)]
        graph = trellis.make_graph([0] * 4000, chain, {0: 0.0}, {3999: 0.0})
        compiled = step.lower(graph, np.zeros((8000, 2), "f")).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert largest(32) < 8000 * 4000 / 4 < largest(None)
