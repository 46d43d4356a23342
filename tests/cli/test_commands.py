import dataclasses
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile

import segjax
from segjax.cli.main import COMMANDS, main
from segjax.corpus.synthetic import synthetic_corpus
from segjax.formats.textgrid import read_textgrid
from tests import toy


def run(command, *more, **options):
    return main([command, *more, *toy.flags(**options)])


@pytest.fixture
def saved(tmp_path):
    segjax.save_model(toy.model(), tmp_path / "model")
    return {"model_dir": tmp_path / "model", "corpus": toy.write(toy.unseen(), tmp_path / "corpus")}


def test_three_utterances_go_through_with_default_flags(tmp_path, capsys):
    whole = synthetic_corpus(voices=1, takes=1)
    manifest = toy.write(
        dataclasses.replace(whole, utterances=whole.utterances[:3]), tmp_path / "c"
    )
    model = tmp_path / "model"
    assert run("train", corpus=manifest, out=model) == 0
    assert "iteration 1 (gmm, 1 per state): log-likelihood" in capsys.readouterr().err
    assert run("decode", model_dir=model, corpus=manifest, split="all", out=tmp_path / "all") == 0
    lines = (tmp_path / "all" / "hyp.trn").read_text().splitlines()
    assert lines == ["bad (voice00-000)", "bed (voice00-001)", "bid (voice00-002)"]

    # A file replaced under the same name is heard afresh, cache or no cache.
    one = {"model_dir": model, "corpus": tmp_path / "one.wav", "feature_cache": tmp_path / "cache"}
    for index, word in enumerate(("bad", "bed")):
        one["corpus"].write_bytes((tmp_path / "c" / f"{index}.wav").read_bytes())
        capsys.readouterr()
        assert run("decode", "--overwrite", out=tmp_path / "one", **one) == 0
        assert capsys.readouterr().out == f"{word}\n"

    assert (
        run(
            "align",
            "--pictures",
            "--components",
            model_dir=model,
            corpus=manifest,
            split="all",
            out=tmp_path / "a",
        )
        == 0
    )
    assert (tmp_path / "a" / "voice00-000.png").read_bytes().startswith(b"\x89PNG")

    assert run("train", corpus=manifest, out=model) == 0
    assert "already trained" in capsys.readouterr().out
    assert run("train", corpus=manifest, out=model, mixtures=2) == 1
    assert "mixtures was 8 and is now 2" in capsys.readouterr().err


def test_decode_rescore_and_score_agree(saved, tmp_path, capsys):
    first, second = tmp_path / "first", tmp_path / "second"
    assert run("decode", "--lattices", nbest=3, out=first, **saved) == 0
    line = capsys.readouterr().out
    assert run("rescore", lattice_dir=first, out=second, **saved) == 0
    assert (first / "hyp.trn").read_text() == (second / "hyp.trn").read_text()
    assert (first / "nbest.tsv").read_text().startswith("id\trank\tscore\ttext\n000000\t1\t")
    capsys.readouterr()
    assert run("score", ref=first / "ref.trn", hyp=first / "hyp.trn") == 0
    assert capsys.readouterr().out.split("):")[1] == line.split("):")[1]
    assert json.loads((first / "metrics.json").read_text())["words"] == 24


def test_users_text_stays_text_and_nothing_leaves_the_folder(saved, tmp_path):
    word, first = 'say"$x$', toy.unseen().utterances[0]
    odd = segjax.Corpus(
        (dataclasses.replace(first, id="../x", words=(word,)),), {word: toy.LEXICON[first.words[0]]}
    )
    saved |= {
        "corpus": toy.write(odd, tmp_path / "odd"),
        "lexicon": tmp_path / "odd" / "lexicon.txt",
    }
    before = set(tmp_path.iterdir())
    assert run("align", out=tmp_path / "out", **saved) == 0
    assert set(tmp_path.iterdir()) - before == {tmp_path / "out"}
    (grid,) = (tmp_path / "out").glob("*.TextGrid")
    assert [span.label for span in read_textgrid(grid)["words"]] == [word]
    assert (tmp_path / "out" / "words.ctm").read_text().split()[::4] == ["../x", word]


def test_spot_writes_hits(saved, tmp_path):
    assert run("spot", keywords="ab,dc", out=tmp_path / "out", **saved) == 0
    header, *rows = (tmp_path / "out" / "hits.tsv").read_text().splitlines()
    assert header == "id\tkeyword\tstart\tend\tscore"
    assert {row.split("\t")[1] for row in rows} == {"ab", "dc"}


def test_results_are_not_overwritten_unasked(saved, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "hyp.trn").write_text("mine")
    assert run("decode", out=tmp_path / "out", **saved) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "out" / "hyp.trn").read_text() == "mine"
    (tmp_path / "out" / "hyp.trn").rename(tmp_path / "out" / "ref.trn")
    assert run("decode", "--overwrite", "--nbest=2", out=tmp_path / "out", **saved) == 0
    assert run("decode", "--overwrite", out=tmp_path / "out", **saved) == 0
    assert (tmp_path / "out" / "ref.trn").read_text() == "mine"
    names = {path.name for path in (tmp_path / "out").glob("[!.]*")}
    assert names == {"hyp.trn", "hyp.ctm", "ref.trn", "metrics.json", "new"}


