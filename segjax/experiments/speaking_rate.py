"""Tuerk and Young's Figures 1 and 2 and Tables 1 and 2: a hidden speaking rate."""

import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from segjax.experiments.report import Report, error_plot, error_table, new_figure, table
from segjax.experiments.study import Outcome, Study, System, compared, error_figures, pooled
from segjax.graphs.inventory import SILENCE
from segjax.models import softmax
from segjax.models.polynomials import monomials
from segjax.options import option
from segjax.tasks.align import align_speech
from segjax.tasks.listening import Listening, listen
from segjax.tasks.rescore import rescore
from segjax.training.model import Model

PAPER_CLASSIFICATION = {
    "all": 22.7,
    "statics": 33.2,
    "deltas": 33.1,
    "accelerations": 24.2,
    "norm of accelerations": 28.7,
}
PAPER_ERRORS = (21.8, 21.3, 21.4, 21.4, 22.7, 21.0, 21.0, 22.6)
_FEWEST_TOKENS = 20


@dataclass(frozen=True)
class Options:
    beam: float = option(40.0, "The beam of the lattices that all systems rescore.", minimum=0)


def run(study: Study, options: Options) -> Report:
    study = study.defaulting(features="plp", mixtures=4)
    size = study.training["mixtures"]
    report = Report("A hidden speaking rate")
    _two_dimensional_fit(report)
    small = study.train()
    rates = _classify_rates(report, study, small)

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

    systems, thirds = (
        compared(outcomes, baseline),
        np.array_split(sorted(rates, key=rates.__getitem__), 3),
    )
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


def _tokens(
    model: Model, utterances: tuple
) -> tuple[dict[str, list[np.ndarray]], dict[str, float]]:
    """The standardised frames of each unit's tokens, and each utterance's units per second."""
    speech = listen(model, utterances, Listening())
    aligned, rates = align_speech(model, speech), {}
    tokens: dict[str, list[np.ndarray]] = {}
    centre, scale = np.asarray(model.parameters.centre), np.asarray(model.parameters.scale)
    for utterance, features in zip(utterances, speech.features, strict=True):
        spoken = (
            [p for p in aligned[utterance.id].phones if p.label != SILENCE]
            if utterance.id in aligned
            else []
        )
        for label, start, end, _ in spoken:
            frames = features[slice(*map(model.front_end.boundary_frame, (start, end)))]
            tokens.setdefault(label, []).append((frames - centre) / scale)
        if spoken:
            rates[utterance.id] = len(spoken) / sum(p.end - p.start for p in spoken)
    return tokens, rates


def _subset(frames: np.ndarray, name: str) -> np.ndarray:
    parts = dict(
        zip(("statics", "deltas", "accelerations"), np.array_split(frames, 3, 1), strict=True)
    )
    return {
        **parts,
        "all": frames,
        "norm of accelerations": np.log(1e-3 + (parts["accelerations"] ** 2).sum(1, keepdims=True)),
    }[name]


def _classify_rates(report: Report, study: Study, system: System) -> dict[str, float]:
    """Table 1. Each unit has a Gaussian for its fast tokens' frames and one for its slow ones'."""
    wrong, total, guessed = dict.fromkeys(PAPER_CLASSIFICATION, 0), 0, 0
    rates: dict[str, float] = {}
    for model, fold in zip(system.models, study.folds, strict=True):
        (known, _), (unknown, own_rates) = (_tokens(model, part.utterances) for part in fold)
        rates |= own_rates
        for unit, tests in unknown.items():
            median = np.median([len(token) for token in known.get(unit, tests)])
            classes = [
                [t for t in known.get(unit, ()) if (len(t) <= median) == fast]
                for fast in (False, True)
            ]
            if min(map(len, classes)) < _FEWEST_TOKENS:
                continue
            fast = np.array([len(token) <= median for token in tests])
            total, guessed = (
                total + len(tests),
                guessed + int((fast != (len(classes[1]) > len(classes[0]))).sum()),
            )
            for name in wrong:
                slow_fit, fast_fit = (_log_posteriors(members, tests, name) for members in classes)
                wrong[name] += int(((fast_fit > slow_fit) != fast).sum())
    if total:
        errors = report.metrics["rate_classification"] = {
            name: count / total for name, count in wrong.items()
        }
        rows = [
            (name, f"{100 * errors[name]:.1f}", paper)
            for name, paper in PAPER_CLASSIFICATION.items()
        ]
        report.section(
            "Table 1: fast or slow?",
            f"{total:,} test tokens, model-labelled by forced alignment as longer or shorter "
            "than their unit's median in training. Always guessing the commoner class "
            f"gets {guessed / total:.1%} wrong.",
            table(("features", "error %", "paper's error % (other corpus, one phone)"), rows),
        )
    return rates


def _log_posteriors(members: list[np.ndarray], tests: list[np.ndarray], name: str) -> np.ndarray:
    """[tests] log prior + log likelihood under the class's Gaussian, up to a constant."""
    frames = _subset(np.concatenate(members), name)
    mean, variance = frames.mean(0), frames.var(0) + 1e-3
    misfits = [((_subset(t, name) - mean) ** 2 / variance + np.log(variance)).sum() for t in tests]
    return np.log(len(members)) - np.array(misfits) / 2
