"""Three kinds of cepstra. Each maps power spectra [N, K] to c₁ … c_{C−1}, [N, C − 1]."""

import jax
import jax.numpy as jnp
import numpy as np

from segjax.features import spectrum
from segjax.features.settings import FrontEnd

# White noise 50 dB down keeps a predictor stable in float32, even on a pure tone.
WHITE_NOISE_CORRECTION = 1e-5


def mfcc(power: jax.Array, front_end: FrontEnd) -> jax.Array:
    """Returns c_n = √(2/M) Σ_m log E_m · cos(πn(m + ½)/M), over the M mel energies."""
    bins = front_end.mel_bins
    angles = np.pi / bins * np.outer(np.arange(bins) + 0.5, np.arange(1, front_end.cepstra))
    log_energies = jnp.log(spectrum.mel_energies(power, front_end))
    return spectrum.project(log_energies, np.sqrt(2 / bins) * np.cos(angles))


def lpcc(power: jax.Array, front_end: FrontEnd) -> jax.Array:
    """Returns cepstra of the all-pole model of each frame, by the autocorrelation method."""
    floor = spectrum.rounding_spectrum(front_end, 2 * power.shape[1] - 2).astype(np.float32)
    return _all_pole_fit(power + floor, front_end)


def plp(power: jax.Array, front_end: FrontEnd) -> jax.Array:
    """Returns the cepstra of perceptual linear prediction: an all-pole model of loudness on the mel
    scale.

    Loudness is (E_m · Q(f_m))^⅓, where Q is Hermansky's equal-loudness curve.
    """
    squared = (700 * np.expm1(spectrum.mel_edges(front_end)[1:-1] / 1127)) ** 2
    sensitivity = (squared / (squared + 1.6e5)) ** 2 * (squared + 1.44e6) / (squared + 9.61e6)
    loudness = jnp.cbrt(spectrum.mel_energies(power, front_end) * sensitivity.astype(np.float32))
    # No filter is centred on either end of the band, so the ends copy their neighbours.
    return _all_pole_fit(jnp.pad(loudness, ((0, 0), (1, 1)), mode="edge"), front_end)


def levinson(autocorrelation: jax.Array) -> jax.Array:
    """[P + 1] → [P + 1]: the A(z) = 1 + a₁z⁻¹ + … with Σ_j a_j·r_|i−j| = 0 for i = 1 … P."""
    lags = jnp.arange(len(autocorrelation))

    def raise_order(order: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple:
        a, error = state
        mirrored = jnp.where(lags <= order, a[order - lags], 0)
        reflection = -jnp.sum(mirrored * autocorrelation) / error
        return a + reflection * mirrored, error * (1 - reflection**2)

    start = jnp.zeros_like(autocorrelation).at[0].set(1), autocorrelation[0]
    return jax.lax.fori_loop(1, len(lags), raise_order, start)[0]


def all_pole_cepstra(a: jax.Array, count: int) -> jax.Array:
    """[P + 1] → [count − 1]: the cepstra of 1/A(z), c_n = −a_n − Σ_{k<n} (k/n)·c_k·a_{n−k}."""
    a, k = jnp.pad(a, (0, count)), jnp.arange(count)

    def extend(n: jax.Array, c: jax.Array) -> jax.Array:
        return c.at[n].set(-a[n] - jnp.sum(k * c * a[n - k]) / n)  # c_k is still 0 for k ≥ n

    return jax.lax.fori_loop(1, count, extend, jnp.zeros(count, a.dtype))[1:]


def _all_pole_fit(power: jax.Array, front_end: FrontEnd) -> jax.Array:
    """Returns cepstra of the all-pole fit to spectra [N, K], sampled evenly from 0 to π."""
    points = power.shape[1]
    angles = np.outer(np.linspace(0, np.pi, points), np.arange(front_end.lpc_order + 1))
    inverse_dft = np.cos(angles) / (points - 1)
    inverse_dft[[0, -1]] /= 2
    inverse_dft[:, 0] *= 1 + WHITE_NOISE_CORRECTION
    autocorrelations = spectrum.project(power, inverse_dft)
    return jax.vmap(lambda r: all_pole_cepstra(levinson(r), front_end.cepstra))(autocorrelations)


def lifter_weights(front_end: FrontEnd) -> np.ndarray:
    """Returns [C − 1] the factors 1 + (L/2)·sin(πn/L), which give the cepstra similar ranges."""
    length, order = front_end.lifter, np.arange(1, front_end.cepstra)
    return (1 + length / 2 * np.sin(np.pi * order / (length or 1))).astype(np.float32)


def static_features(
    frames: jax.Array, front_end: FrontEnd, edge: jax.Array | None = None
) -> jax.Array:
    """[N, W] samples with full scale at 1 → [N, C]: log energy or c₀, then liftered cepstra.

    edge: [N] the frequency above which each frame is empty.
    """
    frames = spectrum.FULL_SCALE * (frames - frames.mean(axis=1, keepdims=True))
    analyse = {"mfcc": mfcc, "lpcc": lpcc, "plp": plp}[front_end.features]
    tapered = spectrum.taper(frames, front_end.preemphasis)
    lags = front_end.lpc_order * (front_end.features == "lpcc")  # so that none wraps round
    power = spectrum.power_spectrum(tapered, spectrum.fft_size(front_end.window_samples + lags))
    power = spectrum.extended(power, edge, front_end.rate)
    cepstra = analyse(power, front_end) * lifter_weights(front_end)
    by_c0 = front_end.energy == "c0"
    level = spectrum.zeroth_cepstrum(power, front_end) if by_c0 else spectrum.log_energy(frames)
    return jnp.concatenate([level[:, None], cepstra], axis=1)
