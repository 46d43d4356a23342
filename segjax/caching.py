"""Tables that are slow to build from a large lexicon, kept on disk beside the compiled code."""

import hashlib
import io
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from segjax.files import write_atomically

logger = logging.getLogger(__name__)

FEWEST_WORDS = 20_000  # the tables of a smaller lexicon are built in about a second
_MOST_FILES = 4  # of each kind


def cached_arrays(
    kind: str, sources: Any, words: int, build: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """Returns build(), or what it gave before for the same `sources`, which are plain data.

    A cache that cannot be read or written costs only time.
    """
    if words < FEWEST_WORDS or not (folder := _folder()):
        return build()
    path = folder / kind / f"{_digest(sources)}.safetensors"
    try:
        if path.exists():
            return safetensors.numpy.load_file(path)
    except (OSError, safetensors.SafetensorError) as error:
        logger.warning("%s: cannot be read, so it is built again: %s", path, error)
    arrays = build()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, safetensors.numpy.save(arrays))
        kept = sorted(path.parent.glob("*.safetensors"), key=lambda file: -file.stat().st_mtime)
        for old in kept[_MOST_FILES:]:
            old.unlink()
    except OSError as error:
        logger.warning("%s: the %s cannot be kept: %s", path.parent, kind, error.strerror)
    return arrays


def _folder() -> Path | None:
    settings = jax.config.values
    cache = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(cache) if cache and "://" not in cache else None


def _digest(sources: Any) -> str:
    content = io.BytesIO()
    pickler = pickle.Pickler(content, protocol=5)
    pickler.fast = True  # or equal values would differ by which of their parts are one object
    pickler.dump(sources)
    return hashlib.sha256(content.getbuffer()).hexdigest()[:32]
