"""What each stage of the recipe gains, from monophones to a network."""

import functools
from dataclasses import dataclass
from typing import Any

from segjax.experiments.report import Report, error_plot, error_table
from segjax.experiments.study import Study, System, compared
from segjax.options import option

# name: what it is, the system that it starts from, and its options
SYSTEMS: dict[str, tuple[str, str | None, dict[str, Any]]] = {
    "mono": ("monophones", None, {"recipe": "mono"}),
    "mmi": ("monophones with MMI", "mono", {"objective": "mmi", "iterations": 0}),
    "triphone": ("tied triphones", None, {"recipe": "triphone"}),
    "lda": ("LDA and MLLT", None, {"recipe": "lda"}),
    "sat": ("speaker-adaptive training", None, {"recipe": "sat"}),
    "tdnn_ml": ("the network without MMI", "sat", {"model": "tdnn", "objective": "ml"}),
    "tdnn": ("the network", "sat", {"model": "tdnn"}),
}


@dataclass(frozen=True)
class Options:
    systems: tuple[str, ...] = option(
        ("mono", "mmi", "triphone", "sat"),
        "The recipes to compare. The first is the baseline.",
        choices=tuple(SYSTEMS),
    )


def run(study: Study, options: Options) -> Report:
    @functools.cache
    def trained(name: str) -> System:
        _, start, own = SYSTEMS[name]
        return study.train(trained(start) if start else None, **own)

    chosen = options.systems or Options.systems
    outcomes = {SYSTEMS[name][0]: study.test(trained(name)) for name in chosen}
    systems = compared(outcomes)
    report = Report("The recipes", {"systems": systems})
    baseline, *others = outcomes
    pairs = [(name, baseline) for name in others]
    if {"tdnn", "tdnn_ml"} <= set(chosen[1:]):
        pairs.append((SYSTEMS["tdnn"][0], SYSTEMS["tdnn_ml"][0]))
    for name, rival in pairs:
        report.judge(name, rival, outcomes[name].tallies, outcomes[rival].tallies)
    report.parts += [
        "Each system has its recipe's defaults. MMI and the network start from the Gaussians "
        "before them.",
        error_table(systems),
    ]
    report.plot("errors", error_plot(systems))
    return report
