"""Estimation under the prior, from the errors of the old model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import gmm, mixtures
from segjax.emissions.family import Observation
from segjax.emissions.mixtures import NO_DATA, average, einsum
from segjax.emissions.variable.curves import Options, Polynomials, instantiate, orders, terms
from segjax.emissions.variable.means import mean_change
from segjax.emissions.variable.shrinkage import towards_prior, traits_of, without_constant

_WIDEST_CURVE = 4.0  # the most that a log variance may differ from its constant
_LEAST_RATIO = 1e-2  # of a variance to its last value; below it the sums are mostly rounding


class Statistics(NamedTuple):
    """Sums over frames. φ are the terms of the means, and ψ those of the variances.

    A symmetric matrix is kept as its upper triangle.
    """

    occupancy: Array  # [S, M, Q(Q + 1)/2, 1] Σ γ ψψᵀ
    errors: Array  # [S, M, Q(Q + 1)/2, F] Σ γ ψψᵀ (x − μ)² / σ²
    precision: Array  # [S, M, P(P + 1)/2, F] Σ γ φφᵀ / σ²
    gradient: Array  # [S, M, P, F] Σ γ φ (x − μ) / σ²


def accumulate(
    parameters: Polynomials, observation: Observation, posterior: Array, options: Options
) -> Statistics:
    gaussians = instantiate(parameters, observation.conditions, options)
    sums = gmm.accumulate(gaussians, observation, posterior, options)[:, :, None]
    count, (first, second) = sums[..., -1:], jnp.split(sums[..., :-1], 2, axis=-1)
    mean, precision = gaussians.mean[:, :, None], 1 / gaussians.variance[:, :, None]
    error = first - count * mean
    squared = jnp.maximum(second - mean * (first + error), 0)
    phi, psi = terms(parameters, observation.conditions, options)
    return Statistics(
        count * _products(psi)[:, None],
        squared * precision * _products(psi)[:, None],
        count * precision * _products(phi),
        error * precision * phi,
    )


def _products(values: Array) -> Array:
    rows, columns = np.triu_indices(len(values))
    return values[rows] * values[columns]


def _symmetric(triangle: Array, size: int) -> Array:
    """[S, M, size(size + 1)/2, F] → [S, M, F, size, size]."""
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(triangle.shape[2])
    return triangle.swapaxes(2, 3)[..., np.maximum(index, index.T)]


def update(parameters: Polynomials, statistics: Statistics, options: Options) -> Polynomials:
    """Returns the means and the variances' curves each step from the old model."""
    gradient = statistics.gradient.swapaxes(2, 3)
    matrix = _symmetric(statistics.precision, gradient.shape[-1])
    change = mean_change(parameters, matrix, gradient, options)
    spared = (change * (2 * gradient - einsum("smfpq,smfq->smfp", matrix, change))).sum(-1)
    count, errors = (_symmetric(x, parameters.log_variance.shape[-1]) for x in statistics[:2])
    return parameters._replace(
        weight=mixtures.update_weights(parameters.weight, count[:, :, 0, 0, 0]),
        mean=parameters.mean + change,
        log_variance=_log_variances(parameters, count, errors, spared[..., None], options),
    )


def _log_variances(
    parameters: Polynomials, count: Array, errors: Array, spared: Array, options: Options
) -> Array:
    """Returns a Newton step. Only the constant is floored, so the floor follows the noise.

    spared: the part of Σ γ (x − μ)² / σ² that the new means remove.
    """
    old, frames, total = parameters.log_variance, count[..., 0, :1], errors[..., 0, :1]

    def ratio(error: Array) -> Array:
        return jnp.maximum(average(error, frames, jnp.ones(())), _LEAST_RATIO)

    curve, constant = old[..., 1:], old[..., :1] + jnp.log(ratio(total - spared))
    if curve.shape[-1]:
        errors = errors / ratio(total)[..., None]
        # Halfway between the observed and the expected curvature, a step cannot be long either way.
        matrix = (errors + count) / 2
        curvature, gradient = without_constant(matrix, (errors - count)[..., 0, :])
        strength = (options.prior + 1e-5 * frames) * orders(
            parameters, old, options.variance_degree
        )
        traits = traits_of(old, parameters.mean)
        strength *= jnp.ones_like(curve)
        curve += towards_prior(old, curvature, gradient, strength, traits, options.prior)
        curve /= jnp.maximum(jnp.abs(curve).sum(-1, keepdims=True) / _WIDEST_CURVE, 1)
        moved = (matrix[..., 0, 1:] * (curve - old[..., 1:])).sum(-1, keepdims=True)
        constant -= moved / jnp.maximum(frames, NO_DATA)
    return jnp.concatenate([jnp.maximum(constant, np.log(options.variance_floor)), curve], axis=-1)
