"""Tables with a row for each utterance: ours, Common Voice's, LJSpeech's, NeMo's and others."""

import logging
import posixpath
import re
import sys
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, cast

from segjax.corpus.layouts import lhotse
from segjax.corpus.layouts.marks import marked_corpus, with_labels
from segjax.corpus.layouts.reading import Ambiguous, Reading
from segjax.corpus.layouts.recordings import (
    TIER_SUFFIXES,
    joined,
    locator,
    parse_channel,
    parse_sex,
    utterance_from_file,
)
from segjax.corpus.layouts.table import HEADERLESS, NumberColumn, read_rows
from segjax.corpus.layouts.tiers import read_levels, with_tiers
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.files import note_read
from segjax.paths import as_path

logger = logging.getLogger(__name__)

# Each column, and what other tools call it.
_COLUMNS = {
    "audio": "audio_filepath audio_path audio_file audio_file_name file_name filename file "
    "filepath file_path path wav wav_path wav_filename",
    "text": "sentence transcript transcription normalized_text",
    "id": "utt_id utterance_id",
    "speaker": "speaker_id speaker_name client_id",
    "sex": "gender",
    "start": "offset start_time",
    "end": "end_time",
    **dict.fromkeys(("duration", "split", "channel", "labels"), ""),
}
_ROLES = {name: role for role, more in _COLUMNS.items() for name in (role, *more.split())}
_ROLES[HEADERLESS] = "audio"
# A layout's name, by a column that only it has.
_LAYOUTS = {
    "client_id": "Common Voice",
    HEADERLESS: "LJSpeech",
    "audio_filepath": "NeMo manifest",
    "file_name": "Hugging Face metadata",
}
_OURS = ("manifest.csv", "manifest.tsv")
_TABLE = re.compile(r"\.(csv|tsv|txt|jsonl?|ndjson)(\.gz)?$", re.IGNORECASE)
_SPLIT = re.compile(
    r"(?<![a-z])(train|dev|val|valid|validation|eval|test|validated|invalidated|other)"
    r"(?![a-z])[-a-z0-9]*"
)
_UNCHECKED = {"invalidated", "other"}  # Common Voice's clips that listeners rejected or never heard


def is_table(path: Path) -> bool:
    return _TABLE.search(path.name) is not None


def is_manifest(path: Path, reading: Reading) -> bool:
    """Returns whether a file found in a folder lists recordings with their transcripts."""
    is_named = bool(re.search("manifest|metadata", name := path.name.lower()) or _SPLIT.match(name))
    if not is_table(path) or (".txt" in name and not is_named):
        return False
    try:
        rows = [row for _, row in islice(read_rows(path, _ROLES, reading.encoding)[0], 5)]
    except InputError:
        if is_named:
            raise
        return False
    columns = {name for row in rows if isinstance(row, dict) for name in row}
    roles = set(map(_ROLES.get, columns))
    return name in _OURS or {"audio", "text"} <= roles or lhotse.lists_speech(columns)


def read(path: Path, reading: Reading, split: str) -> Corpus | None:
    """Returns one table, or a folder's manifest.csv or manifest.tsv."""
    if not path.is_dir():
        return read_tables(path.parent, [path], reading, split) if is_table(path) else None
    named = [file for name in _OURS if (file := path / name).is_file()]
    if len(named) > 1:
        raise Ambiguous(f"{path}: holds both manifest.csv and manifest.tsv; name one of them")
    return read_tables(path, named, reading, split) if named else None


def read_tables(root: Path, files: Sequence[Path], reading: Reading, wanted: str) -> Corpus:
    """Returns the tables under `root` as one corpus.

    Where there are several, their names give splits.
    """
    utterances: list[Utterance] = []
    earlier: dict[str, Utterance] = {}
    rejected: dict[str, str] = {}
    chosen = _of_split(root, files, wanted)
    folders = {file.parent for file in files}
    for file, split in chosen:
        # Each folder's table may have its own 1.wav.
        prefix = "/".join([*file.parts[len(root.parts) : -1], ""]) * (len(folders) > 1)
        table = _Table(file, reading, prefix, split, rejected)
        own = table.utterances()
        for u in own:
            twin = earlier.get(u.id)
            if twin is None or twin.audio != u.audio:
                utterances.append(u)
            elif twin.words != u.words:
                raise Ambiguous(
                    f"{u.origin}: {u.id} has other words at {twin.origin}; give one of these "
                    "tables as the corpus"
                )
        earlier.update((u.id, u) for u in own if file != chosen[-1][0])
    return marked_corpus(utterances, table.layout, rejected)


