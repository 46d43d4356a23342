"""Whether an alignment can be trusted, and where it went wrong.

Forced alignment always finds a path. Where the transcript is right, the path's states explain the
frames better than the model of any sound does, and where it is wrong they explain them worse. This
log-likelihood ratio means the same under a small model and a large one. Its worst stretch is found
as by Page's CUSUM test, so that one bad sentence in an hour shows as well as one alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segjax.alignment.fit import Fit
from segjax.features.settings import FrontEnd
from segjax.search.spans import FrameSpan

OK, SUSPECT, FAILED = "ok", "suspect", "failed"

THRESHOLD = 1.4  # nats × seconds; 1% of the right transcripts of LibriSpeech's dev-tune exceed it
_ALLOWANCE = 1.0  # nats a frame by which a right transcript may fall short, on the whole
_MOST = 6.0  # nats that one frame can count for, so that a click is no fault
_LONG_GAP = 0.5  # seconds; a breath or a cough is shorter
_LACKING = "there is speech or noise that the transcript lacks"


class Quality(NamedTuple):
    """status: ok, suspect or failed. start, end: of the worst stretch, in seconds.

    fit: the mean log-likelihood ratio of a frame, of the path to any sound.
    mismatch: the ratio's shortfall over the worst stretch, in nats × seconds.
    """

    status: str
    cause: str = ""
    start: float | None = None
    end: float | None = None
    fit: float | None = None
    mismatch: float | None = None


class Stretch(NamedTuple):
    first: int
    stop: int
    total: float


def log_ratios(fit: Fit, paused: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """Returns [T] log b(x | path) − log p(x | any sound).

    paused, quiet: [T] on the path, and by energy.

    A quiet frame in a pause is no fault, however unlike the model's silence the room may sound.
    """
    ratio = np.clip(np.nan_to_num(fit.own - fit.sound), -_MOST, _MOST)
    return np.where(paused & quiet, np.maximum(ratio, 0), ratio)


def running_shortfall(ratios: np.ndarray) -> np.ndarray:
    """Returns [T] the largest Σ (−ratio − allowance) of any stretch that ends in each frame."""
    running = np.cumsum(-ratios - _ALLOWANCE, dtype=float)
    return running - np.minimum(np.minimum.accumulate(running), 0)


def worst_stretch(ratios: np.ndarray) -> Stretch:
    """Returns the frames [first, stop) that maximise Σ (−ratio − allowance)."""
    running = np.append(0, np.cumsum(-ratios - _ALLOWANCE, dtype=float))
    stop = int(np.argmax(running - np.minimum.accumulate(running)))
    first = int(np.argmin(running[: stop + 1]))
    return Stretch(first, stop, float(running[stop] - running[first]))


def judge(
    ratios: np.ndarray, paused: np.ndarray, words: Sequence[FrameSpan], front_end: FrontEnd
) -> Quality:
    """Returns the verdict on an alignment.

    ratios: [T] from `log_ratios`. paused: [T] whether the path is in silence.
    """
    first, stop, total = worst_stretch(ratios)
    mean, mismatch = float(ratios.mean()), total * front_end.hop_seconds
    # A wrong word alone is over before its shortfall can reach the threshold.
    misfit = sum((ratios[word.first : word.stop] + _ALLOWANCE).sum() for word in words) < 0
    if mismatch <= THRESHOLD and not misfit:
        return Quality(OK, fit=mean, mismatch=mismatch)
    lost = np.minimum(ratios[first:stop], 0)
    inside = [word.label for word in words if first < (word.first + word.stop) / 2 < stop]
    shown = " ".join(inside if len(inside) <= 6 else [*inside[:3], "…", *inside[-3:]])
    if not misfit and lost[paused[first:stop]].sum() < lost.sum() / 2:
        cause = _LACKING
    else:
        cause = "the words do not match the speech" + f": {shown}" * bool(shown)
    start, end = map(front_end.boundary_time, (first, stop))
    return Quality(SUSPECT, cause, start, end, mean, mismatch)


def with_gap(whole: Quality, around: Quality, gap: np.ndarray, front_end: FrontEnd) -> Quality:
    """Returns the verdict on words that were aligned `around` a gap [T], after a `whole` that had
    none.

    A wrong transcript leaves gaps too, so the figures stay those of the whole.
    """
    if not gap.any():
        return whole
    if around.status == SUSPECT:
        return whole._replace(**{name: getattr(around, name) for name in Quality._fields[:4]})
    if whole.status == OK and gap.sum() * front_end.hop_seconds < _LONG_GAP:
        return whole
    first, stop, _ = worst_stretch(np.where(gap, -2 * _ALLOWANCE, 0))
    start, end = map(front_end.boundary_time, (first, stop))
    return whole._replace(status=SUSPECT, cause=_LACKING, start=start, end=end)
