"""Which channels of a recording hold different sounds. Channels are never mixed.

Two microphones on one talker rise and fall together, whatever their gains, delays and phases. Two
talkers, each on a channel, do not.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.features.survey import block_powers
from segjax.formats import audio

_BLOCK_SECONDS = 0.1
_LOUD_DB, _DEAD_DB = 20.0, 50.0  # below a channel's own peak; below that of the loudest channel
_STEADY_DB, _TOGETHER_DB = 6.0, 10.0  # the range of a hum or a hiss; of two channels' difference


class SeveralChannels(InputError):
    """An utterance names no channel, and its `channels` differ."""

    channels: Sequence[int]


def only_channel(sound: Any, utterance: Utterance) -> int | None:
    """Returns the channel to read: the one that is named, or the loudest if all hold the same
    sound.
    """
    if utterance.channel is not None or sound.channels == 1:
        return utterance.channel
    place = (str(utterance.audio), utterance.start, utterance.end)
    size = max(round(_BLOCK_SECONDS * sound.samplerate), 1)
    powers = [
        np.concatenate([block_powers(x, size, np) for x in audio.read_blocks(sound, *place, n)])
        for n in range(sound.channels)
    ]
    if len(found := distinct(np.array(powers, float))) == 1:
        return found[0]
    error = SeveralChannels(f"{place[0]}: its channels differ; say which in a `channel` column")
    error.channels = found
    raise error


def distinct(powers: np.ndarray) -> list[int]:
    """Returns the loudest channel for each different sound. powers: [C, B] of their blocks."""
    if not powers.any():
        return [0]
    levels = 10 * np.log10(powers / powers.max() + 1e-12)
    peaks = levels.max(1)
    changing = (peaks - np.quantile(levels, 0.1, axis=1) > _STEADY_DB) & (peaks > -_DEAD_DB)
    loud = levels > peaks[:, None] - _LOUD_DB

    def together(a: int, b: int) -> bool:
        apart = (levels[a] - levels[b])[loud[a] | loud[b]]
        return np.ptp(np.quantile(apart, [0.05, 0.95])) < _TOGETHER_DB

    found: list[int] = []
    for channel in np.argsort(-peaks, kind="stable").tolist():
        if changing[channel] and not any(together(channel, other) for other in found):
            found.append(channel)
    return sorted(found) or [int(peaks.argmax())]


def by_channel(utterance: Utterance, channels: Sequence[int]) -> list[Utterance]:
    """Returns an utterance for each of the channels, by a speaker of its own; or with none,
    itself.
    """
    return [
        replace(
            utterance,
            id=f"{utterance.id}-channel{channel + 1}",
            speaker=f"channel {channel + 1} of {utterance.audio}",
            channel=channel,
        )
        for channel in channels
    ] or [utterance]


def whole_id(utterance: Utterance) -> str:
    """Returns the id that it had before any `by_channel`."""
    is_part = utterance.speaker == f"channel {(utterance.channel or 0) + 1} of {utterance.audio}"
    return utterance.id.rpartition("-")[0] if is_part else utterance.id
