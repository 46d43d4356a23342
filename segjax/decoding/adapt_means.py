"""The second step of speaker adaptation: MLLR of the means, after fMLLR of the features.

One transform of the features must serve all sounds. Here each of a few classes of states, such as
vowels or fricatives, gets its own: μ → Aμ + b.
"""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding import adapt
from segjax.decoding.adapt import StateFrames
from segjax.emissions import BASELINE, clustering
from segjax.emissions.gmm import Gaussians
from segjax.emissions.mixtures import einsum
from segjax.features import mllr
from segjax.model import acoustic
from segjax.model.acoustic import Parameters
from segjax.model.model import Model, with_parameters
from segjax.progress import progress

FEWEST_FRAMES = 4000  # of a voice's speech; with less, the transforms would learn its errors
_CLASSES, _PRIOR_FRAMES = 4, 500.0  # chosen on LibriSpeech's dev-tune


def by_voice(model: Model, speech: FeatureSet, wanted: bool) -> Iterator[tuple[Model, FeatureSet]]:
    """`adapt.by_adaptation`, and if `wanted` a part and a model for each voice that says enough."""
    voices: dict[str, list[StateFrames]] = {}
    if wanted and model.adaptation and model.family == BASELINE and model.options.streams == 1:
        for own in adapt.spoken_frames(model, speech.first_states):
            voices.setdefault(adapt.voice(speech.utterances[own.utterance]), []).append(own)
    voices = {v: x for v, x in voices.items() if sum(p.weight.sum() for p in x) >= FEWEST_FRAMES}
    if not voices:
        yield from adapt.by_adaptation(model, speech)
        return
    classes, names = regression_classes(model), np.array([*map(adapt.voice, speech.utterances)])
    for name, parts in progress(voices.items(), "speakers"):
        yield with_adapted_means(model, speech, parts, classes), speech.only(names == name)
    if (rest := ~np.isin(names, list(voices))).any():
        yield from adapt.by_adaptation(model, speech.only(rest))


def regression_classes(model: Model) -> np.ndarray:
    """[S] a class for each state, by clustering their means; −1 for silence, which stays."""
    (weight, mean, _), spoken = (
        jax.device_get(model.parameters.emission[0]),
        ~model.inventory.silent,
    )
    centres = (weight[..., None] * mean).sum(1, dtype=float)[spoken]
    classes = np.full(len(spoken), -1)
    classes[spoken] = clustering.lbg(centres, _CLASSES, np.random.default_rng(0))
    return classes


def with_adapted_means(
    model: Model, speech: FeatureSet, parts: Sequence[StateFrames], classes: np.ndarray
) -> Model:
    """The model with the means that best fit these frames in these states."""
    frames, (state, weight) = adapt.gathered(speech, parts), adapt.labels(parts)
    placed = devices.replicate(model.parameters)

    def summed(number: int) -> mllr.Statistics:
        own = classes[state] == number
        own[0] = True  # with no weight if it is another's, so that an empty class has its zeros
        columns = [frames[own], state[own], (weight * (classes[state] == number))[own]]
        steps = (mllr_step(placed, *batch) for batch in adapt.in_steps(columns))
        return functools.reduce(devices.add, devices.fetched(steps), None)  # type: ignore[arg-type,return-value]

    sums = jax.tree.map(lambda *x: np.stack(x, dtype=np.float32), *map(summed, range(_CLASSES)))
    changes = mllr.mean_changes(sums, np.float32(_PRIOR_FRAMES))
    return with_parameters(
        model, emission=(_moved(model.parameters.emission[0], changes, classes),)
    )


@jax.jit
def mllr_step(
    parameters: Parameters, frames: Array, state: Array, weight: Array
) -> mllr.Statistics:
    gaussians, frames = parameters.emission[0], acoustic.standardise(parameters, frames)
    shares = weight[:, None] * mllr.component_shares(gaussians, frames, state)
    return mllr.mean_statistics(gaussians, frames, state, shares)


@jax.jit
def _moved(gaussians: Gaussians, changes: Array, classes: Array) -> Gaussians:
    own = jnp.where(classes[:, None, None] < 0, 0, changes[classes])
    change = einsum("smk,sfk->smf", gaussians.mean, own[..., :-1]) + own[:, None, :, -1]
    return gaussians._replace(mean=gaussians.mean + change)
