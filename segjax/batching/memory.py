"""Where a process keeps large tables, and giving back what it no longer needs."""

import ctypes
import gc
import platform
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")

_SHARE_OF_MAPS = 0.5
_ALIGNMENT = 64  # bytes; on a CPU, JAX uses an array that starts on such a boundary in place


def in_one_block(tree: T) -> T:
    """A copy of a pytree of host arrays, for tables that compiled code reads at random.

    NumPy asks Linux for huge pages for a large block, where JAX's own copies would get small ones.
    """
    leaves, structure = jax.tree.flatten(tree)
    sizes = [-(-leaf.nbytes // _ALIGNMENT) * _ALIGNMENT for leaf in leaves]
    block = np.empty(sum(sizes) + _ALIGNMENT, np.uint8)
    starts = -block.ctypes.data % _ALIGNMENT + np.cumsum([0, *sizes[:-1]])
    copies = [np.ndarray(x.shape, x.dtype, block, at) for x, at in zip(leaves, starts, strict=True)]
    for copy, leaf in zip(copies, leaves, strict=True):
        copy[...] = leaf
    return jax.tree.unflatten(structure, copies)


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
