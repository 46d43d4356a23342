import random
import shutil
import subprocess
from urllib.parse import unquote

import pytest

from segjax.errors import InputError
from segjax.formats.transcripts import read_to_score, read_transcripts, write_ctm, write_trn
from segjax.metrics.wer import score

PIECES = ["a", "(", ")", '"', "%", "28", ";;", "ن", "../", "007"]


@pytest.mark.parametrize("seed", range(5))
def test_any_text_survives_a_trn_file(tmp_path, seed):
    rng = random.Random(seed)

    def word():
        return "".join(rng.choices(PIECES, k=3))

    written = {
        word() + rng.choice(" \n") + word(): tuple(word() for _ in range(rng.randrange(4)))
        for _ in range(60)
    }
    write_trn(tmp_path / "hyp", written)
    assert read_transcripts(tmp_path / "hyp") == written


def test_trn_is_words_then_id(tmp_path):
    write_trn(tmp_path / "hyp", {"a-1": ("zoom in", "é"), "a-2": ()})
    assert (tmp_path / "hyp").read_bytes() == "zoom in é (a-1)\n(a-2)\n".encode()


def test_kaldi_text_is_told_from_trn(tmp_path):
    (tmp_path / "ref").write_text("u1 yes (laughs)\nu2\nu3\tno NA\n")
    expected = {"u1": ("yes", "(laughs)"), "u2": (), "u3": ("no", "NA")}
    assert read_transcripts(tmp_path / "ref") == expected


@pytest.mark.parametrize(
    ("text", "cause"), [("a (1)\nb\nc (2)", "ref:2: expected"), ("a (1)\nb (1)", "ref:2: .*ref:1")]
)
def test_bad_lines_are_named(tmp_path, text, cause):
    (tmp_path / "ref").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_transcripts(tmp_path / "ref")


def test_ctm_keeps_six_fields_and_adjacent_times(tmp_path):
    rows = [(";; a", "zoom in", 0.0004, 0.1007, -1.5), ("b", '"\n', 0.1007, 0.3, 2)]
    write_ctm(tmp_path / "ctm", rows)
    first, second = (line.split() for line in (tmp_path / "ctm").read_text().splitlines())
    assert [*map(unquote, first)] == [";; a", "1", "0.000", "0.101", "zoom in", "-1.5000"]
    assert [*map(unquote, second)] == ["b", "1", "0.101", "0.199", '"\n', "2.0000"]
    assert not first[0].startswith(";;")


DISORDERED = [
    ("b", "y", 10, 11, 0),
    ("b", "x", 9, 10, 0),
    ("a-2", "z", 0, 1, 0),
    ("a", "w", 0, 1, 0),
]


def test_ctm_is_sorted_by_file_and_time(tmp_path):
    write_ctm(tmp_path / "ctm", DISORDERED, {"a": "B"})
    rows = [line.split() for line in (tmp_path / "ctm").read_text().splitlines()]
    assert [row[1] + row[4] for row in rows] == ["Bw", "1z", "1x", "1y"]


@pytest.mark.skipif(not shutil.which("sctk"), reason="NIST's scoring toolkit is not installed")
def test_sclite_scores_a_ctm_against_an_stm(tmp_path):
    write_ctm(tmp_path / "ctm", DISORDERED)
    (tmp_path / "stm").write_text("a 1 s 0 2 w\na-2 1 s 0 2 z\nb 1 s 8 12 x y\n")
    command = "sctk sclite -r stm stm -h ctm ctm -o rsum stdout"
    report = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True).stdout
    (total,) = (line.replace("|", " ").split() for line in report.splitlines() if "| Sum " in line)
    assert total[1:7] == ["3", "4", "4", "0", "0", "0"]  # sentences, words, right, and no errors


@pytest.mark.parametrize(
    ("reference", "hypothesis", "words", "errors"),
    [
        ("GO LEFT (a)\nSTOP (b)", "stop (b)\ngo left (a)", 3, 0),
        (
            "GO LEFT (a)\nSTOP (b)",
            "<s> GO(2) <sil> LEFT </s> (a -4410)\n<S> STOP </S> (b -9)",
            3,
            0,
        ),
        ("GO LEFT (a)\nSTOP (b)", "a go left\nb stop", 3, 0),
        ("GO LEFT\nSTOP IT\n", "GO LEFT\nSTOP THAT\n\n", 4, 1),
        ("go left\ngo on\nstop", "no left\n\nstop", 5, 3),
        ("1 2 3\n1 5", "1 2 4\n7 5", 5, 2),
        ("u1 GO LEFT\nu2 STOP", "u1 GO LEFT\nu2 STEP", 3, 1),
        ("a GO LEFT\nb STOP", "a GO LEFT\nb STEP", 3, 1),
        ("ann go left\nbob stop", "bob step\nann go left", 3, 1),
        ("ann\tgo left\nbob\tstop", "ann\tgo left", 3, 1),
    ],
)
def test_files_are_scored_as_people_have_them(tmp_path, reference, hypothesis, words, errors):
    (tmp_path / "ref.txt").write_text(reference)
    (tmp_path / "hyp.txt").write_text(hypothesis)
    figures = score(*read_to_score(tmp_path / "ref.txt", tmp_path / "hyp.txt"))
    assert (figures["words"], figures["word_error"]) == (words, errors / words)


@pytest.mark.parametrize(
    ("reference", "hypothesis", "cause"),
    [
        ("go\nstop", "go", "has 2 lines and .* has 1"),
        ("1 2 3\n2 5", "1 2 4\n2 5", "an id or a word"),
    ],
)
def test_lines_that_cannot_be_paired_are_refused(tmp_path, reference, hypothesis, cause):
    (tmp_path / "ref").write_text(reference)
    (tmp_path / "hyp").write_text(hypothesis)
    with pytest.raises(InputError, match=cause):
        read_to_score(tmp_path / "ref", tmp_path / "hyp")
