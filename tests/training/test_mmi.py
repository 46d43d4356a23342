import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import segjax
from segjax.batching.blocks import Blocks, Labels
from segjax.corpus.feature_set import read_features
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.search.forced import transcript_excerpts
from segjax.training import mmi, mmi_networks
from segjax.training.mmi_batches import Examples
from segjax.training.mmi_networks import Stretch
from segjax.training.mmi_objective import Boost, Example, gradient_step, objective
from tests import toy


@pytest.mark.parametrize("family", ["gmm", "segmental", "variable", "indicator"])
def test_the_gradient_equals_finite_differences(family):
    model = toy.model(family)
    utterances = toy.corpus(4, seed=2, noise=2.0).utterances
    speech = read_features(utterances, model.front_end, list(model.condition_ranges), "given", None)
    denominator, excerpts = (
        mmi_networks.word_network(model),
        transcript_excerpts(speech, model.inventory),
    )
    batch = next(Examples(model, speech, excerpts, denominator, 1).batches(Blocks(speech)[0]))
    rng, emission = np.random.default_rng(0), model.parameters.emission
    sizes = jax.tree.map(lambda x: rng.uniform(size=x.shape).astype("f"), emission)

    def at(direction, distance):
        step = jax.tree.map(lambda x: np.float32(distance) * x, direction)
        return gradient_step(model.density, model.parameters, step, 0.1, denominator.graph, batch)

    # Uphill in every parameter: if terms cancel, curvature and rounding swamp the slope.
    gradient = at(sizes, 0)[1]
    uphill = jax.tree.map(np.copysign, sizes, gradient)
    slope = sum(map(np.vdot, *map(jax.tree.leaves, (gradient, uphill))))
    assert slope > 1
    rise = at(uphill, 0.005)[0] - at(uphill, -0.005)[0]
    assert rise / 0.01 == pytest.approx(slope, rel=0.001)


def two_words():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(mean, 1, (9, 2)).astype("f") for mean in (-3, 3))
    corpus = segjax.corpus_from_arrays([a, b], ["a", "b"])
    return segjax.train(corpus, **{**toy.QUICK, "silence_states": 0, "mixtures": 1}), a, b


def test_a_transcript_that_has_no_rival_has_an_objective_of_0():
    model, _, b = two_words()
    example = Example(Observation(b, np.zeros(0)), 9, segjax.transcript_graph(model, "b"))
    denominator = mmi_networks.word_network(model).graph
    value, _ = objective(model.density, model.parameters, 1.0, denominator, None, example)
    assert value == pytest.approx(0, abs=1e-3)


def test_the_boosted_objective_of_a_chunk_is_a_sum_over_all_sequences_of_states():
    model, a, b = two_words()
    said, phone, scale, boost = [0, 1, 1, 2, 3], np.array([0, 0, 1, 1]), 0.05, 0.3
    aligned = [Stretch(0, 0, np.array(x)) for x in (said, [2, 3, 0, 1, 0])]
    bigram = {(0, 1): 1, (1, 2): 0.5, (1, 0): 0.5, (2, 3): 1, (3, 0): 1}
    start = np.array([3, 3, 3, 2]) / 11  # one more than the times that each state is left
    observation = Observation(np.concatenate([b[:1], a[:2], b[1:3]]), np.zeros(0))
    scores = np.asarray(acoustic.score_tile(model.density, model.parameters, None, observation))
    loop, leave = map(np.asarray, model.parameters.timing[:2])

    right, rivals = {}, {}
    for path in itertools.product(range(4), repeat=5):
        moves = [(i, j) for i, j in itertools.pairwise(path) if i != j]
        timed = sum((loop if i == j else leave)[i] for i, j in itertools.pairwise((*path, -1)))
        score = scale * (scores[range(5), path].sum() + timed)
        if moves == [(0, 1), (1, 2), (2, 3)]:
            right[path] = score
        if set(moves) <= set(bigram):
            rivals[path] = score + np.log(start[path[0]] * np.prod([bigram[m] for m in moves]))

    def wrong(path):
        return (phone[list(path)] != phone[list(max(right, key=right.get))]).sum()

    above, below = (
        logsumexp([s + boost * wrong(p) for p, s in x.items()]) for x in (right, rivals)
    )
    chunk = mmi_networks.chunks(aligned)[0].network.graph
    value, errors = jax.jit(objective, static_argnums=0)(
        model.density,
        model.parameters,
        scale,
        mmi_networks.state_bigram(aligned, 4).graph,
        Boost(boost, phone),
        Example(observation, 5, chunk),
    )
    assert value == pytest.approx(above - below, abs=1e-3)
    assert errors == wrong(max(rivals, key=rivals.get)) > 0


def test_chunks_of_a_long_recording_are_bounded_and_cover_it():
    state = np.repeat(np.arange(3000) % 7, 5)
    found = mmi_networks.chunks([Stretch(0, 10, state)])
    assert max(e.length for e in found) <= mmi_networks.CHUNK_FRAMES
    assert [e.first for e in found] + [15010] == [10] + [e.stop for e in found]
    for e in found:
        visits = [s for s, _ in itertools.groupby(state[e.first - 10 : e.stop - 10])]
        assert e.network.graph.emission.tolist() == visits


def test_frames_without_a_state_divide_an_utterance_into_stretches():
    speech = read_features(toy.unseen().utterances[:1], toy.model().front_end, [], "given", None)
    labels, block = Labels(), Blocks(speech)[0]
    labels.add(block, np.pad([0, 1, 1, 2, 3, -1, -1, 4, 5], (1, block.size), constant_values=-1))
    found = mmi_networks.stretches(labels)
    assert [(s.first, s.state.tolist()) for s in found] == [(1, [0, 1, 1, 2, 3]), (8, [4, 5])]


def test_pruning_the_bigram_leaves_every_state_a_way_in_and_out(monkeypatch):
    monkeypatch.setattr(mmi_networks, "_MOST_ARCS", 1)
    aligned = [Stretch(0, 0, np.array([0, 1] * 5 + [2, 3, 0]))]
    graph = mmi_networks.state_bigram(aligned, 4).graph
    assert graph.source.tolist()[1:] == [0, 1, 2] and (graph.weight > -np.inf).all()


def test_an_epoch_with_more_held_out_errors_than_em_is_never_kept():
    assert mmi.best_epoch({"mmi": [-9, -5, -3], "mmi_errors": [4, 4, 5]}) == 1
    assert mmi.best_epoch({"mmi": [-9, -5, -3], "mmi_errors": [4, 6, 5]}) == 0
    assert mmi.best_epoch({"mmi": [-9, -3, -5]}) == 1


def test_mmi_that_does_not_help_leaves_the_model_of_plain_training(caplog):
    model = segjax.train(toy.corpus(), **toy.QUICK, objective="mmi", mmi_epochs=1, mmi_rate=0.0)
    assert "the model is as EM left it" in caplog.text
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
        patch.setattr(mmi.logger, "info", stop_in_epoch_2)
        segjax.train(corpus, checkpoint=tmp_path / "state", **options)
    toy.assert_same_parameters(
        segjax.train(corpus, checkpoint=tmp_path / "state", **options), whole
    )
