"""The commands that make and check results: demo, run and check."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import soundfile

from segjax.alignment.align import align_corpus
from segjax.cli.alignment_files import plan_grids, write_alignments
from segjax.cli.common import Output, Process, family_fields, set_up
from segjax.cli.flags import only, parse
from segjax.corpus.load import Reading
from segjax.corpus.synthetic import synthetic_sentence
from segjax.corpus.utterances import Corpus
from segjax.corpus.waveforms import load_samples
from segjax.errors import InputError, abridged
from segjax.experiments import DRIVERS, checks, runs
from segjax.experiments import demo as demonstration
from segjax.experiments.report import Report
from segjax.features.settings import FrontEnd
from segjax.files import new_folder
from segjax.model.store import ENGLISH, load_model
from segjax.options import option, select
from segjax.paths import as_path
from segjax.training.settings import Training


@dataclass(frozen=True)
class Demo:
    out: str = option("", "The folder to write. Default: out/demo, or the next free out/demo-N.")
    seed: int = option(0, "Seeds the synthetic speech and the training.", minimum=0)


def demo(arguments: Sequence[str]) -> None:
    given = parse("demo", arguments, [Demo, Output, Process])
    set_up(given)
    logging.getLogger("segjax.training").setLevel(logging.WARNING)
    out, number = as_path(given.get("out", "out/demo")), 1
    while "out" not in given and not given.get("overwrite") and out.exists():
        number += 1
        out = Path(f"out/demo-{number}")
    with new_folder(out, given.get("overwrite", False)) as folder:
        _align_a_sentence(folder / "aligned")
        report = demonstration.run(folder, select(Demo, given).seed)
    print(f"The English model has aligned a sentence: {out / 'aligned'}/sentence.TextGrid and .png")
    print()
    _show(report, out)


def _align_a_sentence(folder: Path) -> None:
    """Writes a sentence and its alignment.

    The sentence is synthetic too, since no package that segjax needs holds any speech.
    """
    sentence = synthetic_sentence()
    folder.mkdir()
    soundfile.write(folder / "sentence.wav", *load_samples(sentence))
    corpus = Corpus((sentence,))
    found = align_corpus(load_model(ENGLISH), corpus, None, {})
    write_alignments(folder, corpus, found, plan_grids(corpus, None), True, None)


def run(arguments: Sequence[str]) -> None:
    training = [field for field in dataclasses.fields(Training) if field.name != "model"]
    drivers = [driver.Options for driver in DRIVERS.values()]
    recorded = [runs.Running, *drivers, training, family_fields(), FrontEnd, Reading]
    groups = [runs.Running, runs.Places, Output, *recorded, Process]
    given = parse("run", arguments, groups, ("experiment", "out"))
    set_up(given)
    with new_folder(as_path(given["out"]), given.get("overwrite", False)) as folder:
        report = runs.run(only(given, *recorded), select(runs.Places, given), folder)
    _show(report, as_path(given["out"]))


def check(arguments: Sequence[str]) -> None:
    groups = [runs.Places, checks.Checking, Process]
    given = parse("check", arguments, groups, (), ["result_dir"])
    set_up(given)
    folder, checking = Path(given["result_dir"]), select(checks.Checking, given)
    verdict = checks.check(folder, select(runs.Places, given), checking)
    if verdict.faults:
        raise InputError("\n  ".join([f"{folder} is not reproduced:", *verdict.faults]))
    to_the_bit = ", to the bit" * checking.exact
    print(
        f"{folder}: reproduced{to_the_bit}; all {len(verdict.tested)} claims that were tested hold"
    )
    if verdict.untested:
        print(f"This release's study does not state the others: {abridged(verdict.untested, 3)}")


def _show(report: Report, out: Path) -> None:
    text = [part for part in report.parts if not part.startswith("![")]
    print(
        report.title,
        *report.verdict(),
        *text,
        f"The report and its plots: {out / 'report.md'}",
        sep="\n\n",
    )
