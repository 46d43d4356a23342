"""Real processes: killed, resumed, on many devices and on two hosts."""

import errno
import io
import os
import pickle
import socket
import subprocess
import sys

import pytest

import segjax
from segjax.batching import hosts
from segjax.cli.main import main
from tests import toy

# Dies by SIGKILL just before, or just after, its n-th rename or removal of one of its outputs.
DYING = """
import os, pathlib, signal, sys
from segjax.cli.main import main
moments = iter(range(int(sys.argv[1]), -1, -1))
def mortal(original):
    def call(path, *args, **kwargs):
        ours = path.name.startswith(("model", "new"))
        if ours and not next(moments): os.kill(os.getpid(), signal.SIGKILL)
        return original(path, *args, **kwargs)
    return call
for name in ("replace", "rename", "unlink"):
    setattr(pathlib.Path, name, mortal(getattr(pathlib.Path, name)))
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture
def command(tmp_path):
    manifest = toy.write(toy.corpus(), tmp_path / "corpus")
    lexicon, out = manifest.with_name("lexicon.txt"), tmp_path / "model"
    return ["train", *toy.flags(corpus=manifest, lexicon=lexicon, out=out, **toy.QUICK)]


def die_at(moment, command):
    return subprocess.run(
        [sys.executable, "-c", DYING, str(moment), *command], capture_output=True
    ).returncode


# 11 steps rename and tidy a checkpoint each; then the model is renamed, and the checkpoint removed.
@pytest.mark.parametrize("moment", [0, 15, 22, 23])
def test_a_killed_run_ends_with_the_same_model(command, tmp_path, moment):
    assert die_at(moment, command) == -9
    assert main(command) == 0
    toy.assert_same_parameters(segjax.load_model(tmp_path / "model"), toy.model())
    assert not (tmp_path / "model.checkpoint").exists()


def test_resuming_with_other_flags_or_data_is_refused(command, tmp_path, capsys):
    assert die_at(6, command) == -9
    assert main([*command, "--iterations=9"]) == 1
    assert "iterations was 3 and is now 9" in capsys.readouterr().err
    (tmp_path / "corpus" / "3.npy").write_bytes((tmp_path / "corpus" / "0.npy").read_bytes())
    assert main(command) == 1
    assert "have changed" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0


def test_a_full_disk_leaves_the_last_checkpoint_whole(command, tmp_path, capsys, monkeypatch):
    room = iter(range(4, -1, -1))

    def fsync(descriptor):
        if not next(room):
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main(command) == 1
    assert "No space left" in capsys.readouterr().err
    assert main(command) == 0
    assert "after step 4" in capsys.readouterr().err
    toy.assert_same_parameters(segjax.load_model(tmp_path / "model"), toy.model())


def start(arguments, devices):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen([sys.executable, *arguments], env=environment)


def run_on_two_hosts(arguments, devices=1, seconds=300):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = toy.flags(coordinator=f"127.0.0.1:{probe.getsockname()[1]}", num_processes=2)
    running = [start([*arguments, *cluster, f"--process_id={i}"], devices) for i in (0, 1)]
    try:
        assert [host.wait(seconds) for host in running] == [0, 0]
    finally:
        for host in running:
            host.kill()


def test_eight_devices_give_the_one_device_model(command, tmp_path):
    assert start(["-m", "segjax", *command], 8).wait(600) == 0
    toy.assert_same_parameters(segjax.load_model(tmp_path / "model"), toy.model(), 2e-3)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"model": "segmental"}, marks=pytest.mark.slow),
        {"objective": "mmi", "mmi_epochs": 1},
        pytest.param(
            {"model": "tdnn", **toy.NETWORK, "epochs": 1, "mmi_epochs": 1}, marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_two_hosts_give_the_one_device_model(command, tmp_path, options):
    run_on_two_hosts(["-m", "segjax", *command, *toy.flags(**options)], 1 + ("width" in options))
    alone = segjax.train(toy.corpus(), **toy.QUICK, **options)
    toy.assert_same_parameters(segjax.load_model(tmp_path / "model"), alone, 5e-3)


# Each host reaches the collectives from a line of its own, and one forgets its compiled code.
MEETING = """
import sys, jax, numpy as np
from segjax.batching import hosts
coordinator, _, host = (flag.split("=")[1] for flag in sys.argv[1:])
jax.distributed.initialize(
    coordinator, 2, int(host),
    cluster_detection_method="deactivate", coordinator_bind_address=coordinator,
)
for _ in range(2):
    if host == "0":
        summed, merged = hosts.total(np.array([1.0, 2.0])), hosts.merge({"a": 1})
    else:
        summed, merged = hosts.total(np.array([10.0, 2.0**40])), hosts.merge({"b": 2})
        jax.clear_caches()
    assert summed.tolist() == [11, 2**40 + 2] and merged == {"a": 1, "b": 2}
"""


@pytest.mark.parametrize(
    "task",
    [
        ["decode", "--nbest=2", "--lattices"],
        ["align", "--components"],
        ["spot", "--keywords=ab,dc"],
    ],
    ids=lambda task: task[0],
)
def test_two_hosts_of_two_devices_write_the_files_of_one(tmp_path, task):
    segjax.save_model(toy.model(), tmp_path / "m")
    manifest = toy.write(toy.unseen(), tmp_path / "corpus")
    line = [*task, *toy.flags(model_dir=tmp_path / "m", corpus=manifest)]
    assert main([*line, f"--out={tmp_path / 'one'}"]) == 0
    run_on_two_hosts(["-m", "segjax", *line, f"--out={tmp_path / 'two'}"], devices=2)
    one, two = (
        {x.relative_to(out): x.read_text() for x in out.rglob("*") if x.is_file()}
        for out in (tmp_path / "one", tmp_path / "two")
    )
    assert len(one) > 1 and one == two


def test_a_message_from_another_host_can_call_nothing():
    with pytest.raises(pickle.UnpicklingError, match=r"another host sent a builtins\.print"):
        hosts._Records(io.BytesIO(pickle.dumps(print))).load()


def test_hosts_meet_whatever_code_called_them():
    run_on_two_hosts(["-c", MEETING], devices=2, seconds=60)
