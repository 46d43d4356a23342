"""The band against its oracle, the exact trellis."""

import dataclasses
import functools

import chex
import jax
import numpy as np
import pytest

import segjax
from segjax import compiling, trellis
from segjax.batching import band_pass, bands, tile_scores
from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import read_features
from segjax.decoding.setup import with_lexicon
from segjax.decoding.spans import word_spans
from segjax.graphs.networks import transcript_network
from segjax.training.posteriors import Posteriors
from tests import toy
from tests.training.test_accelerators import faults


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
    return speech, [Excerpt(i, 0, len(arrays[i]), network) for i, network in enumerate(networks)]


@pytest.mark.parametrize(
    ("family", "options"),
    [("gmm", {}), ("gmm", {"durations": "gamma"}), ("segmental", {}), ("variable", {})],
    ids=str,
)
@pytest.mark.parametrize("tabulated", [False, True])
def test_paths_likelihoods_and_statistics_equal_the_exact_ones(
    family, options, tabulated, caplog, monkeypatch
):
    monkeypatch.setattr(bands, "have_few_states", lambda *_: tabulated)
    model, (frames, words, _) = toy.model(family, **options), sentence(25)
    speech, excerpts = prepared(model, [sentence(25), sentence(3)])
    graph, given = segjax.transcript_graph(model, words), speech.conditions[0]
    assert len(graph.source) > 2 * bands.NARROWEST
    arguments = (model.density, model.parameters, speech, excerpts)
    with caplog.at_level("DEBUG", bands.logger.name):
        path, cells = bands.best_paths(*arguments)[0], bands.posterior_cells(*arguments)[0]
    assert "256 nodes" not in caplog.text

    exact = trellis.viterbi(graph, jax.jit(segjax.log_likelihoods)(model, frames, given))
    chex.assert_trees_all_equal(*((p.node, p.entered, p.duration) for p in (path, exact)))
    assert path.score == pytest.approx(float(exact.score), rel=1e-5)
    total, expected = jax.jit(segjax.e_step)(model, graph, frames, None, given)
    bound, found = Posteriors(excerpts[:1], [cells], model.num_states).expect(*arguments[:3])
    assert bound == pytest.approx(float(total), rel=1e-5)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        # Cells under a posterior of 0.01 are left out.
        np.testing.assert_allclose(ours, theirs, atol=0.01 * max(np.abs(theirs).max(), 1))


@pytest.mark.parametrize(("family", "context"), [("gmm", 0), ("variable", 3), ("segmental", 3)])
def test_a_table_of_several_blocks_gives_each_window_its_own_scores(family, context, monkeypatch):
    monkeypatch.setattr(tile_scores, "_BLOCK_STATES", 4)
    model, rng = toy.model(family), np.random.default_rng(0)
    speech, excerpts = prepared(model, [sentence(25), sentence(2), sentence(9, seed=1)])
    speech.conditions[:] = rng.uniform(0, 20, speech.conditions.shape)
    context = max(context, (model.options.max_duration or 1) - 1)
    scoring = tile_scores.Scoring(model.density, model.parameters, speech, context)
    windows = tile_scores.WindowScores(scoring, excerpts)
    table = tile_scores.TranscriptScores(scoring, excerpts)
    windows.tile = table.tile
    for time in range(0, excerpts[0].length, table.tile):
        states = np.array([rng.choice(excerpt.network.states, 7) for excerpt in excerpts])
        going = np.array([time < excerpt.length for excerpt in excerpts])
        ours, theirs = (np.asarray(f(states, time))[going, ..., context:] for f in (table, windows))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_a_path_that_leaves_the_band_is_found_in_a_wider_one(caplog):
    """The first 30 words are never said, so the best path must rush through them."""
    model, (frames, words, _) = toy.model(), sentence(25)
    slow, words = np.repeat(frames, 2, axis=0), ["ca"] * 30 + words
    speech, excerpts = prepared(model, [(slow, words, None)])
    with caplog.at_level("DEBUG", bands.logger.name):
        (path,) = bands.best_paths(model.density, model.parameters, speech, excerpts)
    exact = trellis.viterbi(
        segjax.transcript_graph(model, words), segjax.log_likelihoods(model, slow)
    )
    assert "a band of 256" in caplog.text
    assert path.score == pytest.approx(float(exact.score), rel=1e-5)


