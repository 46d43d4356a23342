"""The band against its oracle, the exact trellis."""

import dataclasses
import functools
import itertools

import chex
import jax
import numpy as np
import pytest

import segjax
from segjax import trellis
from segjax.batching.blocks import Blocks
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import read_features
from segjax.graphs.networks import transcript_network
from segjax.model.model import with_lexicon
from segjax.search import banded
from segjax.search.banded import BandMode
from segjax.search.paths import search
from segjax.search.spans import word_spans
from tests import toy
from tests.training.test_em import expectations


@functools.cache
def sentence(words, seed=0, pause=0):
    """Frames, words, and each word's first frame. pause: frames of silence in the middle."""
    rng = np.random.default_rng(seed)
    said = rng.choice(["ab", "dc"], words).tolist()
    parts = [toy.speak(toy.LEXICON[word][0], rng)[0] for word in said]
    silence = rng.normal(-2.5, 0.5, (pause, 3))
    parts[words // 2 - 1] = np.vstack([parts[words // 2 - 1], silence])
    return np.vstack(parts).astype("f"), said, np.cumsum([0, *map(len, parts[:-1])])


def prepared(model, sentences):
    arrays, texts, _ = zip(*sentences, strict=True)
    corpus = segjax.corpus_from_arrays(arrays, texts, conditions={"snr": [9.0] * len(arrays)})
    names = list(model.condition_ranges)
    speech = read_features(corpus.utterances, model.front_end, names, "given", None)
    networks = [transcript_network(model.inventory, words) for words in texts]
    return speech, [Cut(i, 0, len(arrays[i]), network) for i, network in enumerate(networks)]


def best_paths(model, speech, cuts):
    return search(model, speech, cuts, lambda _, path: path)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gmm", {}), ("gmm", {"durations": "gamma"}), ("segmental", {}), ("variable", {})],
    ids=str,
)
def test_paths_likelihoods_and_statistics_equal_the_exact_ones(family, options, caplog):
    model, (frames, words, _) = toy.model(family, **options), sentence(25)
    speech, cuts = prepared(model, [sentence(25), sentence(3)])
    graph, given = segjax.transcript_graph(model, words), speech.conditions[0]
    assert len(graph.source) > 2 * banded.NARROWEST
    with caplog.at_level("DEBUG", banded.logger.name):
        path = best_paths(model, speech, cuts)[0]
        bound, _, found = expectations(model, speech, cuts[:1], band_mode=BandMode(), least=0.01)
    assert "64 nodes left 0" in caplog.text and "192 nodes" not in caplog.text

    exact = trellis.viterbi(graph, jax.jit(segjax.log_likelihoods)(model, frames, given))
    chex.assert_trees_all_equal(*((p.node, p.entered, p.duration) for p in (path, exact)))
    assert path.score == pytest.approx(float(exact.score), rel=1e-5)
    total, expected = jax.jit(segjax.e_step)(model, graph, frames, None, given)
    assert bound == pytest.approx(float(total), rel=1e-5)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        # Cells under a posterior of 0.01 are left out.
        np.testing.assert_allclose(ours, theirs, atol=0.01 * max(np.abs(theirs).max(), 1))


def test_a_path_that_leaves_the_band_is_found_in_a_wider_one(caplog):
    """The first 30 words are never said, so the best path must rush through them."""
    model, (frames, words, _) = toy.model(), sentence(25)
    slow, words = np.repeat(frames, 2, axis=0), ["ca"] * 30 + words
    speech, cuts = prepared(model, [(slow, words, None)])
    with caplog.at_level("DEBUG", banded.logger.name):
        (path,) = best_paths(model, speech, cuts)
    exact = trellis.viterbi(
        segjax.transcript_graph(model, words), segjax.log_likelihoods(model, slow)
    )
    assert "a band of 192" in caplog.text
    assert path.score == pytest.approx(float(exact.score), rel=1e-5)


