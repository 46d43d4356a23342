"""Programs that the manual of release 0.2 showed, and that must keep working."""

import segjax
from tests import toy
from tests.test_docs import ROOT, examples, run_examples

PAGE = ROOT / "tests" / "fixtures" / "format-2" / "examples.md"


def test_the_examples_of_release_0_2_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(examples(PAGE)) == 3
    run_examples(PAGE)


def test_its_neural_scorer_learns_the_toy_language():
    names = {}
    exec(next(code for code in examples(PAGE) if "def train_scorer" in code), names)
    scorer = names["train_scorer"](toy.model(), toy.corpus(), steps=60)
    assert segjax.decode(toy.model(), toy.unseen(), scorer=scorer).metrics["word_error"] < 0.2
