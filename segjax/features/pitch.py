"""The usual pitch of the voice in an utterance, found in noise too.

Each window's spectrum is whitened by the noise and matched against combs of harmonics, much as in
Camacho and Harris's SWIPE (2008). One pitch for the whole utterance needs no tracking.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

NO_PITCH = 0.0
CANDIDATES = np.geomspace(70, 350, 80)  # Hz, 2% apart
_WINDOW_SECONDS, _HOP_SECONDS = 0.064, 0.02
_MOST_WINDOWS = 1024  # spread evenly over a longer recording
_HIGHEST_HERTZ = 2000.0  # harmonics above this are blurred by the pitch's own movement
_QUIET_SHARE = 0.4  # of the windows, which give the noise's spectrum
_NOISE_BINS = 9  # that spectrum is smoothed over these 70 Hz, so that it has no harmonics
_NOISE_FLOOR = 0.1  # of the mean power: in clean speech, weaker peaks should not count


def estimate_pitch(values: np.ndarray, rate: int) -> float:
    """Returns the median pitch of samples [N] in Hz, or `NO_PITCH` if they are too few or silent.

    Each window votes for its best comb, with the square of how well that fits.
    """
    values = np.trim_zeros(values)  # padding says nothing about the noise
    if len(values) < round(rate * _WINDOW_SECONDS) or np.ptp(values) == 0:
        return NO_PITCH
    fits = _comb_fits(*_spectra(values, rate))
    votes = np.bincount(fits.argmax(1), np.maximum(fits.max(1), 0) ** 2).cumsum()
    return float(CANDIDATES[np.searchsorted(votes, votes[-1] / 2)]) if votes[-1] else NO_PITCH


def _spectra(values: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns frequencies [K], and the power spectra [T, K] of windows all through the samples."""
    size, hop = round(rate * _WINDOW_SECONDS), round(rate * _HOP_SECONDS)
    values = np.pad(values - values.mean(dtype=np.float64), (0, max(size - len(values), 0)))
    windows = sliding_window_view(values, size)[:: max(hop, len(values) // _MOST_WINDOWS)]
    powers = np.abs(np.fft.rfft(windows * np.hanning(size), 2 * size)) ** 2
    return np.fft.rfftfreq(2 * size, 1 / rate), powers


def _comb_fits(hertz: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Returns [T, P] how well each of the `_spectra` fits the harmonics of each candidate."""
    powers = powers[:, hertz < _HIGHEST_HERTZ]
    whitened = powers / np.maximum(_noise_spectrum(powers), 1e-300)
    return np.log1p(whitened) @ _combs(powers.shape[1], hertz[1])


def _noise_spectrum(powers: np.ndarray) -> np.ndarray:
    """[T, K] → [K]."""
    energy = powers.sum(1)
    quiet = powers[energy <= np.quantile(energy, _QUIET_SHARE)].mean(0)
    nearby = sliding_window_view(np.pad(quiet, _NOISE_BINS // 2, "symmetric"), _NOISE_BINS)
    return nearby.mean(1) + _NOISE_FLOOR * powers.mean()


@functools.cache
def _combs(bins: int, spacing: float) -> np.ndarray:
    """Returns [K, P] for each candidate: peaks at its harmonics and troughs between, fading as
    1/√f.
    """
    hertz = spacing * np.arange(bins)[:, None]
    harmonic = hertz / CANDIDATES
    # The first trough has a peak on one side only, so it counts half.
    share = np.select([harmonic < 0.25, harmonic < 0.75], [0, 0.5], 1)
    combs = share * np.cos(2 * np.pi * harmonic) / np.sqrt(np.maximum(hertz, 100))
    return combs / np.linalg.norm(np.maximum(combs, 0), axis=0)
