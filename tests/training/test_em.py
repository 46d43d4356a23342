import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hmmlearn import hmm
from scipy.stats import norm

import segjax
from segjax import trellis
from segjax.batching import blocks
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import read_features
from segjax.emissions import timing
from segjax.emissions.family import ModelOptions, Observation
from segjax.emissions.gmm import Gaussians
from segjax.graphs.inventory import make_inventory
from segjax.graphs.networks import transcript_network
from segjax.model import acoustic
from segjax.search.banded import BandMode
from segjax.search.forced import transcript_cuts
from segjax.training import em
from segjax.training.posteriors import Posteriors
from tests import toy


def expectations(
    model, speech, cuts, semiring=trellis.LOG, band_mode=BandMode(whole=True), least=1e-6
):
    """The log-likelihood, the frames that it covers, and the statistics, as training finds them."""

    def own(block):
        return [cut for cut in cuts if cut.utterance in block.starts]

    found = Posteriors.of_transcripts(model, blocks.Blocks(speech), own, semiring, band_mode, least)
    total, statistics = found.expect(model.density, model.parameters)
    return total, found.frames, statistics


def assert_close(ours, theirs, tolerance):
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


def test_one_step_equals_hmmlearns():
    rng = np.random.default_rng(0)
    arrays = [np.cumsum(rng.normal(size=(n, 2)), 0).astype("f") for n in (9, 14, 20, 31)]
    mean, stay = rng.normal(size=(3, 2, 2)), np.array([0.6, 0.7, 1.0])
    peer = hmm.GMMHMM(3, 2, covariance_type="diag", n_iter=1, init_params="", params="tmcw")
    peer.startprob_, peer.transmat_ = np.eye(3)[0], np.diag(stay) + np.diag(1 - stay[:2], 1)
    peer.weights_, peer.means_, peer.covars_ = (
        np.full((3, 2), 0.5),
        mean.copy(),
        np.full(mean.shape, 4.0),
    )
    data = (np.concatenate(arrays).astype(float), [len(a) for a in arrays])
    before = peer.score(*data)
    peer.fit(*data)

    # hmmlearn lets a path end anywhere, for free.
    leave = np.append(np.log(1 - stay[:2]), 0)
    inventory = make_inventory({"w": 3}, {"w": (("w",),)})
    network = transcript_network(inventory, ["w"])
    network = dataclasses.replace(network, graph=network.graph._replace(final=-leave.astype("f")))
    timed = timing.Timing(np.log(stay), leave, None, np.ones(3, bool))
    start = Gaussians(np.full((3, 2), 0.5), mean, np.full(mean.shape, 4.0))
    parameters = jax.device_put(acoustic.Parameters(np.zeros(2), np.ones(2), (start,), timed))
    speech = read_features(
        segjax.corpus_from_arrays(arrays).utterances, toy.model().front_end, [], "given", None
    )
    cuts = [Cut(i, 0, len(a), network) for i, a in enumerate(arrays)]
    options = ModelOptions(variance_floor=1e-6)
    model = dataclasses.replace(
        toy.model(), inventory=inventory, parameters=parameters, options=options
    )
    new, likelihood, _ = em.maximise(model.density, parameters, *expectations(model, speech, cuts))

    assert likelihood * len(data[0]) == pytest.approx(before, rel=1e-5)
    np.testing.assert_allclose(new.emission[0].weight, peer.weights_, atol=1e-4)
    np.testing.assert_allclose(new.emission[0].mean, peer.means_, atol=1e-3)
    # hmmlearn's mixtures take the variance about the old mean.
    about_old = new.emission[0].variance + (new.emission[0].mean - mean) ** 2
    np.testing.assert_allclose(about_old, peer.covars_, rtol=1e-3)
    # It has no exit, so an utterance's last frame is not a chance to stay that was passed up.
    ends = sum(peer_posterior(stay, mean, array)[-1] for array in arrays)
    frames = sum(peer_posterior(stay, mean, array).sum(0) for array in arrays)
    ours = np.exp(new.timing.loop) * frames / (frames - ends)
    np.testing.assert_allclose(ours[:2], np.diag(peer.transmat_)[:2], atol=1e-4)


def peer_posterior(stay, mean, frames):
    peer = hmm.GMMHMM(3, 2, covariance_type="diag")
    peer.startprob_, peer.transmat_ = np.eye(3)[0], np.diag(stay) + np.diag(1 - stay[:2], 1)
    peer.weights_, peer.means_, peer.covars_ = np.full((3, 2), 0.5), mean, np.full(mean.shape, 4.0)
    return peer.predict_proba(frames)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gmm", {}),
        ("gmm", {"estimator": "viterbi"}),
        ("gmm", {"durations": "gamma"}),
        ("gmm", {"streams": 3}),
        ("segmental", {}),
        ("segmental", {"slope": "flexible", "durations": "none"}),
        ("variable", {"variance_degree": 1, "tie": "unit"}),
        ("indicator", {}),
        ("indicator", {"indicator_start": "relabel", "indicator_values": 3, "measures": "0:2,snr"}),
    ],
    ids=str,
)
def test_the_likelihood_never_falls_at_a_fixed_size(family, options):
    record = toy.model(family, **options).history["log_likelihood"]
    stages = [[v for _, v in run] for _, run in itertools.groupby(record, lambda entry: entry[0])]
    if "estimator" in options:
        stages = stages[1:]  # the first changes from sums over paths to the best path
    for values in stages:
        assert np.diff(values).min(initial=0) > -1e-5
    assert stages[-1][-1] > stages[-1][0]


