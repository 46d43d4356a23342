"""Training's state in one file, replaced whole after each step, so that a killed run resumes."""

import dataclasses
import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from segjax.batching import hosts
from segjax.errors import InputError
from segjax.files import write_atomically
from segjax.model import store
from segjax.training.descent import MMI_STAGE
from segjax.training.job import State

logger = logging.getLogger(__name__)


Place = tuple[str, int]  # a stage, and how many of its steps are done


class AnotherRun(InputError):
    """The checkpoint is whole, but of other settings or data."""


def save(path: Path, place: Place, state: State) -> None:
    if jax.process_index() != 0:
        return
    description, arrays = store.describe(state.model)
    arrays |= {f"memory.{name}": np.array(x, order="C") for name, x in state.memory.items()}
    description["stage"], description["step"] = place
    description["has_checksum"] = True  # so that damage to its name cannot pass for its absence
    arrays["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    arrays["sha256"] = _checksum(arrays)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, safetensors.numpy.save(arrays))
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}; the same command resumes from the "
            "last whole checkpoint"
        ) from None


def resume(path: Path | None, fresh: State, places: Sequence[Place]) -> tuple[int, State]:
    """Returns how many of `places` are done, and the state then. Only host 0 reads the file."""
    if path is None:
        return 0, fresh
    content = path.read_bytes() if jax.process_index() == 0 and path.exists() else b""
    content = hosts.gather({"file": np.frombuffer(content, np.uint8)})["file"].tobytes()
    if not content:
        return 0, fresh
    place, state = read(content, path)
    if "mmi_method" in state.model.history["settings"] and "mmi" in state.model.history:
        place, state = _before_mmi(path, state, fresh, places)
    if changes := differences(state.model.history, fresh.model.history):
        raise AnotherRun(f"{path}: is of another run: {changes}; remove it, or pass --overwrite")
    if isinstance(place, int) and 0 < place <= len(places):
        place = places[place - 1]
    if place not in places:
        raise AnotherRun(f"{path}: stopped at {place}, which this recipe lacks; remove it")
    done = places.index(place) + 1
    logger.info(
        "resuming from %s, after step %d, in the stage `%s`", path, done, places[done - 1][0]
    )
    return done, state


def read(content: bytes, path: Path) -> tuple[Place | int, State]:
    """Returns a checkpoint's place and state.

    Format 1 gives a count of steps for the place. Releases 0.1 and 0.2 wrote no checksum.
    """
    try:
        arrays = safetensors.numpy.load(content)
        description, checksum = (
            json.loads(arrays["description"].tobytes()),
            arrays.pop("sha256", None),
        )
        is_checked = checksum is not None or "has_checksum" in description
        if is_checked and not np.array_equal(checksum, _checksum(arrays)):  # type: ignore[arg-type]
            raise ValueError("it is damaged, and does not match its checksum")
        store.refuse_newer(description)
        model = store.assemble(description, arrays)
        place = description.get("steps_done") or (description["stage"], description["step"])
    except store.DAMAGE as error:
        raise InputError(
            f"{path}: cannot resume from it: {error}; remove it to start afresh"
        ) from None
    memory = {k.removeprefix("memory."): x for k, x in arrays.items() if k.startswith("memory.")}
    return place, State(model, memory)


def _checksum(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, values in sorted(arrays.items()):
        digest.update(f"{name} {values.dtype} {values.shape}".encode())
        digest.update(values.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _before_mmi(
    path: Path, state: State, fresh: State, places: Sequence[Place]
) -> tuple[Place, State]:
    """Returns the place and the state before MMI.

    A checkpoint from within the MMI of release 0.1 or 0.2 still holds the model of EM.
    """
    history = {k: v for k, v in state.model.history.items() if not k.startswith("mmi")}
    if history["settings"]["mmi_method"] == "whole":  # EM had left out a tenth of the speakers
        logger.warning("%s: does not tell whether the data has changed", path)
        history["data"] = fresh.model.history["data"]
    logger.warning("%s: is of an earlier kind of MMI, so MMI starts again from EM's model", path)
    stages = [stage for stage, _ in places]
    place = places[stages.index(MMI_STAGE) - 1] if MMI_STAGE in stages else ("mmi", 1)
    history["settings"] = {k: v for k, v in history["settings"].items() if not k.startswith("mmi")}
    return place, state._replace(model=dataclasses.replace(state.model, history=history))


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Returns how two models' histories differ in settings or in data; empty if they do not."""
    before = old.get("settings", {})
    if before.get("objective") != "mmi":  # then they have no bearing, and their defaults may move
        before = {name: value for name, value in before.items() if not name.startswith("mmi_")}
    changes = [
        f"{name} was {before[name]} and is now {value}"
        for name, value in new["settings"].items()
        if before.get(name, value) != value
    ]
    if "data" in new and old.get("data") != new["data"]:
        changes.append("the audio, labels, lexicon or n-gram have changed")
    return "; ".join(changes)
