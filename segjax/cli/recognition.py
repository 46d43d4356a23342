"""The commands that recognise speech and score it, and the files that they write."""

import functools
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segjax.batching import hosts
from segjax.cli.common import Process, set_up
from segjax.cli.flags import parse
from segjax.cli.tasks import open_task, with_language
from segjax.corpus.channels import by_channel
from segjax.corpus.load import Reading
from segjax.corpus.utterances import Corpus
from segjax.errors import InputError
from segjax.files import file_for, note_read, safe_name, write_json, write_table
from segjax.formats.lattice import Lattice
from segjax.formats.slf import read_slf, write_slf
from segjax.formats.transcripts import read_to_score, write_ctm, write_trn
from segjax.metrics import wer
from segjax.options import option, same_as
from segjax.paths import as_path
from segjax.recognition import recognise
from segjax.recognition import rescore as rescoring
from segjax.recognition.loops import Decoding
from segjax.recognition.recognise import Recognition

logger = logging.getLogger(__name__)

_MOST_CHANNELS = 32


def decode(arguments: Sequence[str]) -> None:
    with open_task("decode", arguments, Decoding) as task:
        model, options = with_language(task.model, Decoding, task.options)
        of_part = functools.partial(recognise.decode, model, timed=True, **options)
        result = recognise.joined(task.in_parts(of_part, task.corpus), task.corpus)
        hosts.from_first_host(
            lambda: write_recognition(task.folder, result, task.options.get("nbest", 1))
        )
        print(summary(result))


@dataclass(frozen=True)
class Lattices:
    lattice_dir: str = option(
        "", "A folder of ID.slf or ID.lat files, or the --out of a decode with --lattices."
    )


def rescore(arguments: Sequence[str]) -> None:
    with open_task("rescore", arguments, rescoring.Rescoring, [Lattices], ["lattice_dir"]) as task:
        folder = as_path(task.given["lattice_dir"])
        folder = folder / "lattices" if (folder / "lattices").is_dir() else folder

        def of_part(corpus: Corpus) -> Recognition:
            lattices = _read_lattices(folder, corpus, task.given.get("encoding"))
            return rescoring.rescore(task.model, corpus, lattices, **task.options)

        result = recognise.joined(task.in_parts(of_part, task.corpus), task.corpus)
        in_place = folder.resolve() == (as_path(task.given["out"]) / "lattices").resolve()
        if in_place:
            note_read(*folder.iterdir())
            logger.info("%s is this run's input, so the new lattices go to rescored/", folder)
        nbest, name = task.options.get("nbest", 1), "rescored" if in_place else "lattices"
        hosts.from_first_host(lambda: write_recognition(task.folder, result, nbest, name))
        print(summary(result))


def _read_lattices(folder: Path, corpus: Corpus, encoding: str | None) -> dict[str, Lattice]:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    lattices, channels = {}, range(_MOST_CHANNELS * any(folder.glob("*-channel*")))
    for utterance in corpus.utterances:
        own = (part.id for part in by_channel(utterance, channels))
        for name in {utterance.id, *own}:
            paths = (folder / (safe_name(name) + s) for s in (".slf", ".lat", ".slf.gz", ".lat.gz"))
            if path := next((path for path in paths if path.exists()), None):
                lattices[name] = read_slf(path, encoding)
    return lattices


@dataclass(frozen=True)
class Scoring:
    ref: str = option("", "The reference: lines of `words (id)`, `id words` or words alone.")
    hyp: str = option("", "The hypotheses, in the same way.")
    encoding: str | None = same_as(Reading, "encoding")
    match_case: bool = option(False, "Count a difference of case as an error, as sclite -s does.")
    json: bool = option(False, "Print all the metrics, as JSON.")


def score(arguments: Sequence[str]) -> None:
    given = parse("score", arguments, [Scoring, Process], ("ref", "hyp"))
    set_up(given, computes=False)
    transcripts = read_to_score(given["ref"], given["hyp"], given.get("encoding"))
    figures = wer.score(*transcripts, match_case=given.get("match_case", False))
    print(
        json.dumps(figures, indent=1, ensure_ascii=False)
        if given.get("json")
        else error_line(figures)
    )


def write_recognition(
    folder: Path, result: Recognition, nbest: int, lattices: str = "lattices"
) -> None:
    hypotheses = result.hypotheses
    write_trn(folder / "hyp.trn", {name: h.words for name, h in hypotheses.items()})
    write_json(folder / "metrics.json", result.metrics or {"utterances": len(hypotheses)})
    if result.references:
        write_trn(folder / "ref.trn", result.references)
    if result.timed:
        words = ((name, *word) for name, own in result.timed.items() for word in own)
        write_ctm(folder / "hyp.ctm", words)
    if nbest > 1:
        rows = (
            (name, rank, f"{score:.3f}", " ".join(words))
            for name, hypothesis in hypotheses.items()
            for rank, (words, score) in enumerate(hypothesis.nbest[:nbest], 1)
        )
        write_table(folder / "nbest.tsv", ("id", "rank", "score", "text"), rows)
    for name, hypothesis in hypotheses.items():
        if hypothesis.lattice is not None:
            write_slf(file_for(folder / lattices, name, ".slf"), hypothesis.lattice)


def summary(result: Recognition) -> str:
    if result.metrics:
        return error_line(result.metrics)
    if len(result.hypotheses) == 1:
        return " ".join(next(iter(result.hypotheses.values())).words)
    return f"decoded {len(result.hypotheses)} utterances; there are no transcripts to score by"


def error_line(metrics: Mapping[str, Any]) -> str:
    low, high = metrics["word_error_interval"]
    return (
        "word error {word_error:.2%} (95% interval {low:.2%} to {high:.2%}): {substitutions} "
        "substitutions, {deletions} deletions, {insertions} insertions in {words} words; "
        "{accuracy:.2%} of {utterances} utterances right"
    ).format(low=low, high=high, **metrics)