def test_a_rare_word_of_many_pronunciations_does_not_pad_the_others_windows(monkeypatch):
    model, shapes, run = toy.model(), [], band_pass.BandPass.__call__
    lexicon = {**toy.LEXICON, "ca": (("c", "a"), ("c", "b"), ("c", "d"), ("a", "d"))}
    model = with_lexicon(model, dataclasses.replace(model.inventory, lexicon=lexicon))
    frames, words, _ = sentence(12)
    rare = (frames, [*words[:5], "ca", *words[6:]], None)
    speech, excerpts = prepared(model, [rare] + [sentence(12)] * 20)

    def noting(self, group, shape):
        shapes.append((len(group), shape.junctions[0]))
        return run(self, group, shape)

    monkeypatch.setattr(band_pass.BandPass, "__call__", noting)
    paths = bands.best_paths(model.density, model.parameters, speech, excerpts)
    assert shapes == [(20, 3), (1, 6)]
    exact = trellis.viterbi(
        segjax.transcript_graph(model, rare[1]), segjax.log_likelihoods(model, frames)
    )
    np.testing.assert_array_equal(paths[0].node, exact.node)


@pytest.mark.parametrize("tabulated", [False, True])
def test_an_aligner_is_not_led_astray_by_words_that_are_mumbled_and_said_again(
    tabulated, monkeypatch
):
    """The window follows the mumble, and drops the path that waits, though no rival is near it."""
    monkeypatch.setattr(bands, "have_few_states", lambda *_: tabulated)
    model, (frames, words, starts) = toy.model(), sentence(40, seed=22)
    mumble = frames[starts[10] : starts[18]]
    mumble = mumble + np.random.default_rng(0).normal(0, 1, mumble.shape)
    frames = np.insert(frames, starts[10], mumble, axis=0)
    speech, excerpts = prepared(model, [(frames, words, None)])
    exact = trellis.viterbi(
        segjax.transcript_graph(model, words), segjax.log_likelihoods(model, frames)
    )
    (hasty,) = bands.best_paths(model.density, model.parameters, speech, excerpts)
    assert hasty.score < exact.score - 100
    (found,) = segjax.align(model, segjax.corpus_from_arrays([frames], [words])).values()
    expected = [span.first / 100 for span in word_spans(excerpts[0], jax.device_get(exact))]
    np.testing.assert_allclose([word.start for word in found.words], expected, atol=0.011)


def test_a_band_that_cannot_widen_says_so(caplog, monkeypatch):
    model, (frames, words, _) = toy.model(), sentence(25)
    speech, excerpts = prepared(model, [(np.repeat(frames, 2, axis=0), ["ca"] * 30 + words, None)])
    monkeypatch.setattr(bands, "_MOST_BYTES", 100_000)
    bands.best_paths(model.density, model.parameters, speech, excerpts)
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
    step = compiling.thoroughly(band_pass.forward_tile, static_argnums=0)
    step.clear_cache()  # other tests compile the same shapes
    model = segjax.train(corpus, **toy.QUICK)
    assert 1 <= step._cache_size() <= 3
    values = [value for size, value in model.history["log_likelihood"] if "2 per" in size]
    assert np.diff(values).min() > -1e-4
    frames, words, starts = sentence(25, seed=99)
    (found,) = segjax.align(model, segjax.corpus_from_arrays([frames], [words])).values()
    assert np.abs([word.start for word in found.words] - starts / 100).max() < 0.035


@pytest.mark.parametrize("family", ["gmm", "segmental"])
def test_every_step_lowers_cleanly_for_gpu_and_tpu(family, monkeypatch):
    from segjax.training import posteriors

    model, calls = toy.model(family), {}
    for name in ("quickly", "thoroughly"):
        monkeypatch.setattr(compiling, name, lambda step, **options: step)
    steps = [(band_pass, name) for name in ("forward_tile", "backward_tile", "retrace_tile")]
    for module, name in [*steps, (tile_scores, "score_tile"), (posteriors, "accumulate_step")]:

        def noting(*arguments, step=getattr(module, name), name=name):  # noqa: B008
            calls[name, arguments[0] if name == "forward_tile" else ""] = (
                step,
                jax.device_get(arguments),
            )
            return step(*arguments)

        noting.eval_shape = getattr(module, name).eval_shape
        monkeypatch.setattr(module, name, noting)
    speech, excerpts = prepared(model, [sentence(25), sentence(3)])
    arguments = (model.density, model.parameters, speech, excerpts)
    bands.best_paths(*arguments)
    Posteriors(excerpts, bands.posterior_cells(*arguments), model.num_states).expect(*arguments[:3])
    assert len(calls) == 6
    monkeypatch.setattr(bands.devices, "kind", lambda: "accelerator")
    assert not faults(lambda: [jax.tree.leaves(step(*given)) for step, given in calls.values()])


def test_training_without_a_band_takes_none_in_any_alignment(monkeypatch):
    def refuse(*arguments):
        raise LookupError("a band")

    monkeypatch.setattr(bands, "_widening", refuse)
    corpus = toy.corpus(16, max_words=16)
    options = {**toy.QUICK, "model": "cdn", "init": "kmeans", "segment_scores": "shape"}
    with pytest.raises(LookupError, match="a band"):
        segjax.train(corpus, **options)
    assert segjax.train(corpus, band=False, **options).parameters.boundaries is not None
