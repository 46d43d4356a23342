"""Gamma densities, and their maximum-likelihood fit."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln, polygamma

from segjax.emissions.mixtures import NO_DATA

_LARGEST_SHAPE = 200.0  # identical values would send it to infinity


def log_density(value: Array, shape: Array, rate: Array) -> Array:
    """Returns the log of βᵅ x^(α−1) e^(−βx) / Γ(α), for shape α and rate β.

    JAX's own takes a logarithm for each pair of a value and a rate, and this one for each value.
    """
    return shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * jnp.log(value) - rate * value


def statistics(values: Array) -> Array:
    """[...] → [..., 3] the sufficient statistics [1, x, log x]."""
    return jnp.stack([jnp.ones_like(values), values, jnp.log(values)], axis=-1)


@jax.jit
def fit(sums: Array, old_shape: Array, old_rate: Array) -> tuple[Array, Array]:
    """Returns shape and rate from summed `statistics` [..., 3].

    The old ones where there is no data.

    Solves log α − ψ(α) = log E[x] − E[log x] by Newton's method in 1/α.
    """
    seen = sums[..., 0] >= NO_DATA
    count = jnp.where(seen, sums[..., 0], 1)
    mean = jnp.where(seen, sums[..., 1] / count, 1)
    gap = jnp.maximum(jnp.log(mean) - sums[..., 2] / count, 0.5 / _LARGEST_SHAPE)

    def improve(_: Array, shape: Array) -> Array:
        slope = shape * (1 - shape * polygamma(1, shape))
        return 1 / (1 / shape + (jnp.log(shape) - digamma(shape) - gap) / slope)

    shape = jax.lax.fori_loop(0, 5, improve, 0.5 / gap)
    return jnp.where(seen, shape, old_shape), jnp.where(seen, shape / mean, old_rate)
