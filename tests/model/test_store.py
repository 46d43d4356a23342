import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import segjax
from segjax.emissions.boundaries import KINDS
from segjax.model.store import describe
from segjax.training import checkpoints
from segjax.training.job import State
from tests import toy
from tests.training import test_tied_recipes as tied

RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1"
FORMAT_2 = RELEASED.with_name("format-2")
FAMILIES_THEN = ["gmm", "cdn", "segmental", "variable", "indicator"]


def test_a_model_comes_back_whole(tmp_path):
    model = toy.model(durations="gamma", segment_scores=KINDS)
    segjax.save_model(model, tmp_path / "m")
    loaded = segjax.load_model(tmp_path / "m")
    toy.assert_same_parameters(loaded, model)
    assert json.dumps(describe(loaded)[0]) == json.dumps(describe(model)[0])
    with pytest.raises(segjax.InputError, match="not empty"):
        segjax.save_model(model, tmp_path / "m")


@pytest.mark.parametrize("name", [*FAMILIES_THEN, "segment-scores"])
def test_released_models_still_open_and_give_their_scores(name):
    """The fixtures were written once, by the first release. Never regenerate them."""
    expected = json.loads((RELEASED / "expected.json").read_text())
    corpus = segjax.load_corpus(RELEASED / "utterance.csv")
    (found,) = segjax.decode(segjax.load_model(RELEASED / name), corpus).hypotheses.values()
    assert list(found.words) == expected[name]["words"]
    assert found.score == pytest.approx(expected[name]["score"], rel=1e-4)


@pytest.mark.parametrize("name", [*FAMILIES_THEN, "segment-scores", "sat", "sat-indicator"])
def test_models_of_format_2_open_whole_and_recognise_and_align_as_they_did(name):
    """The fixtures were written once, by release 0.2 (commit 2f3d004). Never regenerate them."""
    expected = json.loads((FORMAT_2 / "expected.json").read_text())[name]
    model, corpus = (
        segjax.load_model(FORMAT_2 / name),
        segjax.load_corpus(FORMAT_2 / "utterance.csv"),
    )
    stored = safetensors.numpy.load_file(FORMAT_2 / name / "parameters.safetensors")
    np.testing.assert_equal(describe(model)[1], stored)
    (found,) = segjax.decode(model, corpus).hypotheses.values()
    assert " ".join(found.words) == expected["words"]
    if "sat" not in name:  # adaptation is no part of the format, so the next test leaves it out
        assert found.score == pytest.approx(expected["score"], rel=1e-4)
    (aligned,) = segjax.align(model, corpus).values()
    ends = np.array(expected["word_ends"].split(), float)
    np.testing.assert_allclose([word.end for word in aligned.words], ends, atol=0.011)


@pytest.mark.parametrize(("name", "best"), [("sat", -48.02806), ("sat-indicator", -9.24603)])
def test_both_halves_of_a_sat_model_of_format_2_give_their_scores(name, best):
    """The figures are release 0.2's, for speech that is too short to adapt to."""
    model, frames = segjax.load_model(FORMAT_2 / name), np.load(FORMAT_2 / "utterance.npy")
    corpus = segjax.corpus_from_arrays([frames[:83]], ["dc ca dc dc dc dc ab"])
    (found,) = segjax.decode(model, corpus).hypotheses.values()
    assert found.score == pytest.approx(-149.18832, rel=1e-4)
    (features,) = segjax.corpus_features(model, corpus).values()
    assert segjax.log_likelihoods(model, features).max(1).sum() == pytest.approx(best, rel=1e-4)


def test_a_checkpoint_of_format_2_resumes_to_the_model_that_its_run_ended_with(tmp_path, caplog):
    path = shutil.copy(FORMAT_2 / "sat.checkpoint", tmp_path)
    corpus = tied.corpus(range(3), words=12, sentences=10)
    with caplog.at_level("INFO"):
        resumed = segjax.train(corpus, recipe="sat", checkpoint=path, **tied.QUICK)
    assert "in the stage `sat`" in caplog.text
    toy.assert_same_parameters(resumed, segjax.load_model(FORMAT_2 / "sat"), tolerance=0.02)


def test_a_checkpoint_with_any_byte_changed_is_refused_by_name(tmp_path):
    path = tmp_path / "run.checkpoint"
    checkpoints.save(path, ("gmm", 1), State(toy.model(), {"frames": np.arange(9.0)}))
    content = path.read_bytes()
    assert checkpoints.read(content, path)[0] == ("gmm", 1)
    names = [content.index(name) for name in (b"sha256", b"has_checksum")]
    for place in [*range(0, len(content), 23), *names]:
        changed = content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
        with pytest.raises(segjax.InputError, match=r"run\.checkpoint: cannot resume"):
            checkpoints.read(changed, path)


def test_a_released_checkpoint_still_opens():
    model = segjax.load_model(RELEASED / "gmm")
    done, state = checkpoints.read((RELEASED / "gmm.checkpoint").read_bytes(), RELEASED)
    assert done == 11
    toy.assert_same_parameters(state.model, model)


def test_a_released_checkpoint_resumes_to_the_undisturbed_model(tmp_path, caplog):
    """It was left after step 8 of 11, so its place in the recipe and its fingerprint both count."""
    path = shutil.copy(RELEASED / "interrupted.checkpoint", tmp_path)
    with caplog.at_level("INFO"):
        resumed = segjax.train(toy.corpus(), checkpoint=path, **toy.QUICK)
    assert "after step 8" in caplog.text
    toy.assert_same_parameters(resumed, toy.model(), tolerance=1e-3)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (
            "model.json",
            lambda b: b.replace(b'"format_version": 2', b'"format_version": 9'),
            "format version 9",
        ),
        ("model.json", lambda b: b[:100], "damaged"),
        ("model.json", lambda b: b.replace(b'"loop"', b'"lop"'), "'lop' is not a grammar"),
        ("model.json", lambda b: b.replace(b'"history":', b'"history": 0, "x":'), "history"),
        ("model.json", lambda b: b.replace(b'"lexicon": {', b'"lexicon": {"x": [],'), "x has no"),
        ("model.json", lambda b: b.replace(b'"lexicon"', b'"lexikon"'), "'lexicon' is missing"),
        ("model.json", lambda b: b.replace(b'"family": "gmm"', b'"family": "cdn"'), "damaged"),
        ("parameters.safetensors", lambda b: b[:-1] + bytes([b[-1] ^ 1]), "checksum"),
    ],
)
def test_a_damaged_or_newer_model_is_refused_by_name(tmp_path, name, damage, message):
    segjax.save_model(toy.model(), tmp_path / "m")
    (tmp_path / "m" / name).write_bytes(damage((tmp_path / "m" / name).read_bytes()))
    with pytest.raises(segjax.InputError, match=f"/m: .*{message}"):
        segjax.load_model(tmp_path / "m")
