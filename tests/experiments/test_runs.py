import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import segjax
from segjax import corpus_from_arrays
from segjax.cli.main import main
from segjax.corpus.synthetic import synthetic_corpus
from segjax.emissions import FAMILIES
from segjax.experiments import (
    DRIVERS,
    compare,
    demo,
    records,
    runs,
    segment_viterbi,
    segmental_phones,
)
from segjax.experiments.fingerprints import changes, fingerprint
from segjax.experiments.report import Report, plain
from segjax.experiments.sizes import matching
from segjax.experiments.study import Fold, Study, drawn
from tests import toy

ROOT = Path(__file__).parents[2]


def test_the_recipes_are_compared_on_the_test_split(tmp_path):
    parts = {"train": toy.corpus(), "test": toy.corpus(20, 3, noise=2)}
    named = [replace(u, id=f"{k}{u.id}", split=k) for k, x in parts.items() for u in x.utterances]
    manifest = toy.write(replace(toy.corpus(), utterances=named), tmp_path / "corpus")
    flags = toy.flags(corpus=manifest, lexicon=manifest.with_name("lexicon.txt"), **toy.QUICK)
    study = ["run", "--experiment=recipes", "--systems=mono", f"--out={tmp_path}/r", *flags]
    assert main([*study, "--seeds=2"]) == 1
    assert main(study) == 0
    figures = json.loads((tmp_path / "r" / "metrics.json").read_text())["systems"]["monophones"]
    for seed, error in enumerate(figures["by_seed"]):
        speech = replace(toy.corpus(), utterances=drawn(toy.corpus().utterances, seed))
        expected = segjax.decode(segjax.train(speech, **toy.QUICK), parts["test"]).metrics
        assert len(speech) == 59 and error == pytest.approx(expected["word_error"], abs=1e-4)


def test_pronunciations_need_no_corpus(tmp_path):
    rng, sounds = np.random.default_rng(0), {"a": "AA", "b": "B", "k": "K", "x": "K S"}
    words = {"".join(rng.choice(list(sounds), 5)) for _ in range(200)}
    lexicon = tmp_path / "words.dict"
    lexicon.write_text("".join(f"{w} {' '.join(map(sounds.get, w))}\n" for w in sorted(words)))
    flags = toy.flags(experiment="pronunciations", lexicon=lexicon, few_words=1, out=tmp_path / "r")
    assert main(["run", *flags]) == 0
    metrics = json.loads((tmp_path / "r" / "metrics.json").read_text())
    few, many = (metrics[size]["the n-gram alone"] for size in ("few", "all"))
    assert many["words"] == len(words) // 10 and many["error"] < 0.1 < 0.5 < few["error"]


def test_sentences_are_cut_into_their_common_words():
    report, fold = Report(""), demo._fold(0, max_words=3, voices=3, takes=2)
    study = segment_viterbi._cut_into_words(Study([fold]), 12, report)
    said = Counter(word for part in fold[:2] for u in part.utterances for word in u.words)
    train, test, _ = study.folds[0]
    words = Counter(u.words[0] for u in train.utterances + test.utterances)
    assert words == {word: count for word, count in said.items() if count >= 12} != said
    assert not {u.speaker for u in train.utterances} & {u.speaker for u in test.utterances}
    assert all(0.1 < u.end - u.start < 0.8 for u in test.utterances)


def test_studies_with_different_lexicons_can_share_a_folder_of_checkpoints(tmp_path):
    whole = toy.corpus()
    first_ways = replace(whole, lexicon={word: ways[:1] for word, ways in whole.lexicon.items()})
    for corpus in (whole, first_ways):
        (model,) = Study([Fold(corpus, corpus)], toy.QUICK, checkpoints=tmp_path).train().models
        assert len(model.inventory.lexicon["dc"]) == len(corpus.lexicon["dc"])
    assert len(list(tmp_path.iterdir())) == 2


