"""The demo: for each model, a task that it is made for. Its speech is synthetic."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

from segjax.corpus.synthetic import synthetic_corpus
from segjax.experiments.records import write_report
from segjax.experiments.report import Report, difference, paired_plot, shown, table
from segjax.experiments.study import Fold, Outcome, Study, compared, with_utterances

# All tasks share one shape of data and of model, so that most code is compiled only once.
_SMALL_AND_QUICK = {
    "states": 5,
    "mixtures": 2,
    "deltas": 0,
    "normalise": "none",
    "flat_iterations": 6,
    "split_iterations": 3,
    "iterations": 4,
}
_SPEECH: dict[str, dict[str, Any]] = {
    "varied": {"variety": 1.0},
    "noisy": {"snrs": (0, 40)},
    "hurried": {"hurried": True},
}


class Task(NamedTuple):
    """training, decoding: the model's options. Beside it stand two Gaussians in each state."""

    purpose: str
    speech: str
    training: dict[str, Any]
    decoding: dict[str, Any]


TASKS = {
    "segmental": Task(
        "sounds that glide",
        "varied",
        {"model": "segmental", "mixtures": 1, "max_duration": 12},
        {},
    ),
    "variable": Task(
        "noise whose level varies",
        "noisy",
        {
            "model": "variable",
            "mixtures": 1,
            "degree": 1,
            "prior": 100.0,
            "background": True,
            "pitch": False,
        },
        {},
    ),
    "segment scores": Task(
        "words that differ in shape and length",
        "varied",
        {"segment_scores": ("shape", "word_duration")},
        {},
    ),
    "indicator": Task(
        "speech that is sometimes hurried",
        "hurried",
        {"model": "indicator", "mixtures": 1, "measures": ("rate",)},
        {},
    ),
    "maximum scoring": Task(
        "as few errors for less arithmetic", "varied", {}, {"scoring": "max_weighted"}
    ),
}
_ABOUT = (
    "The speech is synthetic: ten confusable words from a source-filter synthesiser, {} tokens for "
    "training and {} in other voices for the test. Each task is built to suit its model, and `gmm` "
    "has two Gaussians in each state. A difference counts only if its interval excludes 0. "
    "docs/results.md says how much of it holds on real speech."
)


def run(folder: Path, seed: int = 0) -> Report:
    @functools.cache
    def baseline(speech: str) -> tuple[Study, Outcome]:
        study = Study([_fold(seed, **_SPEECH[speech])], _SMALL_AND_QUICK, [seed])
        return study, study.test(study.train())

    rivals, systems, rows = {}, {}, []
    for name, task in TASKS.items():
        study, rival = baseline(task.speech)
        system = study.train(**task.training) if task.training else rival.system
        pair = compared({"gmm": rival, name: study.test(system, **task.decoding)})
        rivals[name], systems[name] = pair.values()
        errors = (f"{100 * figures['error']:.1f}" for figures in pair.values())
        rows.append((name, task.purpose, *errors, difference(systems[name]), shown(systems[name])))
    metrics = {"systems": systems, "gmm": rivals}
    report = Report("The five papers' models, on synthetic speech", metrics)
    header = ("model", "task", "gmm's error %", "its error %", "paired difference (95%)", "verdict")
    report.parts += [table(header, rows), _ABOUT.format(*map(len, study.folds[0][:2]))]
    report.plot("errors", paired_plot(rivals, systems, "gmm", "Synthetic speech, unseen voices"))
    write_report(folder, report, f"Seed {seed}.")
    return report


def _fold(seed: int, **options: Any) -> Fold:
    corpus = synthetic_corpus(
        seed, **{"voices": 48, "takes": 2, "variety": 0.3, "snrs": (25, 35), **options}
    )
    # Without their time marks, the words are learnt from transcripts alone, as a user's would be.
    plain = [dataclasses.replace(u, word_marks=(), phone_marks=()) for u in corpus.utterances]
    parts = ([u for u in plain if u.split == split] for split in ("train", "test"))
    train, test = (with_utterances(corpus, part) for part in parts)
    return Fold(train, test, seed)
