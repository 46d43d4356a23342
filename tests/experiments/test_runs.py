import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from segjax.experiments.combination import Combination, Rescored

import segjax
from segjax import corpus_from_arrays
from segjax.cli.main import main
from segjax.corpus.synthetic import synthetic_corpus
from segjax.emissions import FAMILIES, segmental
from segjax.experiments import DRIVERS, compare, demo, loud_noise, rescoring, runs, segmental_phones
from segjax.experiments.fingerprints import changes, fingerprint
from segjax.experiments.report import Report, plain
from segjax.experiments.sizes import matching
from segjax.experiments.study import Fold, Study
from segjax.lattices.tuning import Tuned
from segjax.training.settings import read_settings
from segjax.trellis import beam
from tests import toy

ROOT = Path(__file__).parents[2]


def test_a_result_is_recorded_and_check_notices_a_changed_figure_or_data(tmp_path, capsys):
    manifest, out = toy.write(toy.corpus(), tmp_path / "corpus"), tmp_path / "result"
    flags = toy.flags(
        corpus=manifest, lexicon="lexicon.txt", data_dirs=manifest.parent, folds=2, **toy.QUICK
    )
    assert main(["run", "--experiment=compare", "--families=gmm,cdn", f"--out={out}", *flags]) == 0
    assert {path.name for path in out.glob("[!.]*")} == {
        "run.json",
        "metrics.json",
        "report.md",
        "errors.png",
    }
    assert "in 2 folds by speaker." in (out / "report.md").read_text()
    assert "Training flags: `--flat_iterations=6 " in (out / "report.md").read_text()
    assert str(tmp_path) not in (out / "run.json").read_text()
    check = ["check", str(out), *flags[:1], flags[2], "--quiet"]
    assert main(check) == 0

    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["systems"]["gmm"]["words"] == 120
    metrics["systems"]["gmm"]["error"] += 0.01
    (out / "metrics.json").write_text(json.dumps(metrics))
    record = json.loads((out / "run.json").read_text())
    record["versions"]["jax"], record["machine"]["processor"] = "0.1", "vax"
    (out / "run.json").write_text(json.dumps(record))
    assert main(check) == 1
    message = capsys.readouterr().err
    assert "metrics/systems/gmm/error: was" in message
    assert "versions/jax: was 0.1 and is now" in message
    assert "machine/processor: was vax and is now" in message and "machine/cores" not in message
    assert main([*check, "--tolerance=0.02"]) == 0

    manifest.write_text(manifest.read_text().replace(",ab,", ",ca,", 1))
    assert main(check) == 1
    assert capsys.readouterr().err.endswith(":\n  the data: a change in the transcripts\n")

    del record["data_parts"]  # a result need not have them
    (out / "run.json").write_text(json.dumps(record))
    assert main(check) == 1
    assert "the data: its fingerprint was" in capsys.readouterr().err


def split_toy(folder):
    parts = {
        "train": toy.corpus(),
        "dev": toy.corpus(20, 2, noise=2),
        "test": toy.corpus(20, 3, noise=2),
    }
    named = [
        replace(u, id=f"{split}{u.id}", split=split)
        for split, part in parts.items()
        for u in part.utterances
    ]
    manifest = toy.write(replace(toy.corpus(), utterances=named), folder)
    return toy.flags(corpus=manifest, lexicon=manifest.with_name("lexicon.txt"), **toy.QUICK)


def test_rescoring_tunes_on_dev_and_resumes_from_its_checkpoints(tmp_path, capsys):
    flags = ["run", "--experiment=rescoring", *split_toy(tmp_path / "corpus"), "--recipe=mono"]
    flags += ["--parts=variable,durations", f"--checkpoints={tmp_path}/kept"]
    assert main([*flags, f"--out={tmp_path}/none"]) == 1
    assert "--dev_split" in capsys.readouterr().err
    assert main([*flags, "--dev_split=dev", f"--out={tmp_path}/first"]) == 0
    assert "log-likelihood" in capsys.readouterr().err
    assert main([*flags, "--dev_split=dev", f"--out={tmp_path}/again"]) == 0
    assert "log-likelihood" not in capsys.readouterr().err
    first, again = (
        json.loads((tmp_path / x / "metrics.json").read_text()) for x in ("first", "again")
    )
    assert first == again
    assert list(first["alone"]) == [
        "baseline",
        "variable",
        "durations",
        "gmm, as large as variable",
    ]
    assert "kept" not in (tmp_path / "first" / "run.json").read_text()
    check = ["check", f"{tmp_path}/first", flags[2], f"--data_dirs={tmp_path}/corpus", flags[-1]]
    assert main(check) == 0
    assert "log-likelihood" not in capsys.readouterr().err


def test_studies_with_different_lexicons_can_share_a_folder_of_checkpoints(tmp_path):
    whole = toy.corpus()
    first_ways = replace(whole, lexicon={word: ways[:1] for word, ways in whole.lexicon.items()})
    for corpus in (whole, first_ways):
        (model,) = Study([Fold(corpus, corpus)], toy.QUICK, checkpoints=tmp_path).train().models
        assert len(model.inventory.lexicon["dc"]) == len(corpus.lexicon["dc"])
    assert len(list(tmp_path.iterdir())) == 2


