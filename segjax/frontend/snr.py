"""A blind estimate of the signal-to-noise ratio that `segjax.frontend.noise` defines."""

import numpy as np

from segjax.frontend.noise import block_powers

LOWEST_SNR, HIGHEST_SNR = -10.0, 60.0


def estimate_snr(values: np.ndarray, rate: int) -> float:
    """SNR in dB, taking the quietest tenth of the audio to be noise."""
    if not values.any():
        return LOWEST_SNR
    powers = block_powers(values, rate)
    noise = max(np.quantile(powers, 0.1), 1e-12)
    speech = max(powers.mean() - noise, 1e-13)
    return float(np.clip(10 * np.log10(speech / noise), LOWEST_SNR, HIGHEST_SNR))
