"""The headline results, through the command line with default flags."""

import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import segjax
from segjax.corpus.splits import speaker_folds
from tests import toy

ROOT = Path(__file__).parents[1]


def command(*arguments, **options):
    environment = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}
    line = [sys.executable, "-m", "segjax", *arguments, *toy.flags(**options)]
    subprocess.run(line, env=environment, check=True)


def train_and_decode(corpus, folder, **options):
    command("train", corpus=corpus, out=folder / "model", **options)
    command("decode", model_dir=folder / "model", corpus=corpus, out=folder / "test")
    return json.loads((folder / "test" / "metrics.json").read_text())


@pytest.mark.parametrize(
    ("family", "least"), [("gmm", 0.99), pytest.param("segmental", 0.98, marks=pytest.mark.slow)]
)
def test_fsdd(real_data, tmp_path, family, least):
    assert train_and_decode(real_data / "fsdd", tmp_path, model=family)["accuracy"] >= least


@pytest.mark.slow
def test_commands_and_no_keywords_in_silence_or_noise(real_data, tmp_path):
    assert train_and_decode(real_data / "commands", tmp_path)["accuracy"] >= 0.91
    assert_deaf_to_noise(
        segjax.load_model(tmp_path / "model"), ["yes", "stop", "up", "off"], real_data
    )


def assert_deaf_to_noise(model, keywords, real_data):
    rng = np.random.default_rng(0)
    arrays = [np.zeros(48000), 0.1 * rng.normal(size=48000), 1e-3 * rng.normal(size=48000).cumsum()]
    made = segjax.corpus_from_arrays(arrays, sample_rate=16000).utterances
    recorded = segjax.load_corpus(real_data / "noise" / "train.ogg").utterances
    assert not segjax.spot(model, segjax.Corpus(made + recorded), keywords).hits


def test_an4(real_data, tmp_path):
    metrics = train_and_decode(real_data / "an4", tmp_path)
    assert metrics["word_error"] <= 0.125
    assert_deaf_to_noise(
        segjax.load_model(tmp_path / "model"), ["SIX", "ENTER", "EIGHT"], real_data
    )
    if not shutil.which("sctk"):
        pytest.skip("sclite is not installed")
    reference = real_data / "an4" / "etc" / "an4_test.transcription"
    arguments = ["-r", reference, "trn", "-h", tmp_path / "test" / "hyp.trn", "trn", "-i", "rm"]
    text = subprocess.check_output(
        ["sctk", "sclite", *arguments, "-o", "rsum", "stdout"], text=True
    )
    counts = re.findall(r"\d+", re.search(r"\| Sum .*", text)[0])[3:6]
    assert [*map(int, counts)] == [metrics[k] for k in ("substitutions", "deletions", "insertions")]


@pytest.mark.slow
def test_phone_boundaries_of_held_out_timit_speakers(real_data):
    """Run with -s for the figure in the docs. The transcript is the corpus's phone sequence."""
    rest, held = speaker_folds(segjax.load_corpus(real_data / "timit-sample"), 4)[0]
    model = segjax.train(rest, mixtures=2)
    model = dataclasses.replace(model, inventory=model.inventory.units_as_words())
    spoken = {u.id: [m for m in u.phone_marks if m.label != "sil"] for u in held.utterances}
    known = [
        dataclasses.replace(u, words=tuple(m.label for m in spoken[u.id])) for u in held.utterances
    ]
    aligned = segjax.align(model, segjax.Corpus(tuple(known)))
    errors = np.array(
        [
            ours.start - mark.start
            for name, found in aligned.items()
            for ours, mark in zip(found.words, spoken[name], strict=True)
        ]
    )
    share = np.mean(np.abs(errors) <= 0.02)
    print(f"{share:.1%} of {len(errors)} boundaries in {len(aligned)} sentences lie within 20 ms")
    assert len(aligned) == len(held)
    assert share > 0.88


@pytest.mark.slow
def test_a_stored_result_is_reproduced(real_data):
    command(
        "check",
        ROOT / "results" / "alignment",
        corpus=real_data / "timit-sample",
        data_dirs=real_data / "noise",
        seed=1,
    )
