import json
import shutil
from pathlib import Path

import pytest

from segjax.cli.main import main
from segjax.experiments import checks
from tests import toy

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    manifest = toy.write(toy.corpus(), folder / "corpus")
    places = toy.flags(corpus=manifest, data_dirs=manifest.parent)
    flags = toy.flags(lexicon="lexicon.txt", folds=2, out=folder / "result", **toy.QUICK)
    assert main(["run", "--experiment=compare", "--families=gmm", *places, *flags]) == 0
    return folder / "result", places


@pytest.fixture
def result(made, tmp_path):
    return shutil.copytree(made[0], tmp_path / "result")


@pytest.fixture
def check(made, capsys):
    def run(folder, *flags):
        capsys.readouterr()
        status = main(["check", str(folder), *made[1], "--quiet", *flags])
        return status, "".join(capsys.readouterr())

    return run


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def move(folder, *figures):
    def change(metrics):
        for figure in figures:
            metrics["systems"]["gmm"][figure] += 1

    edit(folder / "metrics.json", change)


def test_a_failed_check_keeps_its_run_which_then_serves_as_a_repeat(result, check):
    move(result, "error")
    before = (result / "metrics.json").read_text()
    assert check(result, f"--out={result / 'here'}")[0] == 1
    assert (result / "metrics.json").read_text() == before
    assert {path.name for path in (result / "here").iterdir()} == {
        path.name for path in result.iterdir() if path.is_file()
    }

    status, said = check(result)
    assert status == 0 and f"{result / 'here'}: reproduced" in said
    assert f"{result} itself differ: metrics/systems/gmm/error: was" in said
    assert check(result / "here")[0] == 0


def test_the_result_itself_comes_before_a_repeat_that_agrees_too(made, result, check):
    shutil.copytree(made[0], result / "again")
    status, said = check(result)
    assert status == 0 and f"{result}: reproduced" in said and "is a repeat" not in said


def test_all_figures_must_agree_with_the_same_run(made, result, check):
    move(result, "error", "parameters")
    move(shutil.copytree(made[0], result / "elsewhere"), "words")
    status, said = check(result)
    assert status == 1 and f"nor its closest repeat, {result / 'elsewhere'}" in said
    assert "gmm/words: was 121 and is now 120" in said and "gmm/error" not in said


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda record: record["flags"].update(folds=3), "has other flags or data"),
        (lambda record: record.update(data="0"), "has other flags or data"),
        (lambda record: record.pop("flags"), "it is not used as a repeat"),
    ],
    ids=["flags", "data", "damaged"],
)
def test_a_run_of_another_study_is_no_repeat(made, result, check, change, warning):
    move(result, "error")
    edit(shutil.copytree(made[0], result / "other") / "run.json", change)
    status, said = check(result)
    assert status == 1 and warning in said and "gmm/error: was" in said


def test_a_result_that_recorded_no_defaults_is_run_with_todays(result, check):
    edit(result / "run.json", lambda record: record.pop("defaults"))
    assert check(result)[0] == 0


def test_out_replaces_nothing_and_is_not_made_for_other_data(result, check, tmp_path):
    status, said = check(result, f"--out={result}")
    assert status == 1 and "choose a new folder" in said
    edit(result / "run.json", lambda record: record.update(data="0"))
    assert check(result, f"--out={tmp_path / 'kept'}")[0] == 1
    assert not (tmp_path / "kept").exists()


def test_a_system_that_comes_or_goes_takes_one_short_line(result, check):
    edit(result / "metrics.json", lambda m: m["systems"].update(old=m["systems"].pop("gmm")))
    assert check(result)[1].endswith(
        ":\n  metrics/systems/old: is gone\n  metrics/systems/gmm: is new\n"
    )


def test_each_stored_repeat_is_of_its_results_study():
    for folder in ROOT.glob("results/*/"):
        repeats = {repeat.folder for repeat in checks._repeats(checks._read(folder))}
        assert repeats == set(folder.glob("*/"))
