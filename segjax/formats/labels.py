"""Label files (.lab) of HTK and Festival, and HTK's master label files (MLF)."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from segjax.errors import InputError
from segjax.formats.htk_strings import unescape
from segjax.formats.records import Span
from segjax.formats.text import parse_number, read_lines

logger = logging.getLogger(__name__)

_TICKS_PER_SECOND = 10_000_000
_EARLIEST_END = 0.01  # seconds; labels that end sooner hold no frame
_OR_TRANSCRIPT = "a transcript that starts with two numbers must be in a .txt file"
_TIMED = re.compile(r"(-?\d\S*)\s+(-?\d\S*)\s+(\"[^\"]*\"(?!\S)|\S+)(?:\s.*)?")
_FESTIVAL = re.compile(r"(\d*\.?\d+(?:e[-+]?\d\d?)?)\s+-?\d+(?:\s+([^\s;]+).*)?")
_SCORE = re.compile(r"-?\d+\.\d{6}")  # as HTK prints it; a spoken number has no six decimals
_ESCAPE_OR_LETTER = re.compile(r"""(\\(?:[0-3][0-7]{2}|['"\\]))|['"\\]""")


class Labels(NamedTuple):
    """A transcription's labels in order, and their times if the file gives them."""

    names: tuple[str, ...]
    spans: tuple[Span, ...]
    origin: str


def read_lab(path: str | Path, encoding: str | None = None) -> Labels:
    """Reads HTK's `start end label` in units of 100 ns, Festival's marks, or labels alone."""
    lines = [(n, line.strip()) for n, line in enumerate(read_lines(path, encoding), 1)]
    header = next((number for number, line in lines if line == "#"), len(lines))
    body = [(number, line) for number, line in lines[header:] if line]
    if not (body and _FESTIVAL.fullmatch(body[0][1])):
        return _parse(lines, path, f"{path}:1")
    spans, start = [], 0.0
    for number, line in body:
        if not (match := _FESTIVAL.fullmatch(line)) or float(match[1]) < start:
            raise InputError(f"{path}:{number}: expected `end colour label`, in order of time")
        spans += [Span(match[2], start, float(match[1]))] if match[2] else []
        start = float(match[1])
    lasting = tuple(span for span in spans if span.end > span.start)
    return Labels(tuple(span.label for span in spans), lasting, f"{path}:1")


def read_mlf(path: str | Path, encoding: str | None = None) -> dict[str, Labels]:
    """Returns the labels of each entry by its name: that of `"*/a/b.lab"` is `a/b`."""
    numbered = enumerate(read_lines(path, encoding), 1)
    lines = ((number, line.strip()) for number, line in numbered if line.strip())
    if next(lines, (0, ""))[1] != "#!MLF!#":
        raise InputError(f"{path}:1: a master label file starts with #!MLF!#")
    entries = {}
    for number, pattern in lines:
        origin = f"{path}:{number}"
        if pattern == "#!MLF!#":  # files joined with `cat`
            continue
        if not re.fullmatch(r'"[^"]+"', pattern):
            raise InputError(f'{origin}: expected a name such as "*/a.lab", alone on its line')
        name = re.sub(r"^\*/|\.\w+$", "", htk_string(pattern).replace("\\", "/"))
        if "*" in name or "?" in name:
            logger.warning("%s: %s is taken as it is spelled, with no wildcards", origin, name)
        if name in entries:
            raise InputError(f"{origin}: {name} has a second entry")
        body = []
        for numbered_line in lines:
            if numbered_line[1] == ".":
                break
            if re.fullmatch(r'".*\.(lab|rec)"', numbered_line[1]):
                raise InputError(f"{origin}: the entry for {name} does not end with a full stop")
            body.append(numbered_line)
        else:
            raise InputError(f"{origin}: the entry for {name} does not end with a full stop")
        entries[name] = _parse(body, path, origin)
    return entries


def htk_string(field: str) -> str:
    r"""Returns `unescape` of a field, but with `'n'` and `a\b` as spelled, since HTK may not have
    written it.
    """
    if len(field) > 2 and field[0] == field[-1] == '"':
        field = field[1:-1]
    strict = _ESCAPE_OR_LETTER.sub(lambda match: match[1] or "\\" + match[0], field)
    try:
        return unescape(strict, origin="")
    except InputError:  # bytes of an unknown code page stay as written
        return field


def _parse(numbered: Iterable[tuple[int, str]], path: str | Path, origin: str) -> Labels:
    lines = []
    for number, line in numbered:
        if line.strip() == "///":  # what follows are the runners-up of an N-best list
            break
        if line.strip():
            lines.append((number, line.strip()))
    if not any(_is_timed(line) for _, line in lines):
        return Labels(_untimed([line.split() for _, line in lines]), (), origin)
    spans: list[Span] = []
    for number, line in lines:
        span = _span(line, f"{path}:{number}")
        if spans and span.start < spans[-1].end:
            raise InputError(f"{path}:{number}: starts before the previous label ends")
        spans.append(span)
    if spans[-1].end < _EARLIEST_END:
        raise InputError(
            f"{origin}: times must be in HTK's units of 100 ns, not in seconds or samples; "
            + _OR_TRANSCRIPT
        )
    # HTK writes a skipped short pause as a label of no length.
    lasting = tuple(span for span in spans if span.end > span.start)
    return Labels(tuple(span.label for span in spans), lasting, origin)


def _untimed(rows: list[list[str]]) -> tuple[str, ...]:
    """Returns the labels of lines that are either running text, or `label score [word [score]]`."""
    if all(len(row) > 1 and _is_score(row[1], len(row)) for row in rows):
        rows = [row[:1] for row in rows]
    return tuple(htk_string(field) for row in rows for field in row)


def _is_score(field: str, fields: int) -> bool:
    return bool(_SCORE.fullmatch(field) or (fields == 2 and re.fullmatch(r"-\d+\.\d+", field)))


def _is_timed(line: str) -> bool:
    """Returns whether it starts with two times.

    `1 2 3` is a transcript of digits: no label is so short.
    """
    match = _TIMED.fullmatch(line)
    if match is None or re.fullmatch(r"-\d+\.\d{6}", match[2]):  # a digit's model, and its score
        return False
    return len(match[2]) > 4 or "." in match[2]


def _span(line: str, origin: str) -> Span:
    match = _TIMED.fullmatch(line)
    if match is None:
        raise InputError(f"{origin}: expected `start end label`")
    start, end = (parse_number(match[i], "a time", origin) / _TICKS_PER_SECOND for i in (1, 2))
    if not 0 <= start <= end:
        raise InputError(f"{origin}: times must satisfy 0 <= start <= end; {_OR_TRANSCRIPT}")
    return Span(htk_string(match[3]), start, end)
