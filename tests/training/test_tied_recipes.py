"""Triphones, LDA and SAT on a toy language whose phones and speakers need them."""

import dataclasses
import functools
import itertools
import re

import numpy as np
import pytest

import segjax
from segjax import trellis
from segjax.adaptation import means
from segjax.alignment import align
from segjax.batching import blocks
from segjax.graphs.inventory import SILENCE
from segjax.graphs.tree import word_positions
from segjax.search import banded
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions
from segjax.training import checkpoints, em, job
from tests import toy

QUICK = {**toy.QUICK, "tied_states": 20, "splice": 1, "lda_dimension": 3}


@functools.cache
def corpus(speakers, words=3, sentences=30):
    """A phone starts near its left neighbour, and each speaker has a linear map of their own."""
    arrays, texts, names = [], [], []
    for speaker in speakers:
        rng = np.random.default_rng(speaker)
        matrix, shift = np.eye(3) + 0.12 * rng.normal(size=(3, 3)), 0.3 * rng.normal(size=3)
        for _ in range(sentences):
            said = rng.choice(list(toy.LEXICON), words).tolist()
            phones = [None]
            for way in (toy.LEXICON[word][0] for word in said):
                phones += [None] * (way[0] == phones[-1]) + list(way)
            frames, lengths = toy.speak([*phones, None], rng)
            for left, first in zip(phones[1:-1], lengths.cumsum()[1:], strict=False):
                frames[first : first + 2] += 0.4 * np.array(toy.PHONES.get(left, 0))
            arrays.append(frames @ matrix + shift)
            texts.append(said)
            names.append(f"s{speaker}")
    snr = {"snr": np.linspace(0, 30, len(texts))}
    return segjax.corpus_from_arrays(
        arrays, texts, speakers=names, conditions=snr, lexicon=toy.LEXICON
    )


def training():
    return corpus(range(4))


def unseen():
    return corpus(range(10, 11))


@functools.cache
def model(recipe):
    return segjax.train(training(), recipe=recipe, **QUICK)


def errors(trained):
    return segjax.decode(trained, unseen()).metrics["word_error"]


def test_triphones_fit_better_than_monophones_and_learn_the_pronunciations():
    mono, tied = segjax.train(training(), word_positions=False, **toy.QUICK), model("triphone")
    assert (mono.num_states, tied.num_states) == (9, 20)
    before, after = (m.history["log_likelihood"][-1][1] for m in (mono, tied))
    # The trees and their Gaussians gain 0.12, but only this score pays for the probabilities of
    # pauses, which cost 0.055 a frame.
    assert after > before + 0.05
    assert errors(tied) < 0.1
    said, never = tied.inventory.pronunciation_weights["dc"]
    assert said == 0 and never < -3
    assert tied.inventory.pause_chances["ab"] < 0.05 < tied.inventory.pause_chances["ca"]


def test_a_triphone_graph_holds_each_way_of_saying_the_words_in_its_contexts_once():
    tied, words = model("triphone"), ["dc", "ab"]
    inventory, scores = tied.inventory, np.random.default_rng(0).normal(size=(14, 20)).astype("f")
    loop, leave = (np.asarray(x, float) for x in tied.parameters.timing[:2])
    totals = []
    for ways in itertools.product(*map(inventory.weighted_prons, words)):
        for opening, *pauses in itertools.product([0, 1], repeat=3):
            units, weight = [(SILENCE, 0)] * opening, sum(w for _, w in ways)
            for word, (way, _), pause in zip(words, ways, pauses, strict=True):
                units += [*zip(way, word_positions(len(way)), strict=True), *[(SILENCE, 0)] * pause]
                weight += inventory.pause_weights(word)[pause]
            names = [SILENCE, *(name for name, _ in units), SILENCE]
            each = (
                inventory.in_context(n, names[i], names[i + 2], p) for i, (n, p) in enumerate(units)
            )
            states = [state for unit in each for state in unit.states]
            alpha = np.where(np.arange(len(states)), -np.inf, scores[0, states[0]])
            for frame in scores[1:]:
                moved = np.append(-np.inf, (alpha + leave[states])[:-1])
                alpha = np.logaddexp(alpha + loop[states], moved) + frame[states]
            totals.append(weight + alpha[-1] + leave[states[-1]])
    found = trellis.forward(segjax.transcript_graph(tied, words), scores)
    assert found == pytest.approx(np.logaddexp.reduce(totals), abs=1e-3)


