"""absl flags made from the options' dataclasses, so that each option is declared once."""

import dataclasses
import typing
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from absl import flags

from segjax.cli import help as help_text
from segjax.errors import InputError
from segjax.options import names
from segjax.paths import is_url

_DEFINERS: dict[Any, Any] = {
    bool: flags.DEFINE_boolean,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
    Any: flags.DEFINE_string,  # Python callers may pass an object in place of its path
    tuple: flags.DEFINE_list,
}
_ONLY_LOCAL = ("feature_cache", "plugin", "checkpoints", "data_dirs", "result_dir")


def parse(
    command: str,
    arguments: Sequence[str],
    groups: Sequence[Any],
    required: Collection[str] = (),
    positional: Sequence[str] = (),
) -> dict[str, Any]:
    """Returns the flags that were given, by name. groups: dataclasses, or lists of their fields.

    A positional argument that is named as a flag is may be given either way, or not at all.
    Flags left out stay out, so the library's own defaults apply, a family's included.
    """
    values, fields = flags.FlagValues(), {}
    for group in groups:
        for field in group if isinstance(group, list) else dataclasses.fields(group):
            if field.name not in fields:
                fields[field.name] = field
                _DEFINERS[_kind(field)](
                    field.name, None, field.metadata["help"], flag_values=values
                )
    if {"--help", "-h", "--helpfull"} & set(arguments):
        raise help_text.show(command, groups, required, positional)
    values.set_gnu_getopt(True)
    try:
        _, *rest = values(["segjax", *arguments])
    except (flags.Error, UnicodeError) as error:
        raise InputError(f"{error}; see segjax {command} --help") from None
    given = {name: values[name].value for name in fields if values[name].present}
    if extra := rest[len(positional) :] or [
        x for n, x in zip(positional, rest, strict=False) if n in given
    ]:
        raise InputError(f"unexpected {extra[-1]!r}")
    given |= dict(zip(positional, rest, strict=False))
    missing = [name.upper() for name in positional if name not in given and name not in fields]
    if missing := missing or [f"--{name}" for name in required if not given.get(name)]:
        raise InputError(f"needs {' and '.join(missing)}")
    _refuse_urls(given)
    return given


def _refuse_urls(given: Mapping[str, Any]) -> None:
    """Refuses a URL where only a local path works.

    As a path, gs://bucket would be a local folder `gs:`, which a pre-empted machine loses.
    """
    for name, value in given.items():
        for item in value if isinstance(value, list) else [value]:
            if name in _ONLY_LOCAL and is_url(item):
                raise InputError(f"{name}={item}: is a URL, and this flag takes only a local path")


def only(given: Mapping[str, Any], *groups: Any) -> dict[str, Any]:
    """Returns those of the given flags that belong to these groups."""
    wanted = [
        {f.name for f in group} if isinstance(group, list) else names(group) for group in groups
    ]
    return {name: value for name, value in given.items() if name in set().union(*wanted)}


def _kind(field: dataclasses.Field) -> Any:
    if typing.get_origin(field.type) is tuple:
        return tuple
    return next((kind for kind in typing.get_args(field.type) if kind in _DEFINERS), field.type)
