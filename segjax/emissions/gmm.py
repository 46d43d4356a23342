"""Diagonal Gaussian mixtures: the baseline of all five papers.

b_s(x) = Σ_m w_sm N(x; μ_sm, diag σ²_sm)
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import mixtures
from segjax.emissions.family import (
    Alignment,
    Components,
    Estimation,
    Evaluation,
    Family,
    ModelOptions,
    Observation,
)
from segjax.emissions.mixtures import LOG_2PI, average, einsum


class Gaussians(NamedTuple):
    """weight: [S, M]; 0 marks an absent component. mean, variance: [S, M, F]."""

    weight: Array
    mean: Array
    variance: Array


class Natural(NamedTuple):
    """The same mixtures, with `natural_factors` for their means and variances."""

    weight: Array
    factors: Array


def powers(frames: Array) -> Array:
    """[T, F] → [T, 2F + 1] the sufficient statistics [x, x², 1]."""
    return jnp.concatenate([frames, frames**2, jnp.ones_like(frames[:, :1])], axis=-1)


def natural_factors(mean: Array, variance: Array) -> Array:
    """Returns [S, M, 2F + 1] log N(x; μ, σ²) = x·μ/σ² − x²/2σ² − ½(μ²/σ² + log 2πσ²), by power of
    x.
    """
    constant = -0.5 * (mean**2 / variance + jnp.log(variance) + LOG_2PI).sum(-1, keepdims=True)
    return jnp.concatenate([mean / variance, -0.5 / variance, constant], axis=-1)


def log_densities(mean: Array, variance: Array, frames: Array) -> Array:
    """Returns [M, S, T] log N(x; μ, σ²), as a matrix product."""
    return _product(natural_factors(mean, variance), frames)


def prepare(parameters: Gaussians, options: ModelOptions) -> Natural:
    return Natural(parameters.weight, natural_factors(parameters.mean, parameters.variance))


def score(
    parameters: Gaussians | Natural, observation: Observation, options: ModelOptions
) -> Components:
    weight, factors = (
        parameters if isinstance(parameters, Natural) else prepare(parameters, options)
    )
    return Components(mixtures.log_weights(weight), _product(factors, observation.frames))


def accumulate(
    parameters: Gaussians, observation: Observation, posterior: Array, options: ModelOptions
) -> Array:
    """Returns [S, M, 2F + 1] Σ_t γ_t(s, m) [x, x², 1]."""
    return einsum("mst,tk->msk", posterior, powers(observation.frames)).swapaxes(0, 1)


def update(parameters: Gaussians, statistics: Array, options: ModelOptions) -> Gaussians:
    """Returns the M-step: μ = E[x], σ² = max(E[x²] − μ², floor), w ∝ count."""
    size = parameters.mean.shape[-1]
    first, second, count = jnp.split(statistics, [size, 2 * size], axis=-1)
    mean = average(first, count, parameters.mean)
    variance = average(second - mean * first, count, parameters.variance)
    weight = mixtures.update_weights(parameters.weight, count[..., 0])
    return Gaussians(weight, mean, jnp.maximum(variance, options.variance_floor))


def map_means(parameters: Gaussians, statistics: Array, prior: float = 10.0) -> Gaussians:
    """Returns the maximum a posteriori means, μ = (τ μ₀ + Σ γ x) / (τ + Σ γ), for a `prior` of τ
    frames.
    """
    first, count = statistics[..., : parameters.mean.shape[-1]], statistics[..., -1:]
    return parameters._replace(mean=(prior * parameters.mean + first) / (prior + count))


@functools.partial(jax.jit, static_argnames=("options", "rounds"))
def refit(
    parameters: Gaussians, frames: Array, state: Array, options: ModelOptions, rounds: int = 3
) -> Gaussians:
    """Returns the mixtures after EM on frames [n, F] whose states [n] are known."""

    def improve(_: Array, old: Gaussians) -> Gaussians:
        mean, variance = old.mean[state], old.variance[state]
        misfit = ((frames[:, None] - mean) ** 2 / variance + jnp.log(old.variance)[state]).sum(-1)
        shares = jax.nn.softmax(mixtures.log_of(old.weight)[state] - misfit / 2)
        sums = jax.lax.map(
            lambda share: jax.ops.segment_sum(
                share[:, None] * powers(frames), state, len(old.mean)
            ),
            shares.T,
        )
        return update(old, sums.swapaxes(0, 1), options)

    return jax.lax.fori_loop(0, rounds, improve, parameters)


def initialise(
    gaussians: Gaussians, alignment: Alignment, options: ModelOptions, rng: np.random.Generator
) -> Gaussians:
    return gaussians


def split(
    parameters: Gaussians, frames: np.ndarray, wanted: np.ndarray, options: ModelOptions
) -> Gaussians:
    parent, weight, side = mixtures.plan_split(
        parameters.weight, frames, wanted, options.min_frames
    )
    mean, variance = (mixtures.inherit(values, parent) for values in parameters[1:])
    mean += mixtures.SPLIT_DISTANCE * side[..., None] * np.sqrt(variance)
    return Gaussians(*jax.device_put((weight, mean, variance)))


def sample(
    key: Array, state: Gaussians, length: int, conditions: Array, options: ModelOptions
) -> Array:
    """Returns [length, F] independent frames, each from a component of its own."""
    choice_key, noise_key = jax.random.split(key)
    chosen = jax.random.categorical(choice_key, mixtures.log_of(state.weight), shape=(length,))
    noise = jax.random.normal(noise_key, (length, state.mean.shape[-1]))
    return state.mean[chosen] + jnp.sqrt(state.variance[chosen]) * noise


def apply_step(parameters: Gaussians, step: Gaussians) -> Gaussians:
    """Returns the moved mixtures.

    Means move in standard deviations; weights and variances move in their logs.
    """
    return Gaussians(
        mixtures.step_weights(parameters.weight, step.weight),
        parameters.mean + step.mean * jnp.sqrt(parameters.variance),
        parameters.variance * jnp.exp(step.variance),
    )


def _product(factors: Array, frames: Array) -> Array:
    """Returns [M, S, T] factors · powers."""
    return einsum("smk,tk->smt", factors, powers(frames)).swapaxes(0, 1)


FAMILY = Family(
    Gaussians,
    ModelOptions,
    initialise,
    score,
    accumulate,
    update,
    Estimation(split, apply_step),
    evaluation=Evaluation(prepare=prepare, sample=sample),
)
