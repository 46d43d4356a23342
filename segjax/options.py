"""Settings declared once, as dataclass fields; keyword arguments and flags are made from them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from segjax.errors import InputError

T = TypeVar("T")

_MOST_COUNT, _MOST_WEIGHT = 1e6, 1e9  # more would never end, or would overflow float32


def option(
    default: Any,
    description: str,
    *,
    choices: Sequence[str] = (),
    minimum: float | None = None,
    maximum: float | None = None,
    switchable: bool = False,
) -> Any:
    """Returns a dataclass field with its help text and the values that it accepts.

    A `switchable` option of a model may be changed after training.
    """
    limits = {"choices": tuple(choices), "minimum": minimum, "maximum": maximum}
    metadata = {"help": description, "switchable": switchable, **limits}
    return dataclasses.field(default=default, metadata=metadata)


def same_as(cls: Any, name: str) -> Any:
    """Returns an option that `cls` has too, with the same default, help and limits."""
    field = cls.__dataclass_fields__[name]
    return dataclasses.field(default=field.default, metadata=field.metadata)


def names(cls: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(cls)}


def select(cls: type[T], values: Mapping[str, Any]) -> T:
    """Returns `cls`, with each of its values checked."""
    chosen = {}
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        if field.name in values:
            chosen[field.name] = _checked(field, values[field.name])
    return cls(**chosen)


def as_flags(options: Mapping[str, Any]) -> str:
    """Returns the options as the command line would give them, in the order of their names."""

    def flag(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return f"--{name}" if value else f"--no{name}"
        return f"--{name}={','.join(map(str, value)) if isinstance(value, list | tuple) else value}"

    return " ".join(flag(*item) for item in sorted(options.items()) if item[1] is not None)


def refuse_unknown(values: Mapping[str, Any], classes: Sequence[Any], context: str) -> None:
    unknown = sorted(set(values).difference(*map(names, classes)))
    if unknown:
        raise InputError(f"{', '.join(unknown)}: not an option of {context}")


def _checked(field: dataclasses.Field, value: Any) -> Any:
    if value is None and field.default is None:
        return None
    if isinstance(field.default, tuple):
        value = tuple(filter(None, value.split(","))) if isinstance(value, str) else tuple(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{field.name}={value}: must be finite")
    choices, low, high = (field.metadata.get(key) for key in ("choices", "minimum", "maximum"))
    for item in value if isinstance(value, tuple) else (value,):
        if choices and item not in choices:
            raise InputError(f"{field.name}={item}: choose from {', '.join(choices)}")
        if (low is not None or high is not None) and isinstance(item, str | None):
            raise InputError(f"{field.name}={item!r}: must be a number")
        if low is not None and item < low:
            raise InputError(f"{field.name}={item}: must be at least {low}")
        if high is not None and item > high:
            raise InputError(f"{field.name}={item}: must be at most {high}")
        if high is None and isinstance(item, int | float):
            _refuse_huge(field, item)
    return value


def _refuse_huge(field: dataclasses.Field, value: float) -> None:
    limit = _MOST_COUNT if field.type in (int, int | None) else _MOST_WEIGHT
    if abs(value) > (limit := 2.0**63 if field.name.endswith("seed") else limit):
        raise InputError(f"{field.name}={value}: must lie within ±{limit:,.0f}")
