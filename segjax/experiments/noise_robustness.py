"""Cui and Gong's Figures 1 and 2: means that follow the SNR, against multi-condition training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from segjax.corpus.effects import add_noise
from segjax.emissions import variable
from segjax.experiments.report import (
    Report,
    error_table,
    fewer_errors,
    line_plot,
    new_figure,
    plain,
)
from segjax.experiments.sizes import matching
from segjax.experiments.study import Fold, Study, System, error_figures
from segjax.model.model import Model, parameter_count
from segjax.options import option

TRAINING_SNRS = (-5, 40)
TEST_SNRS = (5, 10, 15, 20, 25, 30)
_BASELINE = "multi-condition"
_ERROR_TICKS = (0, 0.5, 1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)


@dataclass(frozen=True)
class Options:
    seen_noise: str = option(
        "car", "The noise of training and test: a file, or white, pink or car."
    )
    unseen_noise: str = option("pink", "A noise for the test alone.")


def run(study: Study, options: Options) -> Report:
    study = study.defaulting(mixtures=1, normalise="none")
    noisy = trained_in(study, options.seen_noise)
    paper: dict = {"model": "variable", "prior": 0.0}
    means = noisy.train(**paper)
    systems: dict[str, tuple[System, dict]] = {
        "clean": (study.train(), {}),
        _BASELINE: (noisy.train(), {}),
        "multi-condition, as large": (
            noisy.train(**matching(noisy, {}, like=paper)),
            {},
        ),
        "variable, true SNR": (means, {"snr_source": "given"}),
        "variable, blind SNR": (means, {"snr_source": "blind"}),
        "variable, likeliest SNR": (means, {"snr_source": "likelihood"}),
        "variable variances too, true SNR": (
            noisy.train(**paper, variance_degree=1),
            {"snr_source": "given"},
        ),
        "variable with a prior, true SNR": (noisy.train(model="variable"), {"snr_source": "given"}),
    }
    report = Report("Models that follow the noise level")
    report.parts.append(
        f"Training is at {TRAINING_SNRS[0]} to {TRAINING_SNRS[1]} dB, and every test utterance is "
        f"heard at each of {', '.join(map(str, TEST_SNRS))} dB. Training and test draw on "
        "different halves of a noise file. On another corpus, TIDIGITS, the paper's variable model "
        "makes 40% fewer errors than multi-condition training with the same mixtures."
    )
    for kind, noise in (("seen", options.seen_noise), ("unseen", options.unseen_noise)):
        _test_in(report, kind, noise, study, systems)
    report.section("Figure 1: the means of one state against the SNR")
    report.plot("means", _means_plot(means.models[0]))
    return report


def trained_in(study: Study, noise: str) -> Study:
    return study.with_folds(
        Fold(add_noise(f.train, [noise], TRAINING_SNRS, study.seed, (0, 0.5)), f.test)
        for f in study.folds
    )


def heard_in(study: Study, noise: str, snr: int) -> Study:
    """With the test speech at one SNR, in the half of the noise that training did not hear."""
    return study.with_folds(
        Fold(f.train, add_noise(f.test, [noise], (snr, snr), study.seed + snr, (0.5, 1)))
        for f in study.folds
    )


def figures_by_snr(
    tests: Sequence[Study], systems: Mapping[str, tuple[System, dict]], baseline: str
) -> dict[str, dict[str, Any]]:
    """Each system's errors, with its decoder's options, over the tests together and in each."""
    results = {
        name: [t.test(system, **own).result for t in tests]
        for name, (system, own) in systems.items()
    }
    return {
        name: {
            **error_figures(own, [] if name == baseline else results[baseline]),
            "parameters": parameter_count(systems[name][0].models[0]),
            "by_snr": [result.metrics["word_error"] for result in own],
        }
        for name, own in results.items()
    }


def _test_in(
    report: Report, kind: str, noise: str, study: Study, systems: dict[str, tuple[System, dict]]
) -> None:
    tests = [heard_in(study, noise, snr) for snr in TEST_SNRS]
    figures = report.metrics[f"{kind}_noise"] = figures_by_snr(tests, systems, _BASELINE)
    gains = [fewer_errors(figures[_BASELINE], own) for own in figures.values()]
    name = plain(noise.rpartition("/")[2])
    report.section(f"Figure 2: {kind} noise, {name}", error_table(figures, {"fewer errors": gains}))
    report.plot(f"errors_{kind}", errors_plot(figures))


def errors_plot(figures: Mapping[str, Mapping[str, Any]]) -> Figure:
    curves: dict[str, tuple[Sequence[float], list[float]]] = {
        n: (TEST_SNRS, [100 * x for x in f["by_snr"]]) for n, f in figures.items()
    }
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
