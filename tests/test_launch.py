"""The job scripts, against stand-ins for the schedulers and for segjax itself."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FLAGS = ["--corpus=my data/it's", "--out=$HOME"]
STAND_INS = {
    "pip": "exit 1",
    "segjax": 'printf "%s\\n" "$@" >"$CALLS/${SLURM_PROCID:-0}"',
    "scontrol": "printf 'first\\nsecond\\n'",
    "srun": 'echo "$1 $2" >"$CALLS/srun"; shift 2; for n in 0 1; do SLURM_PROCID=$n "$@"; done',
    "gcloud": 'cd "$CALLS"; if [ "$4" = scp ]; then cp "$5" segjax.tar; '
    'else bash -c "${8#--command=}"; fi',
}


@pytest.fixture
def launch(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, body in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    def run(script, *arguments, **variables):
        places = {"SEGJAX_VENV": tmp_path, "CALLS": tmp_path}
        path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
        environment = {**places, "PATH": path, "HOME": Path.home(), **variables}
        subprocess.run(["bash", ROOT / "launch" / script, *arguments], env=environment, check=True)
        return [call.read_text().splitlines() for call in sorted(tmp_path.glob("[0-9]"))]

    return run


def test_slurm_gives_each_node_its_number_and_the_flags_as_typed(launch, tmp_path):
    shutil.copy(ROOT / "pyproject.toml", tmp_path / "installed-cuda")
    job = {"SLURM_JOB_NODELIST": "n", "SLURM_JOB_ID": "31234", "SLURM_NTASKS": "2"}
    job["SLURM_CPUS_PER_TASK"] = "16"
    assert launch("slurm_gpu.sbatch", *FLAGS, SLURM_SUBMIT_DIR=ROOT, **job) == [
        ["train", f"--process_id={n}", "--coordinator=first:21234", "--num_processes=2", *FLAGS]
        for n in (0, 1)
    ]
    assert "--cpus-per-task=16" in (tmp_path / "srun").read_text().split()


def test_every_stored_result_is_checked_and_a_failure_stops_no_other(launch, tmp_path, capfd):
    shutil.copy(ROOT / "pyproject.toml", tmp_path / "installed-base")
    (tmp_path / "bin" / "segjax").write_text(
        '#!/usr/bin/env bash\necho "$2 $3 ${!#}" >>"$CALLS/0"; [ "$2" != results/network ]\n'
    )
    with pytest.raises(subprocess.CalledProcessError):
        launch("results.sh", "check", tmp_path, "--seed=1")
    calls = dict(line.split(" ", 1) for line in (tmp_path / "0").read_text().splitlines())
    assert set(calls) == {f"results/{path.name}" for path in (ROOT / "results").iterdir()}
    assert calls["results/recipes"] == f"--corpus={tmp_path}/an4 --seed=1"
    assert capfd.readouterr().err.endswith("failed: network\n")

    (lines,) = launch("results.sh", "run", tmp_path, "recipes")
    assert lines[-1] == "--flagfile=configs/recipes.cfg --out=results/recipes --quiet"


# Too old for segjax. Its uv makes an environment whose pip only takes notes.
OLD_PYTHON = """#!/usr/bin/env bash
[ "$1" = -c ] && exit 1
echo "$@" >>"$CALLS/python"
if [ "$2" = uv ]; then
  mkdir -p "$SEGJAX_VENV/bin"
  printf '#!/bin/sh\\necho "$@" >"$CALLS/pip"\\n' >"$SEGJAX_VENV/bin/pip"
  chmod +x "$SEGJAX_VENV/bin/pip"
fi
"""


def test_a_host_with_an_old_python_fetches_one_only_if_asked(launch, tmp_path):
    (tmp_path / "bin" / "python3").write_text(OLD_PYTHON)
    (tmp_path / "bin" / "python3").chmod(0o755)
    host = {"PYTHON": "python3", "SEGJAX_VENV": tmp_path / "venv"}
    with pytest.raises(subprocess.CalledProcessError):
        launch("setup.sh", "tpu", **host)
    assert not (tmp_path / "python").exists()
    launch("setup.sh", "tpu", SEGJAX_FETCH_PYTHON="1", **host)
    assert "uv venv --quiet --seed --python 3.12" in (tmp_path / "python").read_text()
    assert (tmp_path / "pip").read_text().endswith("[tpu]\n")
    assert "SEGJAX_FETCH_PYTHON=1" in (ROOT / "launch" / "cloud_tpu.sh").read_text()


def test_a_tpu_host_gets_the_code_and_the_flags_as_typed(launch, tmp_path):
    committed = subprocess.run(
        ["git", "show", "HEAD:pyproject.toml"], cwd=ROOT, capture_output=True
    )
    if committed.returncode:
        pytest.skip("the script sends the last commit, and this is no git checkout")
    (tmp_path / "installed-tpu").write_bytes(committed.stdout)
    calls = launch("cloud_tpu.sh", "slice", "zone", *FLAGS)
    assert calls == [["train", "--coordinator=auto", *FLAGS]]
    assert (tmp_path / "segjax" / "segjax" / "__init__.py").is_file()
