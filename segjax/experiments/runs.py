"""Running a driver, and recording what went into it."""

import importlib.metadata
import json
import logging
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from segjax import __version__
from segjax.batching.devices import core_count
from segjax.corpus.load import Reading, load_corpus, summary
from segjax.corpus.splits import speaker_folds
from segjax.errors import InputError
from segjax.experiments import DRIVERS
from segjax.experiments.fingerprints import Fingerprint, fingerprint
from segjax.experiments.report import Report, plain
from segjax.experiments.study import Fold, Study, as_flags, with_utterances
from segjax.files import write_json
from segjax.options import names, option, same_as, select
from segjax.paths import as_path

logger = logging.getLogger(__name__)

_NOISES = ("seen", "unseen", "added", "first", "second")
FILE_FLAGS = ("lexicon", "ngram", *(f"{x}_noise" for x in _NOISES))
_PLACED = (*FILE_FLAGS, "test_corpus")  # recorded by name alone, and looked for in `data_dirs`
_DEFAULT_FOLDS = 4


@dataclass(frozen=True)
class Running:
    experiment: str = option("", "The study to run.", choices=tuple(DRIVERS))
    split: str | None = option(
        None, "The part to train on, or to fold. Default: train; with folds, all."
    )
    test_split: str = option("test", "The part to test on.")
    test_corpus: str | None = option(None, "Another corpus to test on. Default: the same one.")
    dev_split: str | None = option(None, "The part on which `rescoring` chooses its weights.")
    folds: int | None = option(
        None,
        "Hold out each of so many groups of speakers in turn. Default: 4 if there are no splits.",
        minimum=2,
    )
    credit: str = option("", "Who made the data, for the report.")
    checkpoints: str | None = option(
        None, "A folder that keeps every system, so that a stopped study or a like one resumes."
    )


@dataclass(frozen=True)
class Places:
    """Where the data is. This is not recorded, so a result can be checked on another machine."""

    corpus: str = option("", "A corpus folder, or a CSV or TSV manifest.")
    allow_pipes: bool = same_as(Reading, "allow_pipes")
    data_dirs: tuple[str, ...] = option(
        (), "Folders to look in for noises, lexicons, n-grams and a test corpus."
    )


def prepare(flags: Mapping[str, Any], places: Places) -> tuple[Study, Any, Fingerprint]:
    """The study, its driver's options, and a fingerprint of all the data."""
    flags = {k: _located(k, v, places) if k in _PLACED else v for k, v in flags.items()}
    running = select(Running, flags)
    reading = {k: v for k, v in flags.items() if k in names(Reading)}
    reading["allow_pipes"] = places.allow_pipes  # never on the word of a stored result
    own = DRIVERS[running.experiment].Options
    foreign = set().union(*(names(driver.Options) for driver in DRIVERS.values())) - names(own)
    if stray := sorted((foreign | {"model"}) & set(flags)):
        raise InputError(f"{', '.join(stray)}: not an option of {running.experiment}")
    whole = load_corpus(places.corpus, running.split, **reading)
    logger.info("%s: %s", places.corpus, summary(whole))
    if running.folds and running.test_corpus:
        raise InputError("folds: test on the corpus's own speakers, so cannot go with test_corpus")
    if running.folds or not (running.test_corpus or any(u.split for u in whole.utterances)):
        folds = [
            Fold(*pair)
            for pair in speaker_folds(whole, running.folds or _DEFAULT_FOLDS, flags.get("seed", 0))
        ]
    else:
        train = load_corpus(places.corpus, running.split or "train", **reading)
        test = load_corpus(running.test_corpus or places.corpus, running.test_split, **reading)
        if {u.id for u in train.utterances} & {u.id for u in test.utterances}:
            raise InputError("split and test_split share utterances")
        folds = [Fold(train, test)]
    if untranscribed := [
        u for f in folds for u in f.test.utterances if u.words is None and not u.phone_marks
    ]:
        raise InputError(f"{untranscribed[0].origin}: an experiment needs transcripts")
    files = [
        as_path(flags[name])
        for name in FILE_FLAGS
        if name in flags and as_path(flags[name]).is_file()
    ]
    used = folds[0].train.utterances + folds[0].test.utterances
    dev = load_corpus(places.corpus, running.dev_split, **reading) if running.dev_split else None
    if dev and {u.id for u in dev.utterances} & {u.id for u in used}:
        raise InputError("dev_split shares utterances with training or the test")
    data = fingerprint(with_utterances(whole, used + (dev.utterances if dev else ())), files)
    kept = Path(running.checkpoints) if running.checkpoints else None
    return Study(folds, _training_flags(flags), {}, dev, kept), select(own, flags), data


