"""What layouts share: finding audio and feature files, and naming utterances and channels."""

import re
import subprocess
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.files import note_read
from segjax.formats.audio import decode_audio
from segjax.formats.htk_features import HtkFile, is_htk_features
from segjax.formats.records import Samples, checked_features
from segjax.paths import as_path, is_url, local_file

SOUND_SUFFIXES = (
    *(".wav", ".flac", ".sph", ".nist", ".ogg", ".oga", ".opus", ".mp3"),
    *(".aif", ".aiff", ".aifc", ".au", ".caf", ".w64", ".rf64"),
)
CONTAINER_SUFFIXES = (
    *(".m4a", ".m4b", ".m4r", ".aac", ".adts", ".amr", ".awb", ".3ga", ".wma", ".mka", ".weba"),
    *(".mp2", ".mpga", ".ac3", ".wv", ".ape", ".spx", ".dss", ".wave", ".bwf"),
    *(".mp4", ".m4v", ".mov", ".qta", ".3gp", ".3gpp", ".3g2", ".mkv", ".webm", ".avi", ".wmv"),
    *(".asf", ".flv", ".ogv", ".mpg", ".mpeg", ".ts", ".mts", ".m2ts"),
)
AUDIO_SUFFIXES = SOUND_SUFFIXES + CONTAINER_SUFFIXES
FEATURE_SUFFIXES = (".npy", ".htk", ".mfc", ".mfcc", ".plp", ".fbk", ".fea")
TIER_SUFFIXES = (".vtt", ".srt", ".eaf", ".textgrid")
TRANSCRIPT_SUFFIXES = (".txt", ".lab", *TIER_SUFFIXES)
_SIDES = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
_CHANNEL = re.compile(r"([0-9]{1,4})([.,]0*)?")  # pandas writes 1.0 in a column with gaps
_SEXES = {"f": "f", "female": "f", "female_feminine": "f"}
_SEXES |= {"m": "m", "male": "m", "male_masculine": "m"}


def utterance_from_file(name: str, file: Path | str, **fields: Any) -> Utterance:
    """Returns an utterance of audio or of features, as `file` holds.

    Neither is read until needed.
    """
    start, end, origin = fields.get("start") or 0.0, fields.get("end"), fields.get("origin")
    if start < 0 or (end is not None and end <= start):
        raise InputError(f"{origin}: needs 0 <= start < end, not {start} and {end}")
    lower = str(file).lower()
    if lower.endswith(AUDIO_SUFFIXES) or not (
        lower.endswith(FEATURE_SUFFIXES) or is_htk_features(as_path(file))
    ):
        return Utterance(name, audio=str(file), **fields)
    if start or end or fields.get("channel"):
        raise InputError(f"{origin}: times and channels apply to audio, not to feature files")
    note_read(str(file))
    read = partial(_read_npy, file) if lower.endswith(".npy") else HtkFile(as_path(file))
    return Utterance(name, features=read, **fields)


def joined(folder: Path | str, name: str, origin: str) -> str:
    """Returns the place of a file that a list in `folder` names."""
    name = name.replace("\\", "/")
    if name[1:3] == ":/" and not Path(name).is_absolute():
        raise InputError(f"{origin}: {name} is on a Windows drive; give a relative path")
    is_absolute = name.startswith("/") or (":" in name and (name[1] == ":" or is_url(name)))
    return name if is_absolute else f"{folder}/{name.removeprefix('./')}"


def locator(folder: Path, sample: Sequence[str]) -> Callable[[str, str], str]:
    """Returns `joined` for the first usual place that has one of the sample's files, with its
    suffix.
    """
    below = [folder / name for name in ("clips", "wavs", "wav", "audio")]
    above = [*folder.absolute().parents][:3]
    names = [
        name.replace("\\", "/")[:250] for name in sample if ":" not in name and name[:1] != "/"
    ]
    places = product(["", *SOUND_SUFFIXES], [folder, *below, *above, Path.cwd()])
    found = (p for p in places if any((p[1] / (n + p[0])).is_file() for n in names))
    suffix, base = next(found, ("", folder))
    prefix = str(base).removesuffix("/")
    return lambda name, origin: joined(prefix, name + suffix, origin)


def run_pipe(command: str, origin: str) -> bytes:
    done = subprocess.run(
        command, shell=True, stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()[-200:]
        raise InputError(f"{origin}: the command ended with status {done.returncode}: {cause}")
    return done.stdout


def piped_audio(command: str, origin: str, channel: int | None) -> Samples:
    return decode_audio(run_pipe(command, origin), origin, channel)


def made_unique(names: Iterable[str]) -> list[str]:
    """Returns `names`, with #2, #3 ... after each repeat."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return unique


def parse_sex(text: str) -> str | None:
    """Returns `f` or `m` for their usual spellings; any other text as written."""
    return _SEXES.get(text.lower(), text or None)


def parse_channel(cell: str, origin: str, first: int) -> int:
    """Returns a channel counted from 0. first: the number that the cell's own count starts from."""
    if number := _CHANNEL.fullmatch(cell):
        return int(number[1]) - first
    if cell.lower() not in _SIDES:
        raise InputError(f"{origin}: the channel is {cell[:40]!r}; use A, B or a number")
    return _SIDES[cell.lower()]


def children(folder: Path) -> dict[str, Path]:
    """Returns a folder's visible entries, in order, by lower-case name.

    Empty if it is no folder.
    """
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    return {entry.name.lower(): entry for entry in entries if not entry.name.startswith(".")}


def _read_npy(path: Path | str) -> np.ndarray:
    try:
        # Mapping the file checks the header's shape against its size before anything is allocated.
        values = np.lib.format.open_memmap(local_file(path), mode="r")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, OverflowError, SyntaxError, TypeError, TokenError) as error:
        raise InputError(f"{path}: is truncated, or not a .npy file of numbers: {error}") from None
    return checked_features(values, path)
