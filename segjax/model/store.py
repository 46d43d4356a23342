"""Saved models: a folder with `model.json` and `parameters.safetensors`."""

import dataclasses
import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from segjax.emissions import FAMILIES, scopes
from segjax.emissions.boundaries import Boundaries, Lengths, Shapes
from segjax.emissions.gmm import Gaussians
from segjax.emissions.scopes import PerSpeaker, Shared
from segjax.emissions.timing import Timing
from segjax.errors import InputError
from segjax.features.projection import Projection
from segjax.features.settings import FrontEnd
from segjax.files import new_folder, write_json
from segjax.graphs.inventory import Inventory, Unit, fewest_frames
from segjax.graphs.tree import ContextTree
from segjax.language.cmudict import cmudict
from segjax.model.acoustic import Parameters
from segjax.model.language import assemble_language, describe_language
from segjax.model.model import Adaptation, Model
from segjax.options import refuse_unknown, select
from segjax.paths import as_path

FORMAT_VERSION = 2
DESCRIPTION, ARRAYS = "model.json", "parameters.safetensors"
ENGLISH = Path(__file__).with_name("pretrained")
_SUFFIXES: dict[type, str] = {Shared: ".shared", PerSpeaker: ".per_speaker"}
DAMAGE = (OSError, KeyError, TypeError, ValueError, AttributeError, safetensors.SafetensorError)


def save_model(model: Model, path: str | Path, *, overwrite: bool = False) -> None:
    """Writes the model's folder.

    overwrite: whether to replace a model that is there, unless someone has edited it.
    """
    description, arrays = describe(model)
    content = safetensors.numpy.save(arrays)
    description["parameters_sha256"] = hashlib.sha256(content).hexdigest()
    with new_folder(as_path(path), overwrite, model=(DESCRIPTION, ARRAYS)) as folder:
        (folder / ARRAYS).write_bytes(content)
        write_json(folder / DESCRIPTION, description)


def load_model(path: str | Path) -> Model:
    """Opens a folder that `save_model` wrote, in this release or an earlier one.

    "english" is the model that comes with segjax, unless there is a folder of that name.
    """
    path = ENGLISH if str(path) == "english" and not Path(path).is_dir() else as_path(path)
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
    """Returns each parameter under its path in the pytree, such as `emission.0.mean`."""
    transforms = {"projection": model.projection, "adaptation": model.adaptation}
    return _named(model.parameters) | _named(transforms)


def digest(model: Model) -> str:
    """Returns a short hash of the parameters, wherever they are stored."""
    return hashlib.sha256(safetensors.numpy.save(arrays_of(model))).hexdigest()[:16]


def _named(tree: Any, prefix: str = "") -> dict[str, np.ndarray]:
    arrays = {}
    for path, part in jax.tree.leaves_with_path(tree, is_leaf=scopes.is_wrapped):
        name = prefix + jax.tree_util.keystr(path, simple=True, separator=".")
        suffix = _SUFFIXES.get(type(part), "")
        for inner, leaf in jax.tree.leaves_with_path(part.value if suffix else part):
            within = jax.tree_util.keystr(inner, simple=True, separator=".")
            arrays[f"{name}{suffix}.{within}".rstrip(".")] = np.array(leaf, order="C")
    return arrays


def _nesting(streams: Sequence[Any]) -> dict[str, Any]:
    """Returns for JSON the outline of each field of the parameters that is more than an array."""

    def outline(part: Any) -> Any:
        if part is None or isinstance(part, str):
            return part
        keys = getattr(part, "_fields", list(part) if isinstance(part, dict) else [])
        parts = part.values() if isinstance(part, dict) else part
        return {"kind": type(part).__name__, "keys": keys, "parts": list(map(outline, parts))}

    names = jax.tree.unflatten(jax.tree.structure(streams), _named(streams, "emission."))
    return {
        f"emission.{stream}.{name}": outline(part)
        for stream, fields in enumerate(names)
        for name, part in fields._asdict().items()
        if not isinstance(part.value if scopes.is_wrapped(part) else part, str | None)
    }


