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
    "srun": 'shift; for n in 0 1; do SLURM_PROCID=$n "$@"; done',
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
    assert launch("slurm_gpu.sbatch", *FLAGS, SLURM_SUBMIT_DIR=ROOT, **job) == [
        ["train", f"--process_id={n}", "--coordinator=first:21234", "--num_processes=2", *FLAGS]
        for n in (0, 1)
    ]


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
