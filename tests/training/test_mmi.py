import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import segjax
from segjax import trellis
from segjax.batching.blocks import Blocks, Labels, arrays
from segjax.corpus.feature_set import read_features
from segjax.emissions.family import Observation
from segjax.model import acoustic, store
from segjax.training import augmentation, denominator, descent, held_out
from segjax.training.chunks import Chunk, Chunks
from segjax.training.gradients import Criterion, Mode, loss_step
from segjax.trellis.scaled import scaled_forward
from tests import enumeration, toy


def looping_graph(rng):
    graph = enumeration.random_graph(rng, density=0.6)
    arcs = {(n, n): 0.0 for n in range(4)} | {(a, b): w for a, b, w in graph.arcs}
    ends = {node: float(rng.normal()) for node in range(4)}
    return graph._replace(arcs=[(*pair, w) for pair, w in arcs.items()], final=ends)


@pytest.mark.parametrize("durations", [(), (2,)], ids=["frames", "segments"])
def test_the_loss_and_its_gradient_equal_enumeration(durations):
    rng, lengths = np.random.default_rng(0), np.array([5, 3, 1])
    rivals, right = looping_graph(rng), [enumeration.chain(n, -0.5) for n in (3, 2, 3)]
    scores = (3 * rng.normal(size=(3, 5, *durations, 3))).astype("f")
    scores[1, 3:] = np.nan
    graphs = (trellis.stack_graphs([g.compiled() for g in right]), rivals.compiled())

    def loss(scores):
        each = segjax.mmi_loss(scores, *graphs, lengths, leak=0)
        return each.sum(), each

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(scores)
    for row, length in enumerate(lengths[:2]):
        own, sides = scores[row, :length], (rivals, right[row])
        below, above = (enumeration.log_total(enumeration.all_paths(g, own)) for g in sides)
        assert found[row] == pytest.approx(below - above, abs=1e-4)
        below, above = (enumeration.enumerated_posteriors(g, own) for g in sides)
        np.testing.assert_allclose(gradient[row, :length], below - above, atol=1e-4)
    assert found[2] == 0 and not gradient[2].any() and not gradient[1, 3:].any()  # it has no path
    with pytest.raises(segjax.InputError, match=r"has shape \[5, "):
        segjax.mmi_loss(scores[0], *graphs)


def test_the_leak_keeps_the_gradient_finite_where_the_graph_cannot_follow_the_scores():
    graph = enumeration.chain(3)._replace(start={0: 0.0, 1: 0.0}).compiled()
    scores = -500 * (1 - np.eye(3, dtype="f"))[[1, 2] * 4 + [0] * 30 + [1, 2]][None]
    gradient = jax.grad(lambda x: scaled_forward(graph, x, np.array([40]), 1e-5).sum())(scores)
    assert np.isfinite(gradient).all() and (gradient[0, 12:38, 0] > 0.99).all()


def one_chunk(frames, states):
    """As a batch of batches, with a margin of one frame."""
    size, still = len(states), np.zeros((frames.shape[1], frames.shape[1] + 1), "f")
    frames = np.pad(frames, ((1, 1), (0, 0)))
    chunk = Chunk(frames, np.array(states), size, size, still, np.full(1, 9.0), -1, 0)
    return jax.tree.map(lambda x: np.asarray(x)[None, None], chunk)


