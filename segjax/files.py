"""Writing results: whole or not at all, inside their folder, and never over anyone's work.

An output folder has a record of the files that segjax wrote there, with a hash of each. A file is
replaced or removed only if it still matches that record, and a lock admits one writer at a time.
A bucket has no lock and no renaming, but each of its files appears whole.
"""

import csv
import hashlib
import io
import json
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import Any
from urllib.parse import quote

import filelock

from segjax.errors import InputError, abridged
from segjax.paths import as_path, is_url

logger = logging.getLogger(__name__)

RECORD, WORKSPACE = ".segjax.json", ".segjax-partial"
_LONGEST_NAME = 200  # bytes; file systems allow 255, and a suffix follows
_FORMULA = re.compile(r"(?!-?\d+(\.\d+)?$)[-=+@\t\r]")  # as a spreadsheet would take it

# For each running command, the files that it has read, under the identity of each.
_inputs: list[dict[tuple[int, int] | str, str]] = []


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Keeps every writer here from replacing or removing a file that `note_read` was given."""
    _inputs.append({})
    try:
        yield
    finally:
        _inputs.pop()


def note_read(*paths: Path | str) -> None:
    """Records input files. Every reader of a user's file calls this."""
    for read in _inputs:
        read.update((identity, str(path)) for path in paths if (identity := _identity(path)))


def files_read() -> list[str]:
    """Returns the inputs of the running command so far, in the order of their first reading."""
    return list(_inputs[-1].values()) if _inputs else []


def was_read(path: Path) -> bool:
    return any(_identity(path) in read for read in _inputs)


def refuse_replacing(paths: Iterable[Path]) -> None:
    if inputs := [str(path) for path in paths if was_read(path)]:
        raise InputError(
            f"{abridged(inputs, 3)}: was read as input, and is never replaced; choose another --out"
        )


def _identity(path: Path | str) -> tuple[int, int] | str | None:
    """Returns the same for every name of one file, whether by a link or in another case."""
    if is_url(path):
        return str(as_path(path))
    with suppress(OSError, ValueError):
        status = Path(path).stat()
        return status.st_dev, status.st_ino
    return None


def safe_name(text: str) -> str:
    """Returns a file name for `text` that stays in its folder.

    Different texts get different names.
    """
    name = "".join(c if c.isalnum() or c in "-_." else quote(c, safe="") for c in text)
    if name.startswith("."):
        name = "%2E" + name[1:]
    if not name or len(name.encode()) > _LONGEST_NAME:
        name = f"{name[:40]}%%{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    return name


def file_for(folder: Path, name: str, suffix: str) -> Path:
    folder.mkdir(exist_ok=True)
    return folder / (safe_name(name) + suffix)


