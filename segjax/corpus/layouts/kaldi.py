"""Kaldi data folders: wav.scp or feats.scp, with segments, text, utt2spk and spk2gender."""

import re
import struct
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from segjax.corpus.layouts.reading import Reading
from segjax.corpus.layouts.recordings import parse_channel, parse_sex, piped_audio, run_pipe
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.files import note_read
from segjax.formats.records import checked_features
from segjax.formats.text import parse_number, read_lines
from segjax.paths import as_path, is_url, local_file

_MATRIX = re.compile(r"(?P<file>.+?)(:(?P<offset>[0-9]{1,18}))?(\[(?P<ranges>[0-9:,]*)\])?")
# For each binary matrix type: how its header holds the rows and columns, and a value's bytes.
_MATRIX_HEADERS = {
    b"\0BFM ": ("<xixi", 4),
    b"\0BDM ": ("<xixi", 8),
    b"\0BCM ": ("<8xii", 1),
    b"\0BCM2 ": ("<8xii", 2),
    b"\0BCM3 ": ("<8xii", 1),
}


class _Entry(NamedTuple):
    value: str
    origin: str

    @property
    def is_pipe(self) -> bool:
        return self.value.endswith("|")


def read(path: Path, reading: Reading) -> Corpus | None:
    if not ((path / "wav.scp").is_file() or (path / "feats.scp").is_file()):
        return None
    names = ("wav.scp", "feats.scp", "segments", "text", "utt2spk", "spk2gender")
    audio, features, segments, texts, speakers, sexes = (
        _read_table(path / name, reading.encoding) for name in names
    )
    use_features = reading.kaldi_features or not audio
    for entry in (features if use_features else audio).values():
        if entry.is_pipe and not reading.allow_pipes:
            other = "; or read feats.scp with --kaldi_features" * bool(
                features and not use_features
            )
            raise InputError(
                f"{entry.origin}: is a shell command; if you trust it, pass --allow_pipes{other}"
            )
    if use_features and not features:
        raise InputError(f"{path}: has no entries in feats.scp")
    lost: dict[str, str] = {}
    bare: Iterable[Utterance] = _from_audio(audio, segments, path, lost)
    if use_features:
        bare = (
            Utterance(name, features=partial(_features, entry, path), origin=entry.origin)
            for name, entry in features.items()
        )
    utterances = []
    for utterance in bare:
        if text := texts.pop(utterance.id, None):
            utterance = replace(utterance, words=text.value, origin=text.origin)
        if speaker := speakers.get(utterance.id):
            sex = parse_sex(sexes[speaker.value].value) if speaker.value in sexes else None
            utterance = replace(utterance, speaker=speaker.value, sex=sex)
        utterances.append(utterance)
    lost = {name: f"{text.origin}: {name} has no recording" for name, text in texts.items()} | lost
    return Corpus(tuple(utterances), unpaired=lost, layout="Kaldi data folder")


def _read_table(path: Path, encoding: str | None) -> dict[str, _Entry]:
    """Returns lines of `key value`. Empty if there is no such file."""
    table: dict[str, _Entry] = {}
    for number, line in enumerate(read_lines(path, encoding) if path.exists() else (), 1):
        if not line.strip():
            continue
        key, *value = line.strip().split(None, 1)
        if key in table:
            raise InputError(f"{path}:{number}: the id {key} is also at {table[key].origin}")
        if not value and path.name != "text":
            raise InputError(f"{path}:{number}: nothing follows the id {key[:40]}")
        table[key] = _Entry("".join(value), f"{path}:{number}")
    return table


