"""No bad file, kill or second run costs anyone their work."""

import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

import segjax
from segjax.cli import resuming
from segjax.cli.main import main
from segjax.graphs import builder
from segjax.recognition import recognise
from tests import toy


@pytest.fixture
def places(tmp_path):
    segjax.save_model(toy.model(), tmp_path / "model")
    corpus = toy.write(toy.unseen(), tmp_path / "corpus")
    return {"model_dir": tmp_path / "model", "corpus": corpus, "out": tmp_path / "out"}


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize(
    ("command", "result", "listed"),
    [
        (["decode"], "hyp.trn", "failed.tsv"),
        (["spot", "--keywords=ab"], "hits.tsv", "failed.tsv"),
        (["align"], "words.ctm", "quality.tsv"),
    ],
    ids=["decode", "spot", "align"],
)
def test_one_bad_file_is_listed_and_the_others_are_done(places, command, result, listed):
    line, out = [*command, "--overwrite", *toy.flags(**places)], places["out"]
    assert main(line) == 0
    whole = (out / result).read_text().splitlines()
    places["corpus"].with_name("2.npy").write_bytes(b"")
    assert main(line) == 3
    assert (out / result).read_text().splitlines() == [x for x in whole if "000002" not in x]
    assert "2.npy" in (out / listed).read_text()
    assert not (out / "000002.TextGrid").exists()


def test_a_transcript_past_a_limit_costs_only_itself(places, capsys):
    rows = places["corpus"].read_text().splitlines()
    rows[1] = ",".join([*rows[1].split(",")[:2], "dc " * 40_000, "s", "", "0"])
    places["corpus"].write_text("\n".join(rows))
    with pytest.MonkeyPatch.context() as patch:
        for module in (builder, sys.modules["segjax.alignment.align"]):
            patch.setattr(module, "MAX_NODES", 100_000)
        assert main(["align", *toy.flags(**places)]) == 3
    printed = capsys.readouterr()
    assert "aligned 11 of 12" in printed.out and "the limit is 100,000" in printed.err


def test_a_corrected_textgrid_and_other_recordings_outlive_another_run(places, capsys):
    line, out = ["align", "--overwrite", *toy.flags(**places)], places["out"]
    assert main(line) == 0
    first = (out / "000001.TextGrid").read_text()
    (out / "000001.TextGrid").write_text("corrected")
    places["corpus"].write_text("\n".join(places["corpus"].read_text().splitlines()[:4]))
    assert main(line) == 0
    assert (out / "000001.TextGrid").read_text() == "corrected"
    assert (out / "new" / "000001.TextGrid").read_text() == first
    assert "000001.TextGrid: has changed" in capsys.readouterr().err
    assert (out / "000011.TextGrid").exists()


@pytest.mark.parametrize("edited", [False, True])
def test_a_stopped_task_goes_on_from_the_speakers_that_were_done(places, monkeypatch, edited):
    line, decoded, decode = ["decode", "--lattices", *toy.flags(**places)], [], recognise.decode

    def counting(model, corpus, **options):
        decoded.append(corpus.utterances[0].speaker)
        if len(decoded) == 8:
            raise KeyboardInterrupt
        return decode(model, corpus, **options)

    monkeypatch.setattr(resuming, "_SECONDS_FOR_A_CORE", 0.01)
    monkeypatch.setattr(recognise, "decode", counting)
    assert main(line) == 130
    if edited:
        np.save(places["corpus"].with_name("2.npy"), toy.unseen().utterances[5].features)
    assert main(line) == 0
    assert decoded[8:] == [f"s1-{n}" for n in range(0 if edited else 7, 10)]
    monkeypatch.undo()
    assert main([*line, f"--out={places['out'].with_name('whole')}"]) == 0
    assert contents(places["out"]) == contents(places["out"].with_name("whole"))
    assert not (places["out"] / ".segjax-partial").exists()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--lm_weight=1e39", "lm_weight=1e+39"),
        ("--word_penalty=-1e20", "word_penalty=-1e+20"),
        ("--iterations=10000000000", "iterations=10000000000"),
        ("--out=FILE/model", "cannot be written"),
    ],
)
def test_what_cannot_work_is_refused_before_the_corpus_is_read(tmp_path, capsys, flag, message):
    (tmp_path / "file").touch()
    flags = toy.flags(corpus=tmp_path / "absent", out=tmp_path / "model")
    assert main(["train", *flags, flag.replace("FILE", str(tmp_path / "file"))]) == 1
    assert message in capsys.readouterr().err


def test_too_little_speech_trains_no_aligner(places, capsys):
    lexicon = places["corpus"].with_name("words.dict")
    lexicon.write_text("ab a b\nca c a\ndc d c\n")
    flags = toy.flags(corpus=places["corpus"], lexicon=lexicon, out=places["out"])
    assert main(["align", *flags]) == 1
    assert "24 words are too little speech" in (message := capsys.readouterr().err)
    assert "at least 80 words" in message


CACHING = """
import sys, jax
from segjax.cli import cluster
cluster.cache_compilations(sys.argv[1])
jax.jit(lambda x: x + 1)(1)
"""


def test_a_damaged_entry_of_the_compilation_cache_is_compiled_again_once(tmp_path):
    def run():
        line = [sys.executable, "-c", CACHING, tmp_path]
        return subprocess.run(line, capture_output=True, check=True).stderr

    run()
    (entry,) = tmp_path.iterdir()
    size = len(content := entry.read_bytes())
    entry.write_bytes(content[: size // 2])
    assert not run()
    assert entry.stat().st_size > 0.9 * size


def test_sigterm_stops_a_job_that_has_a_coordinator():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = (
        "import time; from segjax.cli.cluster import *; "
        f"join(Cluster({address!r}, 1, 0)); print(flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        os.kill(job.pid, signal.SIGTERM)
        assert job.wait() == -signal.SIGTERM


ON_ONE_CORE = """
import os, numpy, threadpoolctl
from segjax.cli import cluster
threadpoolctl.threadpool_limits(4)
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
cluster.limit_blas_threads()
print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""


def test_blas_gets_no_more_threads_than_the_process_has_cores():
    assert subprocess.check_output([sys.executable, "-c", ON_ONE_CORE], text=True) == "{1}\n"