def test_sat_adapts_without_transcripts_and_comes_back_whole(tmp_path):
    segjax.save_model(model("sat"), tmp_path / "m")
    sat = segjax.load_model(tmp_path / "m")
    toy.assert_same_parameters(sat, model("sat"))
    blind = [dataclasses.replace(u, words=None) for u in unseen().utterances]
    plain = dataclasses.replace(sat, parameters=sat.adaptation.independent, adaptation=None)
    adapted, known, unadapted = (
        segjax.decode(m, c).hypotheses.values()
        for m, c in ((sat, segjax.Corpus(tuple(blind))), (sat, unseen()), (plain, unseen()))
    )
    assert list(adapted) == list(known)
    assert sum(h.score for h in adapted) > sum(h.score for h in unadapted)
    assert errors(sat) < 0.05
    assert len(segjax.align(sat, unseen())) == len(unseen())


def test_an_aligner_adapts_by_the_known_words_unless_too_many_are_unknown():
    sat, spoken = model("sat"), corpus(range(10, 11), words=6).utterances

    def heard(change, first_pass=align._first_pass):
        changed = [dataclasses.replace(u, words=change(u.words)) for u in spoken]
        return np.concatenate(
            [*blocks.arrays(model_features(sat, changed, DecoderOptions(), first_pass))]
        )

    guided, blind = heard(lambda words: words), heard(lambda words: words, None)
    assert not np.allclose(guided, blind, atol=1e-3)
    np.testing.assert_array_equal(heard(lambda words: (*words, "zyx")), guided)
    np.testing.assert_array_equal(heard(lambda words: (*words, "zyx", "zyx")), blind)


def test_too_little_speech_is_reported(caplog):
    nameless = [dataclasses.replace(u, speaker=None) for u in unseen().utterances]
    assert segjax.decode(model("sat"), segjax.Corpus(tuple(nameless))).metrics["word_error"] < 0.1
    assert "30 of 30 speakers have too little speech" in caplog.text


def test_too_little_speech_is_reported_and_treated_as_without_adaptation(caplog):
    sat, (first, *others) = model("sat"), unseen().utterances
    mixed = segjax.Corpus((dataclasses.replace(first, speaker=None), *others))
    plain = dataclasses.replace(sat, parameters=sat.adaptation.independent, adaptation=None)
    found, unadapted = (segjax.decode(m, mixed).hypotheses for m in (sat, plain))
    assert re.search(r"1 of \d speakers have too little speech", caplog.text)
    assert found[first.id] == unadapted[first.id]
    assert all(found[u.id].words and found[u.id].score != unadapted[u.id].score for u in others)
    lattices = {first.id: segjax.decode(plain, mixed, lattices=True).hypotheses[first.id].lattice}
    for task in (
        lambda m: segjax.align(m, mixed)[first.id],
        lambda m: [h for h in segjax.spot(m, mixed, first.words).hits if h.utterance == first.id],
        lambda m: segjax.rescore(m, mixed, lattices).hypotheses[first.id][:2],
    ):
        assert task(sat) and task(sat) == task(plain)


def test_only_a_speaker_who_says_enough_gets_means_of_their_own(monkeypatch):
    def bent(utterance):  # which no one linear transform undoes
        return dataclasses.replace(
            utterance, features=utterance.features + 0.3 * np.abs(utterance.features)
        )

    sat, talkative = model("sat"), tuple(map(bent, unseen().utterances))
    brief = [dataclasses.replace(u, id=f"b{u.id}") for u in corpus(range(11, 12)).utterances[:15]]
    both = segjax.Corpus((*talkative, *brief))
    frames = sum(len(u.features) for u in brief)
    monkeypatch.setattr(means, "FEWEST_FRAMES", frames)
    plain, adapted = (
        segjax.decode(sat, both, adapt_means=wanted, lattices=True).hypotheses
        for wanted in (False, True)
    )
    assert all(adapted[u.id][:2] == plain[u.id][:2] for u in brief)
    assert sum(adapted[u.id].score - plain[u.id].score for u in talkative) > len(talkative) / 2
    again = segjax.rescore(sat, both, {k: h.lattice for k, h in adapted.items()}).hypotheses
    for name, hypothesis in adapted.items():
        assert again[name].score == pytest.approx(hypothesis.score, abs=0.01)