def _training_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    others = names(Running) | names(Reading) | names(DRIVERS[flags["experiment"]].Options)
    return {name: value for name, value in flags.items() if name not in others}


def training_note(flags: Mapping[str, Any]) -> str:
    """For a report, so that nobody compares its figures with those of other settings."""
    given = as_flags(_training_flags(flags))
    return f"Training flags: `{given}`." if given else "No training flags were given."


def _located(flag: str, name: str, places: Places) -> str:
    candidates = (Path(folder, name) for folder in (".", *places.data_dirs))
    return str(next(filter(Path.is_file if flag in FILE_FLAGS else Path.exists, candidates), name))


def run(flags: Mapping[str, Any], places: Places, folder: Path) -> Report:
    study, options, data = prepare(flags, places)
    report = DRIVERS[flags["experiment"]].run(study, options)
    write_result(folder, flags, study, data, report)
    return report


def write_result(
    folder: Path, flags: Mapping[str, Any], study: Study, data: Fingerprint, report: Report
) -> None:
    write_record(folder, flags, study, data)
    data_note = f"{_sizes(study)}. {plain(flags.get('credit', ''))}".strip()
    write_report(folder, report, f"{data_note}\n\n{training_note(_recorded(flags))}")


def _recorded(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {
        k: Path(v).name if k in _PLACED else v
        for k, v in flags.items()
        if k not in ("feature_cache", "allow_pipes", "checkpoints")
    }


def write_record(folder: Path, flags: Mapping[str, Any], study: Study, data: Fingerprint) -> None:
    """run.json: all that `check` needs besides the data."""
    record = {
        "flags": _recorded(flags),
        "seed": study.seed,
        "data": data.whole,
        "data_parts": data.parts,
        "versions": versions(),
        "machine": machine(),
        "defaults": study.defaults,
    }
    write_json(folder / "run.json", record)


def versions() -> dict[str, str]:
    libraries = {n: importlib.metadata.version(n) for n in ("jax", "jaxlib", "numpy", "optax")}
    return {"segjax": __version__, "python": platform.python_version(), **libraries}


def machine() -> dict[str, Any]:
    """A processor's vector instructions decide the order of its sums, and so their rounding."""
    vectors = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    return {
        "backend": jax.default_backend(),
        "devices": jax.device_count(),
        "cores": core_count(),
        "processor": " ".join([platform.machine(), *vectors]),
    }


def _sizes(study: Study) -> str:
    train, test = (sum(len(part) for part in parts) for parts in zip(*study.folds, strict=True))
    if len(study.folds) == 1:
        return f"{train:,} training and {test:,} test utterances"
    speakers = [[{u.speaker for u in part.utterances} for part in fold] for fold in study.folds]
    apart = all(None not in held and not rest & held for rest, held in speakers)
    basis = "speaker" if apart else "utterance, so training may have heard the test speakers"
    return f"{test:,} utterances, in {len(study.folds)} folds by {basis}"


def write_report(folder: Path, report: Report, data: str) -> None:
    write_json(folder / "metrics.json", rounded(report.metrics))
    text = "\n\n".join([f"# {report.title}", data, *report.parts])
    (folder / "report.md").write_text(text + "\n", encoding="utf-8")
    for name, figure in report.figures.items():
        figure.savefig(folder / f"{name}.png")


def rounded(metrics: Mapping[str, Any]) -> Any:
    return json.loads(json.dumps(metrics), parse_float=lambda text: float(f"{float(text):.5g}"))
