"""Voice activity detection: the stretches of a waveform that hold speech, in any language.

A recogniser's states cannot tell, since some vowel always fits a note, and normalising gives
traffic the mean and spread of speech. So a small network reads mel energies below 4 kHz, relative
to the loudest sound nearby, and gives the log odds of speech. `launch/voice_activity.py` trains it.
"""

import functools
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.lib.stride_tricks import sliding_window_view

from segjax.features.pauses import runs
from segjax.features.spectrum import mel

BANDS, WINDOWS_IN_A_STEP, DILATIONS = 40, 2, (1, 2, 4, 8, 4)
EVERYWHERE = np.array([[0, np.inf]])
WEIGHTS = resources.files(__package__) / "voice_activity.safetensors"
_WINDOW_SECONDS, _WINDOWS_A_SECOND = 0.032, 50
_NEARBY, _FLOOR = 32, 1e-6  # windows or steps on each side; of the power of the loudest window
_MEAN = 12  # steps on each side, whose mean holds any steady noise
_AT_ONCE = 512  # windows whose spectra stay in a CPU's cache
# To lose speech is worse than to search noise, so both lean towards speech.
_LEAST_ODDS, _LEAST_EVIDENCE = -2.0, 2.0
_CLEAR, _STRICTER, _MUCH_EVIDENCE = 8.0, 3.0, 15.0  # log odds
# One word, cut closely or deep in noise, gives little evidence. So a short clip needs only a hint.
_SHORT, _HINT, _STEADY_DB = 50, -2.0, 6.0  # steps; log odds; from the background to the peak


class Listener:
    """Gathers the mel energies of a waveform that comes in pieces."""

    def __init__(self, rate: int) -> None:
        self.rate, self._count = rate, 0
        self._taper, self._filters = _analysis(rate)
        self._waiting, self._energies = np.zeros(0, np.float32), [np.zeros((0, BANDS), np.float32)]

    def hear(self, piece: np.ndarray) -> None:
        samples, size = np.concatenate([self._waiting, piece], dtype=np.float32), len(self._taper)
        # A hop is not whole samples at every rate, and a rounded one would drift.
        numbers = self._count + np.arange(len(samples) * _WINDOWS_A_SECOND // self.rate + 2)
        starts = numbers * self.rate // _WINDOWS_A_SECOND
        starts -= starts[0]
        count = int((starts + size <= len(samples)).sum())
        for first in range(0, count, _AT_ONCE):
            windows = sliding_window_view(samples, size)[starts[:count][first : first + _AT_ONCE]]
            spectra = np.fft.rfft((windows - windows.mean(1, keepdims=True)) * self._taper)
            self._energies.append(np.abs(spectra[:, : len(self._filters)]) ** 2 @ self._filters)
        self._waiting, self._count = samples[starts[count] :], self._count + count

    def features(self) -> np.ndarray:
        """Returns [steps, F] log energies, which are 0 in silence, and the same less their mean."""
        energies = np.concatenate(self._energies)
        energies = np.pad(energies, ((0, -len(energies) % WINDOWS_IN_A_STEP), (0, 0)))
        loudest = _most_nearby(energies.sum(1))[:, None]
        relative = np.log1p(energies / np.where(loudest > 0, loudest, 1) / _FLOOR) / 4
        steps = relative.reshape(-1, WINDOWS_IN_A_STEP * BANDS)
        first, stop = (
            np.clip(np.arange(len(steps)) + x, 0, len(steps)) for x in (-_MEAN, _MEAN + 1)
        )
        sums = np.cumsum(np.pad(steps, ((1, 0), (0, 0))), 0, float)
        usual = (sums[stop] - sums[first]) / (stop - first)[:, None]
        return np.hstack([steps, 4 * (steps - usual)], dtype=np.float32)

    def speech(self) -> np.ndarray:
        """Returns [K, 2] the start and end of each stretch of speech, in seconds."""
        reach, features = sum(DILATIONS), self.features()
        odds = log_odds(_weights(), np.pad(features, ((reach, reach), (0, 0))), np)[reach:-reach]
        if 0 < len(odds) < _SHORT and (odds.max() > _HINT or self._contrast() > _STEADY_DB):
            return EVERYWHERE
        # Beside clear speech, more of it would be clear too, unless it is long and drawn out.
        stricter = np.clip(_most_nearby(odds) - _CLEAR, 0, _STRICTER)
        spoken = _with_evidence(odds - stricter, _LEAST_EVIDENCE)
        spoken |= _with_evidence(np.where(spoken, -np.inf, odds), _MUCH_EVIDENCE)
        return np.column_stack(runs(spoken)) * (WINDOWS_IN_A_STEP / _WINDOWS_A_SECOND)

    def _contrast(self) -> float:
        """Returns the most decibels by which any quarter of the bands rises for 0.1 s."""
        quarters = np.concatenate(self._energies).reshape(-1, 4, BANDS // 4).sum(2)
        windows = sliding_window_view(np.pad(quarters, ((2, 2), (0, 0)), "edge"), 5, 0)
        levels = 10 * np.log10(np.median(windows, -1) + 1e-30)
        return float((levels.max(0) - np.quantile(levels, 0.1, axis=0)).max())


def log_odds(weights: Mapping[str, Any], features: Any, xp: Any) -> Any:
    """[T, F] → [T], by a time-delay network with residual layers. xp: numpy or jax.numpy."""
    hidden = xp.maximum(features @ weights["input"] + weights["input_bias"], 0)
    for layer, bias, lag in zip(weights["layers"], weights["biases"], DILATIONS, strict=True):
        padded = xp.pad(hidden, ((lag, lag), (0, 0)))
        spliced = xp.concatenate([padded[: -2 * lag], hidden, padded[2 * lag :]], 1)
        hidden = hidden + xp.maximum(spliced @ layer + bias, 0)
    return hidden @ weights["output"] + weights["output_bias"]


def _with_evidence(odds: np.ndarray, least: float) -> np.ndarray:
    """Returns [T] the runs of possible speech whose positive log odds add up to enough."""
    possible = odds > _LEAST_ODDS
    run = np.cumsum(~possible)
    return possible & (np.bincount(run, np.maximum(odds, 0))[run] > least)


def _most_nearby(values: np.ndarray) -> np.ndarray:
    around = np.pad(values, (_NEARBY, _NEARBY + 1))
    return sliding_window_view(around, 2 * _NEARBY + 1)[:-1].max(1)


@functools.cache
def _weights() -> dict[str, np.ndarray]:
    return safetensors.numpy.load(WEIGHTS.read_bytes())


@functools.cache
def _analysis(rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns a window [W] and mel filters [K, bands] that are alike at every rate."""
    size = round(_WINDOW_SECONDS * rate)
    hertz, edges = np.fft.rfftfreq(size, 1 / rate), np.linspace(mel(80), mel(3800), BANDS + 2)
    apart = np.abs(mel(hertz[hertz < 3800])[:, None] - edges[1:-1]) / (edges[1] - edges[0])
    return np.hanning(size).astype(np.float32), np.maximum(1 - apart, 0).astype(np.float32)
