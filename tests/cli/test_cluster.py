"""What is asked of JAX on a cluster. Its `initialize` is replaced, so no socket is opened."""

import logging
import os

import jax
import pytest

from segjax.cli import cluster
from segjax.cli.main import main
from segjax.errors import InputError


@pytest.fixture(autouse=True)
def asked(monkeypatch):
    jax.devices()  # chosen while JAX_PLATFORMS is still set
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **more: calls.append(more))
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(cluster, "_plugins", list)
    return calls


@pytest.mark.parametrize(
    ("address", "bound"),
    [("node1:80", False), ("10.0.0.7:80", False), ("localhost:80", True), ("[::1]:80", True)],
)
def test_the_coordinator_listens_everywhere_unless_the_job_is_local(asked, address, bound):
    cluster.join(cluster.Cluster(address, 2, 0))
    assert asked == [
        {
            "cluster_detection_method": "deactivate",
            "coordinator_bind_address": address if bound else None,
        }
    ]


@pytest.mark.parametrize("flags", [("node1", 2, 0), ("a:b", 2, 0), ("a:1", 2, 2), (None, 2, 0)])
def test_an_incomplete_cluster_is_refused(asked, flags):
    with pytest.raises(InputError, match="coordinator"):
        cluster.join(cluster.Cluster(*flags))
    assert not asked


@pytest.mark.parametrize(
    ("tasks", "variables", "used"),
    [
        (2, {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [0, 1, 2, 3]),
        (2, {"SLURM_GPUS_ON_NODE": "2"}, [0, 1]),
        (8, {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, None),
        (8, {"CUDA_VISIBLE_DEVICES": "3", "SLURM_GPUS_ON_NODE": "4"}, [0]),
        (2, {"CUDA_VISIBLE_DEVICES": "0,1", "JAX_LOCAL_DEVICE_IDS": "1"}, None),
        (2, {}, None),
    ],
)
def test_a_slurm_task_takes_the_gpus_that_are_its_own(asked, tasks, variables, used):
    os.environ.update(SLURM_NTASKS=str(tasks), SLURM_STEP_NUM_NODES="2", **variables)
    cluster.join(cluster.Cluster("auto"))
    assert asked == [{"local_device_ids": used}]


@pytest.mark.parametrize(
    ("variables", "warns"),
    [
        ({}, False),
        ({"CUDA_VISIBLE_DEVICES": "-1"}, False),
        ({"CUDA_VISIBLE_DEVICES": "0"}, True),
        ({"CUDA_VISIBLE_DEVICES": "0", "JAX_PLATFORMS": "cpu"}, False),
        ({"SLURM_GPUS_ON_NODE": "4", "JAX_PLATFORMS": "cpu"}, True),
        ({"TPU_WORKER_ID": "0"}, True),
    ],
)
def test_a_run_says_what_it_got_and_warns_if_it_was_meant_for_more(caplog, variables, warns):
    os.environ.update(variables)
    with caplog.at_level(logging.INFO):
        cluster.report_devices()
    assert caplog.messages[0] == f"JAX {jax.__version__} on cpu: 1 device on 1 host"
    assert ("runs on the CPU" in caplog.text) == warns


def test_the_users_own_xla_flags_stay(monkeypatch):
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=2"
    monkeypatch.setattr(cluster, "_plugins", lambda: ["xla_cuda12"])
    cluster.make_deterministic()
    cluster.join(cluster.Cluster("localhost:80", 2, 0))
    assert os.environ["XLA_FLAGS"].split() == [
        "--xla_gpu_autotune_level=2",
        "--xla_gpu_exclude_nondeterministic_ops=true",
        "--xla_gpu_shard_autotuning=false",
    ]


def test_a_flag_for_a_local_path_refuses_a_bucket(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["train", "--corpus=x", "--out=x", "--feature_cache=memory://bucket/a"]) == 1
    assert "feature_cache=memory://bucket/a: is a URL" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
