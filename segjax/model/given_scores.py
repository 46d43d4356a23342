"""A model whose frames are state scores already, so that any scorer can use the searches."""

import dataclasses
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array

from segjax.emissions.family import Family, ModelOptions, Observation
from segjax.errors import InputError
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model


class Columns(NamedTuple):
    """column: [S] where each state finds its score in a frame."""

    column: Array


def _score(parameters: Columns, observation: Observation, options: ModelOptions) -> Array:
    return observation.frames.T[parameters.column]


def _untrainable(*arguments: object) -> NoReturn:
    raise InputError("scorer: is trained by its owner, not by segjax")


_GIVEN = Family(Columns, ModelOptions, _untrainable, _score, _untrainable, _untrainable)


class _Scored(Model):
    @property
    def density(self) -> Density:
        return Density(_GIVEN, self.options)


def with_given_scores(model: Model) -> Model:
    """Returns the model's graphs, transitions and durations, reading frames [T,
    S] of log scores.
    """
    states, old = model.num_states, model.parameters
    columns = Columns(jnp.arange(states))
    lengths = old.boundaries and old.boundaries._replace(shapes=None)  # shapes would need features
    kept = lengths if lengths and (lengths.units or lengths.words) else None
    parameters = Parameters(jnp.zeros(states), jnp.ones(states), (columns,), old.timing, kept)
    changes: dict = {"options": ModelOptions(), "projection": None, "adaptation": None}
    return _Scored(**vars(dataclasses.replace(model, parameters=parameters, **changes)))
