"""The tokens of HTK's model definition language, and a cursor over them."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from segjax.errors import InputError
from segjax.formats.htk_strings import QUOTED, unescape
from segjax.formats.text import parse_number, read_lines

_TOKEN = re.compile(rf"<[^<>\s]*>|~[A-Za-z]|{QUOTED}|(?:\\.|[^\s<])+|<")
_BINARY = re.compile(rb"\s*~[a-z].*?:[\x00-\x08\x0e-\x1f]", re.DOTALL)  # a colon, then a code
_REFUSED = {
    "full covariances": "<FULLC> <INVCOVAR> <LLTC> <LLTCOVAR> ~i ~c",
    "inverse variances": "<INVDIAGC>",
    "several streams": "<MSDINFO> ~w",
    "tied mixtures": "<TMIX>",
    "discrete distributions": "<DISCRETE> <DPROB>",
    "duration models": "<POISSOND> <GAMMAD> <GEND> <RELD> <DURATION> ~d",
    "transforms": "<XFORMC> <XFORM> <INPUTXFORM> <PARENTXFORM> <PROJSIZE> ~x ~j ~a ~f ~g ~y",
    "regression classes": "<RCLASS> <REGTREE> ~r ~b",
}


class Tokens:
    """Keywords come out in upper case and macro types in lower; past the end there is ""."""

    def __init__(self, path: str | Path, encoding: str | None) -> None:
        self._path, self._encoding = path, encoding
        self._position = 0
        self._texts: list[str] = []
        self._lines: list[int] = []
        for number, line in enumerate(_text_lines(Path(path), encoding), 1):
            found = _TOKEN.findall(line)
            self._texts += found
            self._lines += [number] * len(found)
        if not self._texts:
            raise InputError(f"{path}: is empty")

    def peek(self) -> str:
        text = self._texts[self._position] if self._position < len(self._texts) else ""
        return text.lower() if text.startswith("~") else text.upper()

    def accept(self, keyword: str) -> bool:
        """Takes the next token if it is `keyword`."""
        found = self.peek() == keyword
        self._position += found
        return found

    def expect(self, keyword: str) -> None:
        if not self.accept(keyword):
            raise self.unexpected(keyword)

    def name(self) -> str:
        if self.peek()[:1] in ("", "<", "~"):
            raise self.unexpected("a name")
        return unescape(self._take(), self._origin(), self._encoding)

    def count(self) -> int:
        if not re.fullmatch("[0-9]{1,18}", self.peek()):
            raise self.unexpected("a whole number")
        return int(self._take())

    def numbers(self, count: int) -> np.ndarray:
        if count > len(self._texts) - self._position:
            raise self.error(f"needs {count} numbers, more than the file holds")
        return np.array(
            [parse_number(self._take(), "a value", self._origin()) for _ in range(count)]
        )

    def error(self, cause: str) -> InputError:
        """Returns an error at the last token taken."""
        return InputError(f"{self._origin()}: {cause}")

    def unexpected(self, wanted: str) -> InputError:
        """Returns an error at the next token, naming the HTK feature that it belongs to, if any."""
        token = self.peek()
        if not token:
            return self.error(f"expected {wanted}, but the file ends")
        self._take()
        for feature, marks in _REFUSED.items():
            if token in marks.split():
                return self.error(f"{feature} ({token}) are not supported")
        return self.error(f"expected {wanted}, found {token[:40]}")

    def _take(self) -> str:
        self._position += 1
        return self._texts[self._position - 1]

    def _origin(self) -> str:
        return f"{self._path}:{self._lines[max(self._position - 1, 0)]}"


def _text_lines(path: Path, encoding: str | None) -> list[str]:
    try:
        return read_lines(path, encoding)
    except InputError:
        with suppress(OSError), path.open("rb") as file:
            if _BINARY.match(file.read(4096)):
                raise InputError(
                    f"{path}: binary models are not supported; save it as text (HHEd without -B)"
                ) from None
        raise
