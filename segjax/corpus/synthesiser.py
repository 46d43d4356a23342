"""A small source-filter synthesiser: pulses and noise, through three moving resonances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

RATE = 8000
SILENCE = "sil"
_HOP = 64  # samples between changes of the filter
_FFT_SIZE = 4 * _HOP  # a window of two hops, and as much again for the resonances to ring
_BANDWIDTHS = np.array([110.0, 140.0, 200.0], np.float32)  # Hz
_FORMANT_SCATTER = 0.05  # no phone is said the same way twice


class Phone(NamedTuple):
    formants: tuple[float, float, float]  # Hz: a vowel's targets, or where a consonant pulls them
    voicing: float  # amplitudes of the two sources
    friction: float
    seconds: float


class Voice(NamedTuple):
    pitch: float  # Hz
    formant_scales: np.ndarray  # [3]: a shorter vocal tract raises the formants
    tempo: float
    reach: float = 1.0  # how much of the way from neutral to their targets the formants get


PHONES = {
    "iy": Phone((290, 2250, 2950), 1.0, 0.0, 0.15),
    "ih": Phone((400, 1980, 2600), 1.0, 0.0, 0.12),
    "eh": Phone((540, 1820, 2500), 1.0, 0.0, 0.13),
    "ae": Phone((670, 1700, 2420), 1.0, 0.0, 0.17),
    "b": Phone((220, 1100, 2150), 0.15, 0.03, 0.06),
    "d": Phone((220, 1700, 2650), 0.15, 0.06, 0.06),
    "m": Phone((270, 1150, 2200), 0.45, 0.0, 0.08),
    "n": Phone((270, 1550, 2600), 0.45, 0.0, 0.08),
    "s": Phone((320, 1500, 2750), 0.0, 0.2, 0.11),
    SILENCE: Phone((500, 1500, 2500), 0.0, 0.0, 0.1),
}


def synthesise(
    labels: Sequence[str], voice: Voice, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns samples [N] of P phones at no particular level, and their boundaries [P + 1] in
    seconds.
    """
    formants, voicing, friction, seconds = map(
        np.array, zip(*(PHONES[label] for label in labels), strict=True)
    )
    formants = formants + (voice.reach - 1) * (formants - PHONES[SILENCE].formants)
    formants = formants * voice.formant_scales * rng.lognormal(0, _FORMANT_SCATTER, formants.shape)
    seconds = seconds / voice.tempo * rng.lognormal(0, 0.1) * rng.lognormal(0, 0.15, len(labels))
    edges = np.round(np.append(0, np.cumsum(seconds)) * RATE)
    times = np.arange(edges[-1])

    pitch = voice.pitch * rng.lognormal(0, 0.06) * np.linspace(1.1, 0.9, len(times))
    sawtooth = np.cumsum(pitch / RATE) % 1  # its slope is a pulse train with no constant offset
    pulses = np.diff(sawtooth, prepend=0) * np.sqrt(RATE / pitch)
    hiss = np.diff(rng.standard_normal(len(times) + 1))
    source = pulses * _glide(voicing, edges, 0.1, times)
    source += hiss * _glide(friction, edges, 0.1, times)

    frame_times = np.arange(0, len(times) + _HOP, _HOP)
    tracks = np.stack([_glide(targets, edges, 0.35, frame_times) for targets in formants.T], axis=1)
    return _filter(source, _resonances(tracks)), edges / RATE


def _glide(targets: np.ndarray, edges: np.ndarray, share: float, times: np.ndarray) -> np.ndarray:
    """Holds each phone's target, but spend `share` of the phone at each end moving to the next."""
    margins = share * np.diff(edges)
    knots = np.stack([edges[:-1] + margins, edges[1:] - margins], axis=1)
    return np.interp(times, knots.ravel(), np.repeat(targets, 2))


def _resonances(formants: np.ndarray) -> np.ndarray:
    """[T, 3] Hz → [T, K]: H(z) = Π (1 − b + r²)/(1 − b·z⁻¹ + r²·z⁻²), with b = 2r·cos θ."""
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(_FFT_SIZE)).astype(np.complex64)
    r = np.exp(-np.pi * _BANDWIDTHS / RATE)[:, None]
    b = 2 * r * np.cos(2 * np.pi * formants.astype(np.float32) / RATE)[:, :, None]
    return np.prod(1 - b + r**2, axis=1) / np.prod(1 - b * delay + r**2 * delay**2, axis=1)


def _filter(source: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Filters the window around sample t·hop by `responses[t]`, and add the overlapping results."""
    count = len(responses)
    padded = np.zeros((count + 1) * _HOP)
    padded[_HOP : _HOP + len(source)] = source
    frames = sliding_window_view(padded, 2 * _HOP)[::_HOP] * np.hanning(2 * _HOP + 1)[:-1]
    filtered = np.fft.irfft(np.fft.rfft(frames, _FFT_SIZE) * responses)
    positions = _HOP * np.arange(count)[:, None] + np.arange(_FFT_SIZE)
    return np.bincount(positions.ravel(), filtered.ravel())[_HOP : _HOP + len(source)]
