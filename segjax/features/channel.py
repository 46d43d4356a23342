"""Simulated channels: a telephone's band limit and spectral tilt, with no codec; and a room."""

import numpy as np

TELEPHONE_BAND = (300.0, 3400.0)  # Hz, where the response is 3 dB down
_RINGING_SECONDS = 0.05


def telephone_gain(hertz: np.ndarray, tilt: float) -> np.ndarray:
    """Returns |H(f)|: Butterworth band edges, times `tilt` dB an octave about 1 kHz."""
    low, high = TELEPHONE_BAND
    hertz = np.maximum(hertz, 1.0)
    band = ((1 + (low / hertz) ** 12) * (1 + (hertz / high) ** 48)) ** -0.5
    return band * 10 ** (tilt * np.log2(hertz / 1000) / 20)


def telephone_filter(values: np.ndarray, rate: int, tilt: float) -> np.ndarray:
    """[N] → [N]. The filter has zero phase, so time marks stay where they are."""
    size = 1 << (len(values) + round(rate * _RINGING_SECONDS)).bit_length()
    gain = telephone_gain(np.fft.rfftfreq(size, 1 / rate), tilt)
    return np.fft.irfft(np.fft.rfft(values, size) * gain)[: len(values)].astype(np.float32)


def reverberate(
    values: np.ndarray, rate: int, decay: float, direct: float, rng: np.random.Generator
) -> np.ndarray:
    """[N] → [N]. The direct sound is not delayed, so time marks stay where they are.

    decay: the seconds in which the echoes, which are Gaussian noise, fall by 60 dB.
    direct: the dB by which the direct sound is stronger than all the echoes.
    """
    time = np.arange(round(decay * rate)) / rate
    response = rng.standard_normal(len(time)) * 1e-3 ** (time / decay)
    response *= 10 ** (-direct / 20) / np.linalg.norm(response)
    response[0] = 1
    size = 1 << (len(values) + len(response)).bit_length()
    spectrum = np.fft.rfft(values, size) * np.fft.rfft(response.astype(np.float32), size)
    return np.fft.irfft(spectrum)[: len(values)].astype(np.float32)
