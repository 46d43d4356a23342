"""Sharing speakers out among the hosts of a job, and bringing their results together.

Each host reads its own utterances and runs them on its own devices. Hosts need not agree on shapes
or on the number of batches: they meet only in the functions here.
"""

import contextlib
import dataclasses
import io
import json
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import safetensors.numpy
from jax.experimental import multihost_utils

from segjax.corpus.utterances import Corpus, Utterance, by_speaker
from segjax.errors import InputError

T = TypeVar("T")

_PLAIN = {
    ("collections", "Counter"),
    ("numpy", "dtype"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
}


def total(tree: T) -> T:
    """Returns the sum over hosts of a pytree of host arrays, in float64."""
    if jax.process_count() == 1:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    # Devices would add in float32, so the numbers travel as bytes, and each host adds them all.
    parts = gather_bytes(np.concatenate([np.ravel(x) for x in leaves], dtype=np.float64).tobytes())
    summed = np.sum([np.frombuffer(part) for part in parts], axis=0)
    pieces = np.split(summed, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(np.reshape, pieces, map(np.shape, leaves)))


@contextlib.contextmanager
def _without_source_locations() -> Iterator[None]:
    """Compiles to the same bytes on every host, whatever code calls.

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


def gather_bytes(content: bytes) -> list[bytes]:
    """Returns every host's bytes, in the order of the hosts."""
    with _without_source_locations():
        sizes = multihost_utils.process_allgather(np.int32(len(content)))
        # A round size finds its code compiled.
        padded = np.frombuffer(content.ljust(1 << int(sizes.max()).bit_length()), np.uint8)
        rows = multihost_utils.process_allgather(padded)
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def gather(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Returns all hosts' arrays, joined along their first axes."""
    if jax.process_count() == 1:
        return dict(arrays)
    content = safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()})
    parts = [safetensors.numpy.load(part) for part in gather_bytes(content)]
    return {name: np.concatenate([part[name] for part in parts]) for name in arrays}


def merge(values: Mapping[str, T]) -> dict[str, T]:
    """Returns the union of all hosts' mappings, whose values JSON can hold."""
    if jax.process_count() == 1:
        return dict(values)
    parts = gather_bytes(json.dumps(values).encode())
    return {key: value for part in parts for key, value in json.loads(part).items()}


def together(action: Callable[[], T]) -> T:
    """Runs `action` on each host.

    Bad input on any is raised on all, so that none waits for ever.
    """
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
    """Returns what `action` gives on host 0, which alone is sure to see the output folder."""
    return merge(together(lambda: {"": action()} if jax.process_index() == 0 else {}))[""]


def over_shares(task: Callable[[Corpus], T], corpus: Corpus) -> list[T]:
    """Returns what `task` makes of each host's share of the corpus, which must be one of our
    records.
    """
    if jax.process_count() == 1:
        return [task(corpus)]
    own = dataclasses.replace(corpus, utterances=tuple(own_share(corpus.utterances)))
    parts = gather_bytes(pickle.dumps(together(lambda: task(own)), protocol=5))
    return list(map(load_records, parts))


def load_records(content: bytes) -> Any:
    return _Records(io.BytesIO(content)).load()


class _Records(pickle.Unpickler):
    """Builds only arrays and this package's records, so that no message can call anything else."""

    def find_class(self, module: str, name: str) -> Any:
        kind = vars(sys.modules[module]).get(name) if module in sys.modules else None
        is_record = hasattr(kind, "_fields") or dataclasses.is_dataclass(kind)
        if (module, name) in _PLAIN or (is_record and module.startswith("segjax.")):
            return kind
        raise pickle.UnpicklingError(f"another host sent a {module}.{name}")


def own_share(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Returns this host's utterances.

    A speaker stays on one host, so that normalising needs no other.
    """
    groups = by_speaker(utterances)
    loads, mine = np.zeros(jax.process_count(), int), set()
    for name in sorted(groups, key=lambda name: (-len(groups[name]), name)):
        host = int(loads.argmin())
        loads[host] += len(groups[name])
        if host == jax.process_index():
            mine.add(name)
    if not loads.all():
        raise InputError(f"{len(groups)} speakers are too few for {len(loads)} hosts")
    return [utterance for utterance in utterances if (utterance.speaker or utterance.id) in mine]
