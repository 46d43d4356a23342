"""How near an aligner puts words to a corpus's marks, and how well it flags wrong transcripts."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from segjax.alignment.align import align
from segjax.alignment.quality import OK
from segjax.alignment.reference import boundary_distances
from segjax.corpus.effects import add_noise, telephone
from segjax.corpus.utterances import Corpus, by_speaker
from segjax.errors import InputError
from segjax.experiments.claims import Figures, Tally, error_claim
from segjax.experiments.report import Report, plain, table, with_interval
from segjax.experiments.study import Study, with_utterances
from segjax.formats.records import Words
from segjax.metrics.boundaries import summary
from segjax.model.model import Model
from segjax.model.store import load_model
from segjax.options import option

SPOILING = ("swapped", "halved", "extended")
_SNR = 10  # dB
_NEAR = ("within_10_ms", "within_20_ms", "within_50_ms")

Tests = Sequence[Sequence[tuple[Model, Corpus]]]  # for each seed, each fold's model and speech


@dataclass(frozen=True)
class Options:
    aligner: str | None = option(None, "A model's folder, or english. Default: one is trained.")
    added_noise: str = option("pink", "The noise of one test: a file, or white, pink or car.")
    per_speaker: int | None = option(
        None, "Test only so many of each speaker's first utterances. Default: all.", minimum=1
    )


def run(study: Study, options: Options) -> Report:
    speech = [_first_of_each_speaker(fold.test, options.per_speaker) for fold in study.folds]
    if any(len({u.words for u in test.utterances} - {None}) < 2 for test in speech):
        raise InputError("alignment: needs two different test transcripts, to swap them")
    report = Report("Forced alignment")
    if options.aligner:
        models: Sequence[Model] = [load_model(options.aligner)] * len(speech)
        report.parts.append(
            f"The model is `{options.aligner.rpartition('/')[2]}`, and nothing is trained. So here "
            "the seeds draw only the noise, the channels and the spoilt transcripts."
        )
    else:
        models = study.train().models
    if options.per_speaker:
        report.parts.append(f"Each test speaker's first {options.per_speaker} utterances are used.")
    tests = study.by_seed(zip(models, speech, strict=True))
    if any(u.word_marks for test in speech for u in test.utterances):
        _report_boundaries(report, tests, study.seeds, options.added_noise)
    _report_flags(report, tests, study.seeds)
    return report


def _first_of_each_speaker(corpus: Corpus, count: int | None) -> Corpus:
    groups = by_speaker(corpus.utterances).values()
    return with_utterances(corpus, (u for own in groups for u in own[:count]))


def _report_boundaries(report: Report, tests: Tests, seeds: Sequence[int], noise: str) -> None:
    conditions = {"clean": lambda corpus, seed: corpus}
    if all(u.features is None for u in tests[0][0][1].utterances):
        conditions["telephone"] = telephone
        conditions["noise"] = lambda corpus, seed: add_noise(corpus, [noise], (_SNR, _SNR), seed)
    rows, figures = [], report.metrics.setdefault("boundaries", {})
    for condition, change in conditions.items():
        measured = [
            _distances([(m, change(c, seed)) for m, c in own])
            for own, seed in zip(tests, seeds, strict=True)
        ]
        for tier in measured[0]:
            tallies, summaries = zip(*(own[tier] for own in measured), strict=True)
            own = figures[f"{condition} {tier}"] = error_claim(tallies)
            own |= {k: float(np.mean([x[k] for x in summaries])) for k in ("median_ms", *_NEAR)}
            own["calibration"] = summaries[0]["calibration"]
            counts = "{boundaries:,} of {marked_boundaries:,}".format(**summaries[0])
            shares = (f"{own[name]:.0%}" for name in _NEAR)
            rows.append(
                (condition, tier, counts, with_interval(own, 1), f"{own['median_ms']:.1f}", *shares)
            )
    header = ("speech", "tier", "boundaries", "mean ms", "median ms", "within 10 ms", "20", "50")
    report.section(
        "Boundaries",
        "This is the distance of each start and end from the corpus's mark. Words and phones are "
        "paired by their labels, so a phone that the corpus writes otherwise may be left out. The "
        f"noise is {plain(noise.rpartition('/')[2])}, at {_SNR} dB.",
        table(header, rows),
    )
    if clean := figures.get("clean words"):
        report.findings.append(f"Words start and end {with_interval(clean, 1)} ms from the marks.")
    _report_calibration(report, figures)


def _distances(folds: Sequence[tuple[Model, Corpus]]) -> dict[str, tuple[Tally, Figures]]:
    """Returns, by tier, each utterance's summed distance in ms, and the `summary` of them all."""
    aligned = {name: x for model, test in folds for name, x in align(model, test).items()}
    reference = with_utterances(folds[0][1], (u for _, test in folds for u in test.utterances))
    speakers = {u.id: u.speaker for u in reference.utterances}
    distances, marked = boundary_distances(aligned, reference)

    def tally(own: Mapping[str, np.ndarray]) -> Tally:
        sums, counts = zip(*((1000 * x[:, 0].sum(), len(x)) for x in own.values()), strict=True)
        return Tally(np.array(sums), np.array(counts), [speakers[name] for name in own])

    return {tier: (tally(own), summary(own, marked[tier])) for tier, own in distances.items()}