def _of_split(root: Path, files: Sequence[Path], wanted: str) -> list[tuple[Path, str | None]]:
    """Returns the tables that may hold the wanted split, each with the split that
    its name gives.
    """
    if len(files) == 1:
        return [(files[0], None)]
    places = ("/".join(file.parts[len(root.parts) :]).lower() for file in files)
    found = (_SPLIT.search(re.sub("-(manifest|metadata)", "", place)) for place in places)
    named: list[tuple[Path, Any]] = [
        (file, match and match[0]) for file, match in zip(files, found, strict=True)
    ]
    if chosen := [(file, split) for file, split in named if split == wanted]:
        return chosen
    splits = {split for _, split in named if split}
    if wanted != "all" and splits - _UNCHECKED - {"validated"}:
        choices = ", ".join(sorted(splits))
        raise InputError(f"{root}: has no split {wanted!r}; choose from {choices} or all")
    # Common Voice draws train, dev and test from validated.tsv, so that comes last.
    kept = [(f, None if s == "validated" else s) for f, s in named if s not in _UNCHECKED]
    return sorted(kept or named, key=lambda pair: pair[1] is None)


class _Table:
    """Makes utterances of one file's rows. A bad row is added to `rejected`."""

    def __init__(
        self, path: Path, reading: Reading, prefix: str, split: str | None, rejected: dict[str, str]
    ) -> None:
        self.path, self.reading, self.prefix, self.split = path, reading, prefix, split
        self.rejected, self.layout = rejected, "manifest"
        self.columns = cache(self._columns)
        self.numbers: dict[str, NumberColumn] = {}
        self.levels = cache(partial(read_levels, reading=reading))  # rows may share one long file
        self.shared: Any = lru_cache(4096)(dict)  # most rows' conditions equal many others'
        self.ignored: dict[str, InputError] = {}  # further columns that are not all numbers
        self.counts: dict[str, int] = {}

    def utterances(self) -> list[Utterance]:
        note_read(str(self.path))
        rows, self.delimiter = read_rows(self.path, _ROLES, self.reading.encoding)
        head = list(islice(rows, 20))
        sample = [row for _, row in head if isinstance(row, dict)]
        convert: Any = self._convert
        if sample and (lhotse.lists_speech(sample[0]) or "sources" in sample[0]):
            self.layout = "Lhotse manifest"
            convert = lhotse.converter(self.path, sample, self.split, self.reading)
        elif sample:
            self.layout = next((n for c, n in _LAYOUTS.items() if c in sample[0]), self.layout)
            columns = [(row, self.columns(tuple(row))[0].get("audio")) for row in sample]
            if not (names := [str(row[name]) for row, name in columns if name]):
                raise InputError(f"{self.path}: needs a header row with a column named `audio`")
            self.locate = locator(self.path.parent, names)
        found: list[Utterance] = []
        for origin, row in chain(head, rows):
            try:
                if isinstance(row, InputError):
                    raise row
                found += convert(row, origin)
            except Ambiguous:
                raise
            except InputError as error:
                self.rejected[origin] = str(error)
            except (KeyError, TypeError, AttributeError, ValueError) as error:  # JSON can hold any
                self.rejected[origin] = (
                    f"{origin}: a value is missing or of the wrong kind: {error}"
                )
        self._settle_numbers(found)
        return found

    def _columns(self, names: tuple[str, ...]) -> tuple[dict[Any, str], list[str]]:
        """Returns the column that has each role, and the further columns."""
        roles = {name: name for name in names if name in _COLUMNS}
        for name in names:
            role = _ROLES.get(name)
            if role and role not in names and roles.setdefault(role, name) != name:
                raise Ambiguous(
                    f"{self.path}: either `{roles[role]}` or `{name}` may be the {role}; "
                    f"rename the right one to `{role}`"
                )
        # NeMo's duration is the part to use. Elsewhere, with no start, it is a condition.
        is_cut = "start" in roles or "audio_filepath" in names
        roles = {role: name for role, name in roles.items() if is_cut or role != "duration"}
        return roles, [name for name in names if name and name not in roles.values()]

    def _convert(self, row: dict[str, Any], origin: str) -> list[Utterance]:
        roles, further = self.columns(tuple(row))
        cells = {role: cell for role, name in roles.items() if (cell := row[name]) != ""}
        audio = cells.get("audio")
        if not (audio := audio["path"] if isinstance(audio, dict) else audio):
            raise InputError(f"{origin}: the audio cell is empty")
        start = self._number("start", cells["start"], origin) if "start" in cells else None
        end = self._number("end", cells["end"], origin) if "end" in cells else None
        is_whole = start is None and end is None
        if end is None and "duration" in cells:
            duration = self._number("duration", cells["duration"], origin)
            end = round((start or 0) + duration, 9) if duration else None  # to NeMo, 0 is all
        utterance = utterance_from_file(
            self.prefix + (cells.get("id") or self._default_id(audio, is_whole, start, end)),
            self.locate(audio, origin),
            words=cells.get("text", "").strip() or None,
            speaker=sys.intern(cells.get("speaker", "")) or None,
            sex=parse_sex(cells.get("sex", "")),
            split=sys.intern(cells.get("split", "").lower()) or self.split,
            start=start,
            end=end,
            conditions=self.shared(tuple(self._conditions(row, further, origin))),
            origin=origin,
            channel=parse_channel(cells["channel"], origin, self._first_channel)
            if "channel" in cells
            else None,
        )
        if "labels" not in cells:
            return [utterance]
        file = as_path(joined(self.path.parent, cells["labels"], origin))
        if is_whole and file.suffix.lower() in TIER_SUFFIXES:
            return with_tiers(utterance, file, self.reading, self.rejected)
        return [with_labels(utterance, self.levels(file))]

    def _default_id(self, audio: str, is_whole: bool, start: Any, end: Any) -> str:
        name = posixpath.normpath(audio.replace("\\", "/"))
        name = name[: dot if (dot := name.rfind(".")) > name.rfind("/") + 1 else None]
        if not is_whole:
            name = f"{name}-{start or 0:.3f}-" + ("end" if end is None else f"{end:.3f}")
        count = self.counts[name] = self.counts.get(name, 0) + 1
        return name if count == 1 else f"{name}#{count}"

    @cached_property
    def _first_channel(self) -> int:
        """Channels count from 1, unless one of them is 0."""
        rows = (row for _, row in read_rows(self.path, _ROLES, self.reading.encoding)[0])
        cells = (str(row.get("channel")) for row in rows if isinstance(row, dict))
        return int(not any(re.fullmatch(r"0+([.,]0*)?", cell) for cell in cells))

    def _number(self, name: str, cell: str, origin: str) -> float:
        if name not in self.numbers:
            self.numbers[name] = NumberColumn(name, self.delimiter)
        return self.numbers[name].read(cell, origin)

    def _conditions(
        self, row: dict[str, Any], names: list[str], origin: str
    ) -> Iterator[tuple[str, float]]:
        """Yields the further columns that hold numbers. `snr` must."""
        for name in names:
            try:
                if name not in self.ignored and row[name] != "":
                    yield name, self._number(name, str(row[name]), origin)
            except InputError as error:
                if name == "snr":
                    raise
                self.ignored[name] = error

    def _settle_numbers(self, found: list[Utterance]) -> None:
        """Reads the columns of numbers.

        Only the whole of a column shows whether it holds numbers, and how they are written.
        """
        for name, column in self.numbers.items():
            try:
                column.refuse_doubt()
            except Ambiguous as error:
                if name in ("start", "end", "duration", "snr"):
                    raise
                self.ignored.setdefault(name, error)
        for conditions in {id(u.conditions): u.conditions for u in found if self.ignored}.values():
            for name in self.ignored:
                cast(dict, conditions).pop(name, None)
        has_text = any(u.words for u in found)
        is_ours = self.layout == "manifest"
        for name, cause in self.ignored.items() if is_ours or not has_text else ():
            hint = "" if has_text else "; transcripts need a column named `text`"
            logger.warning("%s: column %r is ignored (%s)%s", self.path.name, name, cause, hint)