def test_degree_zero_is_the_conventional_model():
    plain, constant = toy.model(), toy.model("variable", degree=0)
    expected, found = plain.parameters.emission[0], constant.parameters.emission[0]
    np.testing.assert_allclose(found.mean[..., 0], expected.mean, atol=2e-3)
    np.testing.assert_allclose(np.exp(found.log_variance[..., 0]), expected.variance, atol=2e-3)


def test_statistics_do_not_depend_on_order_or_batch_size(monkeypatch):
    model = toy.model()
    speech = read_features(toy.unseen().utterances, model.front_end, [], "given", None)
    cuts = transcript_cuts(speech, model.inventory)
    together = expectations(model, speech, cuts)
    monkeypatch.setattr(blocks, "_MOST_ON_A_CPU", 128)
    assert len(blocks.Blocks(speech)) > 3
    assert_close(expectations(model, speech, cuts[::-1]), together, 1e-4)


@pytest.mark.parametrize("family", ["gmm", "segmental", "variable"])
def test_utterances_end_to_end_give_the_statistics_of_separate_ones(family, caplog):
    model, words = toy.model(family), toy.corpus(14, seed=2, max_words=1).utterances
    long, short = np.tile(words[0].features, (2, 1)), words[1].features[:1]  # this one has no path
    words += tuple(
        dataclasses.replace(words[0], id=f"odd{len(x)}", features=x) for x in (long, short)
    )
    speech = read_features(words, model.front_end, list(model.condition_ranges), "given", None)
    total, frames, sums = expectations(model, speech, transcript_cuts(speech, model.inventory))
    graphs = [segjax.transcript_graph(model, u.words) for u in words[:-1]]
    padded = np.stack([np.pad(u.features, ((0, 60 - len(u.features)), (0, 0))) for u in words[:-1]])
    lengths = speech.features.lengths[:-1]
    step = jax.jit(jax.vmap(segjax.e_step, (None, 0, 0, 0, 0)))
    each = step(model, trellis.stack_graphs(graphs), padded, lengths, speech.conditions[:-1])
    assert_close((total, sums), jax.tree.map(lambda x: x.sum(0), each), 2e-3)
    assert (
        frames == lengths.sum()
        and "left out of this iteration: utterance odd1" in caplog.text.replace("arrays[0]: ", "")
    )


@pytest.mark.parametrize("family", ["gmm", "segmental"])
def test_viterbi_statistics_count_the_frames_of_the_best_paths(family):
    model, words = toy.model(family), toy.unseen().utterances[:3]
    speech = read_features(words, model.front_end, [], "given", None)
    total, _, sums = expectations(
        model, speech, transcript_cuts(speech, model.inventory), trellis.MAX
    )
    scores, counts = [], np.zeros(model.num_states)
    for utterance in words:
        graph = segjax.transcript_graph(model, utterance.words)
        path = trellis.viterbi(graph, segjax.log_likelihoods(model, utterance.features))
        scores.append(float(path.score))
        np.add.at(counts, graph.emission[path.node], 1)
    assert total == pytest.approx(sum(scores), rel=1e-5)
    segments = sums.timing.segments
    np.testing.assert_allclose(segments @ np.arange(1, segments.shape[1] + 1), counts, atol=1e-4)


def test_the_density_of_offset_narrow_features_agrees_with_float64():
    rng = np.random.default_rng(0)
    arrays = [rng.normal(100, 0.1, (30, 3)).astype("f") for _ in range(4)]
    options = {**toy.QUICK, "states": 1, "silence_states": 0, "mixtures": 1}
    model = segjax.train(segjax.corpus_from_arrays(arrays, ["w"] * 4), **options)
    frames = np.concatenate(arrays).astype(float)
    expected = norm.logpdf(frames, frames.mean(0), frames.std(0)).sum(1)
    found = acoustic.score_tile(model.density, model.parameters, None, Observation(frames, None))
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize("family", ["gmm", "segmental"])
def test_long_recordings_are_scored_in_blocks_to_the_same_values(family, monkeypatch):
    model, frames = toy.model(family), toy.unseen().utterances[2].features
    arguments = (model.density, model.parameters, Observation(frames, None))
    whole = acoustic.score_utterance(*arguments)
    monkeypatch.setattr(acoustic, "_TILE", 16)
    assert len(frames) > 32
    real = slice(model.options.max_duration, None)  # earlier segments would start before frame 0
    np.testing.assert_allclose(
        acoustic.score_utterance(*arguments)[real], whole[real], rtol=1e-4, atol=1e-3
    )
