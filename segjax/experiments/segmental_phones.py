"""Xiang and Berger's Figure 1 and Table 1: the segmental HMM against the frame HMM."""

import dataclasses
from dataclasses import dataclass

from segjax.alignment.align import align
from segjax.corpus.layouts import timit
from segjax.corpus.utterances import Corpus, transcript_fault
from segjax.experiments.report import Report, error_plot, error_table, line_plot
from segjax.experiments.sizes import equal_baseline
from segjax.experiments.study import (
    Fold,
    Outcome,
    Study,
    compared,
    has_phone_marks,
    with_utterances,
)
from segjax.formats.records import Span
from segjax.graphs.inventory import SILENCE
from segjax.model.model import Model
from segjax.options import option

PAPER_ERRORS = {"phones": [38.6, 37.7, 36.2, ""], "vowels": [42.5, 42.0, 40.9, ""]}


@dataclass(frozen=True)
class Options:
    model_labelled: bool = option(
        False, "Classify phones within the boundaries that forced alignment gives them."
    )


def run(study: Study, options: Options) -> Report:
    report = Report("Segmental HMMs: classification")
    if options.model_labelled:
        # The first seed's models label the speech of all, so that all have the same test.
        models = [*study.with_folds(study.by_seed(study.folds)[0]).train().models]
        pairs = zip(models * len(study.seeds), study.folds, strict=True)
        study = study.with_folds(
            Fold(_aligned(m, f.train), _aligned(m, f.test), f.seed) for m, f in pairs
        )
        report.parts.append(
            "The phones and their boundaries are model-labelled, by forced alignment with Gaussian "
            "mixtures. Utterances with a word that the lexicon lacks are left out."
        )
    study = study.defaulting(deltas=1)
    tasks, grammar = {"words": study}, "auto"
    if options.model_labelled:
        tasks, grammar = {"phones": study}, "segments"
    elif has_phone_marks(study):
        vowels = study.changed(_vowels_only).defaulting(silence_states=0, units="phones")
        tasks, grammar = {"phones": study.changed(_folded), "vowels": vowels}, "segments"
    for task, part in tasks.items():
        outcomes = _four_systems(part, grammar)
        systems = report.metrics[task] = compared(outcomes)
        for name, rival in (("segmental, K=1", "HMM"), ("segmental, K=3", "HMM as large as K=3")):
            report.judge(
                f"on {task}, {name}",
                f"the {rival}",
                outcomes[name].tallies,
                outcomes[rival].tallies,
            )
        kind = task if task in PAPER_ERRORS else "phones"
        paper = {f"paper's error % (other corpus: full TIMIT, {kind})": PAPER_ERRORS[kind]}
        report.section(f"Table 1: {task}", error_table(systems, paper))
        report.plot(f"errors_{task}", error_plot(systems))
        if task != "vowels":
            _likelihood_curves(report, outcomes)
    return report


def _aligned(model: Model, corpus: Corpus) -> Corpus:
    """Returns the corpus with phone marks in place of its words."""
    known = [u for u in corpus.utterances if not transcript_fault(u, model.inventory.lexicon)]
    aligned = align(model, with_utterances(corpus, known))
    marked = (
        dataclasses.replace(
            u,
            words=None,
            phone_marks=tuple(Span(*p[:3]) for p in aligned[u.id].phones if p.label != SILENCE),
        )
        for u in known
        if u.id in aligned
    )
    return with_utterances(corpus, marked, lexicon=None, ngram=None)


def _four_systems(study: Study, grammar: str) -> dict[str, Outcome]:
    largest = {"model": "segmental", "mixtures": 3}
    study = study.defaulting(mid_point="flexible")  # the paper's form, on sentences too
    systems: dict[str, dict] = {
        "HMM": {"mixtures": 1},
        "segmental, K=1": {"model": "segmental", "mixtures": 1},
        "segmental, K=3": largest,
        "HMM as large as K=3": equal_baseline(study, like=largest),
    }
    return {name: study.test(study.train(**own), grammar=grammar) for name, own in systems.items()}


def _likelihood_curves(report: Report, outcomes: dict[str, Outcome]) -> None:
    curves = {}
    for name, outcome in outcomes.items():
        record = outcome.system.models[0].history["log_likelihood"]
        if values := [value for stage, value in record if stage.startswith("segmental")]:
            curves[name] = (list(range(len(values))), values)
    report.metrics["log_likelihood"] = {name: values for name, (_, values) in curves.items()}
    report.section("Figure 1: the training set's likelihood")
    report.plot("likelihood", line_plot(curves, "iterations", "log-likelihood per frame"))


def _is_unfolded(corpus: Corpus) -> bool:
    return "h#" in corpus.silence_labels


def _folded(corpus: Corpus) -> Corpus:
    """Returns the corpus with folded phones.

    TIMIT's 61 labels are read for the vowels' sake. The phone task has 48, scored as 39.
    """
    if not _is_unfolded(corpus):
        return corpus
    folded = (
        dataclasses.replace(u, phone_marks=timit.fold(u.phone_marks), words=None)
        for u in corpus.utterances
    )
    return with_utterances(
        corpus,
        folded,
        lexicon=None,
        silence_labels=frozenset({"sil"}),
        scoring_map=timit.FOLD_TO_39,
    )


def _vowels_only(corpus: Corpus) -> Corpus:
    kept = (
        dataclasses.replace(u, phone_marks=marks, words=None)
        for u in corpus.utterances
        if (marks := tuple(mark for mark in u.phone_marks if mark.label in timit.VOWELS))
    )
    return with_utterances(corpus, kept, lexicon=None, scoring_map={})
