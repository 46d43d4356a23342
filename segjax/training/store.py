"""Saved models: a folder with `model.json` and `parameters.safetensors`."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from segjax.data.ngram import NGram
from segjax.errors import InputError
from segjax.files import new_folder, write_json
from segjax.frontend.settings import FrontEnd
from segjax.graphs.inventory import Inventory, Unit, fewest_frames
from segjax.models import FAMILIES
from segjax.models.boundaries import Boundaries, Lengths, Shapes
from segjax.models.timing import Timing
from segjax.options import refuse_unknown, select
from segjax.training.acoustic import Parameters
from segjax.training.model import Language, Model

FORMAT_VERSION = 1
DESCRIPTION, ARRAYS = "model.json", "parameters.safetensors"
DAMAGE = (OSError, KeyError, TypeError, ValueError, AttributeError, safetensors.SafetensorError)


def save_model(model: Model, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the folder under a temporary name, then rename it."""
    content = safetensors.numpy.save(arrays_of(model))
    description = {**describe(model), "parameters_sha256": hashlib.sha256(content).hexdigest()}
    with new_folder(Path(path), overwrite) as folder:
        (folder / ARRAYS).write_bytes(content)
        write_json(folder / DESCRIPTION, description)


def load_model(path: str | Path) -> Model:
    """Open a folder that `save_model` wrote, in this release or an earlier one."""
    path = Path(path)
    if not (path / DESCRIPTION).is_file():
        raise InputError(f"{path}: is not a segjax model: it has no {DESCRIPTION}")
    try:
        description = json.loads((path / DESCRIPTION).read_text(encoding="utf-8"))
        refuse_newer(description)
        content = (path / ARRAYS).read_bytes()
        if hashlib.sha256(content).hexdigest() != description["parameters_sha256"]:
            raise ValueError(f"{ARRAYS} does not match the checksum in {DESCRIPTION}")
        return assemble(description, safetensors.numpy.load(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: the model is damaged: {cause}") from None


def refuse_newer(description: Mapping[str, Any]) -> None:
    if description["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"has format version {description['format_version']}, and this segjax reads up to "
            f"{FORMAT_VERSION}; upgrade segjax"
        )


def arrays_of(model: Model) -> dict[str, np.ndarray]:
    """Each array under its path in the pytree, such as `emission.0.mean`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.array(leaf, order="C")
        for path, leaf in jax.tree.leaves_with_path(model.parameters)
    }


def describe(model: Model) -> dict[str, Any]:
    language = {
        name: value.to_json() if isinstance(value, NGram) else value
        for name, value in vars(model.language).items()
    }
    return {
        "format_version": FORMAT_VERSION,
        "family": model.family,
        "options": dataclasses.asdict(model.options),
        "front_end": dataclasses.asdict(model.front_end),
        "condition_ranges": model.condition_ranges,
        "snr_source": model.snr_source,
        "history": model.history,
        "units": {name: unit._asdict() for name, unit in model.inventory.units.items()},
        "variants": model.inventory.variants,
        "lexicon": model.inventory.lexicon,
        "language": language,
    }


def assemble(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Model:
    """The inverse of `describe` and `arrays_of`."""
    name = description["family"]
    if name not in FAMILIES:
        raise InputError(f"is a {name} model, a family that this segjax lacks")
    family = FAMILIES[name]
    refuse_unknown(description["options"], [family.options], f"{name} models in this segjax")
    refuse_unknown(description["front_end"], [FrontEnd], "the front end in this segjax")
    options: Any = select(family.options, description["options"])
    units = {
        unit: Unit(tuple(value["states"]), tuple(map(tuple, value["arcs"])))
        for unit, value in description["units"].items()
    }
    lexicon = {word: tuple(map(tuple, ways)) for word, ways in description["lexicon"].items()}
    language = dict(description["language"])
    for key in ("ngram", "unit_ngram"):
        language[key] = language[key] and NGram.from_json(language[key])
    model = Model(
        name,
        options,
        select(FrontEnd, description["front_end"]),
        Inventory(units, lexicon, description["variants"]),
        _parameters(arrays, family.parameters, options.streams),
        Language(**{**language, "vocabulary": tuple(language["vocabulary"])}),
        {key: tuple(value) for key, value in description["condition_ranges"].items()},
        description["snr_source"],
        description["history"],
    )
    _check(model)
    return model


def _parameters(arrays: Mapping[str, np.ndarray], emission: Any, streams: int) -> Parameters:
    def group(kind: Any, prefix: str) -> Any:
        if f"{prefix}.{kind._fields[0]}" not in arrays:
            return None
        return kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields))

    timed: Any = {name: arrays.get(f"timing.{name}") for name in Timing._fields}
    boundaries = None
    if "boundaries.weight" in arrays:
        parts = zip((Shapes, Lengths, Lengths), Boundaries._fields[1:], strict=True)
        found = [group(kind, f"boundaries.{name}") for kind, name in parts]
        boundaries = Boundaries(arrays["boundaries.weight"], *found)  # type: ignore[arg-type]
    streamed = tuple(group(emission, f"emission.{stream}") for stream in range(streams))
    if any(stream is None for stream in streamed):
        raise ValueError("the arrays are not those of its family")
    whole: Any = (arrays["centre"], arrays["scale"], streamed, Timing(**timed), boundaries)
    return Parameters(*jax.device_put(whole))


def _check(model: Model) -> None:
    """Compiled code would not notice an index out of range, so the two files must agree."""
    inventory, parameters = model.inventory, model.parameters
    sizes = {len(leaf) for leaf in jax.tree.leaves((parameters.emission, parameters.timing))}
    states = [state for unit in inventory.units.values() for state in unit.states]
    if sizes != {max(states) + 1} or min(states) < 0:
        raise ValueError("the units and the arrays disagree on the number of states")
    for name, unit in inventory.units.items():
        if any(not -1 <= place < len(unit.states) for arc in unit.arcs for place in arc[:2]):
            raise ValueError(f"unit {name} has an arc to a state that it lacks")
        fewest_frames(unit)
    language = model.language
    if not isinstance(model.history, dict):
        raise ValueError("its history is not a table")
    if language.grammar not in ("word", "loop", "unit_loop"):
        raise ValueError(f"{language.grammar!r} is not a grammar")
    if not math.isfinite(language.lm_weight + language.word_penalty):
        raise ValueError("its language weights are not finite")
    if unsaid := [word for word, ways in inventory.lexicon.items() if not (ways and all(ways))]:
        raise ValueError(f"{unsaid[0]} has no pronunciation")
    used = {unit for ways in inventory.lexicon.values() for units in ways for unit in units}
    absent = (used - set(inventory.units)) | (set(language.vocabulary) - set(inventory.lexicon))
    if absent:
        raise ValueError(f"{min(absent)} is used but not defined")
