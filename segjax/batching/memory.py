"""Giving back what a long process no longer needs."""

import ctypes
import gc
import platform
from pathlib import Path

import jax

_SHARE_OF_MAPS = 0.5


def release_compiled_code() -> None:
    """Drop JAX's compiled code once the process has half the memory maps that Linux allows.

    On a CPU each compiled kernel holds maps of its own, and at the limit the compiler aborts.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if maps > _SHARE_OF_MAPS * limit:
        jax.clear_caches()
        gc.collect()


def release_free_pages() -> None:
    """glibc keeps freed arrays' pages. Over hours of speech those exceed a gigabyte."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
