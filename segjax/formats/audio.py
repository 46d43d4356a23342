"""Reading audio. The format is told by content, and a damaged file is refused with its cause."""

from __future__ import annotations

import math
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from segjax.errors import InputError
from segjax.features.settings import HIGHEST_RATE, LOWEST_RATE
from segjax.files import note_read
from segjax.formats.containers import stated_length, transcode
from segjax.formats.records import Samples
from segjax.paths import as_path, local_file

if TYPE_CHECKING:  # work on arrays must not need an audio library
    import soundfile

LONGEST_SECONDS = 2 * 3600  # of an utterance; its file may be longer
LARGEST_SAMPLE = 1e6  # full scale is 1; far above this, energies overflow float32
END_TOLERANCE = 0.5  # seconds that `end` may lie past the audio, as in Kaldi's extract-segments

_BLOCK_VALUES = 1 << 20
_UNKNOWN_FRAMES = 2**63 - 1
_SLACK = 1024  # bytes or samples by which a header's sizes may be off, as writers pad and round
_DECODED_KEPT = 2  # compressed files; a recording's utterances come one after another

_decoded: dict[tuple[int, ...], IO[bytes]] = {}
_decoding = threading.RLock()  # readers of one decoded file share its position


def read_audio(
    path: Path | str,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> Samples:
    """Returns a file's audio from `start` to `end` seconds: one channel, counted from 0, or their
    mean.
    """
    with open_sound(path) as sound:
        return read_sound(sound, str(path), start, end, channel)


def decode_audio(content: bytes, name: str, channel: int | None = None) -> Samples:
    """Returns the audio in the bytes of a file. `name` is for messages."""
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(content)
        file.seek(0)
        with _open_sound(file, name, None) as sound:
            return read_sound(sound, name, None, None, channel)


def resample(samples: Samples, rate: int) -> Samples:
    if samples.rate == rate:
        return samples
    import soxr

    return Samples(soxr.resample(samples.values, samples.rate, rate), rate)


def recording_length(path: Path | str) -> float:
    """Returns about how many seconds a file holds, by its header alone. 0 if it cannot be read."""
    with suppress(OSError, InputError), as_path(path).open("rb") as file:
        return stated_length(file, endless=False)[1] or 0.0
    return 0.0


@contextmanager
def open_sound(path: Path | str) -> Iterator[soundfile.SoundFile]:
    note_read(name := str(path))
    try:
        status = (local := local_file(path)).stat()
        if not local.is_file():
            raise InputError(f"{path}: is not a regular file")
        version = (status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns)
        with local.open("rb", buffering=0) as file, _open_sound(file, name, version) as sound:
            yield sound
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


@contextmanager
def _open_sound(
    file: IO[bytes], name: str, version: tuple[int, ...] | None
) -> Iterator[soundfile.SoundFile]:
    """Opens a file by libsndfile if that can be trusted with its length,
    and otherwise by FFmpeg.
    """
    import soundfile

    header, size = os.pread(file.fileno(), 1024, 0), os.fstat(file.fileno()).st_size
    if not header:
        raise InputError(f"{name}: is empty")
    if header.startswith(b"ajkg") or (header.startswith(b"NIST") and b"shorten" in header):
        raise InputError(
            f"{name}: is compressed with shorten; convert it first with `sph2pipe -f wav`"
        )
    codec, stated = stated_length(file, endless=True)
    unfinished, cause = _is_unfinished(file, header, size), "its format is unknown"
    if header.startswith(b"riff") and int.from_bytes(header[16:24], "little") > size + _SLACK:
        raise InputError(f"{name}: is truncated")  # FFmpeg does not tell what Wave64 claims
    try:
        if not (unfinished or codec.startswith("mp") or (codec == "flac" and not stated)):
            try:
                # Given a descriptor, libsndfile cannot guess from the name. It closes its copy.
                file.seek(0)
                sound = soundfile.SoundFile(os.dup(file.fileno()))
            except soundfile.LibsndfileError as error:
                cause = error.error_string.strip(". ")
            else:
                with sound:
                    _refuse_truncated(sound, stated, name)
                    # libsndfile guesses the length of an MP3, and stops at a size of 0.
                    if sound.frames and not sound.subtype.startswith("MPEG"):
                        yield sound
                        return
        with _decoding:
            key = (*version, hash(header)) if version else None
            if plain := _transcoded(file, name, key, unfinished):
                plain.seek(0)
                with soundfile.SoundFile(os.dup(plain.fileno())) as sound:
                    yield sound
                    return
    except soundfile.LibsndfileError as error:
        cause = error.error_string.strip(". ")
    raise InputError(f"{name}: is not audio, or is damaged or truncated ({cause})")


def _is_unfinished(file: IO[bytes], header: bytes, size: int) -> bool:
    """Returns whether a WAV goes on past the size that its recorder last wrote,
    with no tag there.
    """
    end = 8 + int.from_bytes(header[4:8], "little")
    is_longer = header.startswith(b"RIFF") and size > end + _SLACK
    return is_longer and os.pread(file.fileno(), 3, end).upper() not in (b"ID3", b"LIS", b"APE")


def _transcoded(
    file: IO[bytes], name: str, version: tuple[int, ...] | None, unfinished: bool
) -> IO[bytes] | None:
    if version in _decoded:
        return _decoded[version]
    plain = tempfile.TemporaryFile(prefix="segjax-audio-", buffering=0)  # noqa: SIM115
    try:
        known = transcode(file, plain, name, unfinished)
    except BaseException:
        plain.close()
        raise
    while len(_decoded) >= _DECODED_KEPT:
        _decoded.pop(next(iter(_decoded))).close()
    _decoded[version if known and version else (id(plain),)] = plain
    return plain if known else None


def _refuse_truncated(sound: soundfile.SoundFile, stated: float | None, name: str) -> None:
    """Refuses a file that is cut short.

    libsndfile reads what is left of a cut file, with no error.
    """
    miscounted = (sound.format, sound.subtype) == ("AIFF", "GSM610")  # by FFmpeg
    claimed = 0 if miscounted else round((stated or 0) * sound.samplerate)
    slack = _SLACK + sound.frames // 20 * ("ADPCM" in sound.subtype)  # which FFmpeg estimates
    # Some writers of SPHERE count the samples of all channels together.
    if claimed > sound.frames + slack and claimed != sound.frames * sound.channels:
        raise InputError(
            f"{name}: is truncated: its header claims {claimed} samples, not {sound.frames}"
        )
    if sound.frames == _UNKNOWN_FRAMES or "lacks an end-of-stream" in sound.extra_info:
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
    """Yields mono blocks, so that memory follows what a compressed file holds and not what it
    claims.
    """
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
            block = block.mean(axis=1) if channel is None else block[:, channel].copy()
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
