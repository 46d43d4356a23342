"""HTK parameter files (The HTK Book, "Storage of Parameter Files")."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segjax.errors import InputError
from segjax.formats.records import checked_features
from segjax.paths import as_path

_HEADER_BYTES = 12
_BASE_KIND, _COMPRESSED, _CHECKSUM, _VQ_INDEX = 0o77, 0o2000, 0o10000, 0o40000
KINDS = (
    *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
    *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP"),
)
_NOT_FEATURES = {KINDS.index(name): name for name in ("WAVEFORM", "IREFC", "DISCRETE")}
_CONTENTS = {
    "E": 0o100,
    "N": 0o200,
    "D": 0o400,
    "A": 0o1000,
    "Z": 0o4000,
    "0": 0o20000,
    "T": 0o100000,
}


class _Header(NamedTuple):
    rows: int
    period: int  # in units of 100 ns
    row_bytes: int
    kind: int
    byte_order: str

    def fits(self, file_bytes: int) -> bool:
        spare = file_bytes - _HEADER_BYTES - self.rows * self.row_bytes
        return self.row_bytes > 0 and spare in ((0, 2) if self.kind & _CHECKSUM else (0,))


@dataclass(frozen=True)
class HtkFile:
    """Features that are read when it is called."""

    path: Path

    def __call__(self) -> np.ndarray:
        return read_htk_features(self.path)

    @property
    def hop_seconds(self) -> float:
        return _read_header(self.path).period / 1e7

    @property
    def kind(self) -> str:
        """Such as MFCC_D_A_0, without the qualifiers that say only how it is stored."""
        code = _read_header(self.path).kind
        base = KINDS[code & _BASE_KIND] if code & _BASE_KIND < len(KINDS) else "USER"
        return "_".join([base, *(letter for letter, bit in _CONTENTS.items() if code & bit)])


def kinds_agree(a: str, b: str) -> bool:
    """Returns whether two parameter kinds may describe the same features. USER may be any."""
    parts = [set(kind.split("_")) - {"C", "K"} for kind in (a, b)]
    return parts[0] == parts[1] or any(part & {"USER", "ANON"} for part in parts)


def write_htk_features(path: Path, features: np.ndarray, hop_seconds: float) -> None:
    """Writes features [T, F] as a file of kind USER."""
    sizes = (len(features), round(hop_seconds * 1e7), 4 * features.shape[1])
    header = struct.pack(">IIHH", *sizes, KINDS.index("USER"))
    path.write_bytes(header + features.astype(">f4").tobytes())


def is_htk_features(path: Path) -> bool:
    """Returns whether the header predicts the file's size, since the format has no magic number."""
    try:
        _read_header(path)
    except InputError:
        return False
    return True


def read_htk_features(path: str | Path) -> np.ndarray:
    """Returns features [T, F] as float32.

    Compressed files hold round(A x − B) in 16 bits, after A, B.
    """
    header = _read_header(as_path(path))
    refused = "_V" if header.kind & _VQ_INDEX else _NOT_FEATURES.get(header.kind & _BASE_KIND)
    if refused:
        raise InputError(f"{path}: HTK files of kind {refused} are not supported")
    compressed = header.kind & _COMPRESSED
    width, remainder = divmod(header.row_bytes, 2 if compressed else 4)
    frames = header.rows - 4 if compressed else header.rows  # A and B fill four rows
    if remainder or frames < 1:
        raise InputError(f"{path}: holds no whole frame of features")
    body = as_path(path).read_bytes()[_HEADER_BYTES:]
    floats, shorts = header.byte_order + "f4", header.byte_order + "i2"
    if compressed:
        scale, offset = np.frombuffer(body, floats, 2 * width).reshape(2, width)
        with np.errstate(all="ignore"):
            codes = np.frombuffer(body, shorts, frames * width, 8 * width).reshape(frames, width)
            features = (codes + offset) / scale
    else:
        features = np.frombuffer(body, floats, frames * width).reshape(frames, width)
    return checked_features(features, path)


def _read_header(path: Path) -> _Header:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            start = file.read(_HEADER_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(start) < _HEADER_BYTES:
        raise InputError(f"{path}: is too short to be an HTK feature file")
    # HTK writes big-endian unless NATURALWRITEORDER is set.
    headers = [_Header._make((*struct.unpack(order + "IIHH", start), order)) for order in "><"]
    for header in headers:
        if header.fits(size):
            return header
    raise InputError(
        f"{path}: its header claims {headers[0].rows} frames of {headers[0].row_bytes} bytes, but "
        f"{size - _HEADER_BYTES} bytes follow: it is truncated, or not an HTK feature file"
    )
