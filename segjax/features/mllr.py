"""Linear transforms of features that raise their likelihood under diagonal Gaussians (Gales, 1998).

Both fMLLR, which is an affine transform for a speaker, and MLLT, which is one rotation for all,
find the W = [A b] whose rows w_i maximise

    Q(W) = β log |det A| + Σ_i (w_i · k_i − ½ w_iᵀ G_i w_i)

They differ only in their statistics β, k and G, and in which elements of W are free.

MLLR (Leggetter and Woodland, 1995) transforms the means in place of the features. Its Q has no
determinant, so each row is a least-squares fit.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from segjax.emissions.gmm import Gaussians
from segjax.emissions.mixtures import einsum, log_of
from segjax.trellis.graph import AnyArray

_SWEEPS = 20
_RIDGE = 1e-6
_MEAN_RIDGE = 1e-3  # a few means do not span the features


class Statistics(NamedTuple):
    """They add over frames. occupancy: β. linear: k [F, F + 1]. quadratic: G [F, F + 1, F + 1]."""

    occupancy: Array
    linear: Array
    quadratic: Array


def component_shares(gaussians: Gaussians) -> Callable[[Array, Array], Array]:
    """Returns a function: (frames [N, F], their states [N]) → [N, M] the posteriors of the state's
    components.
    """
    constant = log_of(gaussians.weight) - jnp.log(gaussians.variance).sum(-1) / 2

    def shares(frames: Array, state: Array) -> Array:
        misfit = (frames[:, None] - gaussians.mean[state]) ** 2 / gaussians.variance[state]
        return jax.nn.softmax(constant[state] - misfit.sum(-1) / 2)

    return shares


def fmllr_statistics(
    gaussians: Gaussians, frames: Array, state: Array, shares: Array
) -> Statistics:
    """Returns the statistics of fMLLR.

    With ξ = [x, 1] and γ = `shares` [N, M]: k_i = Σ γ μ_i/σ²_i ξ and G_i = Σ γ/σ²_i ξξᵀ.
    """
    precision = shares[..., None] / gaussians.variance[state]
    pull = (precision * gaussians.mean[state]).sum(1)
    extended = jnp.pad(frames, ((0, 0), (0, 1)), constant_values=1)
    linear = einsum("nf,nk->fk", pull, extended)
    return Statistics(shares.sum(), linear, _weighted_scatter(precision.sum(1), extended))


def mllt_statistics(gaussians: Gaussians, frames: Array, state: Array, shares: Array) -> Statistics:
    """Returns the statistics of MLLT.

    G_i = Σ γ/σ²_i (x − μ)(x − μ)ᵀ, with each frame given to its best component, and k = 0.
    """
    best, weight = (state, shares.argmax(1)), shares.sum(1)
    error = jnp.pad(frames - gaussians.mean[best], ((0, 0), (0, 1)))
    quadratic = _weighted_scatter(weight[:, None] / gaussians.variance[best], error)
    return Statistics(weight.sum(), jnp.zeros(quadratic.shape[:2]), quadratic)


def mean_statistics(gaussians: Gaussians, frames: Array, state: Array, shares: Array) -> Statistics:
    """Returns MLLR's statistics for the change W − [I 0], with ξ = [μ, 1] of the best component:

    k_i = Σ γ (x_i − μ_i)/σ²_i ξ and G_i = Σ γ/σ²_i ξξᵀ.
    """
    best, weight = (state, shares.argmax(1)), shares.sum(1)
    mean, precision = gaussians.mean[best], weight[:, None] / gaussians.variance[best]
    extended = jnp.pad(mean, ((0, 0), (0, 1)), constant_values=1)
    linear = einsum("nf,nk->fk", precision * (frames - mean), extended)
    return Statistics(weight.sum(), linear, _weighted_scatter(precision, extended))


def mean_changes(statistics: Statistics, prior_frames: Array) -> Array:
    """Returns [C, F, F + 1] W − [I 0] for each of C classes, whose statistics have the classes
    first.

    The prior is so many frames, like those of all classes together, that lie on their means.
    """
    count, linear, quadratic = statistics
    prior = quadratic.sum(0) / jnp.maximum(count.sum(), 1) + _MEAN_RIDGE * jnp.eye(linear.shape[-1])
    return _for_each_matrix(jnp.linalg.solve, quadratic + prior_frames * prior, linear)


def moved_means(gaussians: Gaussians, changes: Array, classes: AnyArray) -> Gaussians:
    """Returns the Gaussians after MLLR's `changes` [C, F, F + 1].

    classes: [S] each state's, or −1 for one that stays.
    """
    own = jnp.where(classes[:, None, None] < 0, 0, changes[classes])
    change = einsum("smk,sfk->smf", gaussians.mean, own[..., :-1]) + own[:, None, :, -1]
    return gaussians._replace(mean=gaussians.mean + change)


@jax.jit
def expected_statistics(gaussians: Gaussians, occupancy: Array) -> Statistics:
    """Returns fMLLR's statistics for one frame drawn from the model, with states in shares
    `occupancy` [S].

    The identity is their best transform, so adding some is a prior that draws towards it.
    """
    share = (occupancy[:, None] / occupancy.sum() * gaussians.weight).reshape(-1, 1)
    mean, variance = (lax.collapse(x, 0, 2) for x in gaussians[1:])
    extended, precision = jnp.pad(mean, ((0, 0), (0, 1)), constant_values=1), share / variance
    noise = jnp.pad(einsum("nf,nk->fk", precision, variance), ((0, 0), (0, 1)))
    quadratic = _weighted_scatter(precision, extended) + jax.vmap(jnp.diag)(noise)
    return Statistics(share.sum(), einsum("nf,nk->fk", precision * mean, extended), quadratic)


def _weighted_scatter(weights: Array, vectors: Array) -> Array:
    """Returns [F, K, K] Σ_n weights[n, f] · v_n v_nᵀ, as one matrix product."""
    # Only half of the symmetric matrix is computed, and along the long axis, which vectorises.
    rows, columns = np.tril_indices(vectors.shape[1])
    place = np.zeros((vectors.shape[1],) * 2, np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    halves = einsum("qn,nf->qf", vectors.T[rows] * vectors.T[columns], weights)
    return jnp.moveaxis(halves[place], -1, 0)


def objective(transform: Array, statistics: Statistics) -> Array:
    """Returns Q(W)."""
    count, linear, quadratic = statistics
    fit = (transform * linear).sum() - einsum("ik,ikl,il->", transform, quadratic, transform) / 2
    return count * jnp.linalg.slogdet(transform[:, :-1])[1] + fit


@jax.jit
def estimate(statistics: Statistics, free: Array) -> Array:
    """Returns W [F, F + 1], from the identity on.

    Only the elements where `free` [F, F + 1] is true move.

    Each step gives one row its best value for the others, so Q never falls.
    """
    size, count = len(free), statistics.occupancy
    linear, quadratic = statistics.linear / count * free, statistics.quadratic / count
    pairs = free[:, :, None] & free[:, None]
    ridge = jnp.eye(size + 1) * jnp.where(pairs, _RIDGE, 1)
    inverse = _for_each_matrix(jnp.linalg.inv, quadratic * pairs + ridge)

    def improve_row(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        transform, undo = carry  # undo = A⁻¹, whose column is the row's cofactors over det A
        cofactors = jnp.append(undo[:, row], 0) * free[row]
        pushed, pulled = ((inverse[row] * x).sum(1) for x in (cofactors, linear[row]))
        a, b = (cofactors * pushed).sum(), (cofactors * pulled).sum()
        new = (jnp.sqrt(b**2 + 4 * a) - b) / (2 * a) * pushed + pulled
        change = ((new - transform[row])[:-1, None] * undo).sum(0)
        return transform.at[row].set(new), undo - undo[:, row, None] * change / (1 + change[row])

    def sweep(_: Array, transform: Array) -> Array:
        start = (transform, jnp.linalg.inv(transform[:, :-1]))
        return lax.fori_loop(0, size, improve_row, start)[0]

    return lax.fori_loop(0, _SWEEPS, sweep, jnp.eye(size, size + 1))


def _for_each_matrix(function: Callable[..., Array], matrices: Array, *more: Array) -> Array:
    """Returns function(matrix, *more) over the leading axes of [..., N, N].

    A CPU takes them in turn. Given a batch, jaxlib's LAPACK calls wait in XLA's thread pool for
    work that they put into that same pool, so as many calls as there are cores never end.
    """
    if matrices.ndim == 2:
        return function(matrices, *more)

    def of_one(arguments: tuple[Array, ...]) -> Array:
        return _for_each_matrix(function, *arguments)

    in_turn = functools.partial(lax.map, of_one)
    return lax.platform_dependent((matrices, *more), cpu=in_turn, default=jax.vmap(of_one))
