"""Fixing a model that follows its conditions at one value of them."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from segjax.emissions import BASELINE
from segjax.emissions.family import ModelOptions
from segjax.errors import InputError
from segjax.model.model import Model, with_parameters
from segjax.options import select


def instantiate(model: Model, conditions: Mapping[str, float]) -> Model:
    """Returns the ordinary Gaussian-mixture model for these conditions, such as {"snr": 10}."""
    fix = model.density.family.conditioning.instantiate
    if fix is None:
        raise InputError(f"a {model.family} model cannot be instantiated")
    values = condition_values(model, conditions)
    emission = tuple(fix(stream, values, model.options) for stream in model.parameters.emission)
    options = select(ModelOptions, dataclasses.asdict(model.options))
    fixed = with_parameters(model, emission=emission)
    return dataclasses.replace(fixed, family=BASELINE, options=options, condition_ranges={})


def condition_values(model: Model, conditions: Mapping[str, float]) -> Array:
    """Returns [C] in the model's order."""
    if missing := [name for name in model.condition_ranges if name not in conditions]:
        raise InputError(f"conditions: the model needs {', '.join(missing)}")
    return jnp.array([conditions[name] for name in model.condition_ranges], jnp.float32)
