"""Growing, pruning and merging a set that lives in a fixed number of slots, with no sorting.

Gathers and scatters cost about a nanosecond for each element on a CPU. A sort costs hundreds, and
even `jnp.cumsum` costs ten, so these functions use neither.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.trellis.graph import AnyArray

WORD = 32  # bits; every size here is a multiple of it
_BINS, _RUN = 128, 8
_INSIDE: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def at(values: AnyArray, index: Array) -> Array:
    """values[index], for indices that are known to be in range."""
    return jnp.asarray(values).at[index].get(**_INSIDE)


def scatter_max(size: int, index: Array, values: Array, fill: float) -> Array:
    """[size] the largest of the values sent to each place. Index `size` throws a value away."""
    return jnp.full(size + 1, fill, values.dtype).at[index].max(values, **_INSIDE)[:size]


def running_count(mask: Array) -> Array:
    """`cumsum` of a mask, by counting the bits of 32 elements at a time."""
    shifts = np.arange(WORD, dtype=np.uint32)
    words = (mask.reshape(-1, WORD).astype(np.uint32) << shifts).sum(1, dtype=np.uint32)
    totals = jax.lax.population_count(words).astype(np.int32)
    within = jax.lax.population_count(words[:, None] << shifts[::-1]).astype(np.int32)
    return (within + (jnp.cumsum(totals) - totals)[:, None]).ravel()


def compact(mask: Array, size: int) -> Array:
    """[size] the indices where `mask` holds, in order, and then −1."""
    place = jnp.where(mask, jnp.minimum(running_count(mask) - 1, size), size)
    return scatter_max(size, place, jnp.arange(len(mask), dtype=np.int32), -1)


def expand(counts: Array, size: int) -> tuple[Array, Array, Array]:
    """Give element k `counts[k]` of `size` places.

    Returns each place's owner [size], each element's first place, and the number of places taken.
    """
    within = jnp.stack(list(itertools.accumulate(counts.reshape(-1, _RUN).T)), 1)
    stops = (within + (jnp.cumsum(within[:, -1]) - within[:, -1])[:, None]).ravel()
    firsts, wanting = stops - counts, counts > 0
    opens = scatter_max(size, jnp.where(wanting, jnp.minimum(firsts, size), size), counts, 0) > 0
    owner = at(compact(wanting, len(counts)), jnp.maximum(running_count(opens) - 1, 0))
    return jnp.maximum(owner, 0), firsts, stops[-1]


def spread(gap: Array, beam: Array) -> Array:
    """Each gap below the best score on a scale of 0 to 1, or inf if it is beyond the beam.

    Small gaps get more room, so a very wide beam still tells them apart.
    """
    return jnp.sqrt(jnp.where(gap <= beam, jnp.maximum(gap, 0) / beam, jnp.inf))


def best_within(spreads: Array, cost: Array | int, budget: int) -> Array:
    """Histogram pruning: the elements of least `spread` in the beam whose costs fit the budget.

    The best bin is kept even if it does not fit.
    """
    bins = jnp.minimum(spreads * (_BINS - 1), _BINS).astype(np.int32)
    spent = jnp.cumsum(jnp.zeros(_BINS + 1, np.int32).at[bins].add(cost, **_INSIDE)[:_BINS])
    return bins < jnp.maximum((spent <= budget).sum(), 1)


def unbeaten(keys: tuple[Array, ...], gap: Array, spreads: Array, salt: Array) -> Array:
    """Recombination: False for each element that one with the same keys and no more `gap` beats.

    Keys meet in a hash table. If a better element of other keys takes their place, equals
    survive together, which costs only room. Another `salt` gives them another chance.
    """
    index, bits = jnp.arange(len(gap), dtype=np.int32), (len(gap) - 1).bit_length()
    mixed = salt.astype(np.uint32)
    for key in keys:
        mixed = (mixed ^ (mixed >> 15) ^ key.astype(np.uint32)) * np.uint32(0x9E3779B1)
    place = (mixed >> (31 - bits)).astype(np.int32)
    # One scatter finds the winners, with a rounded gap in the high bits and the index in the low.
    # Among equals the first wins, as in the exact search.
    rank = (jnp.minimum(spreads, 1) * (1 << 30 - bits)).astype(np.int32) << bits | index
    winner = ~at(scatter_max(2 << bits, place, ~rank, -1 << 31), place) & (1 << bits) - 1
    kept = (winner == index) | (at(gap, winner) > gap)
    for key in keys:
        kept |= at(key, winner) != key
    return kept
