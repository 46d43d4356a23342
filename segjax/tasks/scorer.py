"""Scores from a user's own function, in place of the model's."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from segjax.batching import blocks
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.feature_store import ArrayStore
from segjax.corpus.utterances import where
from segjax.errors import InputError
from segjax.model.given_scores import with_given_scores
from segjax.model.model import Model

Scorer = Callable[[np.ndarray], ArrayLike]
"""One utterance's features [T, F] → a log score [T, S] for each of the model's states."""


def scored_by(scorer: Scorer | None, model: Model, speech: FeatureSet) -> tuple[Model, FeatureSet]:
    """Returns a model and frames under which every search reads the scorer's scores, if there is
    one.
    """
    if scorer is None:
        return model, speech
    store = ArrayStore()
    for utterance, frames in zip(speech.utterances, blocks.arrays(speech), strict=True):
        shape = (len(frames), model.num_states)
        scores = np.asarray(scorer(frames) if len(frames) else np.zeros(shape), np.float32)
        if scores.shape != shape:
            raise InputError(f"{where(utterance)}: scorer gave shape {scores.shape}, not {shape}")
        if not (scores < np.inf).all():
            raise InputError(f"{where(utterance)}: scorer gave NaN or +inf")
        store.append(scores)
    shift, scale = (
        np.broadcast_to(np.float32(x), (len(speech.utterances), model.num_states)) for x in (0, 1)
    )
    features = dataclasses.replace(speech.features, stored=store, shift=shift, scale=scale)
    speech = FeatureSet(speech.utterances, features, speech.conditions, speech.speakers)
    return with_given_scores(model), speech
