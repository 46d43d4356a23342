"""Lhotse's manifests: cuts, or supervisions with their recordings in a second file."""

import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from segjax.corpus.layouts.reading import Ambiguous, Reading
from segjax.corpus.layouts.recordings import locator, parse_sex, piped_audio, utterance_from_file
from segjax.corpus.layouts.table import read_rows
from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.files import note_read
from segjax.formats.text import parse_number

Row = dict[str, Any]


class _Source(NamedTuple):
    """A file or command that gives some of a recording's channels."""

    place: str
    is_command: bool
    channels: tuple[str, ...]


def lists_speech(columns: Collection[str]) -> bool:
    """Returns whether a row is a cut or a supervision."""
    is_supervision = {"id", "recording_id", "start", "duration"} <= set(columns)
    is_cut = "supervisions" in columns or "tracks" in columns
    return is_cut or (is_supervision and "storage_type" not in columns)


def converter(
    path: Path, sample: list[Row], split: str | None, reading: Reading
) -> Callable[[Row, str], list[Utterance]]:
    """Returns what makes the utterances of each row of `path`, given its first rows."""
    listed = _recordings_beside(path, reading) if "recording_id" in sample[0] else {}

    def sources_of(row: Row) -> tuple[_Source, ...]:
        return listed.get(row.get("recording_id", "")) or _sources(row.get("recording", row))

    locate = locator(path.parent, [source.place for row in sample for source in sources_of(row)])
    piped, seen = lru_cache(2)(piped_audio), dict[str, Utterance]()

    def utterance(said: Row, sources: tuple[_Source, ...], offset: float, origin: str) -> Utterance:
        wanted = said.get("channel", list(sources[0].channels))
        first, *more = wanted if isinstance(wanted, list) else [wanted]
        ((place, is_command, channels),) = (s for s in sources if first in s.channels)
        start = offset + parse_number(said.get("start", "0"), "start", origin)
        fields: Row = {"split": split, "origin": origin, "recording": said.get("recording_id")} | {
            "words": (said.get("text") or "").strip() or None,
            "speaker": sys.intern(said.get("speaker") or "") or None,
            "sex": parse_sex(said.get("gender") or ""),
            "start": max(0.0, start),
            "end": round(start + parse_number(said["duration"], "duration", origin), 9),
        }
        if len(channels) > 1 and not set(more) & set(channels):
            fields["channel"] = channels.index(first)
        if not is_command:
            return utterance_from_file(said["id"], locate(place, origin), **fields)
        if not reading.allow_pipes:
            raise InputError(f"{origin}: is a shell command; if you trust it, pass --allow_pipes")
        audio = partial(piped, place, str(path), fields.get("channel"))
        return Utterance(said["id"], audio=audio, **fields)

    def convert(row: Row, origin: str) -> list[Utterance]:
        if not (sources := sources_of(row)):
            raise InputError(f"{origin}: its recording is not listed, or is mixed or transformed")
        if not row.get("supervisions"):
            return [utterance(row, sources, 0, origin)]
        offset = parse_number(row["start"], "start", origin)
        found = (utterance(said, sources, offset, origin) for said in row["supervisions"])
        # A supervision that lies across two cuts is in both.
        return [
            u for u in found if (twin := seen.setdefault(u.id, u)) is u or twin.words != u.words
        ]

    return convert


def _sources(recording: Row) -> tuple[_Source, ...]:
    """Returns a recording's sources.

    They are empty for a recording that is malformed, or that only Lhotse can make.
    """
    with suppress(KeyError, TypeError, AttributeError):
        if all(change["name"] == "Resample" for change in recording.get("transforms") or ()):
            return tuple(
                _Source(str(s["source"]), s["type"] == "command", _shared(*s["channels"]))
                for s in recording["sources"]
            )
    return ()


_shared = lru_cache(lambda *channels: channels)  # most recordings have the same


def _recordings_beside(path: Path, reading: Reading) -> dict[str, tuple[_Source, ...]]:
    partner = path.with_name(path.name.replace("supervision", "recording"))
    found = (
        [partner]
        if partner != path and partner.is_file()
        else [*path.parent.glob("*recordings*.json*")]
    )
    if len(found) != 1:
        raise Ambiguous(f"{path}: needs its recordings beside it, in a file named alike")
    note_read(str(found[0]))
    rows = (row for _, row in read_rows(found[0], (), reading.encoding)[0] if isinstance(row, dict))
    return {str(row.get("id")): _sources(row) for row in rows}
