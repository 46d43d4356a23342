"""Checking a stored result: its study is run again, and each of its claims is tested."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from segjax import __version__
from segjax.errors import InputError
from segjax.experiments import DRIVERS, records, runs
from segjax.experiments.claims import Claim, claims_in
from segjax.experiments.fingerprints import changes
from segjax.files import new_folder
from segjax.options import option
from segjax.paths import as_path

# Studies of release 0.2 that are gone, and the flags of `run` that come nearest to each.
_RETIRED = {
    "discriminative": "--experiment=recipes --systems=mono,mmi",
    "loud_noise": "--experiment=noise_robustness --test_snrs=0,5,10,15",
    "pruning": "--experiment=recipes --systems=sat",
    "rescoring": "--experiment=compare --recipe=sat",
}


@dataclass(frozen=True)
class Checking:
    seed: int | None = option(
        None, "Train with other seeds, on the same data. Default: the result's own.", minimum=0
    )
    exact: bool = option(
        False, "Also ask for the very same models and figures, as the same machine gives them."
    )
    checkpoints: str | None = option(
        None,
        "A folder that keeps every system, so that a stopped check resumes and like ones share "
        "their training. What it already holds is not trained again, so start with an empty one.",
    )
    out: str | None = option(
        None, "A new folder for the new run's report, which is written even if a claim fails."
    )


class Verdict(NamedTuple):
    """faults: why the result is not reproduced, if it is not.

    tested, untested: the claims that the study makes today, and those of an earlier release's.
    """

    faults: list[str]
    tested: list[str]
    untested: list[str]


def check(folder: Path, places: runs.Places, checking: Checking) -> Verdict:
    """Returns the verdict. A claim holds if the new figure lies within its stored interval."""
    stored = records.read_record(folder)
    flags = {**stored.flags, "checkpoints": checking.checkpoints}
    out = as_path(checking.out) if checking.out else None
    _refuse_in_vain(folder, stored, checking, out)
    seed = checking.seed
    if seed is None and stored.seeds:
        seed = stored.seeds[0] // len(stored.seeds)
    study, options, data = runs.prepare(flags, places, seed)
    if changed := changes(stored.data, data):
        return Verdict(changed, [], [])
    with new_folder(out) if out else nullcontext() as staged:
        report = DRIVERS[flags["experiment"]].run(study, options)
        if staged:
            runs.write_result(staged, flags, study, data, report)

    fresh = dict(claims_in(records.rounded(report.metrics)))
    tested = [name for name in stored.claims if name in fresh]
    untested = [name for name in stored.claims if name not in fresh]
    faults = list(_broken(stored.claims, fresh))
    if stored.environment.get("segjax") == __version__ or not tested:
        faults += [f"{name}: the study no longer states it" for name in untested]
    if checking.exact and stored.bits != records.bits(study, report):
        faults.append("the models or the figures are not the same to the bit")
    return Verdict(faults and faults + _other_environment(stored), tested, untested)


def _refuse_in_vain(
    folder: Path, stored: records.Record, checking: Checking, out: Path | None
) -> None:
    """Refuses what would fail anyway, before a run that may take hours."""
    if (name := stored.flags["experiment"]) not in DRIVERS:
        nearest = f"; the nearest is segjax run {_RETIRED[name]}" if name in _RETIRED else ""
        raise InputError(f"{folder}: there is no study called {name} in this release{nearest}")
    if not stored.claims:
        raise InputError(f"{folder}: metrics.json has no claim to test; run the study again")
    if checking.exact and (checking.seed is not None or stored.bits is None):
        raise InputError("exact: needs a result of release 0.3 or later, and its own seed")
    if out and out.exists():
        raise InputError(f"{out}: exists; choose a new folder for --out")


def _broken(stored: Mapping[str, Claim], fresh: Mapping[str, Claim]) -> Iterator[str]:
    for name, (value, low, high) in stored.items():
        if name in fresh and not low <= (now := fresh[name].value) <= high:
            yield f"{name}: was {value:.4g} ({low:.4g} to {high:.4g}) and is now {now:.4g}"


def _other_environment(stored: records.Record) -> list[str]:
    """Returns how the versions and the machine differ, which may be why a check failed."""
    here = {**records.versions(), **records.machine()}
    return [
        f"{name}: was {then} and is now {here.get(name)}"
        for name, then in stored.environment.items()
        if then != here.get(name)
    ]
