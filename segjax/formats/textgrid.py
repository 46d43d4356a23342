"""Praat TextGrids.

praatio's reader fails on times such as 5e-05, and stops quietly where a file is cut. Its writer
copies every interval several times, which takes seconds for an hour of phones.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from segjax.errors import InputError
from segjax.formats.records import Span
from segjax.formats.text import read_lines

_ROUNDING = 1e-6  # seconds by which two copies of one boundary may differ
# Praat's formats are the same strings and numbers; all else, such as `xmin =` or `[1]`, is comment.
_VALUE = re.compile(
    r'"(?P<string>(?:[^"]|""|"(?![ \t]*$))*+)(?P<closed>")?'
    r"|!.*|\[[^\]\n]{0,20}\]|(?<![\w.])(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r'(?P<unit>[^\s"]*)',
    re.MULTILINE,
)


class Points(tuple[Span, ...]):
    """A tier of instants, each a span that ends where it starts."""


def read_textgrid(
    path: str | Path, encoding: str | None = None, points: bool = False
) -> dict[str, tuple[Span, ...]]:
    """Returns the labelled intervals of each interval tier, long or short. A repeated name gets #2.

    points: whether to give the tiers of `Points` too.
    """
    text = "\n".join(read_lines(path, encoding))
    if not text.lstrip().startswith('File type = "ooTextFile'):
        raise InputError(f"{path}: is not a TextGrid in one of Praat's text formats")
    tiers: dict[str, tuple[Span, ...]] = {}
    for name, spans in _tiers(text, path):
        name = next(n for n in chain([name], (f"{name}#{i}" for i in count(2))) if n not in tiers)
        if not isinstance(spans, Points):
            tiers[name] = tuple(span for span in spans if span.label)
            _check_order(tiers[name], f"{path}: tier {name!r}")
        elif points:
            tiers[name] = spans
    return tiers


def write_textgrid(path: str | Path, duration: float, tiers: Mapping[str, Sequence[Span]]) -> None:
    """Writes tiers from 0 to `duration` seconds; gaps become empty intervals."""
    extent = ["xmin = 0 ", f"xmax = {_time(duration)} "]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists> ", f"size = {len(tiers)} ", "item []: "]
    for place, (name, spans) in enumerate(tiers.items(), 1):
        if isinstance(spans, Points):
            kind, items = "TextTier", "points"
            rows = [[f"number = {_time(x.start)} ", f"mark = {_quoted(x.label)} "] for x in spans]
        else:
            _check_order(spans, f"{path}: tier {name!r}", duration)
            kind, items = "IntervalTier", "intervals"
            rows = [
                [f"xmin = {_time(start)} ", f"xmax = {_time(end)} ", f"text = {_quoted(label)} "]
                for label, start, end in _without_gaps(spans, duration)
            ]
        tier = [f'class = "{kind}" ', f"name = {_quoted(name)} ", *extent]
        tier.append(f"{items}: size = {len(rows)} ")
        for number, row in enumerate(rows, 1):
            tier += [f"{items} [{number}]:", *(f"    {line}" for line in row)]
        lines += [f"    item [{place}]:", *(f"        {line}" for line in tier)]
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _without_gaps(spans: Sequence[Span], duration: float) -> Iterator[Span]:
    """Yields intervals that cover the recording, as Praat needs them to."""
    reached = 0.0
    for span, limit in zip(spans, [*(x.start for x in spans[1:]), duration], strict=False):
        if span.start > reached + _ROUNDING:
            yield Span("", reached, span.start)
            reached = span.start
        yield Span(span.label, reached, min(span.end, limit))
        reached = min(span.end, limit)
    if reached < duration:
        yield Span("", reached, duration)


def _time(seconds: float) -> str:
    return np.format_float_positional(float(seconds), trim="-")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _tiers(text: str, path: str | Path) -> Iterator[tuple[str, Sequence[Span]]]:
    values = (match for match in _VALUE.finditer(text) if match.lastgroup)

    def damaged(match: re.Match[str] | None, cause: str) -> InputError:
        line = 1 + text.count("\n", 0, match.start() if match else None)
        return InputError(f"{path}:{line}: damaged TextGrid: {cause}")

    def string() -> str:
        match = next(values, None)
        if match is None or not match["closed"]:
            raise damaged(match, "expected text in quotes")
        return match["string"].replace('""', '"').strip()

    def number(kind: Callable[[str], Any] = float) -> Any:
        match = next(values, None)
        try:
            # Praat ignores a unit, as in `0s`. Digits after it, as in `1,5`, would be lost.
            whole = match and match["number"] and not re.search(r"\d", match["unit"])
            return kind(match["number"] if match and whole else "")
        except ValueError:
            raise damaged(match, "expected a number") from None

    _file_type, _object_class, _start, _end = string(), string(), number(), number()
    for _ in range(number(int)):
        kind, name, _start, _end, size = string(), string(), number(), number(), number(int)
        if kind == "IntervalTier":
            rows = [(number(), number(), string()) for _ in range(size)]
            yield name, [Span(label, start, end) for start, end, label in rows]
        else:
            marks = [(number(), string()) for _ in range(size)]
            yield name, Points(Span(label, time, time) for time, label in marks)
    if extra := next(values, None):
        raise damaged(extra, "it holds more than it declares")


def _check_order(spans: Sequence[Span], origin: str, duration: float = math.inf) -> None:
    previous_end = 0.0
    for label, start, end in spans:
        if not max(previous_end - _ROUNDING, 0) <= start < end < duration + _ROUNDING:
            raise InputError(
                f"{origin}: {label[:40]!r} from {start} to {end} s is empty, overlaps the "
                "interval before it or lies outside the recording"
            )
        previous_end = end
