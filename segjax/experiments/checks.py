"""Checking a stored result against a new run of its study.

Training magnifies rounding, so another kind of processor can reach other figures. A result may
therefore hold repeats: subfolders, each with a whole run of the same study on another machine.
"""

import dataclasses
import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from segjax.errors import InputError
from segjax.experiments import DRIVERS, runs
from segjax.experiments.fingerprints import Fingerprint, changes
from segjax.files import new_folder
from segjax.options import option
from segjax.paths import as_path

logger = logging.getLogger(__name__)

RELATIVE_TOLERANCE = 0.002


@dataclass(frozen=True)
class Checking:
    tolerance: float = option(
        0.004,
        f"How far a figure may move, besides {RELATIVE_TOLERANCE:.1%} of its value. "
        "0.01 is one point of an error rate.",
        minimum=0,
    )
    checkpoints: str | None = option(
        None,
        "A folder that keeps every system, so that a stopped check resumes and like ones share "
        "their training. What it already holds is not trained again, so start with an empty one.",
    )
    out: str | None = option(
        None,
        "A new folder for the new run's report, which is written even if the figures differ. "
        "Directly within RESULT_DIR, it becomes a repeat that later checks accept too.",
    )


class Verdict(NamedTuple):
    """closest: the result or the repeat that the new run comes nearest to.

    differences: from that one; empty if it is reproduced.
    from_original: the figures that differ from the result's own.
    """

    closest: Path
    differences: list[str]
    from_original: list[str]


class _Stored(NamedTuple):
    folder: Path
    flags: dict[str, Any]
    seed: int
    data: Fingerprint
    defaults: dict[str, dict[str, Any]]
    versions: dict[str, str]
    machine: dict[str, Any]
    metrics: Any


def check(folder: Path, places: runs.Places, checking: Checking) -> Verdict:
    """Runs the study again. Its figures must all agree with one stored run, not some with each."""
    result = _read(folder)
    repeats = list(_repeats(result))
    flags = {**result.flags, "checkpoints": checking.checkpoints}
    out = _unused(as_path(checking.out)) if checking.out else None
    study, options, data = runs.prepare(flags, places)
    study = dataclasses.replace(study, defaults=result.defaults)
    if changed := changes(result.data, data):
        return Verdict(folder, changed, [])
    if result.seed != study.seed:
        problem = f"the seed: run.json says {result.seed}, but its flags give {study.seed}"
        return Verdict(folder, [problem], [])
    with new_folder(out) if out else nullcontext() as staged:
        report = DRIVERS[flags["experiment"]].run(study, options)
        if staged:
            runs.write_result(staged, flags, study, data, report)
    metrics = runs.rounded(report.metrics)

    def moved(stored: _Stored) -> list[str]:
        return list(_differences(stored.metrics, metrics, "metrics", checking.tolerance))

    closest = min([result, *repeats], key=lambda stored: len(moved(stored)))
    differences = moved(closest)
    return Verdict(closest.folder, differences and differences + _causes(closest), moved(result))


def _read(folder: Path) -> _Stored:
    try:
        record, metrics = (
            json.loads((folder / name).read_text(encoding="utf-8"))
            for name in ("run.json", "metrics.json")
        )
        flags, defaults = _current(record["flags"]), record.get("defaults") or {}
        if flags["experiment"] not in DRIVERS:
            raise ValueError(f"there is no study called {flags['experiment']}")
        return _Stored(
            folder,
            flags,
            record["seed"],
            Fingerprint(str(record["data"]), dict(record.get("data_parts", {}))),
            {k: _current(v) for k, v in dict(defaults).items()},
            dict(record["versions"]),
            dict(record.get("machine", {})),
            metrics,
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: run.json or metrics.json is damaged: {error}") from None


def _current(options: Any) -> dict[str, Any]:
    """Without the options of release 0.2 that are gone."""
    return {k: v for k, v in dict(options).items() if k not in ("mmi_method", "mmi_smoothing")}


def _repeats(result: _Stored) -> Iterator[_Stored]:
    for path in sorted(result.folder.glob("*/run.json")):
        try:
            other = _read(path.parent)
        except (InputError, OSError) as error:
            logger.warning("%s; it is not used as a repeat", error)
            continue
        if other.flags == result.flags and not changes(result.data, other.data):
            yield other
        else:
            logger.warning("%s: has other flags or data, so it is no repeat", other.folder)


def _unused(out: Path) -> Path:
    """Refused before the run, which may take hours."""
    if out.exists():
        raise InputError(f"{out}: exists; choose a new folder for --out")
    return out


def _causes(stored: _Stored) -> list[str]:
    """Other versions and machines round differently, so they may be why figures moved."""
    here = {name: value for name, value in runs.machine().items() if name in stored.machine}
    return [
        *_differences(stored.versions, runs.versions(), "versions", 0),
        *_differences(stored.machine, here, "machine", 0),
    ]


def _differences(stored: Any, fresh: Any, path: str, tolerance: float) -> Iterator[str]:
    if isinstance(stored, list) and isinstance(fresh, list):
        stored, fresh = dict(enumerate(stored)), dict(enumerate(fresh))
    if isinstance(stored, Mapping) and isinstance(fresh, Mapping):
        for key in {**stored, **fresh}:
            if not str(key).endswith("seconds"):
                yield from _differences(stored.get(key), fresh.get(key), f"{path}/{key}", tolerance)
    elif isinstance(stored, int | float) and isinstance(fresh, int | float):
        if not abs(stored - fresh) <= tolerance + RELATIVE_TOLERANCE * abs(fresh):
            yield f"{path}: was {stored} and is now {fresh}"
    elif isinstance(stored, Mapping) and fresh is None:
        yield f"{path}: is gone"
    elif stored is None and isinstance(fresh, Mapping):
        yield f"{path}: is new"
    elif stored != fresh:
        yield f"{path}: was {stored} and is now {fresh}"
