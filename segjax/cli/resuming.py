"""A task over a corpus, some speakers at a time: no kill and no bad file costs the others' work."""

import hashlib
import logging
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from segjax import __version__
from segjax.batching import devices, hosts
from segjax.corpus.reading import Unreadable
from segjax.corpus.utterances import Corpus, Utterance, by_speaker
from segjax.errors import InputError
from segjax.files import WORKSPACE, files_read, note_read, write_atomically
from segjax.paths import as_path, version
from segjax.progress import progress

logger = logging.getLogger(__name__)

T = TypeVar("T")

_SECONDS_FOR_A_CORE, _SECONDS_FOR_A_DEVICE = 1000, 36_000  # of speech in a part
_BYTES_A_SECOND, _USUAL_SECONDS = 20_000, 10  # of an audio file; of an utterance in none
_NO_BEARING = ("overwrite", "quiet", "compilation_cache", "feature_cache", "coordinator")


class PartlyDone(InputError):
    """The results are written, but some utterances are missing from them."""

    status = 3


def run_key(given: Mapping[str, Any], corpus: Corpus) -> str:
    """Returns a name for what these flags make of the corpus, and of the files that were read so
    far.
    """
    flags = sorted(item for item in given.items() if item[0] not in _NO_BEARING)
    audio = (str(u.audio) for u in corpus.utterances if isinstance(u.audio, Path | str))
    versions = sorted(_versions({*audio, *files_read()}).items())
    return hashlib.sha256(ascii((__version__, flags, versions)).encode()).hexdigest()


def in_parts(
    task: Callable[[Corpus], T], corpus: Corpus, given: Mapping[str, Any]
) -> tuple[list[T], dict[str, str]]:
    """Returns what `task` makes of each part of the corpus, and by id why any utterance could not
    be read.

    Earlier parts' results wait in the output folder's workspace until the command has ended well.
    """
    workspace, key = as_path(given["out"]) / WORKSPACE, run_key(given, corpus)

    def of_part(part: Sequence[Utterance], is_last: bool) -> tuple[list[T], dict[str, str]]:
        name = hashlib.sha256(ascii((key, [u.id for u in part])).encode()).hexdigest()
        path, read_before = workspace / f"{name}.part", len(files_read())
        with suppress(OSError, ValueError, EOFError, pickle.UnpicklingError):
            content = path.read_bytes()
            checksum, (versions, found) = content[:32], hosts.load_records(content[32:])
            unchanged = _versions(versions) == versions
            if unchanged and checksum == hashlib.sha256(content[32:]).digest():
                logger.info("resuming: %d utterances are done already", len(part))
                note_read(*versions)
                return found, {}
        found, unread = _of_readable(task, replace(corpus, utterances=tuple(part)))
        if not (unread or is_last) and workspace.is_dir():  # another host may not see it
            content = pickle.dumps((_versions(files_read()[read_before:]), found), protocol=5)
            write_atomically(path, hashlib.sha256(content).digest() + content)
        return found, unread

    def of_share(own: Corpus) -> list[tuple[list[T], dict[str, str]]]:
        parts = _parts(own.utterances)
        return [of_part(part, part is parts[-1]) for part in progress(parts, "speakers")]

    shares = hosts.over_shares(of_share, corpus)
    done = [pair for share in shares for pair in share]
    results = [result for found, _ in done for result in found]
    unread = {name: cause for _, causes in done for name, cause in causes.items()}
    if not results:
        raise Unreadable.of(corpus.utterances, unread)
    return results, unread


def refuse_success(causes: Mapping[str, str], listed: Path) -> None:
    if causes:
        raise PartlyDone(
            f"the rest is done, but {listed} lists {len(causes)} that could not be; "
            f"the first is {': '.join(next(iter(causes.items())))}"
        )


def _of_readable(task: Callable[[Corpus], T], corpus: Corpus) -> tuple[list[T], dict[str, str]]:
    try:
        return [task(corpus)], {}
    except Unreadable as error:
        rest = tuple(u for u in corpus.utterances if u.id not in error.causes)
        return [task(replace(corpus, utterances=rest))] if rest else [], error.causes


def _parts(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    """Returns whole speakers, with enough speech in each part to keep the devices busy."""
    speakers = by_speaker(utterances)
    enough = _SECONDS_FOR_A_CORE * devices.core_count()
    enough = enough if devices.is_cpu() else _SECONDS_FOR_A_DEVICE * jax.local_device_count()
    seconds = np.array([sum(map(_rough_seconds, own)) for own in speakers.values()])
    # Parts of about one size share their compiled code.
    count = max(round(seconds.sum() / enough), 1)
    numbers = (seconds.cumsum() - seconds / 2) * count // max(seconds.sum(), 1e-9)
    parts: dict[float, list[Utterance]] = {}
    for number, own in zip(numbers.tolist(), speakers.values(), strict=True):
        parts.setdefault(number, []).extend(own)
    return list(parts.values())


def _rough_seconds(utterance: Utterance) -> float:
    if utterance.end is not None:
        return utterance.end - (utterance.start or 0)
    if isinstance(utterance.audio, Path | str):
        with suppress(OSError, ValueError):
            return as_path(utterance.audio).stat().st_size / _BYTES_A_SECOND
    return _USUAL_SECONDS


def _versions(paths: Iterable[str]) -> dict[str, str]:
    """Returns the version of each file that is there."""
    return {path: found for path in paths if (found := version(path))}
