"""Long pauses, digital silence, and sound that is not speech.

A model is trained on utterances with a little silence at each end. A recording that is mostly
silence has another mean and variance, so normalisation counts only the start and end of a long
pause. The limits lie just beyond what read corpora hold, whose features therefore do not change.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from segjax.features.settings import FrontEnd
from segjax.features.spectrum import ROUNDING_POWER

_DECIBELS = 10 / np.log(10)
_KEPT = 0.3  # seconds of a pause next to speech
_NOTICED, _LONG = 1.75, 6.0  # seconds of further silence in an utterance
_SMOOTHING = 0.09  # seconds; a click is shorter
_QUIET = 0.35  # of the way from the background's level to the peak's
_LOUD_DB = 15.0  # above the background is never quiet, however loudly a door slams
_STEADY_DB, _AUDIBLE_DB = 3.0, 10.0  # from the background to the peak: no speech, and surely some
_EMPTY_DB = 10.0  # above the background; a distant voice is louder, and must not be erased
_DITHER_DB = 19.0  # above the noise of rounding to 16 bits, and so 56 dB below levelled speech
_ZERO_SHARE, _ZERO_RUN, _DITHER_RUN = 0.17, 0.6, 0.9  # of the utterance, and seconds
_SHORTEST = 1.0  # seconds; isolated words are often padded with zeros, in training too
_OTHER = 1.2  # seconds of other sound; less may be a word that was not heard
_OVERSHOOT = 0.12  # seconds for which the detector goes on hearing speech
_LULL_DB = 6.0  # above the quietest frame between speech and other sound
_EDGE = 6  # frames whose window or deltas reach into digital silence; a third by the window


class Pauses(NamedTuple):
    """frames: [T, F] with any overwhelming silence filled. surplus: [T] silence beyond the usual.

    overwhelming: whether there is too much of it to count, whatever else the speaker says.
    """

    frames: np.ndarray
    surplus: np.ndarray
    overwhelming: bool = False


def find_pauses(
    frames: np.ndarray, front_end: FrontEnd, speech: np.ndarray | None = None
) -> Pauses:
    """Returns an utterance's pauses.

    frames: [T, F] not yet normalised, with the log energy first.
    speech: [K, 2] its stretches in seconds, if any long sound between them is to count as a pause.
    """
    hop, nothing = front_end.hop_seconds, np.zeros(len(frames), bool)
    if len(frames) * hop <= _SHORTEST:
        return Pauses(frames, nothing)
    digital = _digital_silence(frames, front_end)
    other = nothing if speech is None else _other_sound(frames, speech, hop)
    audible, erased = ~widened(digital | other, _EDGE), digital.any() or other.any()
    if audible.sum() < 2 * _EDGE:
        return Pauses(frames, ~nothing)
    above, contrast = _levels(frames, audible, hop)
    if contrast < _STEADY_DB and not erased:
        return Pauses(frames, ~nothing if len(frames) * hop > _LONG else nothing)
    surplus = ~widened(audible & ~_is_quiet(above, contrast), round(_KEPT / hop))
    if not erased and surplus.sum() * hop <= _LONG:
        return Pauses(frames, surplus if surplus.sum() * hop > _NOTICED else nothing)

    # No model knows digital silence, and over minutes any state that fits a room's noise a little
    # better than silence does would draw the words there. All become the quiet around the speech.
    kept = np.flatnonzero(audible & ~surplus)
    quietest = frames[kept[np.argsort(frames[kept, 0])[: 1 + len(kept) // 20]]].mean(0)
    empty = widened(other, _EDGE // 3) | (surplus & (above < _EMPTY_DB))
    empty |= widened(digital, _EDGE // 3) & (frames[:, 0] < quietest[0])
    filled = np.where(empty[:, None], quietest, frames)
    filled[empty | ~audible, front_end.cepstra :] = 0
    return Pauses(filled, surplus | ~audible, True)


def quiet_frames(frames: np.ndarray, front_end: FrontEnd) -> np.ndarray:
    """Returns [T] which frames are far nearer to the background's level than to the
    loudest speech.
    """
    return _is_quiet(*_levels(frames, np.ones(len(frames), bool), front_end.hop_seconds))


def _is_quiet(above: np.ndarray, contrast: float) -> np.ndarray:
    return (above < min(_QUIET * contrast, _LOUD_DB)) & (contrast > _AUDIBLE_DB)


def _levels(frames: np.ndarray, audible: np.ndarray, hop: float) -> tuple[np.ndarray, float]:
    """Returns decibels above the background of the `audible` frames: [T] smoothed, and at their
    peak.
    """
    reach = round(_SMOOTHING / hop / 2)
    windows = sliding_window_view(np.pad(_DECIBELS * frames[:, 0], reach, "edge"), 2 * reach + 1)
    level = np.sort(windows)[:, reach]
    ranked = np.sort(level[audible])
    background, peak = ranked[len(ranked) // 10], ranked[-min(10, len(ranked))]
    return level - background, float(peak - background)


def _other_sound(frames: np.ndarray, speech: np.ndarray, hop: float) -> np.ndarray:
    """Returns [T] the long stretches before, between and after any speech.

    The detector's edges are rough, so the speech keeps what lies up to the end of the lull there.
    """
    other, level = np.zeros(len(frames), bool), _DECIBELS * frames[:, 0]
    near = np.arange(-round(_OVERSHOOT / hop), round(_KEPT / hop))

    def end_of_lull(outwards: np.ndarray) -> int:
        own = level.take(outwards, mode="clip")
        return max(outwards[own < own.min() + _LULL_DB][-1], 0)

    edges = np.hstack([0, speech.ravel() / hop, np.inf]).clip(0, len(frames)).astype(int)
    for first, stop in edges.reshape(-1, 2) if len(speech) else ():
        if (stop - first) * hop >= _OTHER:
            start = first and end_of_lull(first + near)
            other[start : end_of_lull(stop - near) if stop < len(frames) else stop] = True
    return other


def _digital_silence(frames: np.ndarray, front_end: FrontEnd) -> np.ndarray:
    """Returns [T] zeros or dither, if there is more of them than a noise gate leaves in read
    speech.
    """
    above = _DECIBELS * (frames[:, 0] - np.log(front_end.window_samples * ROUNDING_POWER))
    zeros, dither = above < 0.05, above < _DITHER_DB

    def longest(mask: np.ndarray) -> float:
        firsts, stops = runs(mask)
        return (stops - firsts).max(initial=0) * front_end.hop_seconds

    padded = zeros.mean() > _ZERO_SHARE or longest(zeros) > _ZERO_RUN
    return dither & (padded or longest(dither) > _DITHER_RUN)


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns where each run of True begins, and where it stops."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def widened(mask: np.ndarray, reach: int) -> np.ndarray:
    counts = np.cumsum(np.pad(mask, (reach + 1, reach)))
    return counts[2 * reach + 1 :] > counts[: len(mask)]
