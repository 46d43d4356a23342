"""A prior that draws each component's coefficients towards a rule that all components share."""

import jax
import jax.numpy as jnp
from jax import Array

from segjax.emissions.mixtures import NO_DATA, einsum

_STATICS = 13  # the leading features, which say what kind of sound a component is
_RULE_FRAMES = 1000.0  # the most evidence that draws the rule itself towards 0


def solve(matrix: Array, vector: Array) -> Array:
    return jnp.linalg.solve(matrix, vector[..., None])[..., 0]


def without_constant(matrix: Array, gradient: Array) -> tuple[Array, Array]:
    """Returns the system [..., P, P], [..., P] for the later terms, with the first always at its
    best.
    """
    corner, edge = jnp.maximum(matrix[..., 0, :1], NO_DATA), matrix[..., 0, 1:]
    reduced = matrix[..., 1:, 1:] - edge[..., None] * (edge / corner)[..., None, :]
    return reduced, gradient[..., 1:] - edge * gradient[..., :1] / corner


def traits_of(coefficients: Array, mean: Array) -> Array:
    """Returns [S, M, F, K] what predicts a component's curve: its own constant, and its mean
    spectrum.

    Noise draws a feature towards its own value, and the more so where the sound is quiet.
    """
    own, statics = coefficients[..., :1], mean[:, :, None, :_STATICS, 0]
    energy = statics[..., :1]
    parts = (jnp.ones(1), own, statics, energy**2 / 2, own * energy)
    return jnp.concatenate([jnp.broadcast_to(x, (*own.shape[:3], x.shape[-1])) for x in parts], -1)


def towards_prior(
    old: Array, curvature: Array, gradient: Array, strength: Array, traits: Array, frames: float
) -> Array:
    """Returns the Newton step of the log posterior, for all terms but the constant.

    frames: the evidence that `strength` stands for.
    """
    target = gradient + einsum("smfpq,smfq->smfp", curvature, old[..., 1:])
    return shrunk(curvature, target, strength, traits, min(_RULE_FRAMES / frames, 1)) - old[..., 1:]


def shrunk(
    matrix: Array, target: Array, strength: Array, traits: Array, share: float = 1.0
) -> Array:
    """Returns [S, M, F, P] the coefficients c that, with a rule B for each feature, maximise

        Σ_sm  bᵀc − ½ cᵀAc − ½ (c − Bx)ᵀ Λ (c − Bx)  −  ½ Σ_k B_kᵀ Λ̄ B_k

    matrix (A): [S, M, F, P, P]. target (b), strength (the diagonal of Λ): [S, M, F, P].
    traits (x): [S, M, F, K] what the rule may know of a component. Λ̄: this `share` of Λ's mean.

    A component without data gets Bx, and with no data at all B is 0.
    """
    by_feature = [
        jnp.moveaxis(jax.lax.collapse(x, 0, 2), 1, 0) for x in (matrix, target, strength, traits)
    ]
    found = jax.lax.map(lambda own: _one_feature(share, *own), by_feature)
    return jnp.moveaxis(found, 0, 1).reshape(target.shape)


def _one_feature(
    share: float, matrix: Array, target: Array, strength: Array, traits: Array
) -> Array:
    terms = target.shape[-1]
    inverse = jnp.linalg.inv(matrix + strength[..., None] * jnp.eye(terms))
    # With c eliminated, each component tells of Bx with precision Λ (A + Λ)⁻¹ A.
    passed = strength[..., None] * inverse
    precision = einsum("npq,nqr->npr", passed, matrix)
    system = einsum("nkl,npq->kplq", traits[:, :, None] * traits[:, None], precision)
    evidence = einsum("nk,npq,nq->kp", traits, passed, target).ravel()
    ridge = jnp.diag(jnp.tile(share * strength.mean(0), traits.shape[-1]))
    rule = solve(system.reshape(ridge.shape) + ridge, evidence).reshape(-1, terms)
    return einsum("npq,nq->np", inverse, target + strength * einsum("nk,kp->np", traits, rule))
