"""Text files as people save them. The only place where bytes become text."""

import gzip
import io
import json
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from segjax.errors import InputError
from segjax.files import note_read
from segjax.paths import local_file

LARGEST_TEXT = 512 * 2**20  # characters, after decompression
_MOST_EXPANSION = 200  # of a gzip file; real text stays far below, and padding reaches 1,000
_BLOCK = 2**20
_UNDECODED = re.compile("[\udc80-\udcff]")  # what `surrogateescape` makes of undecodable bytes


def read_lines(path: str | Path, encoding: str | None = None) -> list[str]:
    """Returns the lines of a plain or gzipped file, without their ends.

    Index + 1 is the line number.

    UTF-16 and a byte-order mark speak for themselves. Any other file is in `encoding`, or UTF-8.
    """
    note_read(str(path))
    return list(stream_lines(path, encoding))


def stream_lines(path: str | Path, encoding: str | None = None) -> Iterator[str]:
    """Yields the same lines, a block at a time, of a file that is not yet known to be an input."""
    try:
        with local_file(path).open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            marked = json.detect_encoding(stream.peek(4)[:4])
            codec = encoding if encoding and marked == "utf-8" else marked
            text, count, size = io.TextIOWrapper(stream, codec, "surrogateescape"), 0, 0
            while block := text.read(_BLOCK) + text.readline(64 * _BLOCK):
                size += len(block)
                if size > LARGEST_TEXT:
                    raise InputError(f"{path}: holds more than {LARGEST_TEXT >> 20} MB of text")
                if stream is not file and size > _MOST_EXPANSION * max(file.tell(), 2**16):
                    raise InputError(f"{path}: unpacks to over {_MOST_EXPANSION} times its size")
                _check(block, codec, path, count)
                # Files joined with `cat` have byte-order marks in the middle too.
                lines = block.replace("\ufeff", "").removesuffix("\n").split("\n")
                count += len(lines)
                yield from lines
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: damaged gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or 'no such file'}") from None
    except (LookupError, UnicodeError):
        raise InputError(f"{path}: is not text in encoding={codec}") from None


def parse_number(text: str, what: str, origin: str) -> float:
    """Returns `text` as a finite number; `what` and `origin` ("file:line") name it in the error."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{origin}: {what} is {text[:40]!r}, not a finite number")
    return number


def _check(block: str, codec: str, path: str | Path, lines_before: int) -> None:
    if "\0" in block:
        raise InputError(f"{path}: is not a text file (it holds zero bytes)")
    if block.isascii():
        return
    if "utf" not in codec.lower() and not _UNDECODED.search(
        block.encode(codec, "surrogateescape").decode("utf-8", "surrogateescape")
    ):
        raise InputError(
            f"{path}: reads both as UTF-8 and as {codec}, with other letters; save it as UTF-8 "
            "with a byte-order mark"
        )
    if fault := _UNDECODED.search(block):
        line = lines_before + block.count("\n", 0, fault.start()) + 1
        raise InputError(
            f"{path}:{line}: is not {codec.upper()} text; save it as UTF-8, or name its "
            "code page with --encoding, such as --encoding=cp1252"
        )
