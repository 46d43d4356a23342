"""A blind estimate of the signal-to-noise ratio that `segjax.features.noise` defines.

A trimmed word has no pause in which to hear the noise, but no sound fills every band at once.
So the noise is measured band by band, wherever that band is at its quietest.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from segjax.features.noise import ACTIVE_RANGE_DB

LOWEST_SNR, HIGHEST_SNR = -10.0, 60.0
_WINDOW_SECONDS = 0.032
_BINS_PER_BAND = 8  # 250 Hz
_QUIET_RATIO = 2.0  # a band holds only noise while it is within this factor of its floor
_SPEECH_RATIO = 1.1  # a frame holds speech if its bands average this many times their floors
_FLOOR_ITERATIONS = 8
_FRAMES_AT_ONCE = 4096
_TINY_POWER = 1e-20


def estimate_snr(values: np.ndarray, rate: int) -> float:
    """Returns the SNR of samples [N] in dB, from −10 to 60; −10 if they are too few, or silent."""
    values = np.trim_zeros(values)  # padding says nothing about the noise
    size = round(rate * _WINDOW_SECONDS)
    if len(values) < 2 * size:
        return LOWEST_SNR
    powers = band_powers(values, size)
    noise = np.maximum(noise_floor(powers), _TINY_POWER)
    speech = (powers - noise).sum(axis=1)
    loud = speech >= speech.max() * 10 ** (-ACTIVE_RANGE_DB / 10)
    active = loud & ((powers / noise).mean(axis=1) > _SPEECH_RATIO)
    if not active.any():
        return LOWEST_SNR
    snr = 10 * np.log10(speech[active].mean() / noise.sum())
    return float(np.clip(snr, LOWEST_SNR, HIGHEST_SNR))


def band_powers(values: np.ndarray, size: int) -> np.ndarray:
    """[N] → [T, B]: power in equal bands, for windows of `size` a quarter of a window apart."""
    window = np.hanning(size + 2)[1:-1]
    frames = sliding_window_view(values - values.mean(), size)[:: size // 4]
    bands = size // 2 // _BINS_PER_BAND
    parts = []
    for top in range(0, len(frames), _FRAMES_AT_ONCE):
        spectra = np.fft.rfft(frames[top : top + _FRAMES_AT_ONCE] * window)
        bins = np.abs(spectra[:, : bands * _BINS_PER_BAND]) ** 2
        parts.append(bins.reshape(-1, bands, _BINS_PER_BAND).sum(axis=2))
    return np.concatenate(parts) * 2 / (size * (window @ window))


def noise_floor(powers: np.ndarray) -> np.ndarray:
    """[T, B] → [B]: the level that is the mean of all the powers below twice that level.

    The search rises from each band's minimum, which alone would fall as the audio grew longer.
    """
    smoothed = (powers[1:] + powers[:-1]) / 2
    floor = smoothed.min(axis=0)
    for _ in range(_FLOOR_ITERATIONS):
        floor = smoothed.mean(axis=0, where=smoothed <= _QUIET_RATIO * floor)
    return floor
