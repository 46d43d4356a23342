import dataclasses

import jax
import numpy as np
import pytest

import segjax
from segjax.batching import rows
from segjax.corpus.feature_set import frames_of
from segjax.corpus.transcripts import in_words_of
from segjax.features.pipeline import blocks_step
from segjax.features.settings import FrontEnd
from segjax.formats.records import Span
from segjax.model.store import arrays_of
from segjax.search.banded import follow_step
from segjax.training.cells import accumulate_step
from segjax.training.partition import _recut
from segjax.training.settings import read_settings
from segjax.training.targets import prepare
from segjax.trellis import Path
from tests import toy


@pytest.mark.parametrize(
    "options",
    [
        {"init": "kmeans"},
        {"estimator": "viterbi"},
        {"estimator": "lbg"},
        {"segmentation": "partition", "durations": "none"},
        {"durations": "uniform"},
        {"streams": 3},
    ],
    ids=str,
)
def test_each_way_of_training_learns_the_toy_language(options):
    assert segjax.decode(toy.model(**options), toy.unseen()).metrics["word_error"] < 0.1


def test_word_positions_split_phones_but_labels_and_loops_keep_the_phones():
    model = toy.model(word_positions=True)
    assert sorted(model.inventory.variants.values()) == ["a", "b", "c", "d"]
    assert model.inventory.num_states == toy.model().inventory.num_states + 8
    frames, _ = toy.speak(list("abdcabca"), np.random.default_rng(0))
    corpus = segjax.corpus_from_arrays([frames], ["ab dc ab ca"])
    assert "".join(p.label for p in segjax.align(model, corpus)["000000"].phones) == "abdcabca"
    assert segjax.decode(model, corpus, grammar="unit_loop").metrics["word_error"] == 0


def test_the_same_seed_gives_the_same_model():
    again = segjax.train(toy.corpus(), init="kmeans", **toy.QUICK)
    toy.assert_same_parameters(again, toy.model(init="kmeans"))


def test_a_too_short_utterance_is_named_and_changes_nothing(caplog):
    corpus = toy.with_more(toy.corpus(), [np.full((2, 3), 9.0)], ["ab"])
    toy.assert_same_parameters(segjax.train(corpus, **toy.QUICK), toy.model())
    assert "extra0: skipped: has 2 frames, and its model needs 4" in caplog.text


def test_an_unknown_word_is_listed_and_alone_it_is_an_error(caplog):
    corpus = toy.with_more(toy.corpus(), [np.ones((20, 3))], ["zebra"])
    toy.assert_same_parameters(segjax.train(corpus, **toy.QUICK), toy.model())
    assert "extra0: skipped: zebra not in the lexicon" in caplog.text
    with pytest.raises(segjax.InputError, match="none of the 1 utterances"):
        segjax.train(dataclasses.replace(corpus, utterances=corpus.utterances[-1:]))


def test_a_phone_without_data_is_reported_and_stays_finite(caplog):
    corpus = dataclasses.replace(toy.corpus(), lexicon={**toy.LEXICON, "zz": (("z",),)})
    model = segjax.train(corpus, **toy.QUICK)
    assert "no training data for these units: z" in caplog.text
    assert all(np.isfinite(values).all() for values in arrays_of(model).values())


@pytest.mark.parametrize("init", ["flat", "kmeans"])
def test_three_frames_get_fewer_than_four_components(init):
    corpus = segjax.corpus_from_arrays([np.eye(3)], ["w"])
    model = segjax.train(corpus, states=1, silence_states=0, mixtures=4, init=init)
    assert (model.parameters.emission[0].weight > 0).sum() == 1


@pytest.mark.parametrize("family", ["gmm", "variable", "indicator"])
def test_digital_silence_keeps_variances_at_the_floor(family):
    corpus = segjax.corpus_from_arrays([np.zeros(8000)] * 2, ["a", "b"], sample_rate=8000)
    model = segjax.train(corpus, model=family, **{**toy.QUICK, "mixtures": 1})
    assert all(np.isfinite(values).all() for values in arrays_of(model).values())
    stream = model.parameters.emission[0]
    variance = np.exp(stream.log_variance) if family == "variable" else stream.variance
    assert variance.min() >= 0.999 * model.options.variance_floor
    assert all(np.isfinite(h.score) for h in segjax.decode(model, corpus).hypotheses.values())


