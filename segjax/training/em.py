"""Expectation-maximisation, for every family.

The posteriors are the derivative of the trellis's total with respect to the scores. Under the
LOG semiring that is Baum-Welch training, and under MAX it is Viterbi training.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import trellis
from segjax.models import timing
from segjax.training import acoustic, devices
from segjax.training.acoustic import Parameters, Spec
from segjax.training.batches import Batches, Example, over_batch
from segjax.training.partition import recut, spectral_change
from segjax.training.search import pathless


class Statistics(NamedTuple):
    """Sums over utterances, with the states on the first axis."""

    emission: tuple[Any, ...]
    timing: timing.Statistics


def expectations(
    spec: Spec, method: str, parameters: Parameters, example: Example
) -> tuple[Array, Statistics]:
    """One utterance's log-likelihood, and the statistics of the states in its network.

    method: "baum_welch", "viterbi", or "partition" for the non-linear partition of each unit.
    """
    observation, length, layout = example
    local = acoustic.restrict(parameters, layout.states)
    scores, shares = acoustic.emission_scores(spec, local, observation)
    if method == "partition":
        total, occupancy, counts = _partitioned(local, scores, example)
    else:
        semiring = trellis.LOG if method == "baum_welch" else trellis.MAX

        def total_of(scores: Array, loop: Array, log_duration: Array | None) -> Array:
            timed = local.timing._replace(loop=loop, log_duration=log_duration)
            graph = acoustic.with_transitions(layout.graph, timed)
            return trellis.forward(graph, acoustic.with_durations(scores, timed), length, semiring)

        total, (occupancy, loops, segments) = jax.value_and_grad(total_of, (0, 1, 2))(
            scores, local.timing.loop, local.timing.log_duration
        )
        counts = timing.Statistics(
            loops, occupancy.sum(0)[:, None] if segments is None else segments
        )

    weights = jnp.moveaxis(occupancy, 0, -1)[..., None, :, :]
    emission = tuple(
        spec.family.accumulate(*stream, share * weights, spec.options)
        for stream, share in zip(acoustic.by_stream(local, observation), shares, strict=True)
    )
    return total, Statistics(emission, counts)


def _partitioned(
    local: Parameters, scores: Array, example: Example
) -> tuple[Array, Array, timing.Statistics]:
    graph, roles = example.layout.graph, example.layout.roles
    path = trellis.viterbi(acoustic.with_transitions(graph, local.timing), scores, example.length)
    change = spectral_change(acoustic.standardise(local, example.observation.frames))
    path = recut(path, path.entered & roles.opens_unit[path.node], change)
    state = jnp.where(path.node >= 0, graph.emission[path.node], -1)
    occupancy = jax.nn.one_hot(state, scores.shape[1])
    loops = (occupancy * ~path.entered[:, None]).sum(0)
    return path.score, occupancy, timing.Statistics(loops, occupancy.sum(0)[:, None])


@functools.partial(jax.jit, static_argnums=(0, 1))
def expectation_step(
    spec: Spec, method: str, parameters: Parameters, batch: Example
) -> tuple[Array, Statistics]:
    """The log-likelihoods [B] of a batch, and its statistics for all S states."""
    totals, local = over_batch(functools.partial(expectations, spec, method, parameters), batch)
    states = jnp.broadcast_to(batch.layout.states, local.timing.loops.shape)
    size = len(parameters.timing.loop)
    return totals, jax.tree.map(lambda x: jnp.zeros((size, *x.shape[2:])).at[states].add(x), local)


@functools.partial(jax.jit, static_argnums=0)
def maximisation_step(spec: Spec, parameters: Parameters, statistics: Statistics) -> Parameters:
    pairs = zip(parameters.emission, statistics.emission, strict=True)
    return parameters._replace(
        emission=tuple(spec.family.update(old, sums, spec.options) for old, sums in pairs),
        timing=timing.update(parameters.timing, statistics.timing, spec.options),
    )


def iterate(
    spec: Spec, method: str, parameters: Parameters, batches: Batches
) -> tuple[Parameters, float, np.ndarray]:
    """New parameters, the old ones' log-likelihood per frame, and the frames [S] in each state."""
    totals, statistics = _expect(spec, method, parameters, batches, None)
    failed = pathless(totals, batches, parameters)
    if failed:
        again = Batches(batches.speech, [batches.trials[i] for i in failed], batches.workload)
        relaxed = parameters._replace(timing=timing.relaxed(parameters.timing))
        totals[failed], statistics = _expect(spec, method, relaxed, again, statistics)
    found = totals > -np.inf
    frames = sum(trial.length for trial, ok in zip(batches.trials, found, strict=True) if ok)
    total, frames, statistics = devices.total((totals[found].sum(), frames, statistics))
    updated = maximisation_step(spec, parameters, jax.tree.map(np.float32, statistics))
    segments = statistics.timing.segments
    return updated, float(total / frames), segments @ np.arange(1, segments.shape[1] + 1)


def _expect(
    spec: Spec, method: str, parameters: Parameters, batches: Batches, running: Any
) -> tuple[np.ndarray, Statistics]:
    step = functools.partial(expectation_step, spec, method, devices.replicate(parameters))
    totals = np.zeros(len(batches.trials))
    for members, (batch_totals, statistics) in batches.run(step, "iteration"):
        totals[members] = batch_totals[: len(members)]
        running = devices.add(running, statistics)
    return totals, running
