"""Kaldi data folders: wav.scp or feats.scp, with segments, text, utt2spk and spk2gender."""

import logging
import re
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segjax.corpus.layouts.reading import Reading
from segjax.corpus.layouts.recordings import parse_channels, parse_sex
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError, abridged
from segjax.files import note_read
from segjax.formats.audio import decode_audio
from segjax.formats.records import Samples, checked_features
from segjax.formats.text import parse_number, read_lines

logger = logging.getLogger(__name__)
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
    bare = _from_features(features, path) if use_features else _from_audio(audio, segments, path)
    utterances = []
    for utterance in bare:
        if text := texts.pop(utterance.id, None):
            utterance = replace(utterance, words=tuple(text.value.split()), origin=text.origin)
        if speaker := speakers.get(utterance.id):
            sex = parse_sex(sexes[speaker.value].value) if speaker.value in sexes else None
            utterance = replace(utterance, speaker=speaker.value, sex=sex)
        utterances.append(utterance)
    lost = {name: f"{text.origin}: {name} has no recording" for name, text in texts.items()}
    if lost:
        places = [f"{name} ({text.origin})" for name, text in texts.items()]
        logger.warning("%d transcripts have no recording: %s", len(lost), abridged(places))
    return Corpus(tuple(utterances), unpaired=lost)


def _read_table(path: Path, encoding: str | None) -> dict[str, _Entry]:
    """Lines of `key value`. Empty if there is no such file."""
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
    recordings: dict[str, _Entry], segments: dict[str, _Entry], folder: Path
) -> Iterator[Utterance]:
    piped = lru_cache(maxsize=2)(_piped_audio)  # a recording's segments come one after another

    def whole(name: str, entry: _Entry, channel: int = 0) -> Utterance:  # as Kaldi takes
        audio = partial(piped, entry, channel) if entry.is_pipe else _locate(entry.value, folder)
        return Utterance(name, audio=audio, origin=entry.origin, channel=channel)

    if not segments:
        yield from (whole(name, entry) for name, entry in recordings.items())
    fifths = {origin: "".join(value.split()[3:4]) for value, origin in segments.values()}
    channels = parse_channels({at: c for at, c in fifths.items() if c != "-1"}, first=0)
    for name, (value, origin) in segments.items():
        recording, *times = value.split()[:3]
        if len(value.split()) not in (3, 4):
            raise InputError(f"{origin}: expected `utterance recording start end [channel]`")
        if recording not in recordings:
            raise InputError(f"{origin}: wav.scp has no recording {recording}")
        start, end = (parse_number(time, "a time", origin) for time in times)
        if start < 0 or (end <= start and end != -1):  # -1 is the end of the recording
            raise InputError(f"{origin}: needs 0 <= start < end, not {start} and {end}")
        yield replace(
            whole(name, recordings[recording], channels.get(origin, 0)),
            start=start,
            end=None if end == -1 else end,
            origin=origin,
            recording=recording,
        )


def _from_features(features: dict[str, _Entry], folder: Path) -> Iterator[Utterance]:
    for name, entry in features.items():
        yield Utterance(name, features=partial(_features, entry, folder), origin=entry.origin)


def _locate(name: str, folder: Path) -> Path:
    """Kaldi's paths are relative to the recipe, which holds `data/NAME`, or to where it is run."""
    bases = (folder, folder.resolve().parent.parent, Path.cwd())
    candidates = [base / name.replace("\\", "/") for base in bases]
    return next(filter(Path.is_file, candidates), candidates[0])


def _run(entry: _Entry) -> bytes:
    done = subprocess.run(
        entry.value[:-1], shell=True, stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()[-200:]
        raise InputError(
            f"{entry.origin}: the command ended with status {done.returncode}: {cause}"
        )
    return done.stdout


def _piped_audio(entry: _Entry, channel: int | None) -> Samples:
    return decode_audio(_run(entry), entry.origin, channel)


def _features(entry: _Entry, folder: Path) -> np.ndarray:
    if entry.is_pipe:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "matrix").write_bytes(_run(entry))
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
    note_read(path)
    try:
        _check_claimed_size(path, offset, origin)
        # The library runs a name that ends in "|" as a command; with an offset it is always a file.
        matrix = kaldi_native_io.FloatMatrix.read(f"{path.absolute()}:{offset}")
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
