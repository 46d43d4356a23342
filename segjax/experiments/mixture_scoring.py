"""Zheng and others' Tables 1 and 2: three ways to score a mixture, for two kinds of density."""

import functools
import timeit
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from segjax.batching import blocks
from segjax.corpus.utterances import Corpus
from segjax.emissions.family import Observation
from segjax.errors import InputError
from segjax.experiments.report import Report, error_table, line_plot, table
from segjax.experiments.sizes import floats_per_component, matching
from segjax.experiments.study import NoOptions, Study, System, compared, has_phone_marks
from segjax.model import acoustic
from segjax.model.model import Model, for_decoding
from segjax.recognition.recognise import decode
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions
from segjax.training.settings import Training

TRAININGS: dict[str, dict] = {
    "EM": {"estimator": "baum_welch", "scoring": "mix"},
    "EM on winners": {"estimator": "baum_welch", "scoring": "max_unweighted"},
    "LBG": {"estimator": "lbg", "scoring": "max_unweighted"},
}
# (family, training, scoring): the paper's top-1 and top-10 rates
ROWS = {
    ("gmm", "EM", "mix"): (62.60, 93.88),
    ("gmm", "EM", "max_weighted"): (61.86, 93.90),
    ("gmm", "EM", "max_unweighted"): (61.09, 93.49),
    ("gmm", "LBG", "max_unweighted"): (60.21, 93.81),
    ("cdn", "EM", "mix"): (45.52, 85.40),
    ("cdn", "EM", "max_unweighted"): (57.14, 93.41),
    ("cdn", "EM on winners", "max_unweighted"): (57.14, 93.41),
    ("cdn", "LBG", "max_unweighted"): (52.46, 92.99),
}
PAPER_ADDITIONS = {"gmm": (605, 292, 292), "cdn": (318, 260, 260)}
_RULES = ("mix", "max_weighted", "max_unweighted")
_TIMED_FRAMES = 2048
_TOP = 10


Options = NoOptions


