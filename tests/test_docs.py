"""The manual's examples run, its links lead somewhere, and its flags exist."""

import re
from pathlib import Path

import pytest

import segjax
from segjax.cli.main import COMMANDS, main
from segjax.emissions import FAMILIES
from tests import toy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def run_examples(page):
    for code in examples(page):
        exec(compile(code, page, "exec"), {"__name__": "example"})


def own_models_example(mark):
    (code,) = (code for code in examples(ROOT / "docs" / "own-models.md") if mark in code)
    return code


@pytest.fixture(autouse=True)
def _keep_the_families(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for name in ("laplace", "mlp"):
        FAMILIES.pop(name, None)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_examples_run(page):
    run_examples(page)


def test_the_plugin_network_works_in_every_command(tmp_path):
    Path("mlp.py").write_text(own_models_example("network_family"))
    corpus = toy.write(toy.corpus(), tmp_path / "corpus")
    training = toy.flags(corpus=corpus, lexicon=corpus.with_name("lexicon.txt"), **toy.QUICK)
    small = toy.flags(width=16, epochs=10, mmi_epochs=1, learning_rate=0.02)
    assert main(["train", "--plugin=mlp.py", "--model=mlp", "--out=model", *small, *training]) == 0
    run_every_command("mlp", corpus)
    assert segjax.decode(segjax.load_model("model"), toy.unseen()).metrics["word_error"] < 0.1


def run_every_command(family, corpus):
    for command, *more in (
        ("decode", "--lattices"),
        ("rescore", "--lattice_dir=decode"),
        ("align", "--components"),
        ("spot", "--keywords=ab"),
    ):
        places = ["--model_dir=model", f"--corpus={corpus}", f"--out={command}"]
        FAMILIES.pop(family)
        assert main([command, *places, *more]) == 1
        assert main([command, f"--plugin={family}.py", *places, *more]) == 0


def test_the_sixth_model_works_in_every_command(tmp_path):
    Path("laplace.py").write_text(own_models_example("class Laplacians"))
    corpus = toy.write(toy.corpus(), tmp_path / "corpus")
    training = toy.flags(corpus=corpus, lexicon=corpus.with_name("lexicon.txt"), **toy.QUICK)
    mmi = ["--plugin=laplace.py", "--objective=mmi", "--mmi_epochs=1"]
    assert main(["train", "--model=laplace", "--out=model", *mmi, *training]) == 0
    run_every_command("laplace", corpus)
    study = ["--experiment=compare", "--families=laplace", "--folds=2"]
    assert main(["run", *study, "--out=run", *training]) == 0
    assert segjax.decode(segjax.load_model("model"), toy.unseen()).metrics["word_error"] < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_flag_in_the_manual_exists(capsys):
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            main([command, "--help"])
    known = set(re.findall(r"--\w+", capsys.readouterr().out))
    # Those of the benchmarks, and IRSTLM's.
    others = {"--help", "--data", "--work", "--peers", "--kaldi_scripts", "--text"}
    used = {flag for page in PAGES for flag in re.findall(r"--[a-z]\w+", page.read_text())}
    assert {flag for flag in used - known if flag.replace("--no", "--") not in known} <= others
