"""Splicing neighbouring frames, and projecting them by linear discriminant analysis (LDA)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
_RIDGE = 1e-4  # of the mean variance within classes; spliced frames are almost collinear


class Projection(NamedTuple):
    """y_t = offset + Σ_k x_{t+k}[:B] · matrix[k], for k = −c … c.

    matrix: [2c + 1, B, F]. offset: [F].
    norms: [n, F_x] or None. Each row weighs the squares of x_t, and their sum follows y_t as a
        further column, for a family that measures what the projection has mixed up.
    """

    matrix: Array
    offset: Array
    norms: Array | None = None

    @property
    def reach(self) -> int:
        return len(self.matrix) // 2

    @property
    def dimension(self) -> int:
        return len(self.offset) + (0 if self.norms is None else len(self.norms))


def splice(frames: Array, reach: int) -> Array:
    """[T + 2·reach, B] → [T, (2·reach + 1)·B]: each inner frame with its neighbours."""
    size = len(frames) - 2 * reach
    return jnp.hstack([frames[lag : lag + size] for lag in range(2 * reach + 1)])


def project(projection: Projection, frames: Array, transform: Array | None = None) -> Array:
    """[T + 2c, F_x] → [T, F + n]. transform: [F, F + 1] a speaker's, for y."""
    (_, base, size), reach = projection.matrix.shape, projection.reach
    spliced = splice(frames[:, :base], reach)
    projected = (
        _einsum("tk,kf->tf", spliced, projection.matrix.reshape(-1, size)) + projection.offset
    )
    if transform is not None:
        projected = transformed(projected, transform)
    if projection.norms is None:
        return projected
    norms = _einsum("tk,nk->tn", frames[reach : len(frames) - reach] ** 2, projection.norms)
    return jnp.hstack([projected, norms])


def transformed(frames: Array, transform: Array) -> Array:
    """Returns [T, F] A·x + b, for `transform` [A b] of shape [F, F + 1]."""
    return _einsum("tk,fk->tf", frames, transform[:, :-1]) + transform[:, -1]


def rotated(projection: Projection, matrix: np.ndarray) -> Projection:
    """Returns the projection that gives A·y, for `matrix` A [F, F]."""
    old, offset = np.asarray(projection.matrix), np.asarray(projection.offset)
    return projection._replace(
        matrix=jnp.asarray(old @ matrix.T), offset=jnp.asarray(matrix @ offset)
    )


class Scatter(NamedTuple):
    """LDA's statistics, which add. occupancy: [S]. first: [S, K] Σ γ x. second: [K, K] Σ γ x xᵀ."""

    occupancy: Array
    first: Array
    second: Array


def scatter(frames: Array, label: Array, weight: Array, classes: int) -> Scatter:
    """Returns the scatter of frames [N, K], each with its class [N] and its weight [N]."""
    weighted = weight[:, None] * frames
    count, first = (jax.ops.segment_sum(x, label, classes) for x in (weight, weighted))
    return Scatter(count, first, _einsum("nk,nl->kl", weighted, frames))


@jax.jit(static_argnames="size")
def discriminants(sums: Scatter, size: int) -> tuple[Array, Array]:
    """Returns the `size` directions [K, size] with the most variance between classes for that
    within them.

    With the offset [size], they give features of mean 0 and variance 1.
    """
    total = sums.occupancy.sum()
    mean = sums.first.sum(0) / total
    apart = sums.first / jnp.maximum(sums.occupancy, 1e-6)[:, None] - mean
    between = _einsum("s,sk,sl->kl", sums.occupancy / total, apart, apart)
    within = sums.second / total - mean[:, None] * mean - between
    spread, axes = jnp.linalg.eigh(within)
    whitening = axes / jnp.sqrt(jnp.maximum(spread, 0) + _RIDGE * spread.mean())
    ratio, directions = jnp.linalg.eigh(_einsum("ka,kl,lb->ab", whitening, between, whitening))
    best = _einsum("ka,ab->kb", whitening, directions / jnp.sqrt(1 + ratio))[:, ::-1][:, :size]
    best *= jnp.sign(best[jnp.abs(best).argmax(0), jnp.arange(size)])  # alike on every machine
    return best, -_einsum("k,kf->f", mean, best)
