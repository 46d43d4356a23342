"""The two ways to combine alternative paths. Along a path, scores always add.

Both work on log scores with a true −inf for "no path", and both have derivatives that stay
finite through it. The derivative of a sum with respect to a term is that term's share of it, so
differentiating a whole recursion gives posteriors under LOG and the best path under MAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Semiring(NamedTuple):
    add: Callable[[Array, Array], Array]  # a ⊕ b, element by element
    sum: Callable[[Array], Array]  # ⊕ over the first axis


def first_best(terms: Array) -> Array:
    """Returns the arg-max over the first axis, lowest index on ties.

    Two plain reductions vectorise well.
    """
    last = len(terms) - 1
    index = jax.lax.broadcasted_iota(jnp.int32, terms.shape, 0)
    return jnp.where(terms == terms.max(0), index, last).min(0)


def finite_or_zero(value: Array) -> Array:
    return jnp.where(value > -jnp.inf, value, 0)


def _smaller_over_larger(a: Array, b: Array) -> Array:
    return jnp.exp(jnp.minimum(a, b) - finite_or_zero(jnp.maximum(a, b)))


@jax.custom_jvp
def _log_add(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b) + jnp.log(1 + _smaller_over_larger(a, b))


@_log_add.defjvp
def _log_add_jvp(terms: tuple[Array, Array], dots: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = terms
    ratio = _smaller_over_larger(a, b)
    share_of_a = jnp.where(a >= b, 1, ratio) / (1 + ratio)
    total = jnp.maximum(a, b) + jnp.log(1 + ratio)  # written out, so that one exp serves both
    return total, dots[1] + share_of_a * (dots[0] - dots[1])


@jax.custom_jvp
def _log_sum(terms: Array) -> Array:
    peak = finite_or_zero(terms.max(0))
    return peak + jnp.log(jnp.exp(terms - peak).sum(0))


@_log_sum.defjvp
def _log_sum_jvp(primals: tuple[Array], dots: tuple[Array]) -> tuple[Array, Array]:
    (terms,) = primals
    peak = finite_or_zero(terms.max(0))
    ratios = jnp.exp(terms - peak)
    none = ratios.sum(0) == 0
    total = jnp.where(none, 1, ratios.sum(0))
    return jnp.where(none, -jnp.inf, peak + jnp.log(total)), (ratios / total * dots[0]).sum(0)


def _max_add(a: Array, b: Array) -> Array:
    # jnp.maximum would share a tie's derivative between two paths.
    return jnp.where((a >= b) | jnp.isnan(a), a, b)


@jax.custom_jvp
def _max_sum(terms: Array) -> Array:
    return terms.max(0)


@_max_sum.defjvp
def _max_sum_jvp(primals: tuple[Array], dots: tuple[Array]) -> tuple[Array, Array]:
    (terms,) = primals
    best = terms.max(0)
    chosen = jax.nn.one_hot(first_best(terms), len(terms), axis=0, dtype=terms.dtype)
    return best, jnp.where(best > -jnp.inf, (chosen * dots[0]).sum(0), 0)


LOG = Semiring(_log_add, _log_sum)
"""a ⊕ b = log(eᵃ + eᵇ): the likelihood, summed over all paths."""

MAX = Semiring(_max_add, _max_sum)
"""a ⊕ b = max(a, b): the score of the best path. Ties go to the first alternative."""
