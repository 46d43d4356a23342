"""Tuerk and Young's Figures 1 and 2 and Tables 1 and 2: a hidden speaking rate."""

import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from segjax.emissions import softmax
from segjax.emissions.polynomials import monomials
from segjax.experiments.rate_classes import classify_rates
from segjax.experiments.report import Report, error_plot, error_table, new_figure
from segjax.experiments.study import Outcome, Study, System, compared, error_figures, pooled
from segjax.options import option
from segjax.recognition.rescore import rescore

PAPER_ERRORS = (21.8, 21.3, 21.4, 21.4, 22.7, 21.0, 21.0, 22.6)


@dataclass(frozen=True)
class Options:
    beam: float = option(40.0, "The beam of the lattices that all systems rescore.", minimum=0)


def run(study: Study, options: Options) -> Report:
    study = study.defaulting(features="plp", mixtures=4)
    size = study.training["mixtures"]
    report = Report("A hidden speaking rate")
    _two_dimensional_fit(report)
    small = study.train()
    rates = classify_rates(report, study, small)

    first_pass = study.test(small, lattices=True, lattice_beam=options.beam).result.hypotheses
    lattices = {name: h.lattice for name, h in first_pass.items() if h.lattice}

    def rescored(system: System, **switches: str) -> Outcome:
        started, pairs = time.perf_counter(), zip(system.models, study.folds, strict=True)
        result = pooled([rescore(model, fold.test, lattices, **switches) for model, fold in pairs])
        return Outcome(system, result, time.perf_counter() - started)

    baseline = f"{2 * size} Gaussians"
    outcomes = {
        f"{size} Gaussians": rescored(small),
        baseline: rescored(study.train(mixtures=2 * size)),
    }
    for start in ("relabel", "median"):
        system = study.train(model="indicator", indicator_start=start)
        for topology in ("sum", "full", "parallel"):
            outcomes[f"{start}, {topology}"] = rescored(system, topology=topology)

    systems = compared(outcomes, baseline)
    thirds = np.array_split(sorted(rates, key=rates.__getitem__), 3)
    more: dict = {}
    for label, ids in zip(("slow", "medium", "fast"), thirds, strict=True):
        for name, outcome in outcomes.items():
            systems[name][label] = error_figures([outcome.result], ids=ids.tolist())["error"]
        more[label] = [f"{100 * figures[label]:.1f}" for figures in systems.values()]
    more["paper's error % (other corpus: Broadcast News)"] = PAPER_ERRORS
    report.metrics["systems"] = systems
    report.section(
        "Table 2: rescoring lattices",
        f"The lattices come from the model of {size} Gaussians. Slow, medium and fast are "
        "thirds of the test utterances, by units per second in a forced alignment.",
        error_table(systems, more),
    )
    report.plot("errors", error_plot(systems))
    return report


def _two_dimensional_fit(report: Report) -> None:
    """A ring-shaped posterior, fitted by a softmax of degree 4 from the paper's q = d₁ + d₂."""
    side = jnp.linspace(-1, 1, 41)
    points = jnp.stack(jnp.meshgrid(side, side), axis=-1).reshape(-1, 2)
    target = 0.05 + 0.9 * jnp.exp(-(((jnp.linalg.norm(points, axis=1) - 0.6) / 0.3) ** 2))
    basis, counts = monomials(points, 4), jnp.stack([1 - target, target])
    steps = [jnp.zeros((2, basis.shape[1])).at[1, 1:3].set(1)]
    for _ in range(8):
        steps.append(jax.jit(softmax.newton_step)(steps[-1], basis, counts))
    fits = {f"step {n}": jnp.exp(softmax.log_posteriors(steps[n], basis))[1] for n in (0, 1, 2, 8)}
    figure, panels = new_figure(5, width=9, height=2.1)
    for axes, (title, values) in zip(panels, {"target": target, **fits}.items(), strict=True):
        axes.imshow(values.reshape(len(side), -1), vmin=0, vmax=1, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    largest = float(jnp.abs(softmax.moments(steps[-1], basis, counts)).max() / len(points))
    report.metrics["largest_moment"] = largest
    report.section(
        "Figures 1 and 2: a fit in two dimensions",
        f"Artificial data, and 15 coefficients. After 8 Newton steps the largest moment "
        f"of eq. 10 is {largest:.0e}.",
    )
    report.plot("softmax_fit", figure)
