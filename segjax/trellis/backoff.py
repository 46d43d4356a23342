"""A back-off automaton in hash tables, so that a compiled search can follow it and look ahead.

An entry for (state, x) lies at hash(state) + x. The place and the state then imply x, so one
comparison checks an entry, and a state's entries lie close together.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.trellis.graph import AnyArray
from segjax.trellis.semirings import first_best
from segjax.trellis.slots import at

LEAST = -32.0  # the log probability of a set of words is taken to be at least this
_LEVEL_BITS = 10
_LEVELS = (1 << _LEVEL_BITS) - 1
_MULTIPLIERS = (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)  # for the two halves, and for the look-ahead
_MOST_EVICTIONS = 200


class Arcs(NamedTuple):
    """[W + 2 · size] the arcs of state 0 by word, then the two halves of a cuckoo hash table."""

    source: AnyArray
    log_prob: AnyArray
    target: AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Backoff:
    """H states over W words. backoff, shorter: [H]. depth: the most back-offs down to state 0.

    mass: [R] the log probability in state 0 of each of R sets of words; set 0 holds all.
    masses: for other states, that of a set's listed words: the state, then 10 bits of level.
    """

    arcs: Arcs
    backoff: AnyArray
    shorter: AnyArray
    mass: AnyArray
    masses: AnyArray
    words: int = jax.tree.static()
    depth: int = jax.tree.static()


def advance(model: Backoff, state: Array, word: Array) -> tuple[Array, Array]:
    """Returns log P(word | state), and the state after the word."""
    size = (len(model.arcs.source) - model.words) // 2
    places, weights, hits = [], [jnp.zeros(word.shape)], []
    for _ in range(model.depth):
        for half in range(2):
            places.append(model.words + half * size + _place(state, word, half, size))
            hits.append(at(model.arcs.source, places[-1]) == state)
        weights.append(weights[-1] + at(model.backoff, state))
        state = at(model.shorter, state)
    # The first probe that hits, or else the unigram. As reductions, these are computed only once.
    hit = jnp.stack([*hits, jnp.ones(word.shape, bool)])
    is_first = first_best(hit) == jnp.arange(len(hit)).reshape(-1, *[1] * word.ndim)
    arc = jnp.where(is_first, jnp.stack([*places, word]), 0).max(0)
    weight = jnp.where(is_first, jnp.stack([weights[n // 2] for n in range(len(hit))]), 0).sum(0)
    return weight + at(model.arcs.log_prob, arc), at(model.arcs.target, arc)


def look_ahead(model: Backoff, state: Array, words: Array) -> Array:
    """Returns about log P(the next word is in the set `words` | state).

    It steers pruning, and no more.
    """
    best, weight = jnp.full(words.shape, LEAST), jnp.zeros(words.shape)
    for _ in range(model.depth):
        entry = at(model.masses, _place(state, words, 2, len(model.masses)))
        listed = (entry >> _LEVEL_BITS) == (state.astype(np.uint32) << _LEVEL_BITS >> _LEVEL_BITS)
        mass = (entry & _LEVELS).astype(np.float32) * (LEAST / _LEVELS)
        best = jnp.maximum(best, jnp.where(listed, weight + mass, LEAST))
        weight, state = weight + at(model.backoff, state), at(model.shorter, state)
    return jnp.where(words == 0, 0, jnp.maximum(best, weight + at(model.mass, words)))


def hash_arcs(
    words: int, source: np.ndarray, word: np.ndarray, log_prob: np.ndarray, target: np.ndarray
) -> Arcs:
    """Returns the arcs as a hash table. The first `words` arcs are those of state 0, in order."""
    size = _power_of_two(max(1.2 * (len(source) - words), words))
    while (held := _cuckoo(source[words:], word[words:], size)) is None:
        size *= 2
    arc = np.concatenate([np.arange(words), np.where(held < 0, 0, words + held)])
    owner = np.where(source[arc] == 0, -1, source[arc]).astype(np.int32)
    return Arcs(owner, log_prob.astype(np.float32)[arc], target.astype(np.int32)[arc])


def hash_masses(
    sets: int, state: np.ndarray, words: np.ndarray, mass: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """Returns `Backoff.masses` from entries [n].

    Of those that collide, the one of most `worth` stays.
    """
    size = _power_of_two(max(2 * len(state), sets))
    place, best = _place(state, words, 2, size), np.full(size, -np.inf, np.float32)
    np.maximum.at(best, place, worth := worth.astype(np.float32))
    kept = worth == best[place]
    level = np.rint(np.clip(mass[kept] / LEAST, 0, 1) * _LEVELS).astype(np.uint32)
    table = np.full(size, _LEVELS, np.uint32)
    table[place[kept]] = state[kept].astype(np.uint32) << _LEVEL_BITS | level
    return table


def _place(state: Any, x: Any, which: int, size: int) -> Any:
    mixed = state.astype(np.uint32) * np.uint32(_MULTIPLIERS[which])
    return (((mixed ^ (mixed >> 15)) + x.astype(np.uint32)) & np.uint32(size - 1)).astype(np.int32)


def _cuckoo(state: np.ndarray, word: np.ndarray, size: int) -> np.ndarray | None:
    """Returns [2 · size] the entry in each place, or −1.

    Each entry has one possible place in each half.
    """
    held, waiting = np.full((2, size), -1, np.int32), np.arange(len(state), dtype=np.int32)
    for turn in range(_MOST_EVICTIONS):
        if not len(waiting):
            return held.ravel()
        half, place = held[turn % 2], _place(state[waiting], word[waiting], turn % 2, size)
        evicted = half[place]
        half[place] = waiting
        waiting = np.where(half[place] == waiting, evicted, waiting)
        waiting = waiting[waiting >= 0]
    return None


def _power_of_two(least: float) -> int:
    return 1 << max(int(least), 63).bit_length()
