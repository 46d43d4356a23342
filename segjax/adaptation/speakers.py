"""The passes over a new speaker's speech by which a `sat` model finds their fMLLR transform."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.adaptation import fmllr
from segjax.adaptation.sampling import MOST_FRAMES, openings
from segjax.batching.blocks import Block, Blocks, Frames, Labels
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions import BASELINE
from segjax.emissions.family import ModelOptions
from segjax.formats.records import Words
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.search.forced import align_block, alignable, states_by_frame

_PASSES = (3000, MOST_FRAMES)
_ROUNDS = 2  # of EM on each pass's alignment
_TILE = 64  # frames whose scores in all the states stay in a CPU's cache

FirstPass = Callable[[Model, FeatureSet], Sequence[Words | None]]
"""The words of each utterance, as far as they are known, for a model to adapt to its speakers."""


class Speakers(NamedTuple):
    """transforms: by voice. labels: each frame's state, as the last pass aligned it."""

    transforms: dict[str, np.ndarray]
    labels: Labels


def by_adaptation(model: Model, speech: FeatureSet) -> list[tuple[Model, FeatureSet]]:
    """Returns the speech in parts, each with the model that recognises it best.

    A model that learnt from adapted speech fits other speech badly, so that gets its twin. A
    network has learnt from both kinds.
    """
    if model.adaptation is None or speech.transforms is None or (adapted := speech.adapted).all():
        return [(model, speech)]
    if model.history.get("adapted_share", 1) < 0.5 or model.encoder:
        return [(model, speech)]
    twin = speaker_independent(model)
    plain = dataclasses.replace(speech, projection=twin.projection, mean_changes={})
    return [(model, speech.only(adapted)), (twin, plain.only(~adapted))][not adapted.any() :]


def speaker_independent(model: Model) -> Model:
    """Returns a `sat` model's Gaussians for speech that is not adapted yet."""
    assert model.adaptation is not None
    return _as_gaussians(model, model.adaptation.independent)


def _as_gaussians(model: Model, parameters: Parameters) -> Model:
    assert model.projection is not None
    return dataclasses.replace(
        model,
        family=BASELINE,
        options=ModelOptions(),
        parameters=parameters,
        condition_ranges={},
        projection=model.projection._replace(norms=None),
        adaptation=None,
    )


def fit_speakers(
    model: Model, speech: FeatureSet, first_pass: FirstPass | None, passes: Sequence[int] = _PASSES
) -> Speakers:
    """Returns each voice's fMLLR transform under a `sat` model, and the states that gave it.

    passes: the most frames of each voice that each pass learns from.

    The speaker-independent Gaussians recognise and align a little of each voice, which gives a
    first transform. Under it the adapted ones do the same for much more, which gives a better one.
    """
    assert model.adaptation is not None
    aligner, adapted = speaker_independent(model), _as_gaussians(model, model.adaptation.adapted)
    speech = dataclasses.replace(speech, projection=aligner.projection, transforms={})
    chosen, silent = np.ones(len(speech.utterances), bool), model.inventory.silent
    for frames in passes:
        labels = _labels(aligner, speech.only(chosen & openings(speech, frames)), first_pass)
        (target,), (shares,) = adapted.parameters.emission, aligner.parameters.emission
        transforms, kinds = fmllr.estimate(target, speech, labels, silent, shares, _ROUNDS)
        if not transforms:
            break
        speech = dataclasses.replace(speech, transforms=transforms)
        aligner, chosen = adapted, speech.adapted
    fmllr.report_fallbacks(kinds, len(set(speech.voices)))
    return Speakers(transforms, labels)


def _labels(model: Model, speech: FeatureSet, first_pass: FirstPass | None) -> Labels:
    """Returns the states of the first pass's words.

    With no words to align, each frame takes its best.
    """
    said = first_pass(model, speech) if first_pass else [None] * len(speech.utterances)
    words, labels = alignable(model.inventory, dict(enumerate(said))), Labels()

    def align(block: Block) -> None:
        labels.add(block, states_by_frame(block, align_block(model, block, words)))

    def classify(block: Block) -> None:
        states = best_states_step(model.density, model.parameters, block.frames, block.stop)
        labels.add(block, np.asarray(states))

    list(Blocks(speech, words).map(align, "adapting"))
    list(Blocks(speech, (i for i, x in enumerate(said) if x is None)).map(classify, "adapting"))
    return labels


@jax.jit(static_argnums=0)
def best_states_step(
    density: Density, parameters: Parameters, frames: Frames, stop: Array
) -> Array:
    """Returns [N] the state that fits each frame best, as far as `stop`."""
    ready = acoustic.prepared(density, parameters)

    def classify(tile: Array, states: Array) -> Array:
        observation = frames.observe(tile * _TILE + jnp.arange(_TILE))
        return states.at[tile].set(acoustic.score_tile(density, ready, None, observation).argmax(1))

    states = jnp.zeros((len(frames.values) // _TILE, _TILE), jnp.int32)
    return jax.lax.fori_loop(0, -(-stop // _TILE), classify, states).ravel()