def test_a_word_of_many_pronunciations_among_plain_sentences_has_its_exact_path():
    model = toy.model()
    lexicon = {**toy.LEXICON, "ca": tuple(itertools.product("abcd", "abd"))}
    model = with_lexicon(model, dataclasses.replace(model.inventory, lexicon=lexicon))
    frames, words, _ = sentence(12)
    rare = (frames, [*words[:5], "ca", *words[6:]], None)
    paths = best_paths(model, *prepared(model, [sentence(12), rare, sentence(12)]))
    exact = trellis.viterbi(
        segjax.transcript_graph(model, rare[1]), segjax.log_likelihoods(model, frames)
    )
    np.testing.assert_array_equal(paths[1].node, exact.node)


def test_an_aligner_is_not_led_astray_by_words_that_are_mumbled_and_said_again():
    """The window follows the mumble, and drops the path that waits, though no rival is near it."""
    model, (frames, words, starts) = toy.model(), sentence(40, seed=22)
    mumble = frames[starts[10] : starts[18]]
    mumble = mumble + np.random.default_rng(0).normal(0, 1, mumble.shape)
    frames = np.insert(frames, starts[10], mumble, axis=0)
    speech, cuts = prepared(model, [(frames, words, None)])
    exact = trellis.viterbi(
        segjax.transcript_graph(model, words), segjax.log_likelihoods(model, frames)
    )
    (hasty,) = banded.passes(model, Blocks(speech)[0], cuts, BandMode(rough=True))
    assert hasty.total[0] < exact.score - 100
    (found,) = segjax.align(model, segjax.corpus_from_arrays([frames], [words])).values()
    expected = [span.first / 100 for span in word_spans(cuts[0], jax.device_get(exact))]
    np.testing.assert_allclose([word.start for word in found.words], expected, atol=0.011)


def test_a_band_that_cannot_widen_says_so(caplog, monkeypatch):
    model, (frames, words, _) = toy.model(), sentence(25)
    speech, cuts = prepared(model, [(np.repeat(frames, 2, axis=0), ["ca"] * 30 + words, None)])
    monkeypatch.setattr(banded, "_MOST_BYTES", 100_000)
    best_paths(model, speech, cuts)
    assert "may have missed the best path" in caplog.text and "utterance 000000" in caplog.text


def test_ten_thousand_words_with_a_minutes_pause():
    frames, words, starts = sentence(10_000, pause=6000)
    (found,) = segjax.align(toy.model(), segjax.corpus_from_arrays([frames], [words])).values()
    errors = np.abs([word.start for word in found.words] - starts / 100)
    assert np.mean(errors < 0.025) > 0.99 and errors.max() < 0.1


def test_a_flat_start_on_long_sentences_learns_the_language_in_a_few_shapes():
    arrays, texts, _ = zip(*(sentence(30 + 5 * n, n, pause=20) for n in range(20)), strict=True)
    corpus = segjax.corpus_from_arrays(
        arrays, texts, lexicon={w: toy.LEXICON[w][:1] for w in ("ab", "dc")}
    )
    step = banded.follow_step
    step.clear_cache()  # other tests compile the same shapes
    model = segjax.train(corpus, **toy.QUICK)
    assert 1 <= step._cache_size() <= 3
    values = [value for size, value in model.history["log_likelihood"] if "2 per" in size]
    assert np.diff(values).min() > -1e-4
    frames, words, starts = sentence(25, seed=99)
    (found,) = segjax.align(model, segjax.corpus_from_arrays([frames], [words])).values()
    assert np.abs([word.start for word in found.words] - starts / 100).max() < 0.035


def test_training_without_a_band_takes_none_in_any_alignment(monkeypatch):
    passes, whole = banded.passes, []
    monkeypatch.setattr(banded, "passes", lambda *x: whole.append(x[-1].whole) or passes(*x))
    corpus = toy.corpus(16, max_words=16)
    options = {**toy.QUICK, "model": "cdn", "init": "kmeans", "segment_scores": "shape"}
    segjax.train(corpus, **options)
    assert not any(whole)
    whole.clear()
    assert segjax.train(corpus, band=False, **options).parameters.boundaries is not None
    assert whole and all(whole)
