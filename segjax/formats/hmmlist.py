"""HTK's lists of models, in which many logical triphones may name one physical model."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from segjax.errors import InputError
from segjax.formats.htk_strings import QUOTED, escape, unescape
from segjax.formats.text import read_lines

_NAME = re.compile(rf"(?:{QUOTED})(?!\S)|(?:\\.|\S)+")
_TRIPHONE = re.compile(r"(?:([^-+]+)-)?([^-+]+)(?:\+([^-+]+))?")


class Triphone(NamedTuple):
    """HTK's `left-phone+right`. A side without a context is None."""

    left: str | None
    phone: str
    right: str | None

    @staticmethod
    def named(name: str) -> "Triphone":
        match = _TRIPHONE.fullmatch(name)
        return Triphone(*match.groups()) if match else Triphone(None, name, None)

    @property
    def name(self) -> str:
        before, after = self.left and f"{self.left}-", self.right and f"+{self.right}"
        return f"{before or ''}{self.phone}{after or ''}"


def read_hmmlist(
    path: str | Path, defined: Collection[str], encoding: str | None = None
) -> dict[str, str]:
    """Returns the physical model of each logical one, from lines of `logical [physical]`.

    defined: the physical models that exist.
    """
    physical: dict[str, str] = {}
    for number, line in enumerate(read_lines(path, encoding), 1):
        origin = f"{path}:{number}"
        names = [unescape(field, origin, encoding) for field in _NAME.findall(line)]
        if not names:
            continue
        if len(names) > 2:
            raise InputError(f"{origin}: expected `logical` or `logical physical`")
        if names[-1] not in defined:
            raise InputError(f"{origin}: the model {names[-1][:60]} is not in --hmmdefs")
        if physical.setdefault(names[0], names[-1]) != names[-1]:
            raise InputError(f"{origin}: {names[0][:60]} is listed twice, with different models")
    if not physical:
        raise InputError(f"{path}: lists no models")
    return physical


def write_hmmlist(path: Path, physical: Mapping[str, str]) -> None:
    rows = ([name] if name == model else [name, model] for name, model in physical.items())
    path.write_text("".join(" ".join(map(escape, row)) + "\n" for row in rows), encoding="utf-8")
