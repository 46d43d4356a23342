"""A result's folder: run.json, metrics.json and report.md, written and read."""

import hashlib
import importlib.metadata
import json
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from segjax import __version__
from segjax.batching.devices import core_count
from segjax.errors import InputError
from segjax.experiments.claims import Claim, claims_in
from segjax.experiments.fingerprints import Fingerprint
from segjax.experiments.report import Report
from segjax.experiments.study import Study
from segjax.files import write_json
from segjax.training.settings import REMOVED


class Record(NamedTuple):
    """What `check` needs of a stored result. Releases before 0.3 stored no seeds and no bits."""

    flags: dict[str, Any]
    data: Fingerprint
    seeds: list[int]
    bits: str | None
    environment: dict[str, Any]
    claims: dict[str, Claim]


def write_record(
    folder: Path, flags: Mapping[str, Any], study: Study, data: Fingerprint, report: Report
) -> None:
    record = {
        "flags": flags,
        "seed": study.data_seed,
        "training_seeds": list(study.seeds),
        "data": data.whole,
        "data_parts": data.parts,
        "bits": bits(study, report),
        "versions": versions(),
        "machine": machine(),
    }
    write_json(folder / "run.json", record)


def read_record(folder: Path) -> Record:
    try:
        record, metrics = (
            json.loads((folder / name).read_text(encoding="utf-8"))
            for name in ("run.json", "metrics.json")
        )
        gone = (*REMOVED, "beam")  # speaking_rate rescored lattices of that beam
        flags = {k: v for k, v in dict(record["flags"]).items() if k not in gone}
        return Record(
            {"experiment": str(flags["experiment"]), **flags},
            Fingerprint(str(record["data"]), dict(record.get("data_parts", {}))),
            list(record.get("training_seeds", ())),
            record.get("bits"),
            {**record["versions"], **record.get("machine", {})},
            dict(claims_in(metrics)),
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: run.json or metrics.json is damaged: {error}") from None


def write_report(folder: Path, report: Report, method: str) -> None:
    write_json(folder / "metrics.json", rounded(report.metrics))
    text = "\n\n".join([f"# {report.title}", *report.verdict(), method, *report.parts])
    (folder / "report.md").write_text(text + "\n", encoding="utf-8")
    for name, figure in report.figures.items():
        figure.savefig(folder / f"{name}.png")


def rounded(metrics: Mapping[str, Any]) -> Any:
    return json.loads(json.dumps(metrics), parse_float=lambda text: float(f"{float(text):.5g}"))


def bits(study: Study, report: Report) -> str:
    """Returns a hash of every trained parameter and of every claim, before rounding."""
    return hashlib.sha256(ascii((study.digests, [*claims_in(report.metrics)])).encode()).hexdigest()


def versions() -> dict[str, str]:
    libraries = {n: importlib.metadata.version(n) for n in ("jax", "jaxlib", "numpy", "optax")}
    return {"segjax": __version__, "python": platform.python_version(), **libraries}


def machine() -> dict[str, Any]:
    """Returns the hardware.

    A processor's vector instructions decide the order of its sums, and so their rounding.
    """
    vectors = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    return {
        "backend": jax.default_backend(),
        "devices": jax.device_count(),
        "cores": core_count(),
        "processor": " ".join([platform.machine(), *vectors]),
    }
