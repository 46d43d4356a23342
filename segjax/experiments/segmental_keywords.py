"""Xiang and Berger's Figure 2 and Table 2: segmental models as a keyword spotter's second stage.

Each fold is searched by a first stage that never heard its speakers. Its second stage is trained
on the putative hits of the other folds, which were found in the same way. With one test split,
groups of its speakers take the place of folds.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segjax.corpus.splits import speaker_folds
from segjax.experiments.claims import Figures, difference_of
from segjax.experiments.report import Report, difference, line_plot, plain, shown, table
from segjax.experiments.study import Fold, Study
from segjax.metrics import detection
from segjax.model.model import Model
from segjax.options import option
from segjax.spotting.first_stage import Spotting, putative_hits
from segjax.spotting.second_stage import Putative, rescore_hits, train_second_stage, with_frames
from segjax.spotting.spot import occurrences
from segjax.tasks.features import model_features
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


class _Search(NamedTuple):
    """One seed's hits by system, the keywords that were said, and each utterance's seconds."""

    hits: dict[str, list[detection.Hit]]
    said: list[detection.Occurrence]
    durations: dict[str, float]


def run(study: Study, options: Options) -> Report:
    keywords = options.keywords or _common_words(study, options.keyword_letters)
    trained = study.by_seed(zip(study.train().models, study.folds, strict=True))
    searches = [_search(folds, keywords, study.data_seed) for folds in trained]
    speakers = {u.id: u.speaker for fold in study.folds for u in fold.test.utterances}

    def gain(name: str, rival: str) -> Figures:
        return difference_of(
            [
                detection.paired_merit_interval(x.hits[name], x.hits[rival], *x[1:], speakers)
                for x in searches
            ]
        )

    (hits, said, durations), systems, curves = searches[0], {}, {}
    for name in hits:
        merit = np.mean([detection.figure_of_merit(x.hits[name], *x[1:]) for x in searches])
        systems[name] = {"figure_of_merit": float(merit)} | (
            gain(name, "HMM") if name != "HMM" else {}
        )
        alarms, detected = detection.roc(hits[name], said, durations)
        near = alarms <= 2 * detection.FALSE_ALARMS_PER_HOUR
        curves[name] = (alarms[near].tolist(), (100 * detected[near]).tolist())

    verdict = {rival: gain("segmental, K=3", rival) for rival in ("HMM", "HMM as large as K=3")}
    report = Report("Segmental HMMs: keyword spotting", {"systems": systems, "verdict": verdict})
    for rival, claim in zip(("none", "an HMM as large"), verdict.values(), strict=True):
        report.findings.append(
            f"A segmental second stage against {rival}: "
            f"{shown(claim, 'a lower figure of merit', 'a higher figure of merit')}, "
            f"{difference(claim)} points."
        )
    rows = [
        (name, f"{100 * figures['figure_of_merit']:.1f}", difference(figures), paper)
        for (name, figures), paper in zip(systems.items(), PAPER_MERITS, strict=True)
    ]
    reachable = detection.mark_hits(hits["HMM"], said).sum() / len(said)
    report.section(
        "Table 2: figure of merit",
        f"{sum(durations.values()) / 3600:.2f} hours, with {len(said):,} occurrences of "
        f"{plain(', '.join(keywords))}. The first seed's first stage gave {len(hits['HMM']):,} "
        f"putative hits, which hold {reachable:.1%} of them. Where the corpus has no word times, "
        "the reference times are model-labelled, by forced alignment. `HMM` is the first stage "
        "alone, and the other rows add a second stage.",
        table(
            ("system", "FOM %", "paired difference", "paper's FOM % (other corpus: Road Rally)"),
            rows,
        ),
    )
    report.section("Figure 2: the first seed's ROC")
    axes = ("false alarms per keyword per hour", "detected %")
    report.plot("roc", line_plot(curves, *axes, drawstyle="steps-post"))
    return report


def _search(folds: Sequence[tuple[Model, Fold]], keywords: Sequence[str], seed: int) -> _Search:
    found: list[list[Putative]] = []
    said: list[detection.Occurrence] = []
    durations: dict[str, float] = {}
    for model, fold in folds:
        speech = model_features(model, fold.test.utterances, Spotting())
        spoken, seconds = occurrences(model, speech, keywords)
        said, durations = said + spoken, durations | seconds
        putative = putative_hits(model, speech, keywords, Spotting())
        found.append(
            with_frames(speech, model.front_end, [h for h in putative if h.utterance in seconds])
        )
    if len(found) == 1:
        groups = ({u.id for u in x.utterances} for _, x in speaker_folds(fold.test, _GROUPS, seed))
        found = [[p for p in found[0] if p.hit.utterance in names] for names in groups]

    hits = {"HMM": [p.hit for part in found for p in part]}
    for name, options in _SECOND_STAGES.items():
        hits[name] = []
        for own in found:
            others = [p for part in found if part is not own for p in part]
            true = detection.mark_hits([p.hit for p in others], said)
            stage = train_second_stage(train, others, true, keywords, **options, seed=fold.seed)
            hits[name] += rescore_hits(stage, own)
    return _Search(hits, said, durations)


def _common_words(study: Study, letters: int) -> tuple[str, ...]:
    counts = Counter(w for fold in study.folds for u in fold.test.utterances for w in u.words or ())
    ranked = sorted(counts, key=lambda word: (len(word) < letters, -counts[word], word))
    return tuple(ranked[:_KEYWORDS])
