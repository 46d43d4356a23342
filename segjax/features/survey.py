"""What is measured of a whole waveform before its frames: level, bandwidth, and where it speaks.

None of the three depends on the waveform's gain. The limits were chosen on training speakers of
AN4, FSDD and Speech Commands, on `dev-tune`, and on those with noise at 0 dB.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from segjax.features.settings import FrontEnd
from segjax.features.voice_activity import EVERYWHERE, Listener

_LEVEL = 10**-2.6  # the power of speech at −26 dBFS, as is usual in telephony
_CLICK, _ACTIVE_RANGE = 10, 10**-3.5  # blocks that cannot set the peak; 35 dB below that
_SPECTRUM_SECONDS, _SPECTRA = 0.016, 96
_LOWEST_EDGE, _CLIFF_DB = 3000.0, 24.0  # whole speech falls by up to 21 dB within 500 Hz


class Survey(NamedTuple):
    """gain: brings the speech to the usual level.

    edge: the frequency in Hz above which it is empty, if the front end reaches well beyond that.
    speech: [K, 2] the seconds at which each stretch of speech starts and ends.
    """

    gain: float = 1.0
    edge: float = np.inf
    speech: np.ndarray = EVERYWHERE


def survey(pieces: Iterable[np.ndarray], front_end: FrontEnd) -> Survey:
    """Returns a waveform's level, band and speech.

    pieces: the samples of one waveform, at the front end's rate.
    """
    powers, spectrum, listener = [], np.zeros(1), Listener(front_end.rate)
    for piece in pieces:
        powers.append(block_powers(piece, front_end.hop_samples, np))
        spectrum = spectrum + _mean_spectrum(piece, front_end.rate)
        listener.hear(piece)
    gain = float(levelling_gain(np.concatenate(powers), np))
    return Survey(gain, _band_edge(spectrum, front_end), listener.speech())


def block_powers(samples: Any, size: int, xp: Any) -> Any:
    """[N] → [N / size] the variance of each whole block. xp: numpy or jax.numpy."""
    blocks = samples[: len(samples) // size * size].reshape(-1, size)
    return xp.var(blocks, axis=1)


def levelling_gain(powers: Any, xp: Any) -> Any:
    """Returns the gain to a standard level, from `block_powers`.

    The level is the upper quartile of the blocks that hold speech.

    Those lie within 35 dB of the peak, and nearer to it than to the background. So pauses, clicks
    and padding with zeros hardly move the level.
    """
    ranked = xp.sort(xp.pad(powers, (0, 1)))[::-1]
    audible = (ranked > 0).sum()
    peak, background = ranked[xp.minimum(_CLICK, audible // 4)], ranked[9 * audible // 10]
    least = xp.maximum(peak * _ACTIVE_RANGE, xp.sqrt(peak) * xp.sqrt(background))
    level = ranked[(ranked > least).sum() // 4]
    return xp.sqrt(_LEVEL) / xp.sqrt(xp.where(level > 0, level, _LEVEL))


def _mean_spectrum(samples: np.ndarray, rate: int) -> np.ndarray:
    size = 2 * round(rate * _SPECTRUM_SECONDS / 2)
    if len(samples) < size:
        return np.zeros(size // 2 + 1)
    windows = sliding_window_view(samples, size)[:: max(size // 2, len(samples) // _SPECTRA)]
    return (np.abs(np.fft.rfft(windows * np.hanning(size))) ** 2).sum(0)


def _band_edge(spectrum: np.ndarray, front_end: FrontEnd) -> float:
    """Returns where a filter's cliff begins, from which the spectrum never rises again; or
    infinity.
    """
    first, stop = (int(x * _SPECTRUM_SECONDS) for x in (_LOWEST_EDGE, front_end.bandwidth))
    edges = np.arange(first, stop - 16)  # a bin is 62.5 Hz
    if not (front_end.extend_band and len(edges) and spectrum.any()):
        return np.inf
    level = 10 * np.log10(spectrum[:stop] / spectrum.max() + 1e-30)
    beyond = np.maximum.accumulate(level[::-1])[::-1][edges + 8]
    fall = sliding_window_view(level, 4).mean(1)[edges - 4] - beyond
    return edges[fall.argmax()] / _SPECTRUM_SECONDS if fall.max() > _CLIFF_DB else np.inf
