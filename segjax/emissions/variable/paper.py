"""Maximum likelihood, as in the paper. No step lowers the likelihood."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import gmm, mixtures
from segjax.emissions.family import Observation
from segjax.emissions.mixtures import average, einsum
from segjax.emissions.polynomials import product_index
from segjax.emissions.variable.curves import Options, Polynomials, basis, instantiate
from segjax.emissions.variable.means import mean_change
from segjax.emissions.variable.shrinkage import solve


class Statistics(NamedTuple):
    """Sums over frames, for each monomial φ_j up to twice the two degrees (the l of eq. 7)."""

    occupancy: Array  # [S, M, J] Σ γ φ_j
    weighted: Array  # [S, M, J, 3, F] Σ γ φ_j [1, x, x²] / σ²(ν)


def accumulate(
    parameters: Polynomials, observation: Observation, posterior: Array, options: Options
) -> Statistics:
    gaussians = instantiate(parameters, observation.conditions, options)
    sums = gmm.accumulate(gaussians, observation, posterior, options)
    count = sums[..., -1:]
    first, second = jnp.split(sums[..., :-1], 2, axis=-1)
    moments = jnp.stack(jnp.broadcast_arrays(count, first, second), axis=-2)
    weighted = moments / gaussians.variance[:, :, None]
    phi = basis(parameters, observation.conditions, 2 * (options.degree + options.variance_degree))
    return Statistics(count * phi, weighted[:, :, None] * phi[:, None, None])


def update(parameters: Polynomials, statistics: Statistics, options: Options) -> Polynomials:
    """Returns the means given the old variances, then the variances given the new means."""
    zeroth, first, second = statistics.weighted.transpose(3, 0, 1, 4, 2)  # each [S, M, F, J]
    variables, degree = len(parameters.low.value), options.degree
    old, matrix = parameters.mean, zeroth[..., product_index(variables, degree, degree)]
    gradient = first[..., : old.shape[-1]] - einsum("smfpq,smfq->smfp", matrix, old)
    mean = old + mean_change(parameters, matrix, gradient, options)

    # Σ γ φ_j (x − μ(ν))² / σ²(ν), expanded into the sums at hand
    reach = 2 * options.variance_degree
    once, twice = (product_index(variables, reach, *[degree] * n) for n in (1, 2))
    errors = (
        second[..., : len(once)]
        - 2 * einsum("smfjp,smfp->smfj", first[..., once], mean)
        + einsum("smfjpq,smfp,smfq->smfj", zeroth[..., twice], mean, mean)
    )
    return parameters._replace(
        weight=mixtures.update_weights(parameters.weight, statistics.occupancy[..., 0]),
        mean=mean,
        log_variance=_raise_variances(
            parameters, statistics.occupancy[:, :, None], errors, options
        ),
    )


def _raise_variances(
    parameters: Polynomials, count: Array, errors: Array, options: Options
) -> Array:
    """Raises −½ Σ γ (log σ² + (x − μ)² / σ²): the best common scale, then a safe Newton step."""
    old, floor = parameters.log_variance, np.log(options.variance_floor)

    def lowest(coefficients: Array) -> Array:  # a bound over the range, as |φ| ≤ 1
        return coefficients[..., :1] - jnp.abs(coefficients[..., 1:]).sum(-1, keepdims=True)

    ratio = average(errors[..., :1], count[..., :1], jnp.ones(()))
    log_scale = jnp.maximum(jnp.log(jnp.maximum(ratio, 1e-12)), floor - lowest(old))
    scaled, errors = old.at[..., :1].add(log_scale), errors / jnp.exp(log_scale)
    if options.variance_degree == 0:
        return scaled
    size, degree = old.shape[-1], options.variance_degree
    curvature = errors[..., product_index(len(parameters.low.value), degree, degree)]
    step = solve(
        curvature + options.damping * jnp.eye(size),
        (errors - count[..., : errors.shape[-1]])[..., :size],
    )
    # Over a step this short the curvature cannot grow enough to undo the gain.
    stepped = scaled + step / (1 + jnp.abs(step).sum(-1, keepdims=True))
    return jnp.where(lowest(stepped) >= floor, stepped, scaled)