def _report_calibration(report: Report, figures: Mapping[str, Figures]) -> None:
    cells = "{uncertainty_ms:.1f}|{mean_ms:.1f}|{within_uncertainty:.0%}|{within_twice:.0%}"
    rows = [
        (name, *cells.format(**third).split("|"))
        for name, own in figures.items()
        for third in own["calibration"]
        if name.startswith("clean") or name.endswith("words")
    ]
    report.section(
        "Uncertainty",
        "The first seed's boundaries are sorted into thirds by their stated uncertainty. If that "
        "is calibrated, about two thirds of the marks lie within it, in every row.",
        table(("boundaries", "uncertainty ms", "mean error ms", "within it", "within twice"), rows),
    )


def spoilt(words: Words, kind: str, texts: Sequence[Words], rng: np.random.Generator) -> Words:
    """Returns another utterance's words, or half of these, or these and one more sentence."""
    other = texts[rng.choice([i for i, text in enumerate(texts) if text != words])]
    if kind == "halved":
        return words[: len(words) // 2] if rng.integers(2) else words[(len(words) + 1) // 2 :]
    if kind == "swapped":
        return other
    return words + other if rng.integers(2) else other + words


def _misjudged(model: Model, corpus: Corpus, seed: int) -> Iterator[tuple[str, bool, str | None]]:
    """Yields each transcript's kind, whether its verdict is wrong, and its speaker.

    An utterance is right in one round and spoilt in the other, so half of what a `sat` model
    adapts to is wrong.
    """
    utterances = [u for u in corpus.utterances if u.words is not None]
    rng, texts = np.random.default_rng(seed), [u.words or () for u in utterances]
    for turn in (0, 1):
        kinds = [SPOILING[(i + seed) % 3] if i % 2 == turn else "right" for i in range(len(texts))]
        changed = [
            u if kind == "right" else replace(u, words=spoilt(text, kind, texts, rng))
            for u, text, kind in zip(utterances, texts, kinds, strict=True)
        ]
        with _without_warnings():
            aligned = align(model, with_utterances(corpus, changed))
        for u, kind in zip(changed, kinds, strict=True):
            quality = aligned[u.id].quality if u.id in aligned else None
            is_flagged = quality is None or quality.status != OK
            yield kind, is_flagged == (kind == "right"), u.speaker


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Silences the aligner, since spoilt transcripts are meant to fail."""
    logger = logging.getLogger("segjax.alignment")
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(logging.NOTSET)


def _report_flags(report: Report, tests: Tests, seeds: Sequence[int]) -> None:
    verdicts = [
        [x for fold in own for x in _misjudged(*fold, seed)]
        for own, seed in zip(tests, seeds, strict=True)
    ]

    def tally(own: Sequence[tuple[str, bool, str | None]], kinds: Sequence[str]) -> Tally:
        wrong, speakers = zip(*(x[1:] for x in own if x[0] in kinds), strict=True)
        return Tally(np.array(wrong, int), np.ones(len(wrong), int), speakers)

    groups = {"right, but flagged": ("right",), "spoilt, but passed": SPOILING}
    figures = {
        name: error_claim([tally(x, kinds) for x in verdicts]) for name, kinds in groups.items()
    }
    report.metrics["verdicts"] = figures
    flagged, passed = map(with_interval, figures.values())
    report.findings.append(
        f"{flagged}% of right transcripts are flagged, and {passed}% of spoilt ones pass."
    )
    report.section(
        "Wrong transcripts",
        "Each utterance is aligned once with its own transcript, and once with a spoilt one: "
        "another utterance's, half of its own, or its own and one more sentence. One is flagged if "
        "`quality.tsv` would mark it as suspect or failed.",
        table(
            ("transcripts", "of", "%"),
            [(k, x["words"], with_interval(x)) for k, x in figures.items()],
        ),
    )
