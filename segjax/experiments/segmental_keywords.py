"""Xiang and Berger's Figure 2 and Table 2: segmental models as a keyword spotter's second stage.

Each fold is searched by a first stage that never heard its speakers. Its second stage is trained
on the putative hits of the other folds, which were found in the same way. With one test split,
groups of its speakers take the place of folds.
"""

from collections import Counter
from dataclasses import dataclass

from segjax.corpus.splits import speaker_folds
from segjax.experiments.report import Report, difference, line_plot, plain, table
from segjax.experiments.study import Study, paired
from segjax.metrics import detection
from segjax.options import option
from segjax.spotting.first_stage import Spotting, putative_hits
from segjax.spotting.second_stage import Putative, rescore_hits, train_second_stage, with_frames
from segjax.spotting.spot import occurrences
from segjax.tasks import model_features
from segjax.training.train import train

PAPER_MERITS = (60.4, 66.2, 70.2, "")
_KEYWORDS, _GROUPS = 20, 4
_SECOND_STAGES: dict[str, dict] = {
    "segmental, K=1": {"mixtures": 1},
    "segmental, K=3": {"mixtures": 3},
    "HMM as large as K=3": {"model": "gmm", "mixtures": 6, "deltas": 1},
}


@dataclass(frozen=True)
class Options:
    keywords: tuple[str, ...] = option((), "Default: the 20 commonest words that are long enough.")
    keyword_letters: int = option(3, "The fewest letters in a default keyword.", minimum=1)


def run(study: Study, options: Options) -> Report:
    keywords = options.keywords or _common_words(study, options.keyword_letters)
    found: list[list[Putative]] = []
    said: list[detection.Occurrence] = []
    durations: dict[str, float] = {}
    for model, fold in zip(study.train().models, study.folds, strict=True):
        speech = model_features(model, fold.test.utterances, Spotting())
        spoken, seconds = occurrences(model, speech, keywords)
        said, durations = said + spoken, durations | seconds
        putative = putative_hits(model, speech, keywords, Spotting())
        found.append(
            with_frames(speech, model.front_end, [h for h in putative if h.utterance in seconds])
        )

    if len(found) == 1:
        groups = (
            {u.id for u in held.utterances}
            for _, held in speaker_folds(study.folds[0].test, _GROUPS, study.seed)
        )
        found = [[p for p in found[0] if p.hit.utterance in names] for names in groups]

    hits = {"HMM": [p.hit for part in found for p in part]}
    for name in _SECOND_STAGES:
        rescored = hits[name] = []
        for own in found:
            others = [p for part in found if part is not own for p in part]
            true = detection.mark_hits([p.hit for p in others], said)
            stage = train_second_stage(
                train, others, true, keywords, **_SECOND_STAGES[name], seed=study.seed
            )
            rescored += rescore_hits(stage, own)

    speakers = {u.id: u.speaker for fold in study.folds for u in fold.test.utterances}
    hours, systems, curves = sum(durations.values()) / 3600, {}, {}
    for name, own_hits in hits.items():
        figures: dict = {"figure_of_merit": detection.figure_of_merit(own_hits, said, durations)}
        if name != "HMM":
            figures |= paired(
                detection.paired_merit_interval(own_hits, hits["HMM"], said, durations, speakers)
            )
        alarms, detected = detection.roc(own_hits, said, durations)
        shown = alarms <= 2 * detection.FALSE_ALARMS_PER_HOUR
        systems[name] = figures
        curves[name] = (alarms[shown].tolist(), (100 * detected[shown]).tolist())

    reachable = float(detection.mark_hits(hits["HMM"], said).sum() / len(said))
    report = Report(
        "Segmental HMMs: keyword spotting",
        {"hours": hours, "reachable": reachable, "systems": systems},
    )
    rows = [
        (name, f"{100 * figures['figure_of_merit']:.1f}", difference(figures), paper)
        for (name, figures), paper in zip(systems.items(), PAPER_MERITS, strict=False)
    ]
    report.section(
        "Table 2: figure of merit",
        f"{hours:.2f} hours, with {len(said):,} occurrences of {plain(', '.join(keywords))}. "
        f"The first stage gave {len(hits['HMM']):,} putative hits, which hold {reachable:.1%} of "
        "them. Where the corpus has no word times, the reference times are model-labelled, by "
        "forced alignment. `HMM` is the first stage alone, and the other rows add a second stage.",
        table(
            (
                "system",
                "FOM %",
                "paired difference (95%)",
                "paper's FOM % (other corpus: Road Rally)",
            ),
            rows,
        ),
    )
    report.section("Figure 2: ROC")
    report.plot(
        "roc",
        line_plot(
            curves, "false alarms per keyword per hour", "detected %", drawstyle="steps-post"
        ),
    )
    return report


def _common_words(study: Study, letters: int) -> tuple[str, ...]:
    counts = Counter(w for fold in study.folds for u in fold.test.utterances for w in u.words or ())
    ranked = sorted(counts, key=lambda word: (len(word) < letters, -counts[word], word))
    return tuple(ranked[:_KEYWORDS])
