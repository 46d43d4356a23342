"""Paths that may be in a bucket, such as gs://speech/clips, through fsspec."""

import functools
import re
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any, cast

from segjax.errors import InputError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
# fsspec knows more, but someone else's manifest should not be able to call any address.
_CLIENTS = {"gs": "gcsfs", "s3": "s3fs", "az": "adlfs", "memory": "fsspec"}


def is_url(path: Any) -> bool:
    return _URL.match(str(path)) is not None


def as_path(path: Path | str) -> Path:
    """Returns a `Path`, or for a bucket's URL an object with the same methods."""
    if not isinstance(path, str):
        return path
    if not (url := _URL.match(path)):
        return Path(path)
    if url[1] not in _CLIENTS:
        raise InputError(f"{path}: is neither a file nor under gs://, s3:// or az://; download it")
    from upath import UPath

    remote = UPath(path).resolve()  # a bucket knows no `..`
    try:
        _ = remote.fs
    except ImportError:
        raise InputError(f"{path}: needs `pip install {_CLIENTS[url[1]]}`") from None
    return cast(Path, remote)


def version(path: Path | str) -> str | None:
    """Returns a text that changes when the file does. None if there is no such file."""
    file: Any = as_path(path)
    if not file.is_file():
        return None
    if isinstance(file, Path):
        return f"{(status := file.stat()).st_size} {status.st_mtime_ns}"
    return str(file.fs.ukey(file.path))


def local_file(path: Path | str) -> Path:
    """Returns the file itself, or a temporary copy of one in a bucket. Open it at once."""
    remote: Any = as_path(path)
    if isinstance(remote, Path):
        return remote
    return Path(_download(remote, remote.fs.ukey(remote.path)).name)


@functools.lru_cache(maxsize=4)  # a recording's utterances come one after another
def _download(remote: Path, version: str) -> IO[bytes]:
    copy = tempfile.NamedTemporaryFile(prefix="segjax-")  # noqa: SIM115
    with remote.open("rb") as file:
        shutil.copyfileobj(file, copy)
    copy.flush()
    return copy
