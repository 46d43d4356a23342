"""Subtitles' times are rough, so the speech says where one cue ends and the next begins."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from typing import Any

from segjax.corpus.reading import Unreadable
from segjax.corpus.utterances import Utterance
from segjax.language.text import Normaliser

_LONGEST_RUN = 300.0  # seconds


def retimed(
    utterances: Sequence[Utterance],
    normaliser: Normaliser,
    align: Callable[[Sequence[Utterance]], Mapping[str, Any]],
) -> dict[str, Utterance]:
    """Returns, by id, each cue that touches another, with its times moved into the pauses between
    them.

    align: gives the `Aligned` of each utterance that it can align, by id.
    """
    runs = _runs([u for u in utterances if u.rough_times])
    wholes = [
        replace(run[0], end=run[-1].end, words=tuple(w for u in run for w in u.words or ()))
        for run in runs
    ]
    found: Mapping[str, Any] = {}
    with suppress(Unreadable):  # aligning the cues themselves will name the file
        found = align(wholes) if wholes else {}
    moved: dict[str, Utterance] = {}
    for run in (run for run in runs if run[0].id in found):
        words, start = found[run[0].id].words, run[0].start or 0.0
        *stops, total = accumulate(len(normaliser.tokens(u.words or ())) for u in run)
        if total == len(words) and all(0 < stop < total for stop in stops):
            pauses = [start + (words[stop - 1].end + words[stop].start) / 2 for stop in stops]
            times = zip(run, [start, *pauses], [*pauses, run[-1].end], strict=True)
            moved |= {u.id: replace(u, start=first, end=last) for u, first, last in times}
    return moved


def shifted(aligned: Any, seconds: float) -> Any:
    """Returns an `Aligned` with all its times later by `seconds`."""

    def later(timed: Any) -> Any:
        is_timed = timed is not None and timed.start is not None
        return (
            timed._replace(start=timed.start + seconds, end=timed.end + seconds)
            if is_timed
            else timed
        )

    return aligned._replace(
        words=tuple(map(later, aligned.words)),
        phones=tuple(map(later, aligned.phones)),
        sentences=tuple(map(later, aligned.sentences)),
        duration=aligned.duration + seconds,
        quality=later(aligned.quality),
    )


def _runs(cues: Sequence[Utterance]) -> list[list[Utterance]]:
    """Returns stretches of two cues or more, in which each starts where the one before ends."""
    runs: list[list[Utterance]] = []
    for cue in cues:
        run = runs[-1] if runs else [replace(cue, recording=None)]
        touches = (
            cue.recording == run[-1].recording and abs((cue.start or 0) - (run[-1].end or 0)) < 1e-6
        )
        if touches and (cue.end or 0) - (run[0].start or 0) < _LONGEST_RUN:
            run.append(cue)
        else:
            runs.append([cue])
    return [run for run in runs if len(run) > 1]
