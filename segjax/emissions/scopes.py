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
    """An array of any shape that all states share. As a statistic it is summed over everything."""

    value: Array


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
    """Map `function` over the arrays that are for each state, and leave the others alone."""

    def apply(part: Any, *others: Any) -> Any:
        return part if is_wrapped(part) else function(part, *others)

    return jax.tree.map(apply, tree, *more, is_leaf=is_wrapped)


def speaker_rows(tree: Any) -> int:
    """The rows of its arrays for each speaker; 0 if it has none."""
    return next((len(part.value) for part in parts(tree) if isinstance(part, PerSpeaker)), 0)


def of_speaker(tree: Any, speaker: AnyArray | int) -> Any:
    def select(part: Any) -> Any:
        return (
            PerSpeaker(jnp.asarray(part.value)[speaker]) if isinstance(part, PerSpeaker) else part
        )

    return jax.tree.map(select, tree, is_leaf=is_wrapped)


def add_rows(
    rows: Any, states: Array, speaker: Array, state_count: int, speakers: int, sums: Any = None
) -> Any:
    """Any `sums` plus B rows of statistics, each for its own `states` [B, n] and `speaker` [B]."""

    def add(part: Any, old: Any = None) -> Any:
        if isinstance(part, Shared):
            return Shared(part.value.sum(0) + (0 if old is None else old.value))
        if isinstance(part, PerSpeaker):
            if not speakers:
                raise ValueError("a PerSpeaker statistic needs a PerSpeaker parameter")
            own = jax.ops.segment_sum(part.value, speaker, speakers, mode="clip")
            return PerSpeaker(own + (0 if old is None else old.value))
        if part.shape[:2] != states.shape:
            raise ValueError(
                f"a statistic of shape {part.shape[1:]} does not have the {states.shape[1]} states "
                "first; wrap it in Shared or PerSpeaker"
            )
        old = jnp.zeros((state_count, *part.shape[2:]), part.dtype) if old is None else old
        return old.at[states].add(part)

    return jax.tree.map(add, rows, *[sums] * (sums is not None), is_leaf=is_wrapped)