def test_the_boosted_loss_of_a_chunk_is_a_sum_over_all_sequences_of_states(monkeypatch):
    monkeypatch.setattr(denominator, "_LONGEST_HISTORY", 0)
    rng = np.random.default_rng(0)
    a, b = (rng.normal(mean, 1, (9, 2)).astype("f") for mean in (-1, 1))
    corpus = segjax.corpus_from_arrays([a, b], ["a", "b"])
    model = segjax.train(corpus, **{**toy.QUICK, "silence_states": 0, "mixtures": 1})
    said, phone, scale, boost = [0, 1, 1, 2, 3], np.array([0, 0, 1, 1]), 0.05, 0.3
    graph = denominator.phone_ngram([np.array(said), np.array([2, 3, 0, 1, 0])], phone)
    bigram = {(0, 1): 1, (1, 2): 0.5, (1, 0): 0.5, (2, 3): 1, (3, 0): 1}
    start, frames = np.array([3, 2, 2, 2]) / 9, np.concatenate([b[:1], a[:2], b[1:3]])
    seen = Observation(frames, np.zeros(0))
    scores = np.asarray(acoustic.score_tile(model.density, model.parameters, None, seen))
    loop, leave = map(np.asarray, model.parameters.timing[:2])

    right, rivals = [], []
    for path in itertools.product(range(4), repeat=5):
        moves = [(i, j) for i, j in itertools.pairwise(path) if i != j]
        timed = sum((loop if i == j else leave)[i] for i, j in itertools.pairwise((*path, -1)))
        wrong = (phone[list(path)] != phone[said]).sum()
        score = scale * (scores[range(5), path].sum() + timed) + boost * wrong
        if moves == [(0, 1), (1, 2), (2, 3)]:
            right.append(score)
        if set(moves) <= set(bigram):
            rivals.append(score + np.log(start[path[0]] * np.prod([bigram[m] for m in moves])))
    still = jax.tree.map(jnp.zeros_like, model.parameters.emission)
    criterion = Criterion(np.zeros(4), phone, graph, scale, boost)
    mode = Mode(model.density, 5, False)
    value, _ = loss_step(mode, model.parameters, still, criterion, one_chunk(frames, said))
    assert value == pytest.approx(logsumexp(rivals) - logsumexp(right), abs=1e-3)