def write_json(path: Path, value: Any) -> None:
    text = json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Writes a table. Tabs divide the cells, or commas in a .csv file.

    Text that a spreadsheet would run as a formula gets an apostrophe before it. A .csv file with
    more than ASCII begins with a byte-order mark, without which Excel misreads it.
    """
    text, is_csv = io.StringIO(), path.suffix == ".csv"
    csv.writer(text, delimiter="," if is_csv else "\t", lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
        for row in chain([header], rows)
    )
    is_marked = is_csv and not text.getvalue().isascii()
    path.write_bytes(text.getvalue().encode("utf-8-sig" if is_marked else "utf-8"))


def write_atomically(path: Path, content: bytes) -> None:
    """Replaces `path` in one step, so that a kill or a full disk leaves the old file whole."""
    refuse_replacing([path])
    if is_url(path):
        path.write_bytes(content)
        return
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def refuse_occupied(folder: Path, overwrite: bool) -> None:
    """Refuses a folder that holds results.

    What a killed run has left is no result, so the same command may finish it.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, not a folder")
    entries = folder.iterdir() if folder.exists() else ()
    occupied = any(not entry.name.startswith(WORKSPACE) for entry in entries)
    if occupied and not (overwrite or (folder / WORKSPACE / RECORD).exists()):
        raise InputError(f"{folder}: is not empty; choose another folder, or pass --overwrite")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes `folder` and its workspace, and keep other jobs out of them.

    What a job keeps in the workspace outlives a failure or a kill, for the next to go on from.
    """
    refuse_occupied(folder, overwrite=True)
    workspace = folder / WORKSPACE
    if is_url(folder):
        (workspace / "lock").write_bytes(b"")  # makes the folder, and shows that we may write
        yield
        bucket: Any = workspace
        with suppress(FileNotFoundError):
            bucket.fs.rm(bucket.path, recursive=True)
        return
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        if workspace.is_symlink():
            raise InputError(f"{workspace}: is a link; remove it")
        workspace.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(workspace.resolve() / "lock", blocking=False, is_singleton=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{folder}: another job is writing there; choose another --out") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    try:
        yield
        if lock.lock_counter == 1:
            shutil.rmtree(workspace, ignore_errors=True)
    finally:
        if lock.lock_counter == 1:
            Path(lock.lock_file).unlink(missing_ok=True)
        lock.release()
        with suppress(OSError):  # each goes only if it is empty
            for path in (workspace, *made):
                path.rmdir()


@contextmanager
def new_folder(
    folder: Path, overwrite: bool = False, outdated: Collection[str] = (), model: Sequence[str] = ()
) -> Iterator[Path]:
    """Yields a temporary folder, whose files move into `folder` if the block ends well.

    A file that segjax did not write, or that has changed since, stays where it is, and the new one
    of that name goes under `new/`. If that would be an input of the command, nothing is written.

    outdated: files and folders that an earlier run may have written, and that would pass for this
        one's. They are removed on the same terms.
    model: the files of a model, which `overwrite` replaces together or not at all.
    """
    with locked(folder), ExitStack() as cleaning:
        refuse_occupied(folder, overwrite)
        refuse_changed(folder, model)
        staged = folder.resolve() / WORKSPACE / "new"
        if is_url(folder):
            staged = Path(tempfile.mkdtemp(prefix="segjax-"))
        shutil.rmtree(staged, ignore_errors=True)
        staged.mkdir()
        cleaning.callback(shutil.rmtree, staged, ignore_errors=True)
        yield staged
        _move_in(staged, folder, outdated, model)


def refuse_changed(folder: Path, names: Sequence[str]) -> None:
    record = _read_record(folder)
    for name in names:
        if name in record and not _may_replace(folder, name, record):
            raise InputError(
                f"{folder / name}: has changed since segjax wrote it, so it is not replaced; "
                "move it, or choose another --out"
            )


def _move_in(staged: Path, folder: Path, outdated: Collection[str], model: Sequence[str]) -> None:
    files = (path for path in sorted(staged.rglob("*")) if path.is_file())
    new = {path.relative_to(staged).as_posix(): _hash(path) for path in files}
    refuse_replacing(folder / name for name in new)
    # A model holds its own checksum, so one with no record is still known for segjax's.
    record = {name: [_hash(folder / name)] for name in model if (folder / name).is_file()}
    record |= _read_record(folder)
    places = _places(staged, folder, new, record)
    listed = [n for n in record if n in outdated or n.partition("/")[0] in outdated]
    stale = [name for name in listed if name not in new and not was_read(folder / name)]
    removed = {name for name in stale if _may_replace(folder, name, record)}

    # After a kill, the next run must know both the old files and the new ones for its own.
    both = {**record, **{places[n]: [*record.get(places[n], ()), own] for n, own in new.items()}}
    write_atomically(folder / WORKSPACE / RECORD, json.dumps(both).encode())
    for name in removed:
        (folder / name).unlink(missing_ok=True)
    for name, place in places.items():
        if is_url(folder):
            write_atomically(folder / place, (staged / name).read_bytes())
        else:
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).replace(folder / place)
    final = {n: own for n, own in record.items() if n not in removed}
    final |= {places[name]: [own] for name, own in new.items()}
    write_atomically(folder / RECORD, json.dumps(final, indent=1, sort_keys=True).encode())
    (folder / WORKSPACE / RECORD).unlink()

    moved = {name: place for name, place in places.items() if place != name}
    for name in (name for name in stale if name not in removed):
        logger.warning("%s: has changed, so it is kept; this run has no such file", folder / name)
    for name in (name for name in moved if not name.endswith(RECORD)):
        cause = "has changed since segjax wrote it" if name in record else "is not segjax's own"
        logger.warning("%s: %s, so it is kept; see %s", folder / name, cause, folder / moved[name])
    if 2 * len(moved.keys() - record.keys()) > len(new):  # a script would read the wrong results
        raise InputError(f"{folder}: holds results that are not on record, so these are in new/")


def _places(
    staged: Path, folder: Path, names: Iterable[str], record: Mapping[str, list[str]]
) -> dict[str, str]:
    """Returns where each new file may go.

    A subfolder with a record of its own, a model, stays together.
    """
    groups: dict[str, list[str]] = {}
    for name in names:
        top = name.partition("/")[0]
        groups.setdefault(top if (staged / top / RECORD).exists() else name, []).append(name)
    places: dict[str, str] = {}
    for group in groups.values():
        prefixes = chain(["", "new/"], (f"new-{number}/" for number in count(2)))
        free = next(p for p in prefixes if all(_may_replace(folder, p + n, record) for n in group))
        places |= {name: free + name for name in group}
    return places


def _may_replace(folder: Path, name: str, record: Mapping[str, list[str]]) -> bool:
    """Returns whether the place is free, or holds what segjax put there.

    A link is never followed.
    """
    path, parents = (
        folder / name,
        [folder / parent.as_posix() for parent in Path(name).parents[:-1]],
    )
    if any(p.is_symlink() or p.is_file() for p in parents) or path.is_symlink():
        return False
    return not path.exists() or (path.is_file() and _hash(path) in record.get(name, ()))


def _read_record(folder: Path) -> dict[str, list[str]]:
    """Returns, by its path in the folder, the hashes that each of segjax's files may have."""
    for path in (folder / WORKSPACE / RECORD, folder / RECORD):
        with suppress(OSError, ValueError, TypeError, AttributeError):  # then all files are kept
            entries = json.loads(path.read_bytes()).items()
            return {n: list(x) for n, x in entries if not {"", ".."} & set(n.split("/"))}
    return {}


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
