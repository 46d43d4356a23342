import dataclasses

import numpy as np
import pytest

import segjax
from segjax.emissions import FAMILIES
from segjax.emissions.boundaries import KINDS
from segjax.formats.slf import read_slf, write_slf
from segjax.lattices.paths import best_paths
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions
from segjax.training.train import tune
from tests import toy

SYSTEMS = [
    *((name, {}) for name in FAMILIES),
    ("gmm", {"durations": "gamma", "segment_scores": KINDS}),
]


@pytest.mark.parametrize(("family", "options"), SYSTEMS, ids=str)
def test_a_lattice_holds_the_best_path_and_rescoring_returns_it(family, options, tmp_path):
    model, corpus = toy.model(family, **options), toy.unseen()
    first = segjax.decode(model, corpus, lattices=True, nbest=3)
    assert first.metrics["word_error"] < 0.1
    lattices = {}
    for name, hypothesis in first.hypotheses.items():
        write_slf(tmp_path / "one.slf", hypothesis.lattice)
        lattices[name] = read_slf(tmp_path / "one.slf")
        ((words, score),) = best_paths(lattices[name])
        assert (words, score) == (hypothesis.words, pytest.approx(hypothesis.score, abs=1e-2))
    assert any(len(h.nbest) > 1 for h in first.hypotheses.values())
    second = segjax.rescore(model, corpus, lattices)
    for name, hypothesis in second.hypotheses.items():
        assert hypothesis.words == first.hypotheses[name].words
        if not options:  # with segment scores, a link searched alone can keep a better survivor
            assert hypothesis.score == pytest.approx(first.hypotheses[name].score, abs=1e-2)


def test_rescoring_with_a_trigram_can_forbid_the_best_sentence(tmp_path):
    corpus = dataclasses.replace(toy.unseen(), utterances=toy.unseen().utterances[2:3])
    (first,) = segjax.decode(
        toy.model(), corpus, lattices=True, lattice_beam=300.0
    ).hypotheses.values()
    unigrams = "".join(f"-1 {word}\n" for word in ("<s>", "</s>", *toy.LEXICON))
    (tmp_path / "lm").write_text(
        f"\\data\\\nngram 1=5\nngram 2=1\nngram 3=1\n\\1-grams:\n{unigrams}"
        f"\\2-grams:\n-1 <s> {first.words[0]}\n"
        f"\\3-grams:\n-90 <s> {' '.join(first.words[:2])}\n\\end\\\n"
    )
    lattices = {corpus.utterances[0].id: first.lattice}
    (second,) = segjax.rescore(
        toy.model(), corpus, lattices, ngram=tmp_path / "lm"
    ).hypotheses.values()
    assert second.words[:2] != first.words[:2]


def test_rescored_words_end_before_their_pauses():
    first = segjax.decode(toy.model(), toy.unseen(), lattices=True, timed=True)
    lattices = {name: h.lattice for name, h in first.hypotheses.items()}
    for name, words in segjax.rescore(toy.model(), toy.unseen(), lattices).timed.items():
        assert [word[:3] for word in words] == [word[:3] for word in first.timed[name]]
        assert words[-1].end < lattices[name].times[-1] - 0.02


@pytest.mark.parametrize(
    ("family", "options"),
    [("gmm", {"decision": "minimum_risk"}), ("segmental", {"search": "beam"})],
)
def test_words_that_a_lattice_gave_end_before_their_pauses(family, options):
    exact = segjax.decode(toy.model(family), toy.unseen(), timed=True)
    found = segjax.decode(toy.model(family), toy.unseen(), timed=True, **options)
    for name, words in exact.timed.items():
        assert [word[:3] for word in found.timed[name]] == [word[:3] for word in words]


def test_rescoring_warns_of_an_utterance_of_no_frames(caplog):
    first, second = toy.unseen().utterances[:2]
    found = segjax.decode(toy.model(), segjax.Corpus((first, second)), lattices=True).hypotheses
    emptied = segjax.Corpus((dataclasses.replace(first, features=first.features[:0]), second))
    again = segjax.rescore(toy.model(), emptied, {k: h.lattice for k, h in found.items()})
    assert f"{first.id}: no path of its lattice fits" in caplog.text
    assert [h.words for h in again.hypotheses.values()] == [(), found[second.id].words]


def test_a_lattice_keeps_its_weights_under_the_model_that_made_it():
    first = segjax.decode(toy.model(), toy.unseen(), lattices=True, word_penalty=-30.0).hypotheses
    second = segjax.rescore(toy.model(), toy.unseen(), {k: h.lattice for k, h in first.items()})
    assert [h.words for h in second.hypotheses.values()] == [h.words for h in first.values()]
    assert second.metrics["insertions"] > 0


def test_a_word_that_a_lexicon_adds_is_recognised(tmp_path):
    (tmp_path / "more").write_text("new d a\n")
    corpus = segjax.corpus_from_arrays(
        [toy.speak(["d", "a"], np.random.default_rng(0))[0]], ["new"]
    )
    assert segjax.decode(toy.model(), corpus, lexicon=tmp_path / "more").metrics["word_error"] == 0


def test_transcripts_are_read_only_to_score():
    blind = tuple(dataclasses.replace(u, words=None) for u in toy.unseen().utterances)
    result = segjax.decode(toy.model(), dataclasses.replace(toy.unseen(), utterances=blind))
    assert result.hypotheses == segjax.decode(toy.model(), toy.unseen()).hypotheses
    assert not result.metrics


