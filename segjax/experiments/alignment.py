"""How near an aligner puts words to a corpus's marks, and how well it flags wrong transcripts."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segjax.alignment.align import align
from segjax.alignment.quality import OK
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.experiments.report import Report, table
from segjax.experiments.study import Study, with_utterances
from segjax.formats.records import Words
from segjax.metrics.intervals import interval
from segjax.model.model import Model
from segjax.options import option

logger = logging.getLogger(__name__)

SPOILING = ("swapped", "halved", "extended")
_NEAR_MS = (10, 25, 50, 100)


@dataclass(frozen=True)
class Options:
    per_speaker: int | None = option(
        None, "Test only so many of each speaker's first utterances. Default: all.", minimum=1
    )


def run(study: Study, options: Options) -> Report:
    tests = [_first_of_each_speaker(fold.test, options.per_speaker) for fold in study.folds]
    if any(len({u.words for u in test.utterances} - {None}) < 2 for test in tests):
        raise InputError("alignment: needs two different test transcripts, to swap them")
    pairs = list(zip(study.train().models, tests, strict=True))
    report = Report("Forced alignment")
    if options.per_speaker:
        report.parts.append(f"Each test speaker's first {options.per_speaker} utterances are used.")
    if marked := sum(bool(u.word_marks) for test in tests for u in test.utterances):
        _report_boundaries(report, [x for pair in pairs for x in _distances(*pair)], marked)
    _report_flags(report, [x for pair in pairs for x in _verdicts(*pair, study.seed)])
    return report


def _first_of_each_speaker(corpus: Corpus, count: int | None) -> Corpus:
    by_speaker = defaultdict(list)
    for utterance in corpus.utterances:
        by_speaker[utterance.speaker].append(utterance)
    return with_utterances(corpus, (u for own in by_speaker.values() for u in own[:count]))


def _distances(model: Model, corpus: Corpus) -> Iterator[tuple[Utterance, np.ndarray]]:
    """[words, 2] how many seconds each start and end lies from its mark."""
    known = {word.casefold() for word in model.inventory.lexicon}
    chosen = [
        u
        for u in corpus.utterances
        if u.words
        and u.words == tuple(mark.label for mark in u.word_marks)
        and known.issuperset(map(str.casefold, u.words))
    ]
    aligned = align(model, with_utterances(corpus, chosen)) if chosen else {}
    for u in (u for u in chosen if u.id in aligned):
        found = [(word.start, word.end) for word in aligned[u.id].words]
        yield u, np.abs(np.subtract(found, [(mark.start, mark.end) for mark in u.word_marks]))


def _report_boundaries(
    report: Report, measured: Sequence[tuple[Utterance, np.ndarray]], marked: int
) -> None:
    if not measured:
        report.section("Word boundaries", "No marked utterance could be aligned word for word.")
        return
    utterances, each = zip(*measured, strict=True)
    mean = interval(
        [x.sum() for x in each], [x.size for x in each], [u.speaker for u in utterances]
    )
    distances = np.concatenate(each)
    median, near = float(np.median(distances)), [np.mean(distances <= t / 1000) for t in _NEAR_MS]
    report.metrics["boundaries"] = {
        "utterances": len(utterances),
        "words": len(distances),
        "mean": mean.value,
        "interval": [mean.low, mean.high],
        "median": median,
        **{f"within_{ms}_ms": float(share) for ms, share in zip(_NEAR_MS, near, strict=True)},
    }
    cells = [
        "{:.1f} ms ({:.1f} to {:.1f})".format(*(1000 * x for x in mean[:3])),
        f"{1000 * median:.1f} ms",
        *(f"{share:.0%}" for share in near),
    ]
    report.section(
        "Word boundaries",
        f"This is the distance of {len(distances):,} words' starts and ends from the corpus's "
        f"marks. It covers those {len(utterances):,} of the {marked:,} marked utterances that were "
        "aligned, and whose words all have a mark and are in the lexicon.",
        table(["mean (95% interval)", "median", *(f"within {ms} ms" for ms in _NEAR_MS)], [cells]),
    )


def spoilt(words: Words, kind: str, texts: Sequence[Words], rng: np.random.Generator) -> Words:
    """Another utterance's words; the first or last half; or one more sentence before or after."""
    other = texts[rng.choice([i for i, text in enumerate(texts) if text != words])]
    if kind == "halved":
        return words[: len(words) // 2] if rng.integers(2) else words[(len(words) + 1) // 2 :]
    if kind == "swapped":
        return other
    return words + other if rng.integers(2) else other + words


def _verdicts(model: Model, corpus: Corpus, seed: int) -> Iterator[tuple[str, bool]]:
    """Each transcript's kind, and whether it is flagged. An utterance is right in one round and
    spoilt in the other, so half of what a `sat` model adapts to is wrong."""
    utterances = [u for u in corpus.utterances if u.words is not None]
    rng, texts = np.random.default_rng(seed), [u.words or () for u in utterances]
    for turn in (0, 1):
        logger.info("aligning with half of the transcripts spoilt, so warnings are to be expected")
        kinds = [SPOILING[i % 3] if i % 2 == turn else "right" for i in range(len(texts))]
        changed = [
            u if kind == "right" else replace(u, words=spoilt(text, kind, texts, rng))
            for u, text, kind in zip(utterances, texts, kinds, strict=True)
        ]
        aligned = align(model, with_utterances(corpus, changed))
        for u, kind in zip(changed, kinds, strict=True):
            quality = aligned[u.id].quality if u.id in aligned else None
            yield kind, quality is None or quality.status != OK


def _report_flags(report: Report, verdicts: Sequence[tuple[str, bool]]) -> None:
    groups = {"right": ("right",), "all spoilt": SPOILING} | {kind: (kind,) for kind in SPOILING}
    figures: dict[str, Any] = {}
    cells = []
    for name, kinds in groups.items():
        if flags := [flagged for kind, flagged in verdicts if kind in kinds]:
            figures[name] = {"share": float(np.mean(flags)), "transcripts": len(flags)}
            cells.append(f"{sum(flags):,} of {len(flags):,} ({np.mean(flags):.1%})")
    report.metrics["flagged"] = figures
    report.section(
        "Wrong transcripts",
        "Each utterance is aligned once with its own transcript, and once with a spoilt one: "
        "another utterance's, half of its own, or its own and one more sentence. The table counts "
        "those that `quality.tsv` would mark as suspect or failed.",
        table(list(figures), [cells]),
    )
