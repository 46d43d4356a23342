"""Joining the other hosts of a job, and telling the user what the job runs on."""

import functools
import importlib.metadata
import importlib.util
import ipaddress
import logging
import os
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import threadpoolctl
from etils import epath

from segjax.batching.devices import core_count
from segjax.errors import InputError
from segjax.options import option

logger = logging.getLogger(__name__)

# Autotuning picks kernels by timing them, so it can differ between a run and its resumption.
_DETERMINISTIC = ("--xla_gpu_exclude_nondeterministic_ops=true", "--xla_gpu_autotune_level=0")
# By default GPU hosts share the autotuning of a program, and wait for each other to compile it.
_COMPILING_ALONE = "--xla_gpu_shard_autotuning=false"
_UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


@dataclass(frozen=True)
class Cluster:
    coordinator: str | None = option(
        None, "HOST:PORT of process 0, to work on several hosts; auto lets JAX detect a cluster."
    )
    num_processes: int | None = option(None, "The number of hosts.", minimum=1)
    process_id: int | None = option(None, "This host's number, from 0.", minimum=0)


def join(cluster: Cluster) -> None:
    """Meets the other hosts, if there are any. This comes before JAX looks for devices."""
    if cluster == Cluster():
        return
    # JAX would take SIGTERM for itself and go on. A job must stop, and can resume later.
    jax.config.update("jax_enable_preemption_service", False)
    if _plugins():
        _add_xla_flags(_COMPILING_ALONE)
    if cluster.coordinator == "auto":
        jax.distributed.initialize(local_device_ids=_gpus_of_slurm_task())
        return
    if not (cluster.coordinator and cluster.process_id in range(cluster.num_processes or 0)):
        raise InputError(
            "several hosts need --coordinator, and a --process_id below --num_processes"
        )
    host, _, port = cluster.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"coordinator={cluster.coordinator}: must be HOST:PORT, or auto")
    jax.distributed.initialize(
        cluster.coordinator,
        cluster.num_processes,
        cluster.process_id,
        cluster_detection_method="deactivate",
        # A machine's own name often resolves to an address that no other can reach. So JAX's
        # default, all interfaces, applies unless the job plainly stays on this machine.
        coordinator_bind_address=cluster.coordinator if _is_loopback(host) else None,
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def _gpus_of_slurm_task() -> list[int] | None:
    """Returns all the GPUs that this task sees, if they are its own. None leaves the choice to JAX.

    JAX gives the n-th task of a node the n-th GPU. That idles the others if the task is alone, and
    fails if Slurm has bound each task to one GPU, which the task then knows as number 0.
    """
    tasks, nodes = (os.environ.get(name) for name in ("SLURM_NTASKS", "SLURM_STEP_NUM_NODES"))
    count = len(_visible_gpus()) or int(os.environ.get("SLURM_GPUS_ON_NODE") or 0)
    if not (tasks and count) or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    return list(range(count)) if tasks == nodes or count == 1 else None


def _visible_gpus() -> list[str]:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES", "")
    return [name for name in listed.split(",") if name not in ("", "-1", "NoDevFiles")]


def _plugins() -> list[str]:
    """Returns JAX's installed plugins for GPUs."""
    return sorted(point.name for point in importlib.metadata.entry_points(group="jax_plugins"))


def make_deterministic() -> None:
    _add_xla_flags(*_DETERMINISTIC)


def _add_xla_flags(*flags: str) -> None:
    """Adds flags for XLA. Those that the user has set stay as they are."""
    present = os.environ.get("XLA_FLAGS", "")
    added = [flag for flag in flags if flag.partition("=")[0] not in present]
    os.environ["XLA_FLAGS"] = " ".join([present, *added]).strip()


def cache_compilations(folder: str | None) -> None:
    if folder == "none":
        jax.config.update("jax_enable_compilation_cache", False)
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "segjax"
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(home)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("always", _UNREADABLE_ENTRY)
    if not isinstance(warnings.showwarning, functools.partial):
        warnings.showwarning = functools.partial(_mend_cache, warnings.showwarning)


def _mend_cache(show: Callable[..., None], message: Warning | str, *more: Any) -> None:
    """Removes a damaged entry of the compilation cache.

    JAX warns of a damaged entry and compiles anew, but never replaces a file that is there.
    """
    if not (match := re.match(_UNREADABLE_ENTRY, str(message))):
        show(message, *more)
        return
    for path in epath.Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{match[1]}-*"):
        with suppress(OSError):
            try:
                zlib.decompress(path.read_bytes())
            except zlib.error:
                logger.info("%s: is damaged, so it is compiled again", path)
                path.unlink()


def limit_blas_threads() -> None:
    """Limits BLAS to the process's cores. More threads would spin, and slow the others down."""
    cores = core_count()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", str(cores))  # for the copy that JAX loads later
    for pool in threadpoolctl.ThreadpoolController().lib_controllers:
        pool.set_num_threads(min(pool.num_threads, cores))


def report_devices() -> None:
    devices, hosts = jax.devices(), jax.process_count()
    kinds = sorted({device.device_kind for device in devices} - {jax.default_backend()})
    logger.info(
        "JAX %s on %s: %s on %s",
        jax.__version__,
        " ".join([jax.default_backend(), *(f"({kind})" for kind in kinds)]),
        f"{len(devices)} device" + "s" * (len(devices) > 1),
        f"{hosts} host" + "s" * (hosts > 1),
    )
    if jax.default_backend() == "cpu" and (sign := _sign_of_accelerator()):
        logger.warning(
            "%s, but JAX runs on the CPU; check JAX_PLATFORMS, the driver, and that segjax[cuda] "
            "or segjax[tpu] is installed",
            sign,
        )


def _sign_of_accelerator() -> str | None:
    if os.environ.get("SLURM_GPUS_ON_NODE", "0") not in ("", "0"):
        return "Slurm gave this job GPUs"
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return None
    signs = {
        "GPUs are listed as visible": _visible_gpus(),
        "JAX's plugin for GPUs is installed": _plugins(),
        "the library for TPUs is installed": importlib.util.find_spec("libtpu"),
        "this is a TPU worker": os.environ.get("TPU_WORKER_ID"),
    }
    return next((sign for sign, present in signs.items() if present), None)
