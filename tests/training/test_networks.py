"""Networks as families: the built-in one, and a user's own."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import segjax
from segjax import trellis
from segjax.emissions import FAMILIES, gmm, tdnn
from segjax.emissions.boundaries import KINDS
from segjax.training import checkpoints, descent
from segjax.training.chunks import _undoing
from tests import toy
from tests.training import test_tied_recipes as tied

OPTIONS = {"model": "tdnn", **toy.QUICK, **toy.NETWORK}


def error(model, corpus=None):
    return segjax.decode(model, corpus or toy.unseen()).metrics["word_error"]


def test_the_embeddings_are_the_mean_of_those_that_training_sees_under_each_shift():
    options, rng = tdnn.Options(width=6, layers=4, dropout=0.0), np.random.default_rng(0)
    layers = tdnn.init(jax.random.key(0), 2, options)
    layers = jax.tree.map(lambda x: rng.normal(0, 0.5, x.shape).astype("f"), layers)
    reach, apply = sum(tdnn.context(options)), jax.jit(tdnn.apply, static_argnums=2)
    frames = rng.normal(size=(reach + 14, 2)).astype("f")
    shifted = [
        apply(layers, frames[n : n + reach + 12], options, jax.random.key(0))[2 - n : 12 - n]
        for n in range(3)
    ]
    whole = apply(layers, frames, options, None)
    np.testing.assert_allclose(whole[2:12], np.mean(shifted, 0), atol=1e-4)


def test_the_searches_score_a_long_utterance_as_the_exact_trellis_does(tmp_path):
    segjax.save_model(toy.model("tdnn"), tmp_path / "m")
    model, rng = segjax.load_model(tmp_path / "m"), np.random.default_rng(0)
    toy.assert_same_parameters(model, toy.model("tdnn"))
    arrays = [toy.speak([None, *"ab" * n, None], rng)[0] for n in (2, 60)]  # one tile, and three
    corpus, graph = segjax.corpus_from_arrays(arrays), segjax.decoding_graph(model).graph
    for search in ("exact", "beam"):
        found = segjax.decode(model, corpus, search=search).hypotheses.values()
        for frames, hypothesis in zip(arrays, found, strict=True):
            path = trellis.viterbi(graph, segjax.log_likelihoods(model, frames))
            assert hypothesis.score == pytest.approx(float(path.score), rel=1e-4)
    scored = segjax.decode(model, corpus, scorer=lambda x: segjax.log_likelihoods(model, x))
    assert [len(h.words) for h in scored.hypotheses.values()] == [2, 60]


def test_a_stopped_run_resumes_to_the_same_network(tmp_path, monkeypatch):
    def stop_at(start):
        def info(message, *values):
            if (message % values).startswith(start):
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(descent.logger, "info", info)
            segjax.train(toy.corpus(), checkpoint=tmp_path / "state", **OPTIONS)

    stop_at("epoch 5")
    stop_at("MMI epoch 2")
    resumed = segjax.train(toy.corpus(), checkpoint=tmp_path / "state", **OPTIONS)
    toy.assert_same_parameters(resumed, toy.model("tdnn"))


def test_a_loss_that_is_not_finite_stops_training_and_leaves_a_good_checkpoint(tmp_path):
    path = tmp_path / "state"
    with pytest.raises(segjax.InputError, match=r"diverged.*learning_rate"):
        segjax.train(toy.corpus(), checkpoint=path, **{**OPTIONS, "learning_rate": 1e8})
    state = checkpoints.read(path.read_bytes(), path)[1]
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((state.model, state.memory)))


def test_a_network_goes_on_from_its_own_weights_and_takes_durations_and_segment_scores():
    more = {"epochs": 0, "objective": "ml", "durations": "gamma", "segment_scores": KINDS}
    model = segjax.train(toy.corpus(), model="tdnn", init_model=toy.model("tdnn"), **more)
    ours, theirs = (jax.tree.leaves(m.parameters.emission) for m in (model, toy.model("tdnn")))
    np.testing.assert_equal(jax.device_get(ours), jax.device_get(theirs))
    assert model.parameters.timing.log_duration is not None and error(model) < 0.1


@pytest.mark.slow
def test_a_network_on_adapted_speech_also_serves_a_speaker_who_says_too_little(caplog):
    options = {"model": "tdnn", "init_model": tied.model("sat"), "inputs": "snr", **toy.NETWORK}
    model = segjax.train(tied.training(), **{**options, "epochs": 6, "objective": "ml"})
    assert tied.errors(model) < 0.1
    alone = segjax.corpus_from_arrays(
        [toy.speak([None, "a", "b", None], np.random.default_rng(0))[0]], conditions={"snr": [9]}
    )
    (found,), (frames,) = (
        segjax.decode(model, alone).hypotheses.values(),
        segjax.corpus_features(model, alone).values(),
    )
    assert "1 none" in caplog.text and found.words == ("ab",)
    scores = [segjax.log_likelihoods(model, frames, [snr]) for snr in (9, 25)]
    (given,) = segjax.decode(model, alone, scorer=lambda _: scores[0]).hypotheses.values()
    assert found.score == pytest.approx(given.score, rel=1e-4) and not np.allclose(*scores)


def test_a_speakers_transform_is_undone():
    rng = np.random.default_rng(0)
    transform, plain = rng.normal(size=(3, 4)), rng.normal(size=3)
    adapted = transform @ [*plain, 1]
    np.testing.assert_allclose(adapted + _undoing(transform) @ [*adapted, 1], plain)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Module:
    """Like one of Equinox's, it has leaves that are no float arrays."""

    matrix: jax.Array
    order: jax.Array
    activation: object


