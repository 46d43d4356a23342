from dataclasses import replace

import numpy as np
import pytest

import segjax
from segjax.alignment import quality
from segjax.experiments import alignment
from segjax.experiments.study import Fold, Study
from segjax.formats.records import Span
from tests import toy


def study_of(utterances):
    test = replace(toy.unseen(), utterances=tuple(utterances))
    return Study([Fold(toy.corpus(), test)], toy.QUICK)


def test_boundaries_are_measured_from_the_marks_and_wrong_transcripts_are_counted(monkeypatch):
    monkeypatch.setattr(quality, "THRESHOLD", 0.1)  # the toy's words last a tenth of a second
    aligned = segjax.align(toy.model(), toy.unseen())

    def marked(u):
        marks = (Span(w.label, w.start - 0.02, w.end + 0.06) for w in aligned[u.id].words)
        return replace(u, word_marks=tuple(marks))

    first, *rest = map(marked, toy.unseen().utterances)
    unknown = replace(first, words=("zz",), word_marks=(Span("zz", 0, 9),))
    report = alignment.run(study_of([unknown, *rest]), alignment.Options())
    boundaries, verdicts = report.metrics["boundaries"]["clean words"], report.metrics["verdicts"]
    assert boundaries["words"] == 2 * sum(len(u.words) for u in rest)
    assert boundaries["error"] == pytest.approx(40)
    assert [boundaries[f"within_{ms}_ms"] for ms in (10, 50)] == [0, 0.5]
    assert verdicts["right, but flagged"]["error"] == 1 / 12  # the unknown word fails
    assert verdicts["spoilt, but passed"]["words"] == 12
    assert verdicts["spoilt, but passed"]["error"] < 0.5


def test_one_transcript_cannot_be_swapped():
    same = [replace(u, words=("ab",)) for u in toy.unseen().utterances]
    with pytest.raises(segjax.InputError, match="two different test transcripts"):
        alignment.run(study_of(same), alignment.Options())


@pytest.mark.parametrize("seed", range(4))
def test_a_spoilt_transcript_is_of_its_kind(seed):
    own, rng = ("a", "b", "c"), np.random.default_rng(seed)
    swapped, halved, extended = (
        alignment.spoilt(own, kind, [own, ("x",), own], rng) for kind in alignment.SPOILING
    )
    assert swapped == ("x",)
    assert halved in (("a",), ("c",))
    assert extended in (("x", *own), (*own, "x"))