def test_a_study_tests_on_another_corpus_which_check_finds_by_its_name(tmp_path, capsys):
    own, other = toy.write(toy.corpus(), tmp_path / "own"), tmp_path / "other"
    strangers = [replace(u, id=f"other{u.id}") for u in toy.unseen().utterances]
    manifest = toy.write(replace(toy.unseen(), utterances=strangers), other)
    flags = toy.flags(corpus=own, lexicon=own.with_name("lexicon.txt"), **toy.QUICK)
    study = ["run", "--experiment=compare", "--families=gmm", f"--test_corpus={other}", *flags]
    assert main([*study, "--folds=2", f"--out={tmp_path}/r"]) == 1
    assert "cannot go with test_corpus" in capsys.readouterr().err
    assert main([*study, f"--out={tmp_path}/r"]) == 0
    assert "59 training and 12 test utterances" in (tmp_path / "r" / "report.md").read_text()
    assert str(tmp_path) not in (tmp_path / "r" / "run.json").read_text()
    check = ["check", f"{tmp_path}/r", f"--corpus={own}", f"--data_dirs={tmp_path},{own.parent}"]
    assert main(check) == 0
    manifest.write_text(manifest.read_text().replace(",s1-0,", ",s1-1,", 1))
    assert main(check) == 1
    assert "a change in the speakers" in capsys.readouterr().err


def test_phones_are_classified_within_the_models_own_boundaries():
    study = Study([Fold(toy.corpus(), toy.unseen())], toy.QUICK)
    train, test = (segmental_phones._aligned(toy.model(), part) for part in study.folds[0][:2])
    marked = study.with_folds([Fold(train, test)])
    metrics = marked.test(marked.train(), grammar="segments").results[0].metrics
    assert metrics["words"] == 2 * sum(len(u.words) for u in toy.unseen().utterances)
    assert metrics["word_error"] < 0.1


def test_the_same_samples_at_another_rate_are_other_data():
    corpora = (corpus_from_arrays([np.ones(9)], sample_rate=rate) for rate in (8000, 16000))
    slow, fast = (fingerprint(corpus, []) for corpus in corpora)
    assert changes(slow, slow) == []
    assert changes(slow, fast) == ["the data: a change in the sample rates"]


def test_compare_says_which_families_it_left_out_and_how_it_folded(tmp_path, monkeypatch):
    monkeypatch.setattr(compare, "FAMILIES", {name: FAMILIES[name] for name in ("gmm", "variable")})
    bare = [replace(u, speaker=None, conditions={}) for u in toy.corpus().utterances]
    manifest = toy.write(replace(toy.corpus(), utterances=bare), tmp_path / "corpus")
    flags = toy.flags(corpus=manifest, lexicon=manifest.with_name("lexicon.txt"), **toy.QUICK)
    assert main(["run", "--experiment=compare", "--folds=2", f"--out={tmp_path}/r", *flags]) == 0
    report = (tmp_path / "r" / "report.md").read_text()
    assert "`variable` is left out: it needs each utterance's snr" in report
    assert "in 2 folds by utterance" in report


def test_sizes_are_matched_by_counting_floats():
    corpus = synthetic_corpus(voices=1, takes=1)
    study = Study([Fold(corpus, corpus)], {"deltas": 1})
    assert matching(study, {}, like={"model": "segmental", "mixtures": 3})["mixtures"] == round(
        3 * (1 + 4 * 26) / (1 + 2 * 26)
    )


@pytest.mark.parametrize("text", ["a|b", "*a*", "<b>", "[a](b)"])
def test_text_is_escaped_for_markdown(text):
    assert plain(text).replace("\\", "") == text != plain(text)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.cfg")), ids=lambda path: path.stem)
def test_each_result_was_made_from_its_flag_file(path, tmp_path, monkeypatch):
    seen = {}

    def note(flags, places, folder):
        seen.update(flags)
        return Report("")

    monkeypatch.setattr(runs, "run", note)
    assert main(["run", f"--flagfile={path}", "--corpus=x", f"--out={tmp_path / 'out'}"]) == 0
    if path.stem != "segmental-phones-timit":  # it needs the full TIMIT
        assert json.loads((ROOT / "results" / path.stem / "run.json").read_text())["flags"] == seen


@pytest.mark.parametrize("folder", sorted(ROOT.glob("results/*/")), ids=lambda path: path.name)
def test_each_result_is_of_a_study_that_check_can_run(folder):
    stored = records.read_record(folder)
    assert stored.flags["experiment"] in DRIVERS and stored.claims and len(stored.seeds) >= 3
