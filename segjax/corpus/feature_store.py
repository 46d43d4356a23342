"""Where arrays are kept: in memory while they fit, then on disk; and the cache between runs."""

import dataclasses
import hashlib
import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import safetensors.numpy

from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.features.survey import Survey

MEMORY_BYTES = 512 << 20
_CACHE_VERSION = 4  # raise it whenever the same audio and settings would give another entry


class Entry(NamedTuple):
    """An utterance's features [T, F] before normalisation, its seconds, and what was measured."""

    values: np.ndarray
    duration: float
    measured: tuple[float, ...] = ()
    survey: Survey = Survey()


class ArrayStore:
    """A growing list of arrays. Past `room` bytes, or `MEMORY_BYTES`, they go to a temporary file.

    Until then each stays where it is, on the host or on a device.
    """

    def __init__(self, room: int | None = None) -> None:
        self._items: list[Any] = []
        self._room = MEMORY_BYTES if room is None else room
        self._spill: IO[bytes] | None = None
        self._lock = threading.Lock()

    def append(self, values: Any, cached_at: Path | None = None) -> int:
        """Returns the array's index. cached_at: an entry of the cache that holds it."""
        with self._lock:
            if values.nbytes <= self._room:
                self._room -= values.nbytes
                # A view would keep its whole base alive.
                self._items.append(values.copy() if isinstance(values, np.ndarray) else values)
            elif cached_at:
                self._items.append(partial(_read_cached_values, cached_at))
            else:
                self._items.append(self._write_spill(np.asarray(values)))
            return len(self._items) - 1

    def __getitem__(self, index: int) -> np.ndarray:
        item = self._items[index]
        return item() if callable(item) else item

    def _write_spill(self, values: np.ndarray) -> Callable[[], np.ndarray]:
        if self._spill is None:
            self._spill = tempfile.TemporaryFile(prefix="segjax-arrays-")  # noqa: SIM115
            weakref.finalize(self, self._spill.close)
        place = (self._spill.fileno(), values.nbytes, self._spill.tell())
        self._spill.write(values.tobytes())
        self._spill.flush()
        return partial(_read_spill, place, values.dtype, values.shape)


def cache_path(folder: Path, digest: str, front_end: FrontEnd, measures: tuple[str, ...]) -> Path:
    """Returns the file for this content under these settings.

    Normalisation comes after the cache.
    """
    levelled = "none" if front_end.normalise == "none" else "utterance"
    settings = dataclasses.replace(front_end, normalise=levelled, normalise_variance=False)
    key = hashlib.sha256(repr((_CACHE_VERSION, digest, settings, measures)).encode()).hexdigest()
    return folder / key[:2] / f"{key[2:]}.safetensors"


def read_entry(path: Path) -> Entry | None:
    """Returns the cached entry, or None if it is absent or damaged and must be computed again."""
    try:
        arrays = safetensors.numpy.load(path.read_bytes())
        survey = Survey._make(arrays[name][()] for name in Survey._fields)
        return Entry(arrays["values"], float(arrays["duration"]), tuple(arrays["measured"]), survey)
    except (OSError, KeyError, safetensors.SafetensorError):
        return None


def write_entry(path: Path, entry: Entry) -> None:
    """Writes under a name of its own, then rename: several jobs may share one cache."""
    fields = entry._asdict() | entry.survey._asdict()
    arrays = {key: np.asarray(value) for key, value in fields.items() if key != "survey"}
    partial_path = path.with_suffix(f".{os.urandom(8).hex()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial_path.write_bytes(safetensors.numpy.save(arrays))
            partial_path.replace(path)
        finally:
            partial_path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path.parents[1]}: cannot cache features: {error.strerror}") from None


def _read_cached_values(path: Path) -> np.ndarray:
    entry = read_entry(path)
    if entry is None:
        raise InputError(f"{path}: was removed from the feature cache, or damaged, while in use")
    return entry.values


def _read_spill(place: tuple[int, int, int], dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    # Read, not mapped: the pages of a mapping would count as this process's memory.
    return np.frombuffer(os.pread(*place), dtype).reshape(shape)
