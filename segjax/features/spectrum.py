"""From frames of samples to energies, with Kaldi's window and mel filters.

Whatever depends only on the settings is built once, in numpy, and is a constant under `jit`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from segjax.errors import InputError
from segjax.features.settings import FrontEnd

FULL_SCALE = 32768.0  # the front end counts in 16-bit steps, as Kaldi and HTK do
ROUNDING_POWER = 1 / 12  # of the error made by rounding to a step: nothing recorded is quieter
# Fricatives are weak below 1 kHz and strong above 4. Chosen on training speakers of AN4.
_LOWER_BANDS, _NEAR_WEIGHT = ((100, 1000, -0.35), (1000, 2000, 0.1), (2000, 3000, 0.35)), 0.6


def project(rows: jax.Array, matrix: np.ndarray) -> jax.Array:
    """Returns [N, A] @ [A, B], at full float32 precision on every platform."""
    return jnp.matmul(rows, matrix.astype(np.float32), precision=jax.lax.Precision.HIGHEST)


def log_energy(frames: jax.Array) -> jax.Array:
    """[N, W] → [N]: log Σ x², floored at the energy of rounding noise."""
    return jnp.log(jnp.maximum(jnp.sum(frames**2, axis=1), frames.shape[1] * ROUNDING_POWER))


def window(size: int) -> np.ndarray:
    """Returns Kaldi's default: like Hamming's, but reaching zero at the edges."""
    return np.hanning(size) ** 0.85


def taper(frames: jax.Array, preemphasis: float) -> jax.Array:
    """[N, W] → [N, W]: w[n]·(x[n] − k·x[n−1]), with x[−1] = x[0]."""
    previous = jnp.concatenate([frames[:, :1], frames[:, :-1]], axis=1)
    return (frames - preemphasis * previous) * window(frames.shape[1]).astype(np.float32)


def power_spectrum(frames: jax.Array, size: int) -> jax.Array:
    """[N, W] → [N, size/2 + 1]: |DFT|² of the frames, padded with zeros to `size`."""
    spectrum = jnp.fft.rfft(frames, size)
    return spectrum.real**2 + spectrum.imag**2


def rounding_spectrum(front_end: FrontEnd, size: int) -> np.ndarray:
    """Returns [size/2 + 1] the expected power spectrum of rounding noise after `taper`."""
    k, angles = front_end.preemphasis, 2 * np.pi * np.fft.rfftfreq(size)
    w = window(front_end.window_samples)
    return ROUNDING_POWER * ((1 + k**2) * (w @ w) - 2 * k * (w[1:] @ w[:-1]) * np.cos(angles))


def fft_size(samples: int) -> int:
    return 1 << (samples - 1).bit_length()


def mel(hertz: np.ndarray | float) -> np.ndarray:
    return 1127 * np.log1p(hertz / 700)


def mel_edges(front_end: FrontEnd) -> np.ndarray:
    """Returns [M + 2] mels: filter m rises from edge m, peaks at edge m + 1 and
    ends at edge m + 2.
    """
    low, high = mel(front_end.low_frequency), mel(front_end.bandwidth)
    return np.linspace(low, high, front_end.mel_bins + 2)


def mel_filters(front_end: FrontEnd, size: int) -> np.ndarray:
    """Returns [size/2 + 1, M] triangles of equal width on the mel scale."""
    edges = mel_edges(front_end)
    bins = mel(np.fft.rfftfreq(size, 1 / front_end.rate))
    filters = np.maximum(0, 1 - np.abs(bins[:, None] - edges[1:-1]) / (edges[1] - edges[0]))
    if filters.max(axis=0).min() < 1e-6:
        raise InputError(
            f"mel_bins={front_end.mel_bins}: too many for a window of "
            f"{front_end.window_samples} samples; some filters would be empty"
        )
    return filters


def extended(power: jax.Array, edge: jax.Array | None, rate: int) -> jax.Array:
    """Returns power spectra [N, K] with a guess at their empty band, which begins at `edge` [N] Hz.

    It would hold only rounding noise, which would spread over all the cepstra. The guess starts
    from the log power just below the edge, and within 1 kHz reaches a regression on four bands.
    """
    if edge is None:
        return power
    hertz = np.linspace(0, rate / 2, power.shape[1], dtype=np.float32)
    above = hertz - edge[:, None]

    def level(band: jax.Array | np.ndarray) -> jax.Array:
        total = jnp.sum(power, 1, where=band, keepdims=True)
        return jnp.log1p(total / jnp.maximum(band.sum(-1, keepdims=True), 1))

    near = level((above <= 0) & (above > -400))
    far = _NEAR_WEIGHT * near + sum(
        weight * level((hertz >= low) & (hertz < high)) for low, high, weight in _LOWER_BANDS
    )
    guess = jnp.exp(near + (far - near) * jnp.minimum(above / 1000, 1))
    return jnp.where(above > 0, guess, power)


def mel_energies(power: jax.Array, front_end: FrontEnd) -> jax.Array:
    """[N, K] → [N, M]: the energy in each mel filter, floored at that of rounding noise."""
    energies = project(power, mel_filters(front_end, 2 * power.shape[1] - 2))
    return jnp.maximum(energies, _mel_floor(front_end, 2 * power.shape[1] - 2))


def zeroth_cepstrum(power: jax.Array, front_end: FrontEnd) -> jax.Array:
    """[N, K] → [N]: the mean of the log mel energies, on the scale of `log_energy`.

    The two are equal in digital silence and about equal in white noise, so either can find pauses.
    """
    above = jnp.log(mel_energies(power, front_end) / _mel_floor(front_end, 2 * power.shape[1] - 2))
    return above.mean(1) + np.float32(np.log(front_end.window_samples * ROUNDING_POWER))


def _mel_floor(front_end: FrontEnd, size: int) -> np.ndarray:
    return (rounding_spectrum(front_end, size) @ mel_filters(front_end, size)).astype(np.float32)
