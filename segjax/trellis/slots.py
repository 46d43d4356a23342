"""Growing, pruning and merging a set that lives in a fixed number of slots, with no sorting.

Gathers and scatters cost about a nanosecond for each element on a CPU. A sort costs hundreds, and
even `jnp.cumsum` costs ten, so these functions use neither.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.trellis.graph import AnyArray

WORD = 32  # bits; every size here is a multiple of it
_BINS, _RUN = 128, 32
_INSIDE: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def at(values: AnyArray, index: AnyArray) -> Array:
    """Returns values[index], for indices that are known to be in range."""
    return jnp.asarray(values).at[index].get(**_INSIDE)


def scatter_max(size: int, index: Array, values: Array, fill: float) -> Array:
    """Returns [size] the largest of the values sent to each place.

    Index `size` throws a value away.
    """
    return jnp.full(size + 1, fill, values.dtype).at[index].max(values, **_INSIDE)[:size]


def running_sum(counts: Array) -> Array:
    """Returns `cumsum` of a mask, or of counts that add up to less than 2²⁴,
    as a matrix product.
    """
    rows = counts.reshape(-1, _RUN).astype(np.float32)
    within = jnp.matmul(rows, np.tri(_RUN, dtype=np.float32).T, precision="highest")
    return (within + (jnp.cumsum(within[:, -1]) - within[:, -1])[:, None]).ravel().astype(np.int32)


def compact(mask: Array, size: int) -> Array:
    """Returns [size] the indices where `mask` holds, in order, and then −1."""
    place = jnp.where(mask, jnp.minimum(running_sum(mask) - 1, size), size)
    return scatter_max(size, place, jnp.arange(len(mask), dtype=np.int32), -1)


def expand(first: Array, counts: Array, size: int) -> tuple[Array, Array]:
    """Gives element k `counts[k]` of `size` places, for the indices from `first[k]` on.

    Returns each place's owner [size], and its index [size], which is −1 in a spare place.
    """
    stops = running_sum(counts)
    firsts, wanting = stops - counts, counts > 0
    opens = scatter_max(size, jnp.where(wanting, jnp.minimum(firsts, size), size), counts, 0) > 0
    order = jnp.where(wanting, running_sum(wanting) - 1, len(counts))
    ranked = jnp.maximum(running_sum(opens) - 1, 0)
    owner = at(scatter_max(len(counts), order, jnp.arange(len(counts), dtype=np.int32), 0), ranked)
    place = jnp.arange(size, dtype=np.int32)
    index = at(scatter_max(len(counts), order, first - firsts, -size), ranked) + place
    return owner, jnp.where(place < stops[-1], index, -1)


def spread(gap: Array, beam: Array) -> Array:
    """Returns each gap below the best score on a scale of 0 to 1, or inf if it is beyond the beam.

    Small gaps get more room, so a very wide beam still tells them apart.
    """
    return jnp.sqrt(jnp.where(gap <= beam, jnp.maximum(gap, 0) / beam, jnp.inf))


def best_within(spreads: Array, cost: Array | int, budget: int) -> Array:
    """Returns the elements of least `spread` whose costs fit the budget: histogram pruning.

    The best bin is kept even if it does not fit.
    """
    bins = jnp.minimum(spreads * (_BINS - 1), _BINS).astype(np.int32)
    spent = jnp.cumsum(jnp.zeros(_BINS + 1, np.int32).at[bins].add(cost, **_INSIDE)[:_BINS])
    return bins < jnp.maximum((spent <= budget).sum(), 1)


def recombine(keys: tuple[Array, ...], spreads: Array, salt: Array) -> Array:
    """Returns False for each element that one with the same keys and no more `spread` beats.

    Keys meet in a hash table, and are told apart there by 32 more bits of hash. If a better element
    of other keys takes their place, equals survive together, which costs only room. Another `salt`
    gives them another chance.
    """
    index, bits = jnp.arange(len(spreads), dtype=np.int32), (len(spreads) - 1).bit_length()
    place = (_hash(keys, salt, 0x9E3779B1) >> (31 - bits)).astype(np.int32)
    check = _hash(keys, salt, 0x85EBCA6B)
    # One scatter finds the winners, with a rounded spread in the high bits and the index below.
    # Among equals the first wins, as in the exact search.
    rank = ~((jnp.minimum(spreads, 1) * (1 << 30 - bits)).astype(np.int32) << bits | index)
    wins = at(scatter_max(2 << bits, place, rank, -1 << 31), place) == rank
    return wins | (at(scatter_max(2 << bits, place, check * wins, 0), place) != check)


def _hash(keys: tuple[Array, ...], salt: Array, multiplier: int) -> Array:
    mixed = salt.astype(np.uint32)
    for key in keys:
        mixed = (mixed ^ (mixed >> 15) ^ key.astype(np.uint32)) * np.uint32(multiplier)
    return mixed


def find(mask: Array, size: int, skip: Array) -> tuple[Array, Array]:
    """Returns [size] the indices at which a long and sparse mask holds, after the first `skip`.

    Also returns how many there are in all. The places beyond those hold anything.
    """
    flags = jnp.pad(mask, (0, -len(mask) % WORD)).reshape(-1, WORD).astype(np.uint32)
    words = (flags << np.arange(WORD, dtype=np.uint32)).sum(1, dtype=np.uint32)
    totals = jax.lax.population_count(words).astype(np.int32)
    stops, wanted = jnp.cumsum(totals), skip + jnp.arange(size)
    word = jnp.minimum(jnp.searchsorted(stops, wanted, side="right"), len(words) - 1)
    bits, rank, bit = at(words, word), wanted - at(stops - totals, word), np.uint32(0)
    for half in np.array([16, 8, 4, 2, 1], np.uint32):
        below = jax.lax.population_count(bits << (WORD - bit - half)).astype(np.int32)
        bit += half * (below <= rank)
    return jnp.minimum(WORD * word + bit.astype(np.int32), len(mask) - 1), stops[-1]
