"""How far an alignment's boundaries lie from a reference's."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from segjax.formats.records import Span
from segjax.language.text import folded

_NEAR_MS = (10, 20, 50)
_WORST = 10  # utterances that are named
_CLOSURE, _STOPS = re.compile("[ptkbdgv]?cl"), ("p", "t", "k", "b", "d", "g", "ch", "jh")


def paired_words(found: Sequence[Any], reference: Sequence[Span]) -> list[tuple[int, Span]]:
    """Returns the numbers of the `found` words that the reference has too, each with its mark."""
    ours, theirs = ([re.sub(r"\W", "", folded(x.label)) for x in own] for own in (found, reference))
    blocks = difflib.SequenceMatcher(None, ours, theirs, autojunk=False).get_matching_blocks()
    return [(a + n, reference[b + n]) for a, b, size in blocks for n in range(size)]


def paired_phones(
    found: Sequence[Any],
    reference: Sequence[Span],
    words: Sequence[tuple[Any, Span]],
    folding: Mapping[str, str],
) -> Iterator[tuple[int, Span]]:
    """Yields the same for phones, within each pair of `words`, or without any among them all.

    Labels decide, never times, which would flatter the aligner. Between two phones that agree, runs
    of one length are paired in order. A stop includes its closure, where that is marked apart.
    """

    def key(span: Any) -> str:
        plain = span.label.lower().rstrip("012")
        return folding.get(plain, plain)

    sides = (found, _with_closures(reference))
    middles = [np.array([(x.start + x.end) / 2 for x in side]) for side in sides]
    for pair in words or [(Span("", 0, np.inf),) * 2]:
        (first, stop), (begin, end) = (
            np.searchsorted(own, [word.start, word.end])
            for own, word in zip(middles, pair, strict=True)
        )
        ours, theirs = sides[0][first:stop], sides[1][begin:end]
        matcher = difflib.SequenceMatcher(None, [*map(key, ours)], [*map(key, theirs)], False)
        for _, a, after, b, beyond in matcher.get_opcodes():
            if after - a == beyond - b:
                yield from zip(range(first + a, first + after), theirs[b:beyond], strict=True)


def summary(errors: Mapping[str, np.ndarray], marked: int) -> dict[str, Any]:
    """Returns the figures of one tier, with times in milliseconds.

    Args:
      errors: by utterance, [n, 2] seconds: each boundary's distance, and its uncertainty.
      marked: the reference's boundaries in those utterances, paired or not.
    """
    distance, uncertainty = 1000 * np.concatenate([*errors.values()]).T
    means = {name: 1000 * float(own[:, 0].mean()) for name, own in errors.items() if len(own)}
    thirds = np.array_split(np.argsort(uncertainty, kind="stable"), min(3, len(distance)))
    return {
        "boundaries": len(distance),
        "marked_boundaries": marked,
        "mean_ms": float(distance.mean()),
        "median_ms": float(np.median(distance)),
        **{f"within_{ms}_ms": float((distance <= ms).mean()) for ms in _NEAR_MS},
        "calibration": [
            {
                "uncertainty_ms": float(uncertainty[third].mean()),
                "mean_ms": float(distance[third].mean()),
                "within_uncertainty": float((distance <= uncertainty)[third].mean()),
                "within_twice": float((distance <= 2 * uncertainty)[third].mean()),
            }
            for third in thirds
        ],
        "worst": [
            {"id": name, "mean_ms": means[name]}
            for name in sorted(means, key=means.__getitem__, reverse=True)[:_WORST]
        ],
    }


def _with_closures(phones: Sequence[Span]) -> list[Span]:
    joined: list[Span] = []
    for phone in phones:
        if joined and phone.label in _STOPS and _CLOSURE.fullmatch(joined[-1].label):
            phone = phone._replace(start=joined.pop().start)
        joined.append(phone)
    return joined
