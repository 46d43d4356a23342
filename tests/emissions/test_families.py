"""What must hold for every family: the built-in ones, and the manual's two."""

import dataclasses

import jax
import numpy as np
import pytest

import segjax
from segjax import trellis
from segjax.emissions import FAMILIES
from segjax.model.model import parameter_count
from tests import toy
from tests.test_docs import own_models_example

PLUGINS = {"laplace": "class Laplacians", "mlp": "network_family"}
BUILT_IN = list(FAMILIES)


@pytest.fixture(scope="module", params=[*BUILT_IN, *PLUGINS])
def model(request):
    if (name := request.param) in BUILT_IN:
        yield toy.model(name)
        return
    exec(own_models_example(PLUGINS[name]), {"__name__": "example"})
    own = {"width": 16, "epochs": 10, "mmi_epochs": 1, "learning_rate": 0.02}
    yield segjax.train(toy.corpus(), model=name, **toy.QUICK, **(own if name == "mlp" else {}))
    del FAMILIES[name]


def scores_of(model, frames):
    return segjax.log_likelihoods(model, frames, [10.0] * len(model.condition_ranges))


def test_it_learns_the_language(model):
    assert segjax.decode(model, toy.unseen()).metrics["word_error"] < 0.1
    assert 0 < parameter_count(model) <= sum(np.size(x) for x in jax.tree.leaves(model))


def test_it_comes_back_whole(model, tmp_path):
    segjax.save_model(model, tmp_path / "m")
    loaded, frames = segjax.load_model(tmp_path / "m"), toy.unseen().utterances[2].features
    toy.assert_same_parameters(loaded, model)
    np.testing.assert_array_equal(scores_of(loaded, frames), scores_of(model, frames))


def test_the_decoder_finds_the_path_of_the_exact_trellis(model):
    utterance = dataclasses.replace(toy.unseen().utterances[2], conditions={"snr": 10.0})
    network = segjax.decoding_graph(model)
    path = trellis.viterbi(network.graph, scores_of(model, utterance.features))
    (found,) = segjax.decode(model, segjax.Corpus((utterance,)), search="exact").hypotheses.values()
    assert (found.words, found.score) == (
        network.words(path),
        pytest.approx(float(path.score), abs=0.01),
    )


def test_a_result_does_not_depend_on_the_other_utterances(model):
    corpus = toy.unseen()
    together = segjax.decode(model, corpus).hypotheses
    some = dataclasses.replace(corpus, utterances=corpus.utterances[::-3])
    for name, alone in segjax.decode(model, some).hypotheses.items():
        assert alone[:2] == (together[name].words, pytest.approx(together[name].score, abs=0.01))


def test_posteriors_account_for_each_frame_once_even_for_an_outlier(model):
    utterance = toy.unseen().utterances[2]
    frames = utterance.features.copy()
    frames[9] = 40
    graph = segjax.transcript_graph(model, utterance.words)
    posteriors = np.asarray(trellis.posteriors(graph, scores_of(model, frames)))
    lengths = np.arange(1, posteriors.shape[1] + 1)[:, None] if posteriors.ndim == 3 else 1
    assert (posteriors * lengths).sum() == pytest.approx(len(frames), rel=1e-3)
