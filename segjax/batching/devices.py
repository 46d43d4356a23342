"""Spreading work over cores, devices and hosts, and adding up the results.

Each host reads its own utterances and shards its batches over its own devices. Hosts need not
agree on shapes or on the number of batches: they meet only in `total` and `gather`.
"""

import contextlib
import json
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
import safetensors.numpy
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from segjax.batching import memory
from segjax.corpus.utterances import Utterance
from segjax.errors import InputError

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8
_IN_FLIGHT = 2  # batches
_MAY_HAVE_COMPILED = 0.5  # seconds; counting the maps would slow a shorter run
_MAY_HAVE_GROWN = 1.5  # a shorter run would lose a twentieth to getting its pages back


def _sharding(devices: Sequence[Any], *axes: str) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec(*axes))


def shard(tree: T) -> T:
    """Split every array's first axis over the local devices."""
    if jax.local_device_count() == 1:
        return jax.device_put(tree)
    return jax.device_put(tree, _sharding(jax.local_devices(), "batch"))


def spread(tree: T) -> T:
    """`shard` for arguments that are used once. One device takes them as they are."""
    return tree if jax.local_device_count() == 1 else shard(tree)


def kind() -> str:
    return "cpu" if jax.default_backend() == "cpu" else "accelerator"


def replicate(tree: T) -> T:
    if jax.local_device_count() == 1:
        return jax.device_put(tree)
    return jax.device_put(tree, _sharding(jax.local_devices()))


def over_lanes(function: Callable[..., R], *arguments: Any, together: int | None = None) -> R:
    """`jax.vmap(function)(*arguments)`, in the form that is fastest on these devices.

    One CPU takes the lanes singly, or so many `together`, so that its work stays in the cache.
    """
    lanes = len(jax.tree.leaves(arguments)[0])
    if lanes == 1:  # an axis of one would only slow the gathers
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))
    if kind() != "cpu" or jax.local_device_count() > 1:
        return jax.vmap(function)(*arguments)
    size = together and min(together, lanes)
    return jax.lax.map(lambda lane: function(*lane), arguments, batch_size=size)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(function: Callable[[T], R], items: Iterable[T], fetch: bool = True) -> Iterator[R]:
    """function(item) for each item, in order. fetch: whether to make host arrays of the results.

    A scan's steps are too small for XLA to share among CPU cores, so on one device threads take
    whole batches; that also overlaps compilations and transfers. Several devices must receive
    their collectives in one order, so one thread feeds them, and keeps ahead of them.
    """
    started = time.monotonic()
    if jax.local_device_count() == 1:
        yield from _in_threads(
            lambda x: jax.device_get(function(x)) if fetch else function(x), items
        )
    else:
        yield from fetched(map(function, items)) if fetch else map(function, items)
    seconds = time.monotonic() - started
    if seconds > _MAY_HAVE_COMPILED:
        memory.release_compiled_code()
    if seconds > _MAY_HAVE_GROWN:
        memory.release_free_pages()


def _in_threads(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    threads = min(core_count(), _MOST_THREADS)
    if threads == 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 4 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def fetched(results: Iterable[R]) -> Iterator[R]:
    """Host arrays of results that are dispatched one by one, as by a generator.

    JAX's calls return before the devices finish. Each result is fetched only after later ones
    have been dispatched, so the host assembles those batches while the devices work.
    """
    pending: deque[R] = deque()
    for result in results:
        pending.append(result)
        if len(pending) > _IN_FLIGHT:
            yield jax.device_get(pending.popleft())
    while pending:
        yield jax.device_get(pending.popleft())


def add(running: T | None, part: T) -> T:
    """Add a pytree to a float64 sum, which it may change in place."""
    if running is None:
        return jax.tree.map(lambda x: np.array(x, np.float64), part)
    return jax.tree.map(lambda a, b: np.add(a, b, out=a), running, part)


def total(tree: T) -> T:
    """The sum over hosts of a pytree of host arrays, by one collective."""
    if jax.process_count() == 1:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
    rows = np.zeros((jax.local_device_count(), len(flat)), np.float32)
    rows[0] = flat
    spread = jax.make_array_from_process_local_data(_sharding(jax.devices(), "batch"), rows)
    with _without_source_locations():
        replicated = jax.jit(_sum_of_rows, out_shardings=_sharding(jax.devices()))(spread)
    summed = np.asarray(replicated.addressable_data(0), np.float64)
    parts = np.split(summed, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(np.reshape, parts, map(np.shape, leaves)))


def _sum_of_rows(rows: jax.Array) -> jax.Array:
    return rows.sum(0)


@contextlib.contextmanager
def _without_source_locations() -> Iterator[None]:
    """Compile to the same bytes on every host, whatever code calls.

    Since JAX 0.12, CPU hosts match their messages by a hash of the compiled code, call stack
    included. One host's entry in the compilation cache may hold the stack of an earlier
    run; all hosts would then wait for ever.
    """
    limit = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        yield
    finally:
        jax.config.update("jax_traceback_in_locations_limit", limit)


def _gather_bytes(content: bytes) -> list[bytes]:
    sizes = multihost_utils.process_allgather(np.int32(len(content)))
    padded = np.frombuffer(content.ljust(int(sizes.max())), np.uint8)
    rows = multihost_utils.process_allgather(padded)
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def gather(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """All hosts' arrays, joined along their first axes."""
    if jax.process_count() == 1:
        return dict(arrays)
    content = safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()})
    parts = [safetensors.numpy.load(part) for part in _gather_bytes(content)]
    return {name: np.concatenate([part[name] for part in parts]) for name in arrays}


def merge(values: Mapping[str, T]) -> dict[str, T]:
    """The union of all hosts' mappings, whose values JSON can hold."""
    if jax.process_count() == 1:
        return dict(values)
    parts = _gather_bytes(json.dumps(values).encode())
    return {key: value for part in parts for key, value in json.loads(part).items()}


def together(action: Callable[[], T]) -> T:
    """Run `action` on each host. Bad input on any is raised on all, so that none waits for ever."""
    if jax.process_count() == 1:
        return action()
    faults = {}
    try:
        result = action()
    except InputError as error:
        faults[str(jax.process_index())] = str(error)
    if faults := merge(faults):
        raise InputError("\n".join(faults.values()))
    return result


def from_first_host(action: Callable[[], T]) -> T:
    """What `action` gives on host 0, which alone is sure to see the output folder."""
    return merge(together(lambda: {"": action()} if jax.process_index() == 0 else {}))[""]


def own_share(utterances: Sequence[Utterance]) -> list[Utterance]:
    """This host's utterances. A speaker stays on one host, so that normalising needs no other."""
    groups: dict[str, list[Utterance]] = {}
    for utterance in utterances:
        groups.setdefault(utterance.speaker or utterance.id, []).append(utterance)
    loads, mine = np.zeros(jax.process_count(), int), set()
    for name in sorted(groups, key=lambda name: (-len(groups[name]), name)):
        host = int(loads.argmin())
        loads[host] += len(groups[name])
        if host == jax.process_index():
            mine.add(name)
    if not loads.all():
        raise InputError(f"{len(groups)} speakers are too few for {len(loads)} hosts")
    return [utterance for utterance in utterances if (utterance.speaker or utterance.id) in mine]