def test_the_commoner_of_two_homophones_is_recognised_if_the_n_gram_is_indifferent(tmp_path):
    def respelt(speech):
        said = (tuple(w.replace("ab", "zz") for w in u.words) for u in speech.utterances)
        pairs = zip(speech.utterances, said, strict=True)
        utterances = tuple(dataclasses.replace(u, words=words) for u, words in pairs)
        lexicon = {**toy.LEXICON, "zz": toy.LEXICON["ab"]}
        return dataclasses.replace(speech, utterances=utterances, lexicon=lexicon)

    words = [*toy.LEXICON, "zz", "<s>", "</s>"]
    rows = "".join(f"-1 {word}\n" for word in words)
    (tmp_path / "lm").write_text(f"\\data\\\nngram 1={len(words)}\n\\1-grams:\n{rows}\\end\\\n")
    tied = segjax.train(respelt(training()), recipe="triphone", **QUICK)
    heard = segjax.decode(tied, respelt(unseen()), ngram=str(tmp_path / "lm")).hypotheses.values()
    assert {"ab", "zz"} & {word for hypothesis in heard for word in hypothesis.words} == {"zz"}


@pytest.mark.parametrize("family", ["gmm", "cdn", "segmental", "variable", "indicator"])
def test_every_family_starts_from_a_sat_model(family):
    start, own = model("sat"), {"lm_weight": 0.1} if family == "cdn" else {}
    trained = segjax.train(training(), model=family, init_model=start, **{**toy.QUICK, **own})
    assert trained.family == family and trained.inventory.tree is start.inventory.tree
    np.testing.assert_array_equal(trained.projection.matrix, start.projection.matrix)
    assert errors(trained) < 0.1


def test_a_model_keeps_its_speakers_transforms_only_for_the_same_speech():
    start, once = model("sat"), {**toy.QUICK, "iterations": 1}
    same, other = (segjax.train(c, init_model=start, **once) for c in (training(), unseen()))
    np.testing.assert_array_equal(same.adaptation.transforms, start.adaptation.transforms)
    assert (len(start.adaptation.transforms), len(other.adaptation.transforms)) == (4, 1)
    before, after = (m.history["log_likelihood"][-1][1] for m in (start, same))
    assert after == pytest.approx(before, abs=0.05)


@pytest.mark.parametrize("inherited", [False, True])
def test_a_model_that_grows_on_a_sample_ends_on_all_the_speech(inherited, monkeypatch):
    long, heard, maximise = corpus(range(3), words=12, sentences=10), [], em.maximise
    start = {"init_model": model("triphone"), "mixtures": 3} if inherited else {"mixtures": 2}

    def noting(density, parameters, total, frames, statistics):
        heard.append(frames)
        return maximise(density, parameters, total, frames, statistics)

    monkeypatch.setattr(em, "maximise", noting)
    monkeypatch.setattr(job, "_SAMPLE_FRAMES", 1000)
    segjax.train(long, **{**toy.QUICK, "iterations": 2, **start})
    assert heard[-1] == sum(len(u.features) for u in long.utterances) > 3000


@pytest.mark.slow
def test_any_family_can_be_the_start_of_a_recipe(tmp_path):
    segjax.save_model(toy.model("segmental"), tmp_path / "m")
    trained = segjax.train(training(), init_model=str(tmp_path / "m"), recipe="triphone", **QUICK)
    assert trained.num_states == 20 and errors(trained) < 0.1
    with pytest.raises(segjax.InputError, match="deltas=2: init_model has 1"):
        segjax.train(training(), init_model=tmp_path / "m", deltas=2)


def test_a_banded_run_resumes_in_any_stage_to_the_same_model(tmp_path, monkeypatch):
    long, saved, save = corpus(range(3), words=12, sentences=10), {}, checkpoints.save

    def keeping(path, place, state):
        save(path, place, state)
        saved.setdefault(place[0], path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save", keeping)
        whole = segjax.train(long, recipe="sat", checkpoint=tmp_path / "state", **QUICK)
    assert len(segjax.transcript_graph(whole, long.utterances[0].words).source) > banded.NARROWEST
    assert {"flat start", "monophones", "triphone", "lda", "sat"} <= set(saved)
    for stage in ("triphone", "lda", "sat"):
        (tmp_path / "state").write_bytes(saved[stage])
        resumed = segjax.train(long, recipe="sat", checkpoint=tmp_path / "state", **QUICK)
        toy.assert_same_parameters(resumed, whole)
