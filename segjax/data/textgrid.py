"""Praat TextGrids, through praatio."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from praatio import textgrid
from praatio.utilities import textgrid_io
from praatio.utilities.errors import PraatioException

from segjax.data.corpus import Span
from segjax.data.text import read_lines
from segjax.errors import InputError

_ROUNDING = 1e-6  # seconds by which two copies of one boundary may differ
_COUNT = re.compile(  # of tiers, or of a tier's entries: in the long format, then in the short
    r"(?:^[ \t]*(?:intervals: *|points: *)?size *= *"
    r'|<exists>\s+|^"(?:Interval|Text)Tier" *\n(?:.*\n){3})([0-9]{1,9}) *$',
    re.MULTILINE,
)


def read_textgrid(path: str | Path, encoding: str | None = None) -> dict[str, tuple[Span, ...]]:
    """The labelled intervals of each interval tier, from Praat's long or short text format."""
    text = "\n".join(read_lines(path, encoding)).lstrip() + "\n"
    if not text.startswith('File type = "ooTextFile'):
        raise InputError(f"{path}: is not a TextGrid in one of Praat's text formats")
    try:
        grid = textgrid_io.parseTextgridStr(text, includeEmptyIntervals=True)
        found = [
            (tier["name"], [Span(label, float(a), float(b)) for a, b, label in tier["entries"]])
            for tier in grid["tiers"]
            if tier["class"] == "IntervalTier"
        ]
    except (PraatioException, ValueError, IndexError) as error:
        raise InputError(f"{path}: damaged TextGrid: {error}") from None
    if not _is_whole(text, grid["tiers"]):
        raise InputError(f"{path}: damaged TextGrid: it lacks tiers or intervals that it declares")
    tiers = {}
    for name, spans in found:
        if name in tiers:
            raise InputError(f"{path}: two tiers are named {name!r}")
        tiers[name] = tuple(span for span in spans if span.label)
        _check_order(tiers[name], f"{path}: tier {name!r}")
    return tiers


def write_textgrid(path: str | Path, duration: float, tiers: Mapping[str, Sequence[Span]]) -> None:
    """Write interval tiers from 0 to `duration` seconds; gaps become empty intervals."""
    grid = textgrid.Textgrid(0.0, float(duration))
    for name, spans in tiers.items():
        _check_order(spans, f"{path}: tier {name!r}", duration)
        limits = [span.start for span in spans[1:]] + [duration]
        entries = [
            (float(span.start), float(min(span.end, limit)), span.label)
            for span, limit in zip(spans, limits, strict=False)
        ]
        grid.addTier(textgrid.IntervalTier(name, entries, 0.0, float(duration)))
    grid.save(str(path), format="long_textgrid", includeBlankSpaces=True)


def _is_whole(text: str, tiers: list[dict]) -> bool:
    """Whether the file's counts match what was read: praatio stops quietly where a file is cut."""
    declared = [int(count) for count in _COUNT.findall(text)]
    return declared == [len(tiers), *(len(tier["entries"]) for tier in tiers)]


def _check_order(spans: Sequence[Span], origin: str, duration: float = math.inf) -> None:
    previous_end = 0.0
    for label, start, end in spans:
        if not max(previous_end - _ROUNDING, 0) <= start < end < duration + _ROUNDING:
            raise InputError(
                f"{origin}: {label[:40]!r} from {start} to {end} s is empty, overlaps the "
                "interval before it or lies outside the recording"
            )
        previous_end = end