def run(study: Study, options: Options) -> Report:
    study = study.defaulting(
        features="lpcc",
        window_ms=32.0,
        hop_ms=16.0,
        preemphasis=0.95,
        cepstra=16,
        lpc_order=16,
        deltas=1,
        streams=2,
        durations="none",
        segmentation="partition",
        iterations=Training.iterations,  # for CDN too, whose own default is fewer
    )
    grammar = "segments" if has_phone_marks(study) else "word"
    if grammar == "word" and any(len(u.words or ()) != 1 for u in study.folds[0].test.utterances):
        raise InputError(
            "mixture_scoring: ranks candidates, so it needs single words or phone marks"
        )

    @functools.cache
    def trained(family: str, training: str) -> System:
        return study.train(model=family, **TRAININGS[training])

    outcomes = {
        ", ".join(row): study.test(trained(*row[:2]), grammar=grammar, scoring=row[2])
        for row in ROWS
    }
    systems = compared(outcomes)
    # Being among the top N says little once N nears the number of candidates.
    candidates = set().union(*next(iter(outcomes.values())).results[0].references.values())
    shown = max(min(_TOP, len(candidates) // 3), 1)
    for name, outcome in outcomes.items():
        rates = [list(result.metrics["top_n"].values())[:shown] for result in outcome.results]
        systems[name]["top_n"] = np.mean(rates, 0).tolist()
    report = Report("Embedded multiple-model scoring", {"systems": systems})
    larger = study.train(**matching(study, {"model": "cdn", **TRAININGS["EM on winners"]}, like={}))
    as_large = study.test(larger, grammar=grammar, scoring="max_unweighted")
    baseline = outcomes["gmm, EM, mix"].tallies
    report.judge(
        "the weighted maximum", "the sum", outcomes["gmm, EM, max_weighted"].tallies, baseline
    )
    report.judge("CDN with as many parameters", "Gaussians", as_large.tallies, baseline)
    ranks = range(1, 1 + len(next(iter(systems.values()))["top_n"]))
    papers = ("paper's top 1", "paper's top 10")[: 1 + (len(ranks) == _TOP)]
    rows = [
        (name, *(f"{100 * x:.1f}" for x in figures["top_n"]), *paper[: len(papers)])
        for (name, figures), paper in zip(systems.items(), ROWS.values(), strict=True)
    ]
    report.section(
        "Table 1: right among the top N, %",
        "The frames are the paper's, 32 ms long and 16 ms apart, unless flags change them. All "
        "systems have the same number of iterations at full size. "
        "The paper's rates are from another corpus, of Mandarin syllables. Its CDN row for EM and "
        "the maximum is run twice: EM that shares each frame draws a state's centres together, "
        "and EM on winners gives each frame to its best component.",
        table(("system", *map(str, ranks), *papers), rows),
        error_table(systems),
    )
    curves = {name: (list(ranks), [100 * x for x in f["top_n"]]) for name, f in systems.items()}
    report.plot("top_n", line_plot(curves, "N", "right among the top N, %"))
    _costs(report, study, {name: trained(name, "EM").models[0] for name in PAPER_ADDITIONS})
    _profile(report, trained("gmm", "EM").models[0], study.folds[0].test, grammar)
    return report


def _profile(report: Report, model: Model, test: Corpus, grammar: str) -> None:
    """Reports where a decoding's time goes, which bounds what any cheaper scoring can save."""

    def features() -> list[np.ndarray]:
        return [*blocks.arrays(model_features(model, test.utterances, DecoderOptions()))]

    frames, reading, rows = sum(map(len, features())), _seconds(features, 3), []
    for rule in _RULES[:2]:
        whole = _seconds(functools.partial(decode, model, test, grammar=grammar, scoring=rule), 3)
        scoring = _scoring_time(for_decoding(model, {"scoring": rule})) * frames / _TIMED_FRAMES
        rows.append((rule, whole, reading, scoring, whole - reading - scoring))
    (_, whole, _, scoring, _), (_, quicker, *_) = rows
    report.findings.append(
        f"Scoring is {scoring / whole:.0%} of a decoding's time, so no rule can save more. "
        f"With the maximum, a decoding takes {quicker / whole:.0%} of the time."
    )
    report.section(
        "A profile of decoding",
        "These are seconds for the test speech, once the code is compiled, and each is the best of "
        "three runs. Scoring is timed alone, for every state in every frame.",
        table(
            ("scoring", "whole decoding", "audio and features", "scoring", "search and the rest"),
            [(rule, *(f"{x:.2f}" for x in times)) for rule, *times in rows],
        ),
    )


def _costs(report: Report, study: Study, models: dict[str, Model]) -> None:
    rows, costs = [], report.metrics.setdefault("costs", {})
    for family, model in models.items():
        stream = model.parameters.emission[0]
        floats = floats_per_component(study, {"model": family}) // model.options.streams
        for rule, paper in zip(_RULES, PAPER_ADDITIONS[family], strict=True):
            seconds = _scoring_time(for_decoding(model, {"scoring": rule}))
            each = seconds / (_TIMED_FRAMES * stream.weight.size * model.options.streams)
            costs[f"{family}, {rule}"] = {"floats": floats, "seconds": seconds}
            rows.append((f"{family}, {rule}", floats, f"{1e9 * each:.2f}", paper))
    header = (
        "scoring",
        "stored floats",
        "nanoseconds a frame",
        "paper's additions (a 1998 processor)",
    )
    report.section("Table 2: the cost of one component of one stream", table(header, rows))


def _scoring_time(model: Model) -> float:
    frames = jax.random.normal(jax.random.key(0), (_TIMED_FRAMES, len(model.parameters.scale)))
    score = jax.jit(functools.partial(acoustic.score_utterance, model.density))
    observation = Observation(frames * model.parameters.scale, jnp.zeros(0))
    return _seconds(lambda: score(model.parameters, observation).block_until_ready(), 30)


def _seconds(function: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(function, number=1, repeat=repeats))