def _nested(outline: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Returns the pytree of an outline.

    A NamedTuple is found among those that are defined already, so a file imports nothing.
    """
    if not isinstance(outline, dict):
        return outline and arrays[outline]
    name, keys = outline["kind"], tuple(outline["keys"])
    parts = [_nested(part, arrays) for part in outline["parts"]]
    if name == "dict":
        return dict(zip(keys, parts, strict=True))
    if name in ("list", "tuple"):
        return parts if name == "list" else tuple(parts)
    kinds = {(kind.__name__, getattr(kind, "_fields", ())): kind for kind in tuple.__subclasses__()}
    return kinds[name, keys](*parts)


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}


def describe(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns what goes into the JSON file, and what into the file of arrays."""
    inventory, (language, ngrams) = model.inventory, describe_language(model.language)
    description = {
        "format_version": FORMAT_VERSION,
        "family": model.family,
        "options": dataclasses.asdict(model.options),
        "front_end": dataclasses.asdict(model.front_end),
        "condition_ranges": model.condition_ranges,
        "snr_source": model.snr_source,
        "history": model.history,
        "units": {name: unit._asdict() for name, unit in inventory.units.items()},
        "variants": inventory.variants,
        "lexicon": inventory.lexicon,
        "pronunciation_weights": inventory.pronunciation_weights,
        "pause_chances": inventory.pause_chances,
        "usual_pause_chance": inventory.usual_pause_chance,
        "language": language,
        "nesting": _nesting(model.parameters.emission),
    }
    tree = inventory.tree and vars(inventory.tree)
    return description, arrays_of(model) | _named(tree, "tree.") | _named(ngrams, "language.")


def assemble(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Model:
    """Returns the inverse of `describe`, for every format."""
    name = description["family"]
    if name not in FAMILIES:
        raise InputError(
            f"is a {name} model, a family that this segjax lacks; if a file of yours registers it, "
            "import that file first, or name it with --plugin"
        )
    family = FAMILIES[name]
    refuse_unknown(description["options"], [family.options], f"{name} models in this segjax")
    refuse_unknown(description["front_end"], [FrontEnd], "the front end in this segjax")
    if description["format_version"] == 1:
        description, arrays = _from_format_1(description, arrays)
    options: Any = select(family.options, description["options"])
    nested = {name: _nested(x, arrays) for name, x in description.get("nesting", {}).items()}
    inventory = _inventory(description, _under("tree.", arrays))
    language = assemble_language(description["language"], _under("language.", arrays))
    if description.get("with_cmudict"):  # whose releases differ by some words
        known = tuple(word for word in language.vocabulary if word in inventory.lexicon)
        language = dataclasses.replace(language, vocabulary=known)
    model = Model(
        name,
        options,
        select(FrontEnd, description["front_end"]),
        inventory,
        _parameters({**arrays, **nested}, family.parameters, options.streams),
        language,
        {key: tuple(value) for key, value in description["condition_ranges"].items()},
        description["snr_source"],
        description["history"],
        Projection(**jax.device_put(found)) if (found := _under("projection.", arrays)) else None,
        _adaptation(_under("adaptation.", arrays)),
    )
    _check(model)
    return model


def _from_format_1(
    description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[Mapping[str, Any], dict[str, np.ndarray]]:
    """Returns a model of format 1 in today's format.

    It had a copy of each shared array for every state, and some arrays that were not floats.

    It knew one method of MMI, and so did not record which.
    """
    history = description["history"]
    if history.get("settings", {}).get("objective") == "mmi":
        settings = {**history["settings"], "mmi_method": "whole"}
        description = {**description, "history": {**history, "settings": settings}}
    migrated = {}
    for name, values in arrays.items():
        if re.fullmatch(r"emission\.\d+\.(metric|low|high)", name):
            name, values = name + _SUFFIXES[Shared], values[0]
        migrated[name] = values.astype(np.float32)
    return description, migrated


def _inventory(description: Mapping[str, Any], tree: Mapping[str, np.ndarray]) -> Inventory:
    units = {
        unit: Unit(tuple(value["states"]), tuple(map(tuple, value["arcs"])))
        for unit, value in description["units"].items()
    }
    weights = description.get("pronunciation_weights", {})
    own = {word: tuple(map(tuple, prons)) for word, prons in description["lexicon"].items()}
    lexicon = {**cmudict(), **own} if description.get("with_cmudict") else own
    return Inventory(
        units,
        lexicon,
        description["variants"],
        ContextTree(**tree) if tree else None,
        pronunciation_weights={word: tuple(x) for word, x in weights.items() if word in lexicon},
        pause_chances=description.get("pause_chances", {}),
        usual_pause_chance=description.get("usual_pause_chance"),
    )


def _adaptation(arrays: Mapping[str, np.ndarray]) -> Adaptation | None:
    if not arrays:
        return None
    independent, adapted = (
        _parameters(_under(f"{name}.", arrays), Gaussians, 1) for name in Adaptation._fields[:2]
    )
    return Adaptation(independent, adapted, jax.device_put(arrays.get("transforms")))


def _parameters(arrays: Mapping[str, np.ndarray], emission: Any, streams: int) -> Parameters:
    def part(name: str) -> Any:
        for wrap, suffix in _SUFFIXES.items():
            if name + suffix in arrays:
                return wrap(arrays[name + suffix])
        return arrays[name]

    def group(kind: Any, prefix: str) -> Any:
        if not _under(f"{prefix}.", arrays):
            return None
        held = {name.split(".")[0] for name in _under(f"{prefix}.", arrays)}
        fields = (name for name in kind._fields if name in held or name not in kind._field_defaults)
        return kind(**{name: part(f"{prefix}.{name}") for name in fields})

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
    """Refuses a model whose two files disagree.

    Compiled code would not notice an index out of range, so the two files must agree.
    """
    inventory, parameters = model.inventory, model.parameters
    if inventory.tree is not None:
        inventory.tree.check([len(unit.states) for unit in inventory.units.values()])
    models = [parameters, *(model.adaptation[:2] if model.adaptation else ())]
    parts = scopes.parts([(p.emission, p.timing) for p in models])
    sizes = {len(part) for part in parts if not scopes.is_wrapped(part)}
    states = [state for unit in inventory.units.values() for state in unit.states]
    if min(states) < 0 or sizes != {inventory.num_states}:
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
    if unsaid := [word for word, prons in inventory.lexicon.items() if not (prons and all(prons))]:
        raise ValueError(f"{unsaid[0]} has no pronunciation")
    used = {unit for prons in inventory.lexicon.values() for units in prons for unit in units}
    absent = (used - set(inventory.units)) | (set(language.vocabulary) - set(inventory.lexicon))
    if absent:
        raise ValueError(f"{min(absent)} is used but not defined")
