"""An utterance's audio: from its file or from memory, cut, resampled and with its effects."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from segjax.corpus.channels import only_channel
from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.formats.audio import (
    check_rate,
    checked_samples,
    open_sound,
    read_sound,
    resample,
    sample_range,
)
from segjax.formats.records import Samples


def load_samples(utterance: Utterance, rate: int | None = None) -> Samples:
    """Returns an utterance's audio, cut to its start and end, at `rate` and with its effects."""
    return render(source_samples(utterance), utterance, rate)


def source_samples(utterance: Utterance) -> Samples:
    """Returns an utterance's audio as it was recorded, cut to its start and end."""
    audio, name = utterance.audio, f"utterance {utterance.id}"
    if audio is None:
        raise InputError(f"{name}: has no audio")
    if isinstance(audio, Path | str):
        with open_sound(audio) as sound:
            channel = only_channel(sound, utterance)
            return read_sound(sound, str(audio), utterance.start, utterance.end, channel)
    values, rate = audio() if callable(audio) else audio
    values = np.asarray(values)
    if values.ndim != 1 or values.dtype.kind != "f":
        raise InputError(
            f"{name}: samples must be a 1-D array of floats with full scale at 1, "
            f"not {values.dtype} of shape {values.shape}"
        )
    first, stop = sample_range(len(values), rate, name, utterance.start, utterance.end)
    return Samples(
        checked_samples(values[first:stop], name).astype(np.float32, copy=False), int(rate)
    )


def source_rate(utterance: Utterance) -> int:
    """Returns the rate of an utterance's recording. Of a file, only the header is read."""
    if not isinstance(utterance.audio, Path | str):
        return source_samples(utterance).rate
    with open_sound(utterance.audio) as sound:
        check_rate(sound.samplerate, str(utterance.audio))
        return sound.samplerate


def recording_seconds(utterance: Utterance) -> float:
    """Returns the length of the whole recording that an utterance is part of."""
    if not isinstance(utterance.audio, Path | str):
        values, rate = source_samples(replace(utterance, start=None, end=None))
        return len(values) / rate
    with open_sound(utterance.audio) as sound:
        return sound.frames / sound.samplerate


def render(source: Samples, utterance: Utterance, rate: int | None) -> Samples:
    """Returns the audio resampled, and then with its effects, so that an SNR holds in its band."""
    samples = resample(source, rate or source.rate)
    for effect in utterance.effects:
        samples = resample(effect(samples), samples.rate)
    return samples