@pytest.mark.parametrize("family", ["gmm", "segmental", "variable", "indicator"])
def test_the_gradient_equals_finite_differences(family):
    model, rng = toy.model(family), np.random.default_rng(0)
    frames, _ = toy.speak([None, "c", "a", "d", None], rng, noise=1.0)
    size, phone, emission = (
        len(frames),
        denominator.phones_of(model.inventory),
        model.parameters.emission,
    )
    said = np.array([8, 0, 1, 2, 3, 8])[np.arange(size) * 6 // size]
    graph = denominator.phone_ngram([said, np.array([8, 4, 5, 0, 1, 6, 7, 8])], phone)
    sizes = jax.tree.map(lambda x: rng.uniform(size=x.shape).astype("f"), emission)

    def at(direction, distance):
        step = jax.tree.map(lambda x: np.float32(distance) * x, direction)
        given = (Criterion(0 * phone, phone, graph, 0.1, 0.1), one_chunk(frames, said))
        return loss_step(Mode(model.density, size, True), model.parameters, step, *given)

    # Uphill in every parameter: if terms cancel, curvature and rounding swamp the slope.
    gradient = at(sizes, 0)[1]
    uphill = jax.tree.map(np.copysign, sizes, gradient)
    slope = sum(map(np.vdot, *map(jax.tree.leaves, (gradient, uphill))))
    assert slope > 1
    rise = at(uphill, 0.005)[0] - at(uphill, -0.005)[0]
    assert rise / 0.01 == pytest.approx(slope, rel=0.001)


def can_say(graph, states):
    scores = np.where(np.eye(5, dtype=bool)[states], 0, -np.inf).astype("f")
    return trellis.forward(graph, scores) > -np.inf


def test_the_ngram_remembers_as_many_phones_as_its_nodes_allow(monkeypatch):
    heard = [np.array([0, 2, 3]), np.array([1, 2, 4])]
    graph = denominator.phone_ngram(heard, np.arange(5))
    assert can_say(graph, [0, 2, 3]) and can_say(graph, [1, 2, 4]) and not can_say(graph, [0, 2, 4])
    monkeypatch.setattr(denominator, "_MOST_NODES", 5)
    assert can_say(denominator.phone_ngram(heard, np.arange(5)), [0, 2, 4])


def test_pruning_the_ngram_leaves_every_state_a_way_in_and_out(monkeypatch):
    monkeypatch.setattr(denominator, "_MOST_ARCS", 1)
    monkeypatch.setattr(denominator, "_MOST_NODES", 4)
    graph = denominator.phone_ngram([np.array([0, 1] * 5 + [2, 3, 0])], np.arange(4))
    assert graph.source.tolist()[1:] == [0, 1, 2] and (graph.weight > -np.inf).all()


def test_chunks_keep_to_labelled_frames_and_their_states_follow_a_change_of_speed():
    ramp = np.arange(3000, dtype="f")[:, None]
    utterances = segjax.corpus_from_arrays([ramp], ["a"]).utterances
    speech = read_features(utterances, toy.model().front_end, [], "given", None)
    assert np.array_equal(next(arrays(speech)), ramp)
    labels, block = Labels(), Blocks(speech)[0]
    time = np.arange(block.size)
    labels.add(block, np.where((time < 100) | (time >= 130), time, -1))  # a state for each frame
    chunks = Chunks([speech], labels, [utterances[0].id], 5, 0.15)
    assert chunks.stretches.tolist() == [[0, 0, 100], [0, 130, 3000]]
    plan = chunks.plan(np.ones(1, bool), np.random.default_rng(0), 0.15)
    assert plan[:, 2].sum() == pytest.approx(2970, rel=0.05) and np.ptp(plan[:, 2]) > 20
    read = jax.vmap(lambda chunk: augmentation.resampled(chunk, chunks.size, (5, 5)))
    frames, states = map(np.asarray, read(chunks.read(plan, len(plan) + 1, 0)))
    assert (states >= 0).sum(1).tolist() == [*plan[:, 3], 0]
    assert np.abs(frames[:, 5:-5, 0] - states)[states >= 0].max() <= 0.501


def test_mmi_that_does_not_help_leaves_the_model_of_plain_training(caplog):
    model = segjax.train(toy.corpus(), **toy.QUICK, objective="mmi", mmi_epochs=1, mmi_rate=0.0)
    assert "MMI did not help" in caplog.text
    toy.assert_same_parameters(model, toy.model())


def test_mmi_raises_the_held_out_objective_and_resumes_to_the_same_model(tmp_path, monkeypatch):
    corpus = toy.corpus(80, max_words=1, noise=2.0)
    options = {**toy.QUICK, "objective": "mmi", "mmi_epochs": 3, "mixtures": 1}
    whole = segjax.train(corpus, **options)
    assert max(whole.history["mmi"]) > whole.history["mmi"][0]

    def stop_in_epoch_2(message, *values):
        if message.startswith("MMI epoch") and values[0] == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(descent.logger, "info", stop_in_epoch_2)
        segjax.train(corpus, checkpoint=tmp_path / "state", **options)
    resumed = segjax.train(corpus, checkpoint=tmp_path / "state", **options)
    toy.assert_same_parameters(resumed, whole)
    assert resumed.history["mmi"] == whole.history["mmi"]


@pytest.mark.parametrize("after", [4, 5])
def test_a_better_objective_is_kept_only_with_fewer_held_out_word_errors(after, monkeypatch):
    counts, corpus = iter([5, after]), toy.corpus(80, max_words=1, noise=2.0)
    monkeypatch.setattr(held_out, "errors", lambda *given: next(counts))
    plain = segjax.train(corpus, **{**toy.QUICK, "mixtures": 1})
    more = {"iterations": 0, "objective": "mmi", "mmi_epochs": 3}
    model = segjax.train(corpus, init_model=plain, **more)
    assert max(model.history["mmi"]) > model.history["mmi"][0]
    assert (store.digest(model) == store.digest(plain)) == (after == 5)