def test_fifty_lengths_compile_each_step_once():
    rng = np.random.default_rng(0)
    arrays = [0.1 * rng.normal(size=2000 + 83 * n) for n in range(50)]
    corpus = segjax.corpus_from_arrays(arrays, ["w"] * 50, sample_rate=8000)
    compiled = []

    def count(event, *args, **kwargs):
        compiled.append(event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    steps = (blocks_step, follow_step, accumulate_step)
    before = [step._cache_size() for step in steps]
    segjax.train(corpus, cepstra=7, mixtures=1)
    jax.monitoring.unregister_event_duration_listener(count)
    assert [step._cache_size() - n for step, n in zip(steps, before, strict=True)] == [1, 1, 1]
    assert 3 <= sum(compiled) <= 10


def test_marks_that_cover_almost_nothing_get_a_warning(caplog):
    marked = [
        dataclasses.replace(u, word_marks=(Span("ab", 0, end),))
        for u, end in zip(toy.corpus().utterances, (0.1, 0.001), strict=False)
    ]
    prepare(segjax.Corpus(tuple(marked)), read_settings({}))
    assert caplog.messages[-1].startswith("arrays[1]: utterance 000001: the marks end almost")


def test_training_follows_time_marks():
    rng, utterances = np.random.default_rng(0), []
    for u in toy.corpus().utterances[:30]:
        phones = rng.choice(list(toy.PHONES), 4).tolist()
        frames, lengths = toy.speak(phones, rng)
        edges = np.append(0, lengths.cumsum()) / 100
        marks = tuple(map(Span, phones, edges, edges[1:]))
        short = Span(phones[-1], edges[-1] - 0.004, edges[-1])  # holds no frame's centre
        utterances.append(
            dataclasses.replace(u, features=frames, words=None, phone_marks=(*marks, short))
        )
    corpus = segjax.Corpus(tuple(utterances))
    model = segjax.train(corpus, **toy.QUICK)
    classified = segjax.decode(model, corpus, grammar="segments").metrics
    assert classified["utterances"] == 150
    assert classified["accuracy"] > 0.95
    assert model.language.grammar == "unit_loop"


@pytest.mark.parametrize("rate", [8000, 22050])
def test_adjacent_marks_share_no_frame_and_lose_none(rate):
    edges = np.append(0, np.random.default_rng(0).uniform(0.02, 0.2, 200).cumsum())
    front_end = FrontEnd(sample_rate=rate)
    frames = front_end.frame_count(int(edges[-1] * rate))
    spans = [frames_of(mark, frames, front_end) for mark in map(Span, "x" * 200, edges, edges[1:])]
    assert [t for first, stop in spans for t in range(first, stop)] == list(range(frames))


def test_non_linear_partition_gives_equal_shares_of_change():
    node = np.array([4, 5, 6, 6, 6, 6, 6, 6, 7, 7, -1])
    entered = np.append(np.diff(node[:-1], prepend=-1) != 0, False)
    change = np.array([9, 1, 1, 1, 2, 4, 1, 2, 9, 1, 0], "f")
    cut = _recut(Path(0, node, entered, None, None), np.isin(np.arange(11), [0, 8]), change)
    assert cut.node.tolist() == [4, 4, 4, 4, 5, 6, 6, 6, 7, 7, -1]


def test_an_oversized_trellis_is_refused_before_it_is_allocated(monkeypatch):
    model = toy.model()
    monkeypatch.setattr(rows, "MAX_TRELLIS_BYTES", 100)
    with pytest.raises(segjax.InputError, match=r"utterance 0000\d\d: .* cut it into shorter"):
        segjax.align(model, toy.unseen())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "hmm"}, "choose from gmm"),
        ({"degree": 2}, "degree: not an option of training a gmm"),
        ({"mixtures": 0}, "at least 1"),
        ({"model": "cdn", "objective": "mmi"}, "not a true density"),
        ({"model": "indicator", "deltas": 1}, "needs deltas=2"),
        ({"model": "variable", "estimator": "lbg"}, "untrained"),
        ({"streams": 2}, "does not divide 3"),
        ({"model": "variable", "variables": "wind"}, "has no wind"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(segjax.InputError, match=message):
        segjax.train(toy.corpus(), **options)


def test_a_word_with_its_accent_composed_differently_is_found():
    corpus = segjax.corpus_from_arrays([np.eye(2)], ["cafe\u0301"])
    (utterance,) = in_words_of({"caf\u00e9": (("a",),)}, corpus.utterances)
    assert utterance.words == ("caf\u00e9",)
