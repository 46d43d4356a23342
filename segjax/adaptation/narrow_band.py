"""Speech that lacks the top of a model's band, such as a telephone call saved at 16 kHz.

The front end guesses the empty band from the one below. What is left is a mismatch of channels,
for which each speaker gets an fMLLR transform, as under a `sat` model.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from segjax.adaptation.speakers import FirstPass, fit_speakers, speaker_independent
from segjax.batching import blocks
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions import BASELINE
from segjax.emissions.family import Observation
from segjax.features.projection import Projection
from segjax.model import acoustic
from segjax.model.model import Adaptation, Model, gaussians_of

_PROBED = 2048  # frames
_scores = jax.jit(acoustic.score_utterance, static_argnums=0)


def with_transforms(model: Model, speech: FeatureSet, first_pass: FirstPass | None) -> FeatureSet:
    """Returns the speech with fMLLR for each narrow voice, unless the model adapts by itself."""
    narrow = ~np.isin(speech.voices, speech.voices[~speech.features.narrow])
    if model.adaptation or not (narrow.any() and (own := gaussians_of(model))):
        return speech
    size = len(own.scale)
    projection = model.projection or Projection(jnp.eye(size)[None], jnp.zeros(size))
    adapting = dataclasses.replace(model, projection=projection, adaptation=Adaptation(own, own))
    transforms, _ = fit_speakers(adapting, speech.only(narrow), first_pass)
    return dataclasses.replace(speech, projection=projection, transforms=transforms)


def fit_of_narrow(model: Model, speech: FeatureSet) -> float:
    """Returns the mean log density of the narrow frames in their best states;
    0 without Gaussians.
    """
    model = speaker_independent(model) if model.adaptation else model
    if model.family != BASELINE:
        return 0.0
    narrow, lengths = speech.features.narrow, speech.features.lengths
    chosen = narrow & (np.cumsum(lengths * narrow) - lengths < _PROBED)
    speech = dataclasses.replace(speech.only(chosen), projection=model.projection)
    frames = np.resize(np.concatenate(list(blocks.arrays(speech))), (_PROBED, speech.dimension))
    observation = Observation(jnp.asarray(frames), jnp.zeros(0))
    return float(_scores(model.density, model.parameters, observation).max(1).mean())
