"""What all mixtures share: weights, splitting, and the three scoring rules of Zheng and others."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions.family import Components

# Scores are small differences of large products, and accelerators keep three digits by default.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

LOG_2PI = float(np.log(2 * np.pi))
NO_DATA = 1e-4  # frames; a component with fewer keeps its old parameters
SPLIT_DISTANCE = 0.2  # standard deviations


def log_of(probability: Array) -> Array:
    """Returns log p, with −inf and a zero derivative at p = 0."""
    positive = probability != 0
    return jnp.where(positive, jnp.log(jnp.where(positive, probability, 1)), -jnp.inf)


def log_weights(weight: Array) -> Array:
    """Returns [S, M] weights as the [M, S, 1] of `Components`."""
    return log_of(weight).T[..., None]


def competing(components: Components, rule: str) -> Array:
    """Returns [..., M, S, T] the terms that the rule sums or maximises.

    Absent components never win.
    """
    log_weight, log_density = components
    if rule == "max_unweighted":
        return jnp.where(log_weight > -jnp.inf, log_density, -jnp.inf)
    return log_weight + log_density


class Mixed(NamedTuple):
    """Components with each state's best term, and what the others add to it: both [..., S, T].

    The two are kept apart, because on an outlier their float32 sum would lose the second.
    """

    components: Components
    best: Array
    others: Array

    @property
    def score(self) -> Array:
        return self.best + self.others


def mix(components: Components, rule: str) -> Mixed:
    """Returns each state's log score under a rule.

    mix: Σ g_m p(x | m) (eq. 9). max_weighted: max g_m p(x | m) (eq. 10).
    max_unweighted: max p(x | m) (eq. 11).
    """
    # Matrix products leave the states first, and a CPU takes twice as long over their transpose.
    by_state = Components(*(jnp.array(x, ndmin=3).swapaxes(-3, -2) for x in components))
    terms = competing(by_state, rule)
    best = terms.max(-2)
    if rule != "mix" or terms.shape[-2] == 1:
        return Mixed(components, best, jnp.zeros((1, 1)))
    best = jax.lax.stop_gradient(best)
    return Mixed(components, best, jnp.log(jnp.exp(terms - best[..., None, :]).sum(-2)))


def shares(mixed: Mixed, rule: str) -> Array:
    """Returns [..., M, S, T] each component's share of its state's score."""
    terms = competing(mixed.components, rule)
    if terms.shape[-3] == 1:
        return jnp.ones_like(terms)
    if rule == "mix":
        return jnp.exp(terms - mixed.best[..., None, :, :] - mixed.others[..., None, :, :])
    return jax.nn.one_hot(terms.argmax(-3), terms.shape[-3], axis=-3, dtype=terms.dtype)


def update_weights(old: Array, count: Array) -> Array:
    """Returns [..., M] each component's share of its state's count."""
    total = count.sum(-1, keepdims=True)
    return jnp.where(total < NO_DATA, old, count / jnp.maximum(total, NO_DATA))


def average(total: Array, count: Array, old: Array) -> Array:
    """Returns total / count, or `old` where there was no data."""
    return jnp.where(count < NO_DATA, old, total / jnp.maximum(count, NO_DATA))


def step_weights(weight: Array, step: Array) -> Array:
    moved = weight * jnp.exp(step)
    return moved / moved.sum(-1, keepdims=True)


def plan_split(
    weight: Array, frames: np.ndarray, wanted: np.ndarray, min_frames: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Splits each state's heaviest components, towards `wanted` [S]. Results are [S, max wanted].

    Returns each new component's parent, its weight, and the side (−1, 0, 1) that it moves to.
    A parent with too few frames stays whole, and its twin gets weight 0.
    """
    old = np.asarray(weight)
    states, count = old.shape
    size, rows = int(wanted.max()), np.arange(states)[:, None]
    # Twins take the new places. Where states want different numbers, the absent ones come first.
    kept = np.full(states, count) if wanted.min() == size else (old > 0).sum(1)
    order = np.argsort((old == 0) & (kept < count)[:, None], axis=1, kind="stable")
    old = old[rows, order]
    heaviest = np.argsort(-old, axis=1, kind="stable")
    rank = np.arange(max(size, count)) - kept[:, None]  # of a twin among its state's twins
    is_twin = rank >= 0
    parent = np.where(is_twin, heaviest[rows, rank % count], np.arange(rank.shape[1]))
    splits = is_twin & (rank < np.minimum(wanted - kept, kept)[:, None])
    splits &= old[rows, parent] * frames[:, None] >= 2 * min_frames
    side = -1.0 * splits
    side[np.nonzero(splits)[0], parent[splits]] = 1
    share = np.where(side != 0, 0.5, ~is_twin).astype(np.float32)
    return order[rows, parent], old[rows, parent] * share, side.astype(np.float32)


def inherit(values: Array, parent: np.ndarray) -> np.ndarray:
    """[S, M, ...] → [S, size, ...] each new component's copy of its parent's values."""
    return np.asarray(values)[np.arange(len(parent))[:, None], parent]
