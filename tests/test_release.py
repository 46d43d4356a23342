"""What release 0.1 (commit 4c725c2) promised. It wrote these fixtures: never regenerate them."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest

import segjax
from segjax.cli.main import main
from segjax.training import checkpoints
from tests import interface, toy
from tests.test_docs import run_examples

RELEASE = Path(__file__).parent / "fixtures" / "release-0.1"
MODELS = RELEASE.with_name("format-1")
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
ALIGNMENTS = json.loads((RELEASE / "alignments.json").read_text())


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_released_name_takes_its_arguments_in_their_places(name):
    old, new = INTERFACE["names"][name], interface.names()[name]
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert [p for p in old if p not in new] == []
    if old:
        assert [p for p in new if p not in old and p[2] is None and "VAR" not in p[1]] == []


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_released_flag_is_kept_or_has_an_upgrade_step(command):
    old, new = INTERFACE["flags"][command], interface.flags(command)
    assert len(old) > 3
    upgrade_steps = (RELEASE.parents[2] / "CHANGELOG.md").read_text().partition("Upgrade steps")[2]
    assert [name for name in old.keys() - new.keys() if f"`--{name}`" not in upgrade_steps] == []


def test_the_released_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(RELEASE / "python-api.md")
    assert (tmp_path / "tones" / "model.json").exists()


@pytest.mark.parametrize("name", ALIGNMENTS)
def test_a_released_model_aligns_as_it_did(name):
    (utterance,) = segjax.load_corpus(MODELS / "utterance.csv").utterances
    words = tuple(label for label, *_ in ALIGNMENTS[name]["words"])
    corpus = segjax.Corpus((dataclasses.replace(utterance, words=words),))
    (found,) = segjax.align(segjax.load_model(MODELS / name), corpus).values()
    for tier, expected in ALIGNMENTS[name].items():
        for ours, theirs in zip(getattr(found, tier), expected, strict=True):
            assert list(ours) == pytest.approx(theirs, abs=1e-3)


def test_the_released_commands_write_their_files(tmp_path):
    corpus = toy.write(toy.unseen(), tmp_path / "corpus")
    for command, more, files in (
        ("decode", ["--lattices", "--nbest=2"], "hyp.trn ref.trn nbest.tsv lattices/000000.slf"),
        ("rescore", [f"--lattice_dir={tmp_path / 'decode'}"], "hyp.trn ref.trn metrics.json"),
        ("align", ["--components"], "words.ctm phones.ctm 000000.TextGrid components/000000.tsv"),
        ("spot", ["--keywords=ab"], "hits.tsv metrics.json"),
    ):
        places = toy.flags(model_dir=MODELS / "gmm", corpus=corpus, out=tmp_path / command)
        assert main([command, *places, *more]) == 0
        assert [name for name in files.split() if not (tmp_path / command / name).exists()] == []


def test_a_checkpoint_from_the_middle_of_mmi_goes_on_from_its_em_model(tmp_path, caplog):
    path = Path(shutil.copy(RELEASE / "variable-mmi.checkpoint", tmp_path))
    stored = checkpoints.read(path.read_bytes(), path)[1].model
    options = {**toy.QUICK, "model": "variable", "objective": "mmi", "mmi_epochs": 2, "mixtures": 1}
    corpus = toy.corpus(80, max_words=1, noise=2.0)
    with caplog.at_level("INFO"):
        resumed = segjax.train(corpus, checkpoint=path, prior=0.0, mmi_rate=0.0, **options)
    assert "MMI starts again" in caplog.text and "MMI epoch 2" in caplog.text
    assert "iteration" not in caplog.text
    toy.assert_same_parameters(resumed, stored)
    assert segjax.load_model(RELEASE / "variable-mmi").family == "variable"
