"""Giving different families the same number of parameters."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from segjax.emissions import FAMILIES
from segjax.emissions.family import Alignment
from segjax.emissions.gmm import Gaussians
from segjax.experiments.study import Study


def floats_per_state(study: Study, options: Mapping[str, Any]) -> int:
    """Returns the size of a state, counted on a model that is initialised from noise."""
    training, model, front_end = study.settings_for(**options)
    family, rng = FAMILIES[training.model], np.random.default_rng(0)
    ready = study.folds[0].train.utterances[0].ready_features()
    size = (front_end.dimension if ready is None else ready.shape[1]) // model.streams
    shape, frames = (1, model.mixtures), 40
    seed = Gaussians(jnp.ones(shape), jnp.zeros((*shape, size)), jnp.ones((*shape, size)))
    columns = len(family.conditioning.names(model))
    if ready is None:
        columns += family.conditioning.reads_pitch(model)
        columns += (1 + size) * family.conditioning.reads_background(model)
    noise, conditions = (rng.random((frames, n), np.float32) for n in (size, columns))
    zeros, opens = np.zeros(frames, int), np.arange(frames) % 4 == 0
    aligned = Alignment(
        noise, conditions, zeros, zeros, zeros, zeros, opens, opens, opens, np.ones((1, 1), bool), 1
    )
    state = family.initialise(seed, aligned, model, rng)
    if hasattr(getattr(state, "weight", None), "shape"):  # no component is absent
        state = state._replace(weight=np.ones(state.weight.shape))
    return model.streams * family.evaluation.count(state, model)


def floats_per_component(study: Study, options: Mapping[str, Any]) -> int:
    """Returns what one more component adds to a state, in all its streams."""
    one, two = (floats_per_state(study, {**options, "mixtures": count}) for count in (1, 2))
    return two - one


def matching(study: Study, options: Mapping[str, Any], like: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `options`, with the number of mixtures that comes nearest to the size of `like`."""
    spare = floats_per_state(study, like) - floats_per_state(study, {**options, "mixtures": 1})
    more = spare / floats_per_component(study, options)
    return {**options, "mixtures": max(1, 1 + round(more))}


def equal_baseline(study: Study, like: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the options of Gaussians that are as large as `like`, and are trained as long."""
    training = study.settings_for(**like).training
    schedule = {"split_iterations": training.split_iterations, "iterations": training.iterations}
    return matching(study, schedule, like)