def _from_audio(
    recordings: dict[str, _Entry], segments: dict[str, _Entry], folder: Path, lost: dict[str, str]
) -> Iterator[Utterance]:
    piped = lru_cache(maxsize=2)(piped_audio)  # a recording's segments come one after another

    def part(name: str, entry: _Entry, channel: int = 0, **fields: Any) -> Utterance:
        """Returns one segment as an utterance.

        Kaldi takes the first channel, unless a segment names another.
        """
        if entry.is_pipe:
            audio = partial(piped, entry.value[:-1], entry.origin, channel)
            return Utterance(name, audio=audio, channel=channel, **fields)
        return Utterance(name, audio=str(_locate(entry.value, folder)), channel=channel, **fields)

    if not segments:
        yield from (part(name, entry, origin=entry.origin) for name, entry in recordings.items())
    for name, (value, origin) in segments.items():
        recording, *cells = value.split()
        try:
            if len(cells) not in (2, 3):
                raise InputError(f"{origin}: expected `utterance recording start end [channel]`")
            if recording not in recordings:
                raise InputError(f"{origin}: wav.scp has no recording {recording}")
            start, end = (parse_number(time, "a time", origin) for time in cells[:2])
            if start < 0 or (end <= start and end != -1):  # -1 is the end of the recording
                raise InputError(f"{origin}: needs 0 <= start < end, not {start} and {end}")
            channel = 0 if cells[2:] in ([], ["-1"]) else parse_channel(cells[2], origin, 0)
            times = {"start": start, "end": None if end == -1 else end}
            yield part(
                name, recordings[recording], channel, origin=origin, recording=recording, **times
            )
        except InputError as error:
            lost[name] = str(error)


def _locate(name: str, folder: Path) -> Path:
    """Returns the place of a listed file.

    Kaldi's paths are relative to the recipe, which holds `data/NAME`, or to where it is run.
    """
    bases = (folder, folder.resolve().parent.parent, Path.cwd())
    candidates = [as_path(name) if is_url(name) else b / name.replace("\\", "/") for b in bases]
    return next((file for file in candidates if file.is_file()), candidates[0])


def _features(entry: _Entry, folder: Path) -> np.ndarray:
    if entry.is_pipe:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "matrix").write_bytes(run_pipe(entry.value[:-1], entry.origin))
            return _read_matrix(Path(scratch, "matrix"), 0, entry.origin)
    match = _MATRIX.fullmatch(entry.value)
    assert match is not None  # any line matches
    matrix = _read_matrix(_locate(match["file"], folder), int(match["offset"] or 0), entry.origin)
    try:
        ranges = tuple(map(_inclusive_range, (match["ranges"] or "").split(",")))
        return checked_features(matrix[ranges], entry.origin)
    except (ValueError, IndexError):
        raise InputError(f"{entry.origin}: the range [{match['ranges']}] selects nothing") from None


def _inclusive_range(text: str) -> slice:
    if text in ("", ":"):
        return slice(None)
    first, last = map(int, text.split(":"))
    return slice(first, last + 1)


def _read_matrix(path: Path, offset: int, origin: str) -> np.ndarray:
    try:
        import kaldi_native_io
    except ImportError:
        raise InputError(f"{origin}: to read feats.scp, install segjax[kaldi]") from None
    note_read(str(path))
    try:
        _check_claimed_size(local := local_file(path), offset, origin)
        # The library runs a name that ends in "|" as a command; with an offset it is always a file.
        matrix = kaldi_native_io.FloatMatrix.read(f"{local.absolute()}:{offset}")
    except OSError as error:
        raise InputError(f"{origin}: {path} cannot be read: {error.strerror}") from None
    except (RuntimeError, UnicodeDecodeError, struct.error):
        raise InputError(f"{origin}: {path} holds no whole Kaldi matrix at byte {offset}") from None
    return checked_features(matrix.numpy(), origin)


def _check_claimed_size(path: Path, offset: int, origin: str) -> None:
    with path.open("rb") as file:
        file.seek(offset)
        header = file.read(32)
    for tag, (layout, value_bytes) in _MATRIX_HEADERS.items():
        if header.startswith(tag):
            rows, columns = struct.unpack_from(layout, header, len(tag))
            claimed = rows * columns * value_bytes
            if min(rows, columns) < 1 or claimed > path.stat().st_size - offset:
                raise InputError(f"{origin}: {path} cannot hold the {rows} × {columns} it claims")
            return
    if not header.lstrip().startswith(b"["):  # a matrix in text makes no claim
        raise InputError(f"{origin}: {path} holds no Kaldi matrix at byte {offset}")
