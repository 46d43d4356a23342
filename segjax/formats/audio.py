"""Reading audio. The format is told by content, and a damaged file is refused with its cause."""

from __future__ import annotations

import logging
import math
import os
import re
import stat
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from segjax.errors import InputError
from segjax.features.settings import HIGHEST_RATE, LOWEST_RATE
from segjax.files import note_read
from segjax.formats.containers import transcode
from segjax.formats.records import Samples

if (
    TYPE_CHECKING
):  # work on arrays must not need an audio library, so those load where they are used
    import soundfile

logger = logging.getLogger(__name__)

LONGEST_SECONDS = 2 * 3600  # of an utterance; its file may be longer
LARGEST_SAMPLE = 1e6  # full scale is 1; far above this, energies overflow float32
END_TOLERANCE = 0.5  # seconds that `end` may lie past the audio, as in Kaldi's extract-segments

_BLOCK_VALUES = 1 << 20
_HEADER_BYTES = 1024
_UNKNOWN_FRAMES = 2**63 - 1
# Programs that write to a pipe cannot know the size, and put about 2³¹ or 2³² in its place.
_PLACEHOLDER_SIZES = (range(0x7F000000, 0x80000100), range(0xFFFFFF00, 0x100000100))
_MPEG = re.compile(rb"ID3|\xff[\xe0-\xff]")
_MP3_LENGTH = re.compile(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", re.DOTALL)
_SIZE_MISMATCH = re.compile(
    r"^\s*(?:data|SSND|Data Size|riff|Riff size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE
)
_DECODED_KEPT = 2  # compressed files; a recording's utterances come one after another

_decoded: dict[tuple[int, ...], IO[bytes]] = {}
_decoding = threading.RLock()  # readers of one decoded file share its position


def read_audio(
    path: Path | str,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> Samples:
    """A file's audio from `start` to `end` seconds: one channel, counted from 0, or their mean."""
    with open_sound(Path(path)) as sound:
        return read_sound(sound, str(path), start, end, channel)


def decode_audio(content: bytes, name: str, channel: int | None = None) -> Samples:
    """The audio in the bytes of a file. `name` is for messages."""
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(content)
        file.seek(0)
        with _open_sound(file, name, None) as sound:
            return read_sound(sound, name, None, None, channel)


def mixed_down(channels: np.ndarray, name: str) -> np.ndarray:
    """[samples] the mean of [samples, channels]."""
    mono = channels.mean(axis=1)
    # Unrelated channels keep 1 / channels of their energy.
    if channels.shape[1] ** 2 * np.square(mono).sum() < 0.01 * np.square(channels).sum():
        logger.warning("%s: its channels cancel when averaged; keep just one of them", name)
    return mono


def resample(samples: Samples, rate: int) -> Samples:
    if samples.rate == rate:
        return samples
    import soxr

    return Samples(soxr.resample(samples.values, samples.rate, rate), rate)


@contextmanager
def open_sound(path: Path) -> Iterator[soundfile.SoundFile]:
    note_read(path)
    try:
        if not stat.S_ISREG((status := path.stat()).st_mode):
            raise InputError(f"{path}: is not a regular file")
        version = (status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns)
        with path.open("rb", buffering=0) as file, _open_sound(file, str(path), version) as sound:
            yield sound
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


@contextmanager
def _open_sound(
    file: IO[bytes], name: str, version: tuple[int, ...] | None
) -> Iterator[soundfile.SoundFile]:
    """By libsndfile if it can be trusted with the file, and otherwise by FFmpeg."""
    import soundfile

    header, size = os.pread(file.fileno(), _HEADER_BYTES, 0), os.fstat(file.fileno()).st_size
    if not header:
        raise InputError(f"{name}: is empty")
    if header.startswith(b"ajkg") or (header.startswith(b"NIST") and b"shorten" in header):
        raise InputError(
            f"{name}: is compressed with shorten; convert it first with `sph2pipe -f wav`"
        )
    _refuse_truncated_mp3(file, header, size, name)
    cause = "its format is unknown"
    try:
        # libsndfile guesses the length of an MP3 without a tag, and reads no further.
        if not _MPEG.match(header):
            try:
                # Given a descriptor, libsndfile cannot guess from the name. It closes its copy.
                sound = soundfile.SoundFile(os.dup(file.fileno()))
            except soundfile.LibsndfileError as error:
                cause = error.error_string.strip(". ")
            else:
                with sound:
                    streamed = sound.format == "FLAC" and sound.frames == _UNKNOWN_FRAMES
                    if not (streamed or sound.subtype.startswith("MPEG")):
                        _refuse_truncated(sound, header, name)
                        yield sound
                        return
        with _decoding:
            if plain := _transcoded(file, name, (*version, hash(header)) if version else None):
                plain.seek(0)
                with soundfile.SoundFile(os.dup(plain.fileno())) as sound:
                    yield sound
                    return
    except soundfile.LibsndfileError as error:
        cause = error.error_string.strip(". ")
    raise InputError(f"{name}: is not audio, or is damaged or truncated ({cause})")


def _transcoded(file: IO[bytes], name: str, version: tuple[int, ...] | None) -> IO[bytes] | None:
    if version in _decoded:
        return _decoded[version]
    plain = tempfile.TemporaryFile(prefix="segjax-audio-", buffering=0)  # noqa: SIM115
    try:
        known = transcode(file, plain, name)
    except BaseException:
        plain.close()
        raise
    while len(_decoded) >= _DECODED_KEPT:
        _decoded.pop(next(iter(_decoded))).close()
    _decoded[version if known and version else (id(plain),)] = plain
    return plain if known else None


def _refuse_truncated_mp3(file: IO[bytes], header: bytes, size: int, name: str) -> None:
    """The first frame may state the stream's bytes. It follows an ID3 tag of any size."""
    if not _MPEG.match(header):
        return
    tag = 10 + sum(b << 7 * i for i, b in enumerate(header[9:5:-1])) if header[:3] == b"ID3" else 0
    length = _MP3_LENGTH.search(os.pread(file.fileno(), _HEADER_BYTES, tag))
    if length and (claimed := int.from_bytes(length[1])) > size + 1:
        raise InputError(
            f"{name}: is truncated: its header claims {claimed} bytes, but it holds {size}"
        )


def _refuse_truncated(sound: soundfile.SoundFile, header: bytes, name: str) -> None:
    """libsndfile reads what is left of a cut file, and mentions the loss only in its log."""
    log = sound.extra_info
    claims = [(int(claimed), int(held), "bytes") for claimed, held in _SIZE_MISMATCH.findall(log)]
    if sound.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", header)):
        # Some writers count the samples of all channels together.
        held = sound.frames * sound.channels
        claims.append((int(count[1]), held if int(count[1]) == held else sound.frames, "samples"))
    for claimed, held, unit in claims:
        if claimed > held + 1 and not any(claimed in sizes for sizes in _PLACEHOLDER_SIZES):
            raise InputError(
                f"{name}: is truncated: its header claims {claimed} {unit}, but it holds {held}"
            )
    if sound.frames == _UNKNOWN_FRAMES or "lacks an end-of-stream" in log:
        raise InputError(f"{name}: is truncated or unfinished: its length is not recorded")


def read_sound(
    sound: soundfile.SoundFile,
    name: str,
    start: float | None,
    end: float | None,
    channel: int | None,
) -> Samples:
    blocks = [*read_blocks(sound, name, start, end, channel)] or [np.zeros(0, np.float32)]
    return Samples(np.concatenate(blocks), sound.samplerate)


def read_blocks(
    sound: soundfile.SoundFile,
    name: str,
    start: float | None,
    end: float | None,
    channel: int | None,
) -> Iterator[np.ndarray]:
    """Mono blocks, so that memory follows what a compressed file holds and not what it claims."""
    first, stop = sample_range(sound.frames, sound.samplerate, name, start, end)
    if channel is not None and channel >= sound.channels:
        raise InputError(
            f"{name}: has {sound.channels} channel{'s' * (sound.channels > 1)}, "
            f"so there is no channel {channel + 1}, counting from 1"
        )
    if sound.seekable():
        sound.seek(first)
    block_frames = _BLOCK_VALUES // sound.channels
    for position in range(first, stop, block_frames):
        wanted = min(block_frames, stop - position)
        block = checked_samples(sound.read(wanted, dtype="float32"), name)
        if len(block) < wanted:
            raise InputError(
                f"{name}: is truncated: its header claims {sound.frames} samples, "
                f"but it holds {position + len(block)}"
            )
        if block.ndim == 2:
            block = mixed_down(block, name) if channel is None else block[:, channel].copy()
        yield block


def sample_range(
    count: int, rate: int, name: str, start: float | None, end: float | None
) -> tuple[int, int]:
    check_rate(rate, name)
    if count == 0:
        raise InputError(f"{name}: is empty: it holds no samples")
    duration = count / rate
    start, end = start or 0.0, duration if end is None else end
    if not (math.isfinite(end) and 0 <= start < end):
        raise InputError(f"{name}: {start:g} s to {end:g} s is no span of its {duration:g} s")
    if start >= duration or end > duration + END_TOLERANCE:
        raise InputError(f"{name}: {start:g} s to {end:g} s runs past its end at {duration:g} s")
    if end - start > LONGEST_SECONDS:
        raise InputError(
            f"{name}: lasts {end - start:.0f} s, and the limit for an utterance is "
            f"{LONGEST_SECONDS} s; cut it with start and end times"
        )
    return round(start * rate), min(round(end * rate), count)


def check_rate(rate: int, name: str) -> None:
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise InputError(
            f"{name}: its sample rate, {rate} Hz, is outside {LOWEST_RATE} to {HIGHEST_RATE} Hz"
        )


def checked_samples(values: np.ndarray, name: str) -> np.ndarray:
    peak = float(np.abs(values).max(initial=0))
    if not math.isfinite(peak):
        raise InputError(f"{name}: holds non-finite samples (NaN or infinity)")
    if peak > LARGEST_SAMPLE:
        raise InputError(f"{name}: holds samples as large as {peak:g}, where full scale is 1")
    return values
