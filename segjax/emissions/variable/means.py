"""The M-step of the means, with or without the prior."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions.mixtures import NO_DATA
from segjax.emissions.variable.curves import Options, Polynomials, orders
from segjax.emissions.variable.shrinkage import solve, towards_prior, traits_of, without_constant

_PITCH_FRAMES = 1000.0  # the strongest prior on its term: a voice changes each sound in its own way


def mean_change(parameters: Polynomials, matrix: Array, gradient: Array, options: Options) -> Array:
    """Returns the change in c that solves eq. 9, A c = b. Each feature has a system of its own.

    matrix: A, [S, M, F, P, P]. gradient: b − A c at the old c, [S, M, F, P].
    """
    old = parameters.mean
    # Eliminate each component's own constant, so that the other terms can be pooled.
    corner, edge = jnp.maximum(matrix[..., 0, :1], NO_DATA), matrix[..., 0, 1:]
    reduced, reduced_gradient = without_constant(matrix, gradient)
    # Terms that the data cannot fix are held back, the higher ones most firmly.
    order = orders(parameters, old, options.degree).astype(np.float32)
    frames = options.prior or options.damping
    if parameters.voices is not None:
        order[-1] = min(_PITCH_FRAMES / frames, 1)
    hold = (frames * jnp.exp(-parameters.log_variance[..., :1]) + 1e-5 * corner) * order
    traits = traits_of(old, old)
    if options.tie != "none":
        reduced, reduced_gradient = (_pool(x, parameters) for x in (reduced, reduced_gradient))
        hold = _pool(hold, parameters) / _pool(jnp.ones_like(hold), parameters)
        traits = traits[..., :1]
    if options.prior and len(order):
        change = towards_prior(old, reduced, reduced_gradient, hold, traits, frames)
    else:  # damping acts on the step, so the likelihood cannot fall
        change = solve(reduced + hold[..., None] * jnp.eye(len(order)), reduced_gradient)
    shift = (gradient[..., :1] - (edge * change).sum(-1, keepdims=True)) / corner
    return jnp.concatenate([shift, change], axis=-1)


def _pool(values: Array, parameters: Polynomials) -> Array:
    """Gives each component the sum of values [S, M, ...] over its group."""
    group = parameters.group.astype(jnp.int32)
    totals = jax.ops.segment_sum(values.sum(1), group, len(values))
    return jnp.broadcast_to(totals[group][:, None], values.shape)
