"""The second step of speaker adaptation: MLLR of the means, after fMLLR of the features.

One transform of the features must serve all sounds. Here each of a few classes of states, such as
vowels or fricatives, gets its own: μ → Aμ + b.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.adaptation.sampling import Sample, each_voice, over_voices, sum_over
from segjax.batching.blocks import Frames
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions import BASELINE, clustering
from segjax.features import mllr
from segjax.model import acoustic
from segjax.model.acoustic import Parameters
from segjax.model.model import Model

FEWEST_FRAMES = 4000  # of a voice's speech; with less, the transforms would learn its errors
_CLASSES, _PRIOR_FRAMES = 4, 500.0  # chosen on LibriSpeech's dev-tune


def with_adapted_means(model: Model, speech: FeatureSet) -> FeatureSet:
    """Returns the speech with MLLR's changes for each voice that says enough, if the model takes
    them.
    """
    if not (
        model.adaptation
        and speech.labels
        and model.family == BASELINE
        and model.options.streams == 1
    ):
        return speech
    classes = regression_classes(model)
    found = each_voice(
        lambda frames, sample, names: changes_step(model.parameters, classes, frames, sample),
        speech,
        speech.labels,
        model.inventory.silent,
        FEWEST_FRAMES,
    )
    changes = {name: own for name, (own, _) in found.items()}
    return dataclasses.replace(speech, mean_classes=classes, mean_changes=changes)


def regression_classes(model: Model) -> np.ndarray:
    """Returns [S] a class for each state, by clustering their means; −1 for silence,
    which stays.
    """
    weight, mean, _ = jax.device_get(model.parameters.emission[0])
    spoken = ~model.inventory.silent
    centres = (weight[..., None] * mean).sum(1, dtype=float)[spoken]
    classes = np.full(len(spoken), -1)
    classes[spoken] = clustering.lbg(centres, _CLASSES, np.random.default_rng(0))
    return classes.astype(np.int32)


@jax.jit
def changes_step(parameters: Parameters, classes: Array, frames: Frames, samples: Sample) -> Array:
    """Returns [V, classes, F, F + 1] for each voice, the changes of the means that best fit its
    frames.
    """
    (gaussians,) = parameters.emission
    shares_of = mllr.component_shares(gaussians)

    def statistics(rows: Array, state: Array, weight: Array) -> mllr.Statistics:
        values = acoustic.standardise(parameters, frames.values[rows])
        shares = weight[:, None] * shares_of(values, state)
        members = jax.nn.one_hot(classes[state], _CLASSES, axis=0)[..., None]
        return jax.vmap(lambda own: mllr.mean_statistics(gaussians, values, state, own * shares))(
            members
        )

    def changes(sample: Sample) -> Array:
        sums = jax.tree.map(lambda x: x * sample.stride, sum_over(statistics, sample))
        return mllr.mean_changes(sums, jnp.float32(_PRIOR_FRAMES))

    return over_voices(changes, samples)
