"""The front end that ready-made features call for: their frame period, and perhaps their level."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.formats.htk_features import HtkFile

_MOST_UTTERANCES = 1000
_EXPLAINED = 0.5  # of the variance of the utterances' means, by their labels
_FEWEST = 3  # utterances for each label, on average


def front_end_defaults(utterances: Sequence[Utterance]) -> dict[str, Any]:
    """Audio is left alone, since its mean is mostly the microphone's."""
    defaults: dict[str, Any] = {}
    if any(utterance.features is None for utterance in utterances):
        return defaults
    with suppress(InputError, ValueError):  # reading the corpus will name any bad file
        if isinstance(first := utterances[0].features, HtkFile) and first.hop_seconds >= 0.001:
            defaults["hop_ms"] = min(round(1000 * first.hop_seconds, 4), 500.0)
        if _level_tells([u for u in utterances if len(u.words or ()) == 1]):
            defaults["normalise"] = "none"
    return defaults


def _level_tells(utterances: Sequence[Utterance]) -> bool:
    """Whether an utterance's mean tells its one label, by ω² in a one-way analysis of variance."""
    order = np.random.default_rng(0).permutation(len(utterances))[:_MOST_UTTERANCES]
    arrays = ((utterances[i].words, np.asarray(utterances[i].ready_features())) for i in order)
    pairs = [(words, x.mean(0, float)) for words, x in arrays if x.ndim == 2 and len(x)]
    names, label = np.unique([words for words, _ in pairs], return_inverse=True)
    if len(names) < 2 or len(pairs) < _FEWEST * len(names):
        return False
    levels, label = np.array([mean for _, mean in pairs]), label.ravel()
    means = np.array([levels[label == index].mean(0) for index in range(len(names))])
    within = np.square(levels - means[label]).sum(0) / (len(pairs) - len(names))
    return bool((within < (1 - _EXPLAINED) * levels.var(0)).any())
