import json
import random
import re
import shutil
import subprocess

import pytest

from segjax.errors import InputError
from segjax.metrics.wer import Errors, confusions, score, top_n, word_errors


@pytest.mark.skipif(not shutil.which("sctk"), reason="sctk is not installed")
def test_counts_equal_sclite_on_every_utterance(tmp_path):
    rng = random.Random(0)

    def sentence(n):
        return rng.choices("abAcdefg"[: 2 + n % 7], k=rng.randint(0, 14))

    cases = [(sentence(n), sentence(n)) for n in range(3000)]
    for side, name in enumerate(["ref", "hyp"]):
        lines = [f"{' '.join(case[side])} (s-{n})\n" for n, case in enumerate(cases)]
        (tmp_path / name).write_text("".join(lines))
    command = ["sctk", "sclite", "-r", "ref", "trn", "-h", "hyp", "trn", "-i", "rm", "-s"]
    report = subprocess.check_output([*command, "-o", "pra", "stdout"], cwd=tmp_path, text=True)
    rows = re.findall(r"id: \(s-(\d+)\)\nScores: \(#C #S #D #I\) (\d+) (\d+) (\d+) (\d+)", report)
    assert len(rows) == len(cases)
    for n, right, sub, dele, ins in (map(int, row) for row in rows):
        assert word_errors(*cases[n]) == (sub, dele, ins, right + sub + dele), cases[n]


def test_case_matters_and_spaces_split():
    assert word_errors(["Yes"], ["yes"]) == Errors(1, 0, 0, 1)
    assert word_errors(["zoom in"], ["zoom", "out"]) == Errors(1, 0, 0, 2)
    assert word_errors([], []) == Errors(0, 0, 0, 0)


def test_top_n_and_confusions():
    rankings = [["a", "b"], ["a", "b"], ["a"], []]
    assert [top_n(list("abcd"), rankings, n) for n in (1, 2, 3)] == [0.25, 0.5, 0.5]
    assert confusions(["a b", "b", "c"], ["a x", "x", ""]) == {("b", "x"): 2}


def test_a_worked_report(caplog):
    references = {"1": ["a", "b", "c"], "2": ["zoom in"], "3": ["d", "e"], "4": ["a"]}
    hypotheses = {"1": ["a", "x", "c", "y"], "2": ["zoom", "in"], "4": ["a"]}
    rankings = {"1": ["a", "a b c"], "2": ["zoom in", "a"], "4": ["a", "b"]}
    metrics = score(references, hypotheses, rankings=rankings)
    assert json.loads(json.dumps(metrics, allow_nan=False)) == metrics
    for rate in ("word_error", "accuracy"):
        low, high = metrics.pop(f"{rate}_interval")
        assert low < metrics[rate] < high
    assert metrics == {
        "utterances": 4,
        "words": 8,
        "substitutions": 1,
        "deletions": 2,
        "insertions": 1,
        "word_error": 0.5,
        "accuracy": 0.5,
        "resampled": "utterances",
        "missing": ["3"],
        "confusions": [{"reference": "b", "hypothesis": "x", "count": 1}],
        "top_n": {"1": 0.5, "2": 0.75},
    }
    assert "counted as deletions: 3" in caplog.text


def test_speakers_are_resampled_only_if_all_are_known():
    words = {str(n): ["a"] for n in range(12)}
    speakers = {name: name for name in words}
    assert score(words, words, speakers=speakers)["resampled"] == "speakers"
    speakers["0"] = None
    assert score(words, words, speakers=speakers)["resampled"] == "utterances"


@pytest.mark.parametrize(
    ("references", "hypotheses", "message"),
    [
        ({"1": ["a"]}, {"stray": ["a"]}, "no reference.*stray"),
        ({}, {}, "nothing to score"),
        ({"1": []}, {"1": ["a"]}, "nothing to score"),
    ],
)
def test_what_cannot_be_scored_is_refused(references, hypotheses, message):
    with pytest.raises(InputError, match=message):
        score(references, hypotheses)


def test_an_accent_is_the_same_composed_or_not():
    assert word_errors(["caf\u00e9", "cafe"], ["cafe\u0301", "caf\u00e9"]).total == 1


def test_a_score_ignores_case_unless_asked():
    pair = {"u": ["Straße", "S", "go"]}, {"u": ["STRASSE", "s", "NO"]}
    assert score(*pair)["confusions"] == [{"reference": "go", "hypothesis": "NO", "count": 1}]
    assert score(*pair, match_case=True)["substitutions"] == 3
