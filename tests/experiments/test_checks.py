import dataclasses
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import segjax
from segjax.cli.main import main
from segjax.emissions import FAMILIES, variable
from segjax.experiments import checks, records
from tests import toy

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A study of speech whose features drift with the SNR, so that `variable` wins clearly."""
    folder, corpus = tmp_path_factory.mktemp("made"), toy.corpus(150, noise=1.0)
    drifting = [
        replace(u, features=u.features + np.float32(u.conditions["snr"] / 6 - 2.5))
        for u in corpus.utterances
    ]
    manifest = toy.write(replace(corpus, utterances=drifting), folder / "corpus")
    places = toy.flags(corpus=manifest, data_dirs=manifest.parent)
    flags = toy.flags(lexicon="lexicon.txt", folds=2, degree=1, out=folder / "result", **toy.QUICK)
    assert main(["run", "--experiment=compare", "--families=gmm,variable", *places, *flags]) == 0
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


def test_a_result_states_its_verdict_and_names_no_path(made):
    report = (made[0] / "report.md").read_text()
    assert "- `variable` against `gmm`: fewer errors" in report
    assert "in 2 folds by speaker" in report and "the mean of 3 seeds" in report
    assert "Training flags: `--degree=1 --flat_iterations=6 " in report
    assert str(made[0].parent) not in (made[0] / "run.json").read_text()
    by_seed = json.loads((made[0] / "metrics.json").read_text())["systems"]["gmm"]["by_seed"]
    assert len(by_seed) == 3 and len(set(by_seed)) > 1


def test_the_same_seed_gives_the_same_bits_and_another_the_same_claims(made, check, tmp_path):
    status, said = check(made[0], "--exact")
    assert status == 0 and "reproduced, to the bit; all 4 claims" in said
    assert check(made[0], "--seed=1", f"--out={tmp_path / 'other'}")[0] == 0
    first, other = map(records.read_record, (made[0], tmp_path / "other"))
    assert (first.seeds, other.seeds) == ([0, 1, 2], [3, 4, 5])
    assert first.bits != other.bits and first.data == other.data


def switched_off(parameters, observation, options):
    deaf = observation._replace(conditions=0 * observation.conditions + 15)
    return variable.FAMILY.score(parameters, deaf, options)


def spoilt(parameters, statistics, options):
    updated = variable.FAMILY.update(parameters, statistics, options)
    return updated._replace(mean=0.5 * updated.mean)


@pytest.mark.parametrize(
    "change", [{"score": switched_off}, {"update": spoilt}], ids=["off", "spoilt"]
)
def test_a_papers_model_that_is_switched_off_or_spoilt_is_caught(made, check, monkeypatch, change):
    monkeypatch.setitem(FAMILIES, "variable", dataclasses.replace(variable.FAMILY, **change))
    status, said = check(made[0])
    assert status == 1 and "verdict/`variable` against `gmm`/difference: was -" in said
    assert "systems/gmm/" not in said


def test_a_failed_run_that_is_kept_lets_nothing_pass(result, check, tmp_path):
    edit(result / "metrics.json", lambda m: m["systems"]["gmm"].update(interval=[0.98, 0.99]))
    edit(result / "metrics.json", lambda m: m["systems"].update(old=m["systems"]["variable"]))
    edit(result / "run.json", lambda record: record["machine"].update(processor="vax"))
    edit(result / "run.json", lambda record: record.update(bits="0"))
    kept = f"--checkpoints={tmp_path / 'kept'}"
    assert check(result, f"--out={result / 'here'}", kept)[0] == 1
    assert (result / "here" / "report.md").exists()
    status, said = check(result, "--exact", kept, "--noquiet")
    assert status == 1 and "systems/gmm/error: was" in said and "not the same to the bit" in said
    assert "systems/old/error: the study no longer states it" in said
    assert "processor: was vax and is now" in said and "cores" not in said
    assert "log-likelihood" not in said  # every model came from its checkpoint


def test_what_must_fail_is_refused_before_the_run(made, result, check, tmp_path, monkeypatch):
    monkeypatch.setattr(segjax.experiments.compare, "run", None)
    assert "choose a new folder" in check(result, f"--out={result}")[1]
    assert "and its own seed" in check(result, "--exact", "--seed=1")[1]

    edit(result / "run.json", lambda record: record["data_parts"].update({"the speakers": "0"}))
    status, said = check(result, f"--out={tmp_path / 'kept'}")
    assert status == 1 and said.endswith(":\n  the data: a change in the speakers\n")
    assert not (tmp_path / "kept").exists()
    edit(result / "run.json", lambda record: record.update(data="0", data_parts={}))
    assert "the data: its fingerprint was" in check(result)[1]

    (result / "metrics.json").write_text("{}")
    assert "has no claim to test" in check(result)[1]
    (result / "run.json").write_text("{}")
    assert "is damaged" in check(result)[1]


@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("format-*/results/*")), ids=lambda p: p.name
)
def test_a_result_of_an_earlier_release_opens(folder, check):
    stored, flags = (
        records.read_record(folder),
        json.loads((folder / "run.json").read_text())["flags"],
    )
    assert (stored.flags == flags and stored.claims) or flags["experiment"] == "pruning"
    if flags["experiment"] in checks._RETIRED:
        status, said = check(folder)
        assert status == 1 and "the nearest is segjax run --experiment=" in said


def test_a_result_of_release_0_2_is_run_again_with_todays_code(tmp_path, capsys):
    manifest = toy.write(toy.corpus(), tmp_path / "corpus")
    places = toy.flags(corpus=manifest, data_dirs=manifest.parent)
    assert main(["check", str(FIXTURES / "format-2" / "results" / "toy"), *places]) == 0
    assert "claims that were tested hold" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_a_result_of_real_speech_and_an_earlier_release_still_holds(real_data, release):
    folder = FIXTURES / release / "results" / "quick-fsdd"
    assert main(["check", str(folder), f"--corpus={real_data / 'fsdd'}"]) == 0
