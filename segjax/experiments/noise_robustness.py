"""Cui and Gong's Figures 1 and 2: means that follow the SNR, against multi-condition training."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from segjax.corpus.effects import add_noise
from segjax.emissions import variable
from segjax.errors import InputError
from segjax.experiments.claims import against_baseline, word_tally
from segjax.experiments.report import (
    Report,
    error_table,
    fewer_errors,
    line_plot,
    new_figure,
    plain,
)
from segjax.experiments.sizes import equal_baseline
from segjax.experiments.study import Study, System
from segjax.model.model import Model, parameter_count
from segjax.options import option

TRAINING_SNRS = (-5, 40)
_BASELINE, _AS_LARGE = "multi-condition", "multi-condition, as large"
_PAPERS, _OURS = "variable, true SNR", "variable with a prior, true SNR"
_ERROR_TICKS = (0, 0.5, 1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)


@dataclass(frozen=True)
class Options:
    seen_noise: str = option(
        "car", "The noise of training and test: a file, or white, pink or car."
    )
    unseen_noise: str = option("pink", "A noise for the test alone.")
    test_snrs: tuple[str, ...] = option(
        ("5", "10", "15", "20", "25", "30"), "The SNRs of the tests, in whole dB."
    )

    def __post_init__(self) -> None:
        if not self.test_snrs or not all(re.fullmatch(r"-?\d\d?", str(x)) for x in self.test_snrs):
            raise InputError(f"test_snrs={','.join(self.test_snrs)}: must be whole numbers of dB")


def run(study: Study, options: Options) -> Report:
    study = study.defaulting(mixtures=1, normalise="none")
    noisy = study.with_folds(
        f._replace(
            train=add_noise(f.train, [options.seen_noise], TRAINING_SNRS, study.data_seed, (0, 0.5))
        )
        for f in study.folds
    )
    papers_form, with_prior = (
        noisy.train(model="variable", prior=0.0),
        noisy.train(model="variable"),
    )
    systems: dict[str, tuple[System, dict]] = {
        _BASELINE: (noisy.train(), {}),
        _AS_LARGE: (noisy.train(**equal_baseline(noisy, like={"model": "variable"})), {}),
        _PAPERS: (papers_form, {"snr_source": "given"}),
        _OURS: (with_prior, {"snr_source": "given"}),
        "variable with a prior, blind SNR": (with_prior, {"snr_source": "blind"}),
    }
    report = Report("Models that follow the noise level")
    report.parts.append(
        f"Training is at {TRAINING_SNRS[0]} to {TRAINING_SNRS[1]} dB, and every test utterance is "
        f"heard at each of {', '.join(map(str, options.test_snrs))} dB. Training and test draw on "
        "different halves of a noise file. `variable` is the paper's form. The larger baseline has "
        "the size and the iterations of the model with a prior."
    )
    for kind, noise in (("seen", options.seen_noise), ("unseen", options.unseen_noise)):
        tests = {snr: _tested_in(study, noise, snr) for snr in map(int, options.test_snrs)}
        _figure_2(report, kind, plain(noise.rpartition("/")[2]), tests, systems)
    report.section("Figure 1: the means of one state against the SNR")
    report.plot("means", _means_plot(papers_form.models[0]))
    return report


def _tested_in(study: Study, noise: str, snr: int) -> Study:
    """Returns the study with its tests at one SNR, in the half of the noise that is new."""
    return study.with_folds(
        f._replace(test=add_noise(f.test, [noise], (snr, snr), study.data_seed + snr, (0.5, 1)))
        for f in study.folds
    )


def _figure_2(
    report: Report,
    kind: str,
    noise: str,
    tests: Mapping[int, Study],
    systems: Mapping[str, tuple[System, dict]],
) -> None:
    results = {
        name: [test.test(system, **own).results for test in tests.values()]  # by SNR, then seed
        for name, (system, own) in systems.items()
    }
    tallies = {
        name: [word_tally(*x) for x in zip(*own, strict=True)] for name, own in results.items()
    }
    figures = report.metrics[f"{kind}_noise"] = against_baseline(tallies, _BASELINE)
    for name, own in figures.items():
        own["parameters"] = parameter_count(systems[name][0].models[0])
        own["by_snr"] = [
            float(np.mean([r.metrics["word_error"] for r in x])) for x in results[name]
        ]
    for name, rival in ((_PAPERS, _BASELINE), (_OURS, _AS_LARGE)):
        report.judge(f"in the {kind} noise, {name},", rival, tallies[name], tallies[rival])
    more = {"fewer errors": [fewer_errors(figures[_BASELINE], own) for own in figures.values()]}
    if kind == "seen":
        more["in the paper (other corpus: TIDIGITS)"] = ["40%" * (x == _PAPERS) for x in figures]
    report.section(f"Figure 2: {kind} noise, {noise}", error_table(figures, more))
    report.plot(f"errors_{kind}", _errors_plot([*tests], figures))


def _errors_plot(snrs: Sequence[float], figures: Mapping[str, Mapping[str, Any]]) -> Figure:
    curves = {name: (snrs, [100 * x for x in own["by_snr"]]) for name, own in figures.items()}
    plot = line_plot(curves, "SNR, dB", "error %")
    plot.axes[0].set_yscale("symlog", linthresh=1)
    # A log axis is numbered only at powers of ten, and the curves may lie between two of them.
    plot.axes[0].yaxis.set_major_locator(FixedLocator(_ERROR_TICKS))
    plot.axes[0].yaxis.set_major_formatter("{x:g}")
    return plot


def _means_plot(model: Model) -> Figure:
    snrs, parameters = np.linspace(*TRAINING_SNRS, 19), model.parameters
    assert isinstance(model.options, variable.Options)
    states = next(iter(model.inventory.units.values())).states
    at_each = [
        variable.instantiate(parameters.emission[0], jnp.array([snr]), model.options)
        for snr in snrs
    ]
    means = (
        np.array([g.mean[states[len(states) // 2], 0] for g in at_each]) * parameters.scale
        + parameters.centre
    )
    figure, panels = new_figure(2, width=7.5)
    cepstra = model.front_end.cepstra
    for axes, first, name in zip(panels, (1, cepstra + 1), ("c", "Δc"), strict=True):
        for index, curve in enumerate(np.asarray(means[:, first : first + 7]).T, 1):
            axes.plot(snrs, curve, label=f"{name}{index}")
        axes.set(xlabel="SNR, dB", ylabel="mean")
        axes.legend(frameon=False, fontsize="x-small", ncols=2)
    return figure
