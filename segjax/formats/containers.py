"""The sound of what phones, recorders and cameras save, decoded by FFmpeg through PyAV.

Such files have no exact length or place to seek to until they are decoded. So each is decoded once,
into a temporary file of plain samples, and is then read like any other.
"""

import os
from collections.abc import Iterator
from itertools import chain
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from segjax.errors import InputError

# Playlists are not among these, so that no file can make FFmpeg open another, or an address.
_FORMATS = (
    "aac,ac3,aiff,amr,amrnb,amrwb,ape,asf,au,avi,caf,dss,eac3,flac,flv,loas,matroska,mov,mp3,mpeg,"
    "mpegts,nistsphere,ogg,tta,w64,wav,wv"
)
# Samples that an encoder and its decoder put first, unless the file says how many.
_DELAYS = {"mp3": 1105, "aac": 1024, "mp2": 481, "ac3": 256}
_UNTIMED = ("mp3", "aac", "ac3", "avi", "wav")  # containers whose timestamps are only estimates
_GAP = 0.05  # seconds; a larger jump in the timestamps is lost sound, and not rounding
_LONGEST_GAP = 600.0  # a larger one is a new clock
_SHORTFALL = 0.5  # seconds by which the sound may end before the length that the file states
_PLACEHOLDER = 0x7F000000  # bytes; a program that writes to a pipe claims about 2³¹ or 2³²
_BLOCK = 1 << 16


def stated_length(source: IO[bytes], endless: bool) -> tuple[str, float | None]:
    """Returns the sound's codec, and the seconds that the header states.

    endless: hide the file's size, by which FFmpeg would shorten the claim of a file that was cut.
    """
    if (container := _open(source, endless, probesize="32")) is None:
        return "", None
    with container:
        stream = next(iter(container.streams.audio), None)
        if not (stream and stream.codec_context):
            return "", None
        codec, ticks = stream.codec_context, stream.duration or 0
        seconds = float(ticks * stream.time_base) or (container.duration or 0) / 1e6
        is_huge = seconds * (codec.bit_rate or 0) / 8 >= _PLACEHOLDER
        is_guess = endless and is_huge and container.format.name != "nistsphere"
        return codec.codec.canonical_name, None if is_guess else seconds or None


def transcode(source: IO[bytes], target: IO[bytes], name: str, unfinished: bool) -> bool:
    """Writes the first sound track as float samples. False if `source` is of no known format."""
    import av
    import soundfile

    if (container := _open(source, False, ignore_length=str(int(unfinished)))) is None:
        return False
    with container:
        if not container.streams.audio:
            raise InputError(f"{name}: has no sound track")
        blocks = _on_the_clock(container, name)
        try:
            first, rate = next(blocks, (np.zeros((0, 1), np.float32), 8000))
            shape = ("w", rate, first.shape[1], "FLOAT")
            with soundfile.SoundFile(os.dup(target.fileno()), *shape, format="RF64") as sound:
                sound.write(first)
                for block, _ in blocks:
                    sound.write(block)
                _refuse_short(container, sound.frames / rate, name)
        except av.FFmpegError as error:
            raise InputError(f"{name}: is damaged or truncated ({error.strerror})") from None
    return True


def _open(source: IO[bytes], endless: bool, **options: str) -> Any:
    """Returns FFmpeg's reader, or None.

    It is given no name, so that it tells the format by content.
    """
    import av

    def seek(offset: int, whence: int) -> int:
        return source.seek(offset + 2**40 * (endless and whence == os.SEEK_END), whence)

    source.seek(0)
    file: Any = SimpleNamespace(read=source.read, seek=seek, tell=source.tell)
    options |= {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
    # Before release 19, PyAV refuses tags that are not UTF-8 unless it is told otherwise.
    tags: Any = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        return av.open(file, "r", options=options, **tags)
    except (av.FFmpegError, OSError):
        return None


def _on_the_clock(container: Any, name: str) -> Iterator[tuple[np.ndarray, int]]:
    """Yields blocks [samples, channels] with their rate, from the time at which a player would
    start.
    """
    stream, origin, position = container.streams.audio[0], _video_start(container), 0
    timed = container.format.name not in _UNTIMED
    if not stream.codec_context:
        raise InputError(f"{name}: its sound is in a codec that FFmpeg cannot decode")
    packets = container.demux(stream)
    head = next(packets)
    stated = head.has_sidedata("skip_samples") or (head.pts or 0) < 0
    skip = 0 if stated else _DELAYS.get(stream.codec_context.codec.canonical_name, 0)
    for index, (values, rate, time) in enumerate(_decoded(container, chain([head], packets))):
        if timed and time is not None:
            if index == 0 and (origin is None or not time - origin > -_SHORTFALL or time == origin):
                origin = time + skip / rate
            gap = round((time - (origin or 0)) * rate) - position
            if abs(gap) > _LONGEST_GAP * rate:
                origin, gap = time - position / rate, 0
            if index == 0:
                skip = max(-gap, 0)
            if gap > (_GAP * rate if index else 0):
                for done in range(0, gap, _BLOCK):
                    yield np.zeros((min(_BLOCK, gap - done), values.shape[1]), np.float32), rate
                position += gap
        kept, skip = values[skip:], max(skip - len(values), 0)
        position += len(kept)
        yield kept, rate


def _decoded(container: Any, packets: Iterator) -> Iterator[tuple[np.ndarray, int, float | None]]:
    """Yields each frame's samples, at the first frame's rate and channels,
    and its time in seconds.
    """
    import av

    resampler: Any = None
    kind = wanted = None
    for packet in packets:
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if container.format.name != "mp3":  # where it is a tag, as between joined files
                raise
            continue
        for frame in frames:
            wanted = wanted or (frame.layout, frame.sample_rate)
            if kind != (kind := (frame.format.name, frame.layout.name, frame.sample_rate)):
                resampler = av.AudioResampler("flt", *wanted)
            time, frame.pts = frame.time, None
            for plain in resampler.resample(frame):
                yield plain.to_ndarray().reshape(plain.samples, -1), wanted[1], time
                time = None


def _video_start(container: Any) -> float | None:
    """Returns when the picture starts, if there is a moving one."""
    for video in container.streams.video:
        if video.start_time is not None and not video.disposition & video.disposition.attached_pic:
            return float(video.start_time * video.time_base)
    return None


def _refuse_short(container: Any, seconds: float, name: str) -> None:
    """Refuses a file that holds less than it states.

    MP4, FLAC, Matroska and a tagged MP3 state their true length. Others only estimate it.
    """
    stream, kind, stated = container.streams.audio[0], container.format.name, 0.0
    claimed = float((stream.duration or 0) * stream.time_base)
    # An estimate comes from the file's size, so only a tag can claim more bytes than that.
    is_cut = kind == "mp3" and claimed * (stream.codec_context.bit_rate or 0) > 8.1 * container.size
    if is_cut or kind.startswith(("mov", "flac")):
        stated = claimed
    elif kind.startswith("matroska") and len(container.streams) == 1:
        stated = ((container.duration or 0) - max(container.start_time or 0, 0)) / 1e6
    if seconds < stated - _SHORTFALL:
        raise InputError(
            f"{name}: is truncated: its header claims {stated:.1f} s, but it holds {seconds:.1f}"
        )
