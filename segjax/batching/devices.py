"""Giving batches to this host's devices, and adding up their results.

A batch runs whole on one device. The devices share nothing but the model, so none waits for
another, and each loop stops at its own batch's length. Only training by gradient, whose
updates must wait for each other, divides a batch among them.
"""

import functools
import gc
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8  # on a CPU
_IN_FLIGHT = 2  # batches on an accelerator: the host prepares one while it runs the other
_CPU_BYTES = 512 << 20
_MAP_SHARE, _SECONDS_BETWEEN_COUNTS = 0.5, 2


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def memory() -> int:
    """Returns the bytes that one batch may take.

    As much again may hold what is kept between passes.
    """
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return _CPU_BYTES if is_cpu() or not limit else limit // (2 * _IN_FLIGHT)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yields function(item) for each item, in order. Item n runs on device n, modulo their number.

    A scan's steps are too small for XLA to share among a CPU's cores, so there too threads take
    whole items.
    """
    keep_room_for_code()
    local = jax.local_devices()
    cores = max(min(core_count(), _MOST_THREADS), len(local))
    threads = cores if is_cpu() else _IN_FLIGHT * len(local)

    def on_its_device(number: int, item: T) -> R:
        with jax.default_device(local[number % len(local)] if local[1:] else None):
            return function(item)

    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for number, item in enumerate(items):
            pending.append(pool.submit(on_its_device, number, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def keep_room_for_code() -> None:
    """Clears the compiled code before there is too much of it.

    On a CPU each compiled kernel holds memory maps, and the compiler aborts at Linux's limit.
    """
    _count_maps(int(time.monotonic() / _SECONDS_BETWEEN_COUNTS))


@functools.lru_cache(maxsize=1)
def _count_maps(moment: int) -> None:
    with suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MAP_SHARE * limit:
            jax.clear_caches()
            gc.collect()


def on_each_device(tree: T) -> Callable[[], T]:
    """Returns a function that gives `tree` on the device of the item in hand, and uploads it only
    once.
    """
    placed = functools.cache(lambda device: jax.device_put(tree))
    return lambda: placed(jax.config.values["jax_default_device"])


def shared_out(whole: tuple, rows: Any) -> tuple:
    """Returns (*whole, rows) for one call on all of this host's devices, which divide the rows'
    axis 1.
    """
    if jax.local_device_count() == 1:
        return (*whole, rows)
    mesh = Mesh(jax.local_devices(), "rows")
    each, divided = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), (None, "rows")))
    return (*jax.device_put(whole, each), jax.device_put(rows, divided))


def over_rows(function: Callable[..., R], counts: jax.Array, *rows: Any) -> R:
    """Returns function(count, *row) for each row, where `counts` [R] say how far its loop must go.

    An accelerator takes all rows at once, as far as the longest. A CPU takes one at a time, so that
    its work stays in the cache.
    """
    if is_cpu():
        return jax.lax.map(lambda row: function(*row), (counts, *rows))
    return jax.vmap(functools.partial(function, counts.max()), axis_name="rows")(*rows)


def in_any_row(condition: jax.Array) -> jax.Array:
    """Returns, inside `over_rows`, whether the condition holds in any row that runs
    with this one.
    """
    return condition if is_cpu() else jax.lax.pmax(condition.astype(np.int32), "rows") > 0


def add(running: T | None, part: T) -> T:
    """Adds a batch's sums to a float64 total on the host, which it may change in place."""
    if running is None:
        return jax.tree.map(lambda x: np.array(x, np.float64), part)
    return jax.tree.map(lambda a, b: np.add(a, b, out=a), running, part)


def summed(parts: Iterable[T]) -> T:
    return functools.reduce(add, parts, None)  # type: ignore[arg-type,return-value]


def power_of_two(least: float) -> int:
    """Returns the first power of two from `least` on.

    Shapes are rounded to these, so that other batches and later runs find the code compiled.
    """
    return 1 << max(int(np.ceil(least)) - 1, 0).bit_length()
