"""He and Leich's Table 1: durations and segment models inside Viterbi, over a telephone."""

import dataclasses
import functools

import jax

from segjax.corpus.effects import telephone
from segjax.emissions.boundaries import KINDS
from segjax.errors import InputError
from segjax.experiments.report import Report, error_plot, error_table
from segjax.experiments.study import NoOptions, Study, compared
from segjax.model.model import Model, with_segment_scores
from segjax.training.settings import read_settings

PAPER_ERRORS = {"without": (26.3, 19.9, "", 17.9, 19.9), "with": (19.5, 13.5, "", 12.6, 13.6)}
MODES = {"Mode I, Gamma": (), "Modes I + II": ("shapes",), "Mode III": ("units", "words")}


Options = NoOptions


def run(study: Study, options: Options) -> Report:
    if not study.folds[0].train.lexicon:
        raise InputError("segment_viterbi: builds words from phones, so it needs --lexicon")
    study = study.changed(lambda corpus: telephone(corpus, study.seed))
    study = study.defaulting(features="lpcc", window_ms=30.0, deltas=1, mixtures=3)
    report = Report("Segment scores inside Viterbi")
    report.parts.append(
        "All speech passes through a simulated telephone channel. Every system has the same number "
        "of iterations. The paper's Mode I seems to be the bounded one; Modes II and III are added "
        "to the Gamma one. Parameters include those of durations and shapes. The paper's 53 words "
        "offer more confusions than a small vocabulary does."
    )
    for heading, normalise in (("without", "none"), ("with", "utterance")):
        part = dataclasses.replace(study, training={**study.training, "normalise": normalise})
        training = read_settings(part.options_for(), part.folds[0].train).training
        trained = {
            # The others are trained again under their durations, for `split_iterations`.
            "baseline": part.train(iterations=training.iterations + training.split_iterations),
            "Mode I, bounded": part.train(durations="uniform"),
        }
        full = part.train(durations="gamma", segment_scores=KINDS)
        for name, kept in MODES.items():
            trained[name] = full.changed(functools.partial(with_segment_scores, kept=kept))
        systems = compared({name: part.test(system) for name, system in trained.items()})
        for name, system in trained.items():
            systems[name]["parameters"] += _timing_floats(system.models[0])
        report.metrics[f"{heading}_mean_subtraction"] = systems
        paper = {"paper's error % (other corpus: 53 words)": PAPER_ERRORS[heading]}
        report.section(f"Table 1: {heading} cepstral mean subtraction", error_table(systems, paper))
        report.plot(f"errors_{heading}", error_plot(systems))
    return report


def _timing_floats(model: Model) -> int:
    """A state has a transition probability, or else two bounds or two Gamma parameters."""
    count = model.num_states * (1 if model.parameters.timing.log_duration is None else 2)
    if (scores := model.parameters.boundaries) is None:
        return count
    if (shapes := scores.shapes) is not None:
        per_component = 1 + 2 * shapes.mean[0, :, 0].size
        count += int((shapes.weight > 0).sum()) * per_component + shapes.typical.size
    return count + sum(x.size for x in jax.tree.leaves((scores.units, scores.words)))
