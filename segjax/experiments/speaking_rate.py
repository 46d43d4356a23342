"""Tuerk and Young's Figures 1 and 2 and Tables 1 and 2: a hidden speaking rate."""

import jax
import jax.numpy as jnp
import numpy as np

from segjax.emissions import softmax
from segjax.emissions.polynomials import monomials
from segjax.experiments.claims import word_tally
from segjax.experiments.rate_classes import classify_rates
from segjax.experiments.report import Report, error_plot, error_table, new_figure
from segjax.experiments.study import NoOptions, Study, compared

PAPER_ERRORS = (21.8, 21.3, 21.4, 21.4, 22.7, 21.0, 21.0, 22.6)

Options = NoOptions


def run(study: Study, options: Options) -> Report:
    study = study.defaulting(features="plp", mixtures=4)
    size = study.training["mixtures"]
    report = Report("A hidden speaking rate")
    _two_dimensional_fit(report)
    small = study.train()
    rates = classify_rates(report, study.by_seed(zip(small.models, study.folds, strict=True))[0])

    baseline = f"{2 * size} Gaussians"
    outcomes = {
        f"{size} Gaussians": study.test(small),
        baseline: study.test(study.train(mixtures=2 * size)),
    }
    for start in ("relabel", "median"):
        system = study.train(model="indicator", indicator_start=start)
        for topology in ("sum", "full", "parallel"):
            outcomes[f"{start}, {topology}"] = study.test(system, topology=topology)
    report.judge(
        f"the indicator model, with {size} Gaussians for each rate,",
        baseline,
        outcomes["median, sum"].tallies,
        outcomes[baseline].tallies,
    )

    systems = compared(outcomes, baseline)
    thirds = np.array_split(sorted(rates, key=rates.__getitem__), 3)
    more: dict = {}
    for label, ids in zip(("slow", "medium", "fast"), thirds, strict=True):
        for name, outcome in outcomes.items():
            errors, words, _ = word_tally(*outcome.results, ids=ids.tolist())
            systems[name][label] = float(errors.sum() / words.sum())
        more[label] = [f"{100 * figures[label]:.1f}" for figures in systems.values()]
    more["paper's error % (other corpus: Broadcast News)"] = PAPER_ERRORS
    report.metrics["systems"] = systems
    report.section(
        "Table 2: word errors",
        "Each system decodes for itself, where the paper rescores lattices. Slow, medium and fast "
        "are thirds of the test utterances, by units per second in a forced alignment.",
        error_table(systems, more),
    )
    report.plot("errors", error_plot(systems))
    return report


def _two_dimensional_fit(report: Report) -> None:
    """Reports a ring-shaped posterior, fitted by a softmax of degree 4 from the paper's q = d₁ +
    d₂.
    """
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
