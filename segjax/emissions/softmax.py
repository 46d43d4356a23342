"""Softmax posteriors with polynomial exponents, fitted by Newton's method (Tuerk and Young).

S_v(d) = exp q_v(d) / Σ_k exp q_k(d),      q_v(d) = Σ_l c_vl φ_l(d),      q_1 = 0   (eq. 2, 3)
"""

import jax
import jax.numpy as jnp
from jax import Array

from segjax.emissions.mixtures import einsum

LARGEST_COEFFICIENT = 100.0  # on separable data the optimum is at infinity
_HALVINGS = 12
_SUFFICIENT_GAIN = 1e-4


def log_posteriors(coefficients: Array, basis: Array) -> Array:
    """Returns [..., K, G] log S_v at G points, from coefficients [..., K, P] and monomials [G,
    P].
    """
    return jax.nn.log_softmax(einsum("...kp,gp->...kg", coefficients, basis), axis=-2)


def moments(coefficients: Array, basis: Array, counts: Array) -> Array:
    """Returns [K, P] eq. 10, Σ_g (γ_g(k) − γ_g S_k(d_g)) φ(d_g),
    for counts γ_g(k) of shape [K, G].
    """
    expected = counts.sum(0) * jnp.exp(log_posteriors(coefficients, basis))
    return einsum("kg,gp->kp", counts - expected, basis)


def newton_step(coefficients: Array, basis: Array, counts: Array) -> Array:
    """Returns one step up the concave Σ γ_g(k) log S_k(d_g), halved until it gains enough."""
    counts = counts / jnp.maximum(counts.sum(), 1e-6)
    before = log_posteriors(coefficients, basis)
    free = jnp.exp(before[1:])
    gradient = moments(coefficients, basis, counts)[1:]
    covariance = (jnp.eye(len(free))[..., None] - free) * free[:, None] * counts.sum(0)
    curvature = einsum("klg,gp,gq->kplq", covariance, basis, basis).reshape(gradient.size, -1)
    steps = newton_trials(curvature, gradient.ravel()).reshape(-1, *gradient.shape)
    trials = coefficients + jnp.pad(steps, ((0, 0), (1, 0), (0, 0)))
    gains = (counts * (log_posteriors(trials, basis) - before)).sum((1, 2))
    good = gains > _SUFFICIENT_GAIN * jnp.abs((gradient * steps).sum((1, 2)))
    good &= jnp.abs(trials).max((1, 2)) <= LARGEST_COEFFICIENT
    return jnp.where(good.any(), trials[good.argmax()], coefficients)


def newton_trials(curvature: Array, gradient: Array) -> Array:
    """Returns [trials, P] the Newton step, then its halves: a backtracking search that can be
    vmapped.
    """
    ridge = (1e-6 * jnp.trace(curvature) + 1e-9) * jnp.eye(len(gradient))
    return 0.5 ** jnp.arange(_HALVINGS)[:, None] * jnp.linalg.solve(curvature + ridge, gradient)


def fit(coefficients: Array, basis: Array, counts: Array, steps: int = 12) -> Array:
    """Returns [K, P] after `steps` of Newton's method. The objective never falls."""
    return jax.lax.fori_loop(0, steps, lambda _, c: newton_step(c, basis, counts), coefficients)
