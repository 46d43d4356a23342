"""Lhotse's manifests: cuts, or supervisions with their recordings in a second file."""

from collections.abc import Callable, Collection
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from segjax.corpus.layouts.reading import Ambiguous, Reading
from segjax.corpus.layouts.recordings import locator, parse_sex, piped_audio, utterance_from_file
from segjax.corpus.layouts.table import read_rows
from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.files import note_read
from segjax.formats.text import parse_number

Row = dict[str, Any]


def lists_speech(columns: Collection[str]) -> bool:
    """Whether a row is a cut or a supervision."""
    is_supervision = {"id", "recording_id", "start", "duration"} <= set(columns)
    is_cut = "supervisions" in columns or "tracks" in columns
    return is_cut or (is_supervision and "storage_type" not in columns)


def converter(
    path: Path, sample: list[Row], split: str | None, reading: Reading
) -> Callable[[Row, str], list[Utterance]]:
    """What makes the utterances of each row of `path`, given its first rows."""
    recordings = _recordings_beside(path, reading) if "recording_id" in sample[0] else {}

    def recording_of(row: Row) -> Row:
        return recordings.get(row.get("recording_id")) or row.get("recording", row)

    files = [str(s["source"]) for row in sample for s in recording_of(row).get("sources", ())]
    locate, piped = locator(path.parent, files), lru_cache(2)(piped_audio)
    seen: set[tuple] = set()

    def utterance(said: Row, recording: Row, offset: float, origin: str) -> Utterance:
        if any(change["name"] != "Resample" for change in recording.get("transforms") or ()):
            raise InputError(f"{origin}: its recording is transformed, which only Lhotse can do")
        wanted = said.get("channel", recording["sources"][0]["channels"])
        first, *more = wanted if isinstance(wanted, list) else [wanted]
        (source,) = (source for source in recording["sources"] if first in source["channels"])
        is_chosen = len(source["channels"]) > 1 and not set(more) & set(source["channels"])
        start = offset + parse_number(said.get("start", "0"), "start", origin)
        fields: Row = {
            "words": tuple((said.get("text") or "").split()) or None,
            "speaker": said.get("speaker"),
            "sex": parse_sex(said.get("gender") or ""),
            "start": max(start, 0),
            "end": round(start + parse_number(said["duration"], "duration", origin), 9),
            "channel": source["channels"].index(first) if is_chosen else None,
        }
        fields |= {"split": split, "origin": origin, "recording": recording["id"]}
        if source["type"] != "command":
            return utterance_from_file(said["id"], locate(source["source"], origin), **fields)
        if not reading.allow_pipes:
            raise InputError(f"{origin}: is a shell command; if you trust it, pass --allow_pipes")
        audio = partial(piped, source["source"], recording["id"], fields["channel"])
        return Utterance(said["id"], audio=audio, **fields)

    def convert(row: Row, origin: str) -> list[Utterance]:
        if "sources" not in (recording := recording_of(row)):
            raise InputError(f"{origin}: its recording is not listed, or is a mixture of several")
        offset = parse_number(row["start"], "start", origin) if row.get("supervisions") else 0
        found = [utterance(s, recording, offset, origin) for s in row.get("supervisions") or [row]]
        # A supervision that lies across two cuts is in both.
        new = [u for u in found if (u.id, u.words) not in seen]
        seen.update((u.id, u.words) for u in found)
        return new

    return convert


def _recordings_beside(path: Path, reading: Reading) -> dict[str | None, Row]:
    partner = path.with_name(path.name.replace("supervision", "recording"))
    if partner == path or not partner.is_file():
        found = sorted(path.parent.glob("*recordings*.json*"))
        if len(found) != 1:
            raise Ambiguous(f"{path}: needs its recordings beside it, in a file named alike")
        partner = found[0]
    note_read(str(partner))
    rows = (row for _, row in read_rows(partner, (), reading.encoding)[0] if isinstance(row, dict))
    return {row["id"]: row for row in rows if "id" in row}
