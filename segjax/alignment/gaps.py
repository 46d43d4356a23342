"""The stretches of a recording that may hold music or other talk, and features to search them by.

Such sound is part of the mean and variance that normalise the features, so the words fit badly
even where they are said. Normalising each moment by its surroundings finds them, and they can then
be normalised as if they stood alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.feature_store import ArrayStore
from segjax.features import normalise
from segjax.features.pauses import runs, widened
from segjax.features.settings import FrontEnd
from segjax.search.spans import FrameSpan

_REACH, _SURROUNDINGS, _MARGIN = 8.0, 1.5, 0.3  # seconds on each side: of a doubt, a frame, a word
_LONGEST = 600.0  # seconds; with more in doubt, the transcript is simply wrong


class Stretch(NamedTuple):
    """Some frames of an utterance, and those of its words that a first search put there."""

    utterance: int
    frames: slice
    words: slice


def stretches_around(
    utterance: int, doubted: np.ndarray, words: Sequence[FrameSpan], front_end: FrontEnd
) -> list[Stretch]:
    """Returns the stretches around the `doubted` frames [T]. No stretch divides a word."""
    inside = widened(doubted, round(_REACH / front_end.hop_seconds))
    firsts, stops = np.array([word[1:] for word in words], int).reshape(-1, 2).T
    touched = np.append(0, np.cumsum(inside))
    for first, stop in np.column_stack([firsts, stops])[touched[stops] > touched[firsts]]:
        inside[first:stop] = True
    return [
        Stretch(utterance, slice(first, stop), slice(*np.searchsorted(firsts, [first, stop])))
        for first, stop in np.column_stack(runs(inside)).tolist()
        if (stop - first) * front_end.hop_seconds <= _LONGEST
    ]


def cut_out(speech: FeatureSet, stretches: Sequence[Stretch]) -> FeatureSet:
    """Returns the stretches as utterances, normalised and adapted as they were."""
    rows, store, old = [x.utterance for x in stretches], ArrayStore(), speech.features
    for stretch in stretches:
        store.append(old.stored[stretch.utterance][stretch.frames])
    lengths = np.array([x.frames.stop - x.frames.start for x in stretches])
    features = replace(
        old, lengths=lengths, stored=store, shift=old.shift[rows], scale=old.scale[rows]
    )
    speech = replace(speech, conditions=speech.conditions[rows], speakers=speech.speakers[rows])
    return replace(speech, utterances=[speech.utterances[row] for row in rows], features=features)


def normalised_locally(speech: FeatureSet, front_end: FrontEnd) -> FeatureSet:
    """Returns the speech with each frame normalised by its surroundings.

    A filled pause has no variance, and about its own mean it would pass for a vowel. So it stays.
    """
    reach, store = round(_SURROUNDINGS / front_end.hop_seconds), ArrayStore()
    for index in range(len(speech.utterances)):
        stored, values = speech.features.stored[index], speech.features[index]
        live = np.flatnonzero(np.diff(stored, axis=0, prepend=np.inf).any(1))
        frames, size = stored[live], min(2 * reach + 1, len(live))
        first = np.clip(np.arange(len(live)) - reach, 0, len(live) - size)
        sums = np.cumsum(np.pad([frames, frames**2], ((0, 0), (1, 0), (0, 0))), 1, float)
        around = normalise.Moments(size, *(sums[:, first + size] - sums[:, first]))
        shift, scale = _shift_and_scale(around, front_end)
        values[live] = (frames - shift) / scale
        store.append(values)
    shape = speech.features.shift.shape
    features = replace(speech.features, stored=store)
    return _renormalised(replace(speech, features=features), np.zeros(shape), np.ones(shape))


def normalised_by_words(
    speech: FeatureSet, spoken: Mapping[int, np.ndarray], front_end: FrontEnd
) -> FeatureSet:
    """Returns the speech, normalised by the frames of its words alone.

    spoken: by the number of its utterance, [T] whether each frame lies in a word.
    """
    features, reach = speech.features, round(_MARGIN / front_end.hop_seconds)
    shift, scale = features.shift.copy(), features.scale.copy()
    counted = [features.stored[index][widened(own, reach)] for index, own in spoken.items()]
    for index, moments in zip(spoken, normalise.moments(counted), strict=True):
        shift[index], scale[index] = _shift_and_scale(moments, front_end)
    return _renormalised(speech, shift, scale)


def _shift_and_scale(moments: normalise.Moments, front_end: FrontEnd) -> tuple[np.ndarray, ...]:
    return normalise.shift_and_scale(moments, front_end.normalise_variance, front_end.cepstra)


def _renormalised(speech: FeatureSet, shift: np.ndarray, scale: np.ndarray) -> FeatureSet:
    """Returns the speech under another normalisation.

    The speakers' transforms were learnt for other features, so they go.
    """
    features = replace(
        speech.features, shift=shift.astype(np.float32), scale=scale.astype(np.float32)
    )
    return replace(speech, features=features, transforms=speech.transforms and {})
