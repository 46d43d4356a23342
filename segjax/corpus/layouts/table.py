"""The rows of CSV, TSV and JSON Lines files, as spreadsheets and scripts save them."""

import csv
import json
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice, tee
from operator import eq
from pathlib import Path
from typing import Any

from segjax.corpus.layouts.reading import Ambiguous
from segjax.errors import InputError
from segjax.formats.text import parse_number, stream_lines

Rows = Iterator[tuple[str, dict[str, Any] | InputError]]
"""Each row's "file:line", with its cells by column, or with what is wrong with it."""

HEADERLESS = "id without suffix"  # the first column of LJSpeech's table, which has no names
_DELIMITERS = "\t;|,"
_HEADER_WITHIN = 50  # lines; a title may come first
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)


def read_rows(path: Path, names: Collection[str], encoding: str | None) -> tuple[Rows, str]:
    """Returns a table's rows, read on demand, and its delimiter.

    The header has the most of `names`.
    """
    lines = enumerate(stream_lines(path, encoding), 1)
    head = list(islice(lines, _HEADER_WITHIN))
    first = next((line.strip() for _, line in head if line.strip()), "")
    if ".json" in path.name.lower() or first.startswith('{"'):
        return _json_rows(chain(head, lines), path, first.startswith("[")), ""

    def known(line: str) -> tuple[int, int]:
        cells = [cell.strip(' "') for cell in re.split(f"[{_DELIMITERS}]", line.lower())]
        return sum(cell in names for cell in cells), sum(map(bool, cells))

    number, title = max(head, key=lambda numbered: known(numbered[1]), default=(0, ""))
    is_header = known(title)[0] > 1 or (known(title)[0] and title.strip() == first)
    if not is_header and "|" in title:
        return _headerless_rows(head, lines, path), "|"
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    delimiter = sniffer.sniff(re.sub("[\"']", "", title) + ",", _DELIMITERS).delimiter
    cells = _quoted_cells(title, iter(()), delimiter, 0)[0] or title.split(delimiter)
    header = [name.strip().lower() for name in cells]
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise Ambiguous(f"{path}:{number}: two columns are named {twice[0]}")
    return _delimited_rows(chain(head[number:], lines), header, delimiter, path), delimiter


def _json_rows(lines: Iterator[tuple[int, str]], path: Path, is_array: bool) -> Rows:
    if is_array:
        lines = iter([(1, "\n".join(line for _, line in lines))])
    for number, line in lines:
        if not line.strip():
            continue
        try:
            value = _JSON.decode(line)
            for count, row in enumerate(value if is_array else [value], 1):
                cells = {key.lower(): cell for key, cell in row.items() if cell is not None}
                yield f"{path}: entry {count}" if is_array else f"{path}:{number}", cells
        except (ValueError, AttributeError, RecursionError) as error:
            origin = f"{path}:{number + getattr(error, 'lineno', 1) - 1}"
            cause = getattr(error, "msg", "expected names and values in braces")
            yield origin, InputError(f"{origin}: is not JSON: {cause}")


def _headerless_rows(
    head: list[tuple[int, str]], lines: Iterator[tuple[int, str]], path: Path
) -> Rows:
    """Returns LJSpeech's `id|text|normalised text`. Its quotes are text."""
    sample = [line.split("|") for _, line in head if line.count("|") > 1]
    if sample and all(re.fullmatch(r"\S*\d\s*", c[-1]) and " " in c[1].strip() for c in sample):
        raise Ambiguous(
            f"{path}: its last column may be the text or a speaker; add a header row, such as "
            "audio|text|speaker"
        )
    first = next((number for number, line in head if re.search(r"\S\s*\|.*[^|\s]", line)), 0)
    for number, line in chain(head, lines):
        name, *texts = map(str.strip, line.split("|"))
        origin, text = f"{path}:{number}", next(filter(None, reversed(texts)), "")
        if name and text:
            yield origin, {HEADERLESS: name.strip('"'), "text": text}
        elif (name or text) and number >= first:  # what comes earlier is a title
            yield origin, InputError(f"{origin}: expected `id|text`")


def _delimited_rows(
    lines: Iterator[tuple[int, str]], header: list[str], delimiter: str, path: Path
) -> Rows:
    lines, width = (
        tee(lines, 1)[0],
        max((i + 1 for i, name in enumerate(header) if name), default=0),
    )
    for number, line in lines:
        origin, cells = f"{path}:{number}", line.split(delimiter)
        if '"' in line:
            quoted, more = _quoted_cells(line, tee(lines)[1], delimiter, width)
            # Spreadsheets quote the cells of a TSV, but scripts seldom do: such quotes are text.
            if not quoted and delimiter in ",;":
                yield origin, InputError(f"{origin}: bad quoting or an overlong cell")
                continue
            cells = quoted or cells
            next(islice(lines, more, more), None)
        cells = [*map(str.strip, cells)]
        if "'" in line:  # as spreadsheets and our own tables keep text from being a formula
            cells = [c[1:] if c.startswith(("'=", "'+", "'-", "'@")) else c for c in cells]
        is_header = len(cells) >= width and all(map(eq, map(str.lower, cells), header))
        is_comment = len(cells) == 1 < width and cells[0].startswith("#")
        if any(cells[width:]):
            cause = f"put quotes around a cell that holds {delimiter!r}"
            yield (
                origin,
                InputError(f"{origin}: has {len(cells)} cells for {width} columns; {cause}"),
            )
        elif any(cells) and not is_comment and not is_header:
            yield origin, dict(zip(header, chain(cells, [""] * width), strict=False))


def _quoted_cells(
    line: str, following: Iterator[tuple[int, str]], delimiter: str, width: int
) -> tuple[list[str], int]:
    """Returns the cells, and how many more lines they take.

    No cells if a quote swallows the next row.
    """
    ended = (text.rstrip(" ") + "\n" for _, text in chain([(0, line)], following))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return [], 0
    swallows = any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells)
    return ([], 0) if swallows else (cells, reader.line_num - 1)


class NumberColumn:
    """Reads a column's numbers, with a decimal point or comma, and notes which marks it has."""

    def __init__(self, name: str, delimiter: str) -> None:
        self.name, self.delimiter = name, delimiter
        self._first: dict[tuple[bool, bool], tuple[str, str]] = {}  # by (comma, doubtful)

    def read(self, cell: str, origin: str) -> float:
        cell = cell.replace("−", "-")
        number = parse_number(cell.replace(",", "."), self.name, origin)
        if "," in cell or "." in cell:
            kind = "," in cell, bool(_MAYBE_THOUSANDS.fullmatch(cell))
            self._first.setdefault(kind, (origin, cell))
        return number

    def refuse_doubt(self) -> None:
        """Refuses a number that could be read in two ways.

        Before three digits, the mark that the other cells do not use may be for thousands.
        """
        uses_commas = (True, False) in self._first
        is_european = self.delimiter == ";" and (False, False) not in self._first
        if (uses_commas or not is_european) and (
            doubted := self._first.get((not uses_commas, True))
        ):
            raise Ambiguous(
                f"{doubted[0]}: {self.name} is {doubted[1]!r}, whose mark may be for decimals or "
                "thousands; use a decimal point throughout, and no thousands mark"
            )
