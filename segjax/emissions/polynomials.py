"""Polynomials in several variables, and the map that keeps their variables within [−1, 1]."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array


def exponents(variables: int, degree: int) -> np.ndarray:
    """Returns [P, C] the monomials of total degree ≤ `degree`. Lower degrees come first."""
    rows = [
        np.bincount(np.array(factors, int), minlength=variables)
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(variables), order)
    ]
    return np.array(rows)


def monomials(points: Array, degree: int) -> Array:
    """[..., C] → [..., P] the values of the monomials, starting with 1."""
    rising = [jnp.ones_like(points)]
    for _ in range(degree):
        rising.append(rising[-1] * points)
    table = exponents(points.shape[-1], degree)
    return jnp.stack(rising, axis=-1)[..., np.arange(points.shape[-1]), table].prod(-1)


def product_index(variables: int, *degrees: int) -> np.ndarray:
    """Returns [P₁, P₂, ...] which monomial is the product of one monomial from each polynomial."""
    index = {tuple(row): i for i, row in enumerate(exponents(variables, sum(degrees)))}
    tables = [exponents(variables, degree) for degree in degrees]
    found = [index[tuple(np.sum(rows, axis=0))] for rows in itertools.product(*tables)]
    return np.reshape(found, [len(table) for table in tables])


def to_unit_range(values: Array, low: Array, high: Array) -> Array:
    """Maps [low, high] to [−1, 1], and clamp. An empty range maps to 0."""
    half = (high - low) / 2
    return (jnp.clip(values, low, high) - (low + half)) / jnp.where(half > 0, half, 1)