def test_one_word_is_ranked_and_short_utterances_are_still_answered(caplog):
    corpus = toy.with_more(
        toy.corpus(9, 1, 1), [np.array([toy.PHONES["c"], toy.PHONES["a"]])], ["ca"]
    )
    result = segjax.decode(toy.model(), corpus, grammar="word", lattices=True)
    assert result.metrics["top_n"] == {"1": 1, "2": 1, "3": 1}
    assert "extra0; their frames are repeated" in caplog.text


def test_a_loop_of_phones_finds_phones():
    result = segjax.decode(toy.model(), toy.unseen(), grammar="unit_loop", lm_weight=2.0)
    for u in toy.unseen().utterances:
        if "dc" not in u.words and len(u.words) == 1:
            assert result.hypotheses[u.id].words == toy.LEXICON[u.words[0]][0]
    assert result.metrics["word_error"] < 0.45  # references take first pronunciations


def test_switches_change_the_scores_in_the_order_that_they_must():
    def scores(family, **switch):
        result = segjax.decode(toy.model(family), toy.unseen(), **switch)
        assert result.metrics["word_error"] < 0.1
        return sum(hypothesis.score for hypothesis in result.hypotheses.values())

    assert (
        scores("gmm", scoring="max_weighted")
        < scores("gmm")
        < scores("gmm", scoring="max_unweighted")
    )
    assert (
        scores("indicator", topology="parallel")
        < scores("indicator", topology="full")
        < scores("indicator")
    )
    with pytest.raises(segjax.InputError, match="topology: not an option for decoding a gmm"):
        scores("gmm", topology="full")


def test_an_utterance_that_no_bounded_path_fits_falls_back_with_a_warning(caplog):
    model = toy.model(durations="uniform")
    slow = np.repeat([toy.PHONES["a"], toy.PHONES["b"]], 80, axis=0)
    units = {name: unit for name, unit in model.inventory.units.items() if name != "<sil>"}
    units["z"] = model.inventory.units["<sil>"]  # no silence to soak up the extra frames
    model = dataclasses.replace(model, inventory=dataclasses.replace(model.inventory, units=units))
    (found,) = segjax.decode(
        model, segjax.corpus_from_arrays([slow]), grammar="word"
    ).hypotheses.values()
    assert found.words == ("ab",)
    assert "no path within the duration bounds fits 1 of 1" in caplog.text


def test_slow_words_and_long_silences_have_a_segmental_path():
    frames = np.repeat([(-2.5,) * 3, toy.PHONES["a"], toy.PHONES["b"]], [200, 60, 60], axis=0)
    (found,) = segjax.align(
        toy.model("segmental"), segjax.corpus_from_arrays([frames], ["ab"])
    ).values()
    assert [(p.label, round(100 * p.end)) for p in found.phones] == [
        ("<sil>", 200),
        ("a", 260),
        ("b", 320),
    ]


def test_tuning_undoes_a_bad_penalty():
    model = toy.model()
    model = dataclasses.replace(
        model, language=dataclasses.replace(model.language, word_penalty=-40.0)
    )
    held = toy.corpus(30, seed=3, noise=1.0)
    weight, penalty = tune(model, held)
    tuned = segjax.decode(model, held, lm_weight=weight, word_penalty=penalty)
    assert tuned.metrics["word_error"] < segjax.decode(model, held).metrics["word_error"]


def test_the_snr_is_found_by_likelihood_and_clamped_outside_its_range(caplog):
    def shifted(corpus, labelled):
        moved = [
            dataclasses.replace(
                u,
                features=u.features + u.conditions["snr"] / 10,
                conditions=u.conditions if labelled else {},
            )
            for u in corpus.utterances
        ]
        return dataclasses.replace(corpus, utterances=tuple(moved))

    model = segjax.train(
        shifted(toy.corpus(), True),
        model="variable",
        prior=0,
        **{**toy.QUICK, "flat_iterations": 3},
    )
    speech = model_features(model, shifted(toy.unseen(), False).utterances, DecoderOptions())
    assert np.abs(speech.conditions[:, 0] - np.linspace(0, 30, 12)).mean() < 2.5

    def score(snr):
        corpus = segjax.corpus_from_arrays(
            [toy.unseen().utterances[0].features], conditions={"snr": [snr]}
        )
        return segjax.decode(model, corpus).hypotheses["000000"].score

    assert score(-20) == score(0) != score(10)
    assert "snr outside the trained range, 0 to 30" in caplog.text


def test_a_variable_model_at_one_snr_is_an_ordinary_one(tmp_path):
    segjax.save_model(segjax.instantiate(toy.model("variable"), {"snr": 7}), tmp_path / "m")
    corpus = segjax.corpus_from_arrays(
        [toy.unseen().utterances[1].features], conditions={"snr": [7]}
    )
    fixed = segjax.load_model(tmp_path / "m")
    ours, theirs = (
        segjax.decode(m, corpus).hypotheses["000000"] for m in (fixed, toy.model("variable"))
    )
    assert (fixed.family, ours.score) == ("gmm", pytest.approx(theirs.score, abs=1e-3))


@pytest.mark.parametrize("family", ["gmm", "segmental", "variable"])
def test_a_model_recognises_its_own_samples(family):
    model, texts = toy.model(family), ["ab ca", "dc", "ca dc"]
    arrays = [segjax.sample(model, text, seed, {"snr": 10}) for seed, text in enumerate(texts)]
    corpus = segjax.corpus_from_arrays(arrays, texts, conditions={"snr": [10] * 3})
    assert segjax.decode(model, corpus).metrics["word_error"] == 0
