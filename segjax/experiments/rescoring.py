"""What each paper's model adds to a full recogniser, alone and together, by rescoring its lattices.

Tuerk and Young tested their model in this way. All parts share the baseline's states and features.
"""

import dataclasses
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from segjax.corpus.effects import add_noise
from segjax.corpus.utterances import Corpus
from segjax.emissions.boundaries import KINDS
from segjax.errors import InputError
from segjax.experiments.combination import Combination, Rescored
from segjax.experiments.report import Report, difference, error_plot, error_table, plain
from segjax.experiments.study import Fold, Study, System, error_figures
from segjax.model.model import Model, parameter_count, with_segment_scores
from segjax.options import option
from segjax.recognition.recognise import Recognition

logger = logging.getLogger(__name__)

TRAINING_SNRS, TEST_SNRS = (0, 30), (0, 15)
PARTS = ("variable", "indicator", "segmental", "durations", "shapes")
_ITERATIONS = 5  # of a part, which starts from the trained baseline
_SEGMENT_SCORES = {"durations": ("units", "words"), "shapes": ("shapes",)}


@dataclass(frozen=True)
class Options:
    parts: tuple[str, ...] = option(PARTS, "What to add to the baseline.", choices=PARTS)
    added_noise: str | None = option(
        None, "A noise for all the speech: a file, or white, pink or car."
    )
    rescoring_beam: float = option(70.0, "The beam of the lattices.", minimum=0)


def run(study: Study, options: Options) -> Report:
    if study.dev is None or len(study.folds) > 1:
        raise InputError("rescoring: needs one training and one test split, and --dev_split")
    study = study.defaulting(recipe="sat")
    report = Report("What each model adds to adapted triphones")
    if options.added_noise:
        study = _in_noise(study, options.added_noise, report)
    system, cache = study.train(), study.training.get("feature_cache")
    (baseline,) = system.models
    parts = dict(_parts(study, system, options))
    parts |= _as_large(study, system, parts)
    sizes = [parameter_count(model) for model in (baseline, *parts.values())]

    def rescored(corpus: Corpus) -> Rescored:
        logger.info("recognising and rescoring %d utterances", len(corpus))
        return Rescored(baseline, parts, corpus, options.rescoring_beam, cache)

    assert study.dev is not None
    dev = rescored(study.dev)
    alone = {"baseline": dev.tuned({})} | {part: dev.tuned({part: 1.0}) for part in parts}
    steps = {_last_added(step): step for step in dev.grown([p for p in parts if p in PARTS])}
    for name, combination in (alone | steps).items():
        logger.info("%s: %d errors on the dev split", name, combination.tuned.errors)
    test = rescored(study.folds[0].test)

    systems = report.metrics["alone"] = _figures(alone, dev, test)
    more = {speed: [_by_speed(f[speed]) for f in systems.values()] for speed in ("slow", "fast")}
    report.section(
        "Each part alone",
        "Every system rescores the baseline's lattices, with a language weight and a word penalty "
        "that are chosen for it on the dev split. Slow and fast are the outer thirds of the test "
        "utterances, by phones per second in the baseline's own result. Parameters are those of "
        "the states' densities.",
        error_table(
            systems, {**more, **_dev_column(systems), "parameters": [f"{n:,}" for n in sizes]}
        ),
    )
    report.plot("errors", error_plot(systems))

    systems = report.metrics["together"] = _figures(steps, dev, test)
    report.section(
        "Together",
        "Each row adds one part to the row above: a share of the difference between its scores and "
        "the baseline's. The dev split chooses the parts, their order and their shares. It stops "
        "when no part removes half a percent of the errors there.",
        error_table(systems, _dev_column(systems)),
    )
    return report


def _in_noise(study: Study, noise: str, report: Report) -> Study:
    report.parts.append(
        "All speech is mixed with {}: at {} to {} dB in training, and at {} to {} dB from the "
        "other half of the noise elsewhere. The true SNR is given.".format(
            plain(noise.rpartition("/")[2]), *TRAINING_SNRS, *TEST_SNRS
        )
    )
    assert study.dev is not None
    train = add_noise(study.folds[0].train, [noise], TRAINING_SNRS, study.seed, (0, 0.5))
    dev, test = (
        add_noise(corpus, [noise], TEST_SNRS, study.seed, (0.5, 1))
        for corpus in (study.dev, study.folds[0].test)
    )
    return dataclasses.replace(study, folds=[Fold(train, test)], dev=dev)


def _parts(study: Study, baseline: System, options: Options) -> Iterator[tuple[str, Model]]:
    size, study = baseline.models[0].options.mixtures, study.defaulting(iterations=_ITERATIONS)
    for family in (part for part in options.parts if part not in _SEGMENT_SCORES):
        # With two mixtures in each state, half the components make the indicator model as large.
        mixtures = max(size // 2, 1) if family == "indicator" else size
        yield family, study.train(baseline, model=family, mixtures=mixtures).models[0]
    if scores := [part for part in options.parts if part in _SEGMENT_SCORES]:
        (model,) = study.train(baseline, segment_scores=KINDS, iterations=0).models
        yield from ((part, with_segment_scores(model, _SEGMENT_SCORES[part])) for part in scores)


def _as_large(study: Study, baseline: System, parts: Mapping[str, Model]) -> dict[str, Model]:
    """For each part that is larger than the baseline, plain Gaussians with as many parameters."""
    (model,), study = baseline.models, study.defaulting(iterations=_ITERATIONS)
    each = parameter_count(model) / model.options.mixtures
    sizes = {name: round(parameter_count(part) / each) for name, part in parts.items()}
    return {
        f"gmm, as large as {name}": study.train(baseline, mixtures=size).models[0]
        for name, size in sizes.items()
        if size > model.options.mixtures
    }


def _figures(
    combinations: Mapping[str, Combination], dev: Rescored, test: Rescored
) -> dict[str, dict[str, Any]]:
    """On the test set, against the first combination."""
    results = {name: test.result(combination) for name, combination in combinations.items()}
    first = next(iter(results.values()))
    slow, _, fast = np.array_split(_slowest_first(test.first_pass, test.baseline), 3)
    return {
        name: {
            **error_figures([result], rivals := [first] * (result is not first)),
            "slow": error_figures([result], rivals, slow.tolist()),
            "fast": error_figures([result], rivals, fast.tolist()),
            "dev_error": combinations[name].tuned.errors / dev.first_pass.metrics["words"],
            "lm_weight": combinations[name].tuned.lm_weight,
            "word_penalty": combinations[name].tuned.word_penalty,
        }
        for name, result in results.items()
    }


def _slowest_first(result: Recognition, model: Model) -> list[str]:
    def rate(name: str) -> float:
        words = result.timed[name]
        phones = sum(len(model.inventory.spelling(word.word)) for word in words)
        return phones / (sum(word.end - word.start for word in words) or 1)

    return sorted(result.references, key=rate)


def _by_speed(figures: Mapping[str, Any]) -> str:
    return difference(figures) if "difference" in figures else f"{100 * figures['error']:.1f}"


def _dev_column(systems: Mapping[str, Mapping[str, Any]]) -> dict[str, list[str]]:
    return {"dev error %": [f"{100 * figures['dev_error']:.1f}" for figures in systems.values()]}


def _last_added(step: Combination) -> str:
    return "+ {} × {:g}".format(*[*step.shares.items()][-1]) if step.shares else "baseline"