def test_rescoring_in_place_keeps_all_the_old_lattices(saved, tmp_path):
    out = tmp_path / "out"
    assert run("decode", "--lattices", out=out, **saved) == 0
    before = {path: path.read_bytes() for path in out.glob("lattices/*.slf")}
    saved["corpus"].write_text("id,audio\n000000,0.npy\n")
    assert run("rescore", "--overwrite", lm_weight=3, lattice_dir=out, out=out, **saved) == 0
    assert len(before) == len(toy.unseen())
    assert {path: path.read_bytes() for path in out.glob("lattices/*.slf")} == before
    assert "lmscale=3" in (out / "rescored" / "000000.slf").read_text()


def test_what_would_mislead_in_a_score_gets_a_warning(saved, tmp_path, capsys):
    assert run("decode", out=tmp_path / "clean", **saved) == 0
    assert "warning" not in capsys.readouterr().err
    saved["corpus"].write_text("audio,text\n0.npy,ABBA\n1.npy,\n")
    assert run("decode", split="dev", out=tmp_path / "out", **saved) == 1
    assert "has no splits, so no 'dev'" in capsys.readouterr().err
    assert run("decode", out=tmp_path / "out", **saved) == 0
    warnings = capsys.readouterr().err
    assert "outside the model's vocabulary: ABBA" in warnings
    assert "for lack of a transcript: 1" in warnings


def test_nothing_aligned_is_a_failure_that_names_the_word(saved, tmp_path, capsys):
    saved["corpus"].write_text("audio,text\n0.npy,zebra\n")
    assert run("align", out=tmp_path / "out", **saved) == 1
    assert "manifest.csv:2: utterance 0: not aligned: zebra" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_every_bad_file_is_named_with_its_cause(tmp_path, capsys):
    soundfile.write(tmp_path / "nan.wav", np.full(4000, np.nan), 8000, "FLOAT")
    soundfile.write(tmp_path / "cut.wav", np.zeros(4000), 8000)
    (tmp_path / "cut.wav").write_bytes((tmp_path / "cut.wav").read_bytes()[:1000])
    (tmp_path / "empty.wav").touch()
    (tmp_path / "m.csv").write_text(
        "audio,text\n" + "".join(f"{n}.wav,w\n" for n in ("nan", "cut", "empty", "gone"))
    )
    assert run("train", corpus=tmp_path / "m.csv", out=tmp_path / "model") == 1
    _devices, _corpus, _count, *lines = capsys.readouterr().err.splitlines()
    for line, (name, cause) in zip(
        lines,
        {"nan": "finite", "cut": "truncated", "empty": "empty", "gone": "no such"}.items(),
        strict=True,
    ):
        assert cause in line.partition(f"{name}.wav")[2].lower()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--out=x"], "needs --corpus"),
        (["train", "--corpus=x", "--out=y", "--mixturs=2"], "mixturs"),
        (["train", "--corpus=x", "--out=y", "--mixtures=many"], "many"),
        (["train", "--flagfile=absent.cfg"], "absent.cfg"),
        (["decode", "--model_dir=x", "--corpus=y", "--out=z"], "x: is not a segjax model"),
        (["check", "--corpus=x"], "needs RESULT_DIR"),
        (["dance"], "no command 'dance'"),
    ],
)
def test_bad_arguments_get_a_short_message(arguments, message, capsys):
    assert main(arguments) != 0
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_shows_its_own_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert text.startswith(f"usage: segjax {command} ")
    assert ("--mixtures" in text) == (command in ("train", "run"))


def test_help_does_not_import_jax_and_importing_changes_no_setting():
    code = (
        "import sys, segjax.cli.main as m; m.main(['--help']); assert 'jax' not in sys.modules\n"
        "import jax; before = dict(jax.config.values)\n"
        "from segjax import *; assert all(jax.config.values[k] == v for k, v in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_tuned_weights_are_saved_with_the_model(tmp_path, capsys):
    manifest = toy.write(toy.corpus(), tmp_path / "c")
    files = {
        "corpus": manifest,
        "lexicon": manifest.with_name("lexicon.txt"),
        "out": tmp_path / "m",
    }
    assert run("train", "--tune", word_penalty=-12, **files, **toy.QUICK) == 0
    language = segjax.load_model(tmp_path / "m").language
    chosen = f"tuned: lm_weight={language.lm_weight:g} word_penalty={language.word_penalty:g},"
    assert chosen in capsys.readouterr().err


def test_spot_trains_a_second_stage_on_other_speakers(saved, tmp_path, capsys):
    other = toy.write(toy.corpus(40, seed=4), tmp_path / "other")
    eager = {"keywords": "ab", "keyword_bonus": 60, "second_stage_corpus": other}
    assert run("spot", out=tmp_path / "out", **eager, **saved) == 0
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert metrics["true_hits"] > metrics["false_alarms"]
    assert "that it is to search" not in capsys.readouterr().err
    assert run("spot", out=tmp_path / "same", **eager, **{**saved, "corpus": other}) == 0
    assert "trains on 40 of the recordings that it is to search" in capsys.readouterr().err
