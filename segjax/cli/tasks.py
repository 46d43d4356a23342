"""The commands that use a trained model, and the one that scores transcripts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from segjax.cli.common import Input, Output, Process, family_fields, read_corpus, set_up
from segjax.cli.flags import only, parse
from segjax.data.corpus import Corpus
from segjax.data.effects import Degrading
from segjax.data.load import Reading
from segjax.data.slf import read_slf
from segjax.data.transcripts import read_transcripts
from segjax.errors import InputError
from segjax.files import new_folder, safe_name
from segjax.options import option, same_as
from segjax.tasks import align as aligning
from segjax.tasks import metrics, outputs, recognise
from segjax.tasks import rescore as rescoring
from segjax.tasks import spot as spotting
from segjax.tasks.first_stage import Spotting
from segjax.training.model import Model
from segjax.training.store import load_model


@dataclass(frozen=True)
class Trained:
    model_dir: str = option("", "A folder that `segjax train` wrote.")


class Task(NamedTuple):
    model: Model
    corpus: Corpus
    options: dict[str, Any]
    given: Mapping[str, Any]
    folder: Path


@contextmanager
def _task(
    command: str,
    arguments: Sequence[str],
    kind: type,
    extra: Sequence[type] = (),
    required: Sequence[str] = (),
) -> Iterator[Task]:
    switches = family_fields(switchable_only=True)
    groups = [Trained, Input, Output, *extra, kind, switches, Reading, Degrading, Process]
    given = parse(command, arguments, groups, ("model_dir", "corpus", "out", *required))
    set_up(given)
    model, corpus = load_model(given["model_dir"]), read_corpus(given, "test", own_language=False)
    out, outdated = Path(given["out"]), outputs.OPTIONAL_FILES[command]
    lattices = given.get("lattice_dir")
    if lattices and Path(lattices).resolve().is_relative_to(out.resolve()):
        outdated = tuple(name for name in outdated if not name.endswith(".slf"))  # they are input
    with new_folder(out, given.get("overwrite", False), outdated) as folder:
        yield Task(model, corpus, only(given, kind, switches), given, folder)


def decode(arguments: Sequence[str]) -> None:
    with _task("decode", arguments, recognise.Decoding) as task:
        result = recognise.decode(task.model, task.corpus, **task.options)
        outputs.write_recognition(task.folder, result, task.options.get("nbest", 1))
    print(outputs.summary(result))


@dataclass(frozen=True)
class Lattices:
    lattice_dir: str = option(
        "", "A folder of ID.slf or ID.lat files, or the --out of a decode with --lattices."
    )


def rescore(arguments: Sequence[str]) -> None:
    with _task("rescore", arguments, rescoring.Rescoring, [Lattices], ["lattice_dir"]) as task:
        folder, lattices = Path(task.given["lattice_dir"]), {}
        folder = folder / "lattices" if (folder / "lattices").is_dir() else folder
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
        for utterance in task.corpus.utterances:
            paths = (
                folder / (safe_name(utterance.id) + s)
                for s in (".slf", ".lat", ".slf.gz", ".lat.gz")
            )
            if path := next(filter(Path.exists, paths), None):
                lattices[utterance.id] = read_slf(path, task.given.get("encoding"))
        result = rescoring.rescore(task.model, task.corpus, lattices, **task.options)
        outputs.write_recognition(task.folder, result, task.options.get("nbest", 1))
    print(outputs.summary(result))


@dataclass(frozen=True)
class Pictures:
    pictures: bool = option(False, "Draw each utterance's spectrogram with its boundaries.")


def align(arguments: Sequence[str]) -> None:
    with _task("align", arguments, aligning.Aligning, [Pictures]) as task:
        aligned = aligning.align(task.model, task.corpus, **task.options)
        outputs.write_alignments(
            task.folder, task.corpus, aligned, task.given.get("pictures", False)
        )
    print(f"aligned {len(aligned)} of {len(task.corpus)} utterances")


@dataclass(frozen=True)
class Keywords:
    keywords: tuple[str, ...] = option((), "The words or phrases to find.")
    second_stage_corpus: str | None = option(
        None, "Transcribed speech of new speakers, to train a second stage. Default: none."
    )
    second_stage_split: str | None = option(
        None, "Its part to use. Given alone, a part of --corpus."
    )


def spot(arguments: Sequence[str]) -> None:
    with _task("spot", arguments, Spotting, [Keywords], ["keywords"]) as task:
        given, other = task.given, None
        if {"second_stage_corpus", "second_stage_split"} & set(given):
            place = {
                "corpus": given.get("second_stage_corpus", given["corpus"]),
                "split": given.get("second_stage_split", "all"),
            }
            other = read_corpus({**given, **place}, "all", own_language=False)
        result = spotting.spot(
            task.model, task.corpus, given["keywords"], second_stage=other, **task.options
        )
        outputs.write_hits(task.folder, result)
    merit = f"; figure of merit {result.metrics['figure_of_merit']:.1%}" if result.metrics else ""
    print(f"{len(result.hits)} hits{merit}")


@dataclass(frozen=True)
class Scoring:
    ref: str = option("", "The reference: lines of `words (id)`, or of `id words`.")
    hyp: str = option("", "The hypotheses, in either form.")
    encoding: str | None = same_as(Reading, "encoding")
    json: bool = option(False, "Print all the metrics, as JSON.")


def score(arguments: Sequence[str]) -> None:
    given = parse("score", arguments, [Scoring, Process], ("ref", "hyp"))
    set_up(given)
    figures = metrics.score(
        *(read_transcripts(given[f], given.get("encoding")) for f in ("ref", "hyp"))
    )
    print(
        json.dumps(figures, indent=1, ensure_ascii=False)
        if given.get("json")
        else outputs.error_line(figures)
    )
