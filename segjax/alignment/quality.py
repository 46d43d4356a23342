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
    """[T] log b(x | path) − log p(x | any sound). paused, quiet: [T] on the path, and by energy.

    A quiet frame in a pause is no fault, however unlike the model's silence the room may sound.
    """
    ratio = np.clip(np.nan_to_num(fit.own - fit.sound), -_MOST, _MOST)
    return np.where(paused & quiet, np.maximum(ratio, 0), ratio)


def worst_stretch(ratios: np.ndarray) -> Stretch:
    """The frames [first, stop) that maximise Σ (−ratio − allowance)."""
    running = np.append(0, np.cumsum(-ratios - _ALLOWANCE, dtype=float))
    stop = int(np.argmax(running - np.minimum.accumulate(running)))
    first = int(np.argmin(running[: stop + 1]))
    return Stretch(first, stop, float(running[stop] - running[first]))


def judge(
    fit: Fit, paused: np.ndarray, quiet: np.ndarray, words: Sequence[FrameSpan], front_end: FrontEnd
) -> Quality:
    """words: those of the path. The other arguments are as for `log_ratios`."""
    ratios = log_ratios(fit, paused, quiet)
    first, stop, total = worst_stretch(ratios)
    mean, mismatch = float(ratios.mean()), total * front_end.hop_seconds
    if mismatch <= THRESHOLD:
        return Quality(OK, fit=mean, mismatch=mismatch)
    lost = np.minimum(ratios[first:stop], 0)
    inside = [word.label for word in words if first < (word.first + word.stop) / 2 < stop]
    shown = " ".join(inside if len(inside) <= 6 else [*inside[:3], "…", *inside[-3:]])
    if lost[paused[first:stop]].sum() < lost.sum() / 2:
        cause = "there is speech or noise that the transcript lacks"
    else:
        cause = "the words do not match the speech" + f": {shown}" * bool(shown)
    start, end = map(front_end.boundary_time, (first, stop))
    return Quality(SUSPECT, cause, start, end, mean, mismatch)