def test_pruning_gives_the_errors_that_decode_gives(tmp_path, capsys, monkeypatch):
    flags, sizes = split_toy(tmp_path / "corpus"), set()
    no_tokens = beam.no_tokens  # the toy's search is exact at any size, so this is watched
    monkeypatch.setattr(beam, "no_tokens", lambda *x: sizes.add(x[-1]) or no_tokens(*x))
    study = ["run", "--experiment=pruning", f"--out={tmp_path}/r", *flags]
    assert main([*study, "--token_limits=8,many"]) == 1
    assert "token_limits=8,many: must be whole numbers" in capsys.readouterr().err
    assert main([*study, "--token_limits=64,32"]) == 0
    assert sizes == {32, 64}
    narrow, wide = json.loads((tmp_path / "r" / "metrics.json").read_text())["decoding"]
    expected = segjax.decode(toy.model(), toy.corpus(20, 3, noise=2), max_active=64)
    assert wide["word_error"] == pytest.approx(expected.metrics["word_error"], abs=1e-4)
    assert (narrow["max_active"], wide["max_active"]) == (32, 64)


def test_a_study_tests_on_another_corpus_which_check_finds_by_its_name(tmp_path, capsys):
    own, other = toy.write(toy.corpus(), tmp_path / "own"), tmp_path / "other"
    strangers = [replace(u, id=f"other{u.id}") for u in toy.unseen().utterances]
    manifest = toy.write(replace(toy.unseen(), utterances=strangers), other)
    flags = toy.flags(corpus=own, lexicon=own.with_name("lexicon.txt"), **toy.QUICK)
    study = ["run", "--experiment=compare", "--families=gmm", f"--test_corpus={other}", *flags]
    assert main([*study, "--folds=2", f"--out={tmp_path}/r"]) == 1
    assert "cannot go with test_corpus" in capsys.readouterr().err
    assert main([*study, f"--out={tmp_path}/r"]) == 0
    assert "60 training and 12 test utterances" in (tmp_path / "r" / "report.md").read_text()
    assert str(tmp_path) not in (tmp_path / "r" / "run.json").read_text()
    check = ["check", f"{tmp_path}/r", f"--corpus={own}", f"--data_dirs={tmp_path},{own.parent}"]
    assert main(check) == 0
    manifest.write_text(manifest.read_text().replace(",s1-0,", ",s1-1,", 1))
    assert main(check) == 1
    assert "a change in the speakers" in capsys.readouterr().err


def test_rescoring_in_noise_hears_every_split_at_its_own_levels():
    fold, report = demo._fold(0, variety=0.5), Report("")
    noisy = rescoring._in_noise(Study([fold], dev=fold.test), "white", report)
    train, test = noisy.folds[0]
    for corpus, (low, high) in ((train, (0, 30)), (noisy.dev, (0, 15)), (test, (0, 15))):
        snrs = [u.conditions["snr"] for u in corpus.utterances]
        assert low <= min(snrs) < high - 5 < max(snrs) <= high
        assert all(u.effects for u in corpus.utterances)
    assert "mixed with white" in report.parts[0]


@pytest.mark.slow
def test_the_variable_model_beats_gmm_in_loud_synthetic_noise():
    fold = demo._fold(0, variety=0.5)
    options = {**demo._SMALL_AND_QUICK, "mixtures": 1}
    metrics = loud_noise.run(Study([fold], options), loud_noise.Options("white", "pink")).metrics
    systems = metrics["first_noise"]
    assert systems["variable"]["error"] < systems["gmm"]["error"]
    sizes = [systems[name]["parameters"] for name in ("variable", "gmm, as large as variable")]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.2)


def test_phones_are_classified_within_the_models_own_boundaries():
    study = Study([Fold(toy.corpus(), toy.unseen())], toy.QUICK)
    train, test = (segmental_phones._aligned(toy.model(), part) for part in study.folds[0])
    marked = study.with_folds([Fold(train, test)])
    metrics = marked.test(marked.train(), grammar="segments").result.metrics
    assert metrics["words"] == 2 * sum(len(u.words) for u in toy.unseen().utterances)
    assert metrics["word_error"] < 0.1


def test_a_whole_share_of_a_part_gives_what_rescore_gives():
    corpus, other = (
        toy.corpus(20, 3, noise=2),
        toy.model(mixtures=1, iterations=0, flat_iterations=2),
    )
    rescored = Rescored(toy.model(), {"other": other}, corpus, 40.0, None)
    lattices = {name: h.lattice for name, h in rescored.first_pass.hypotheses.items()}

    def words(result):
        return {name: hypothesis.words for name, hypothesis in result.hypotheses.items()}

    def combined(share):
        return words(rescored.result(Combination({"other": share}, Tuned(1.0, 0.0, 0, 0))))

    expected = words(segjax.rescore(other, corpus, lattices, lm_weight=1.0, word_penalty=0.0))
    assert combined(1.0) == expected != combined(0.0) == words(rescored.first_pass)


def test_a_study_keeps_the_defaults_that_it_was_run_with(monkeypatch):
    folds = [Fold(toy.corpus(max_words=6), toy.unseen())]

    def settings(defaults):
        options = Study(folds, {"seed": 1}, defaults).options_for(model="segmental")
        return read_settings(options, folds[0].train)

    recorded = {}
    first = settings(recorded)
    assert first == read_settings({"model": "segmental", "seed": 1}, folds[0].train)
    monkeypatch.setitem(segmental._SENTENCE_DEFAULTS, "max_duration", 7)
    assert settings({}).model.max_duration == 7
    assert settings(json.loads(json.dumps(recorded))) == first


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
    assert json.loads((folder / "run.json").read_text())["flags"]["experiment"] in DRIVERS
    assert json.loads((folder / "metrics.json").read_text())
