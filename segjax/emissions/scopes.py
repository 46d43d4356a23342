"""The three parts of parameters and of statistics: for each state, shared, and for each speaker.

A plain array has the states on its first axis. The other two parts are marked by wrapping them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from segjax.trellis.graph import AnyArray


class Shared(NamedTuple):
    """An array, or a tree of them, that all states share. As a statistic it is summed whole."""

    value: Any


class PerSpeaker(NamedTuple):
    """An array [speakers + 1, ...], whose last row serves speakers that training did not hear.

    `score` and `accumulate` see only the row of the observation's speaker, and `accumulate`
    returns one row. `initialise` and `update` work on all rows.
    """

    value: Array


def is_wrapped(part: Any) -> bool:
    return isinstance(part, Shared | PerSpeaker)


def parts(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=is_wrapped)


def per_state(function: Callable[..., Any], tree: Any, *more: Any) -> Any:
    """Maps `function` over the arrays that are for each state, and leave the others alone."""

    def apply(part: Any, *others: Any) -> Any:
        return part if is_wrapped(part) else function(part, *others)

    return jax.tree.map(apply, tree, *more, is_leaf=is_wrapped)


def speaker_rows(tree: Any) -> int:
    """Returns the rows of its arrays for each speaker; 0 if it has none."""
    return next((len(part.value) for part in parts(tree) if isinstance(part, PerSpeaker)), 0)


def of_speaker(tree: Any, speaker: AnyArray | int) -> Any:
    def select(part: Any) -> Any:
        return (
            PerSpeaker(jnp.asarray(part.value)[speaker]) if isinstance(part, PerSpeaker) else part
        )

    return jax.tree.map(select, tree, is_leaf=is_wrapped)


def zeros_for(statistics: Any, states: int, speakers: int) -> Any:
    """Returns empty sums for a whole model, from the shapes of one observation's statistics."""

    def zeros(part: Any) -> Any:
        if isinstance(part, Shared):
            return jax.tree.map(jnp.zeros_like, part)
        if not isinstance(part, PerSpeaker):
            return jnp.zeros((states, *part.shape[1:]), part.dtype)
        if not speakers:
            raise ValueError("a PerSpeaker statistic needs a PerSpeaker parameter")
        return PerSpeaker(jnp.zeros((speakers, *part.value.shape), part.value.dtype))

    return jax.tree.map(zeros, statistics, is_leaf=is_wrapped)


def add_rows(sums: Any, rows: Any, states: Array, speaker: Array) -> Any:
    """Returns `sums` plus B rows of statistics, each for its own `states` [B,
    n] and `speaker` [B].
    """

    def add(old: Any, part: Any) -> Any:
        if isinstance(part, Shared):
            return jax.tree.map(lambda a, b: a + b.sum(0), old, part)
        if isinstance(part, PerSpeaker):
            return PerSpeaker(old.value.at[speaker].add(part.value, mode="clip"))
        if part.shape[:2] != states.shape:
            raise ValueError(
                f"a statistic of shape {part.shape[1:]} does not have the {states.shape[1]} states "
                "first; wrap it in Shared or PerSpeaker"
            )
        return old.at[states].add(part)

    return jax.tree.map(add, sums, rows, is_leaf=is_wrapped)
