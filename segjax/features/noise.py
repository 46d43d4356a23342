"""Noise, and mixing it with speech at a signal-to-noise ratio.

SNR = 10·log₁₀(active speech power / noise power). Active speech power is the mean power of the
10 ms blocks that lie within 30 dB of the loudest one, so silence around speech does not change it.
"""

import numpy as np

BLOCK_SECONDS = 0.01
ACTIVE_RANGE_DB = 30.0
NOISE_COLOURS = ("white", "pink", "car")
_LOWEST_HERTZ = 50.0  # power below this would count as noise although no one hears it
_CAR_CORNER_HERTZ = 200.0


def block_powers(values: np.ndarray, rate: int) -> np.ndarray:
    """[N] → [B]: the power in each whole block of 10 ms, once any constant offset is removed."""
    size = min(round(rate * BLOCK_SECONDS), len(values))
    centred = values - values.mean(dtype=np.float64)
    return np.mean(centred[: len(values) // size * size].reshape(-1, size) ** 2, axis=1)


def active_power(values: np.ndarray, rate: int) -> float:
    powers = block_powers(values, rate)
    return float(powers[powers >= powers.max() * 10 ** (-ACTIVE_RANGE_DB / 10)].mean())


def mix(speech: np.ndarray, noise: np.ndarray, snr: float, rate: int) -> np.ndarray:
    """Returns speech + g·noise, both [N], with the g that gives `snr` dB.

    The sum is not clipped.
    """
    gain = np.sqrt(active_power(speech, rate) / np.var(noise, dtype=np.float64)) * 10 ** (-snr / 20)
    return (speech + gain * (noise - noise.mean())).astype(np.float32)


def coloured_noise(colour: str, count: int, rate: int, rng: np.random.Generator) -> np.ndarray:
    """Returns [count] Gaussian noise, at no particular level.

    White is flat, pink falls by 3 dB an octave, and car falls by 6 dB an octave above 200 Hz.
    """
    if colour == "white":
        return rng.standard_normal(count)
    size = 1 << max(count - 1, 255).bit_length()
    hertz = np.fft.rfftfreq(size, 1 / rate)
    power = {
        "pink": 1 / np.maximum(hertz, _LOWEST_HERTZ),
        "car": 1 / (1 + (hertz / _CAR_CORNER_HERTZ) ** 2),
    }[colour] * (hertz >= _LOWEST_HERTZ)
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * np.sqrt(power))[:count]
