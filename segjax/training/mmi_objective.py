"""The objective of boosted maximum mutual information (MMI), and its gradient.

    F = Σ_excerpts  log Σ_{right paths} p^κ e^(−bA)  −  log Σ_{all paths} P(path) p^κ e^(−bA)

The sums over paths are `trellis.forward` on two networks. The scale κ flattens the posteriors,
which frame independence makes far too sharp. A counts the frames that a path spends in the right
phone, so the boost b asks for a margin that grows with a rival's errors.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from segjax import trellis
from segjax.emissions import timing
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.trellis.graph import AnyArray, Graph


class Boost(NamedTuple):
    """factor: b. phone: [S] a number for the phone, or whole word, of each state."""

    factor: float
    phone: AnyArray


class Example(NamedTuple):
    """An excerpt, padded to T frames, and the graph of its right paths."""

    observation: Observation
    length: AnyArray
    numerator: Graph


def stepped(density: Density, parameters: Parameters, step: Any) -> Parameters:
    assert density.family.estimation.apply_step is not None
    return parameters._replace(
        emission=tuple(map(density.family.estimation.apply_step, parameters.emission, step))
    )


def objective(
    density: Density,
    parameters: Parameters,
    scale: float,
    denominator: Graph,
    boost: Boost | None,
    example: Example,
) -> tuple[Array, Array]:
    """One excerpt's term of F, and the frames of the denominator's best path in a wrong phone.

    Both are 0 without a path, as in a batch's spare row. Without `boost` no errors are counted.
    """
    timed = timing.relaxed(parameters.timing)
    emitted = acoustic.score_tile(density, parameters, None, example.observation)
    scores = scale * acoustic.with_durations(emitted, timed.log_duration)
    timed = timed._replace(loop=scale * timed.loop, leave=scale * timed.leave)
    graphs = [acoustic.with_transitions(x, timed) for x in (example.numerator, denominator)]
    errors = jnp.zeros(())
    if boost is not None:
        fixed = jax.lax.stop_gradient(scores)
        said, heard = (
            jnp.asarray(boost.phone)[g.emission][trellis.viterbi(g, fixed, example.length).node]
            for g in graphs
        )
        errors += ((said != heard) & (jnp.arange(len(scores)) < example.length)).sum()
        bonus = boost.factor * (said[:, None] != boost.phone).astype(scores.dtype)
        scores += bonus if scores.ndim == 2 else trellis.segment_sums(bonus, scores.shape[1])
    right, any_path = (trellis.forward(graph, scores, example.length) for graph in graphs)
    lost = jnp.isneginf(right) | jnp.isneginf(any_path)
    return jnp.where(lost, 0, right - any_path), jnp.where(lost, 0, errors)


@jax.jit(static_argnums=0)
def objective_step(
    density: Density,
    base: Parameters,
    step: Any,
    scale: float,
    denominator: Graph,
    batch: Example,
    boost: Boost | None = None,
) -> tuple[Array, Array]:
    """A batch's F and errors, for the parameters `base` moved by `step`."""
    moved = stepped(density, base, step)
    each = jax.vmap(functools.partial(objective, density, moved, scale, denominator, boost))(batch)
    return each[0].sum(), each[1].sum()


@jax.jit(static_argnums=0)
def gradient_step(density: Density, base: Parameters, step: Any, *rest: Any, **more: Any) -> Any:
    """F and ∂F / ∂step, from the arguments of `objective_step`."""
    return jax.value_and_grad(lambda x: objective_step(density, base, x, *rest, **more)[0])(step)