def test_any_pytree_is_trained_and_saved_and_a_wrong_shape_is_named(tmp_path, monkeypatch):
    def init(key, features, options):
        return Module(jax.random.normal(key, (features, 16)), jnp.arange(16)[::-1], jnp.tanh)

    def apply(module, frames, options, key):
        return module.activation(frames[1:] @ module.matrix)[:, module.order]

    options = {**toy.QUICK, "model": "own", "epochs": 8, "learning_rate": 0.05, "objective": "ml"}
    monkeypatch.setitem(FAMILIES, "own", segjax.network_family(init, apply, (1, 0)))
    segjax.save_model(segjax.train(toy.corpus(), **options), tmp_path / "m")
    assert error(segjax.load_model(tmp_path / "m")) < 0.1
    monkeypatch.setitem(FAMILIES, "own", segjax.network_family(init, apply))
    with pytest.raises(segjax.InputError, match=r"apply: gave shape \[0, 16\]"):
        segjax.train(toy.corpus(), **options)


def test_a_network_that_hears_nothing_does_not_favour_the_common_states(monkeypatch):
    """A score is log P(s | x) / P(s). Silence is over four times as common as some states."""
    deaf = segjax.network_family(lambda *_: jnp.eye(2), lambda _, frames, *__: 0 * frames)
    monkeypatch.setitem(FAMILIES, "deaf", deaf)
    options = {**toy.QUICK, "model": "deaf", "epochs": 20, "learning_rate": 0.1, "objective": "ml"}
    scores = segjax.log_likelihoods(segjax.train(toy.corpus(), **options), jnp.zeros((1, 3)))
    assert np.ptp(scores) < np.log(4) / 2


class Predictor(NamedTuple):
    parts: dict


def test_a_density_may_read_its_context_be_no_mixture_and_have_nested_parameters(
    tmp_path, monkeypatch
):
    """Each state is one Gaussian of the mean of a frame's two neighbours."""

    def around(observation):
        return (observation.frames[:-2] + observation.frames[2:]) / 2

    def initialise(gaussians, alignment, options, rng):
        return Predictor({"mean": [gaussians.mean], "spread": segjax.Shared({"of": jnp.ones(3)})})

    def score(own, observation, options):
        (mean,), spread = own.parts["mean"], own.parts["spread"].value["of"]
        return gmm.log_densities(mean, spread + 0 * mean, around(observation))[0]

    def accumulate(own, observation, posterior, options):
        return posterior @ around(observation), posterior.sum(1, keepdims=True)

    def update(own, sums, options):
        return Predictor({**own.parts, "mean": [(sums[0] / (sums[1] + 1e-6))[:, None]]})

    evaluation = segjax.Evaluation(context=lambda options: (1, 1))
    functions = (initialise, score, accumulate, update)
    family = segjax.Family(Predictor, segjax.ModelOptions, *functions, evaluation=evaluation)
    monkeypatch.setitem(FAMILIES, "neighbours", family)
    options = {**toy.QUICK, "model": "neighbours", "mixtures": 1}
    segjax.save_model(segjax.train(toy.corpus(), **options), tmp_path / "m")
    model, (first, *_) = segjax.load_model(tmp_path / "m"), toy.unseen().utterances
    centre, scale, (own,) = jax.device_get(model.parameters[:3])
    padded = np.pad((first.features - centre) / scale, ((1, 1), (0, 0)), "edge")
    distances = ((padded[:-2] + padded[2:])[:, None] / 2 - own.parts["mean"][0][:, 0]) ** 2
    scores = -0.5 * (distances + np.log(2 * np.pi * scale**2)).sum(-1)
    path = trellis.viterbi(segjax.decoding_graph(model).graph, scores)
    result = segjax.decode(model, toy.unseen())
    assert result.hypotheses[first.id].score == pytest.approx(float(path.score), rel=1e-4)
    fits = [value for name, value in model.history["log_likelihood"] if "neighbours" in name]
    assert len(fits) == 3 and fits == sorted(set(fits))
