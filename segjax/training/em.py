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
from segjax.models import mixtures, timing
from segjax.models.mixtures import Mixed
from segjax.models.timing import Timing
from segjax.training import acoustic, devices
from segjax.training.acoustic import Parameters, Spec
from segjax.training.batches import (
    Batches,
    Example,
    join_bundles,
    joined,
    over_batch,
    split_bundles,
)
from segjax.training.partition import non_linear_partition
from segjax.training.search import pathless
from segjax.trellis.semirings import Semiring


class Occupancy(NamedTuple):
    """Log-likelihood, posteriors [S, T] or [D, S, T], and transitions.

    In a batch the first is by row, and the others by bundle.
    """

    total: Array
    posterior: Array
    timing: timing.Statistics


class Statistics(NamedTuple):
    """Sums over utterances, with the states on the first axis."""

    emission: tuple[Any, ...]
    timing: timing.Statistics


# The E-step is compiled in three parts. The trellis, which is slowest to compile, then serves
# every family and every size of mixture.


@jax.jit(static_argnames=("spec", "bundle"))
def score_step(
    spec: Spec, parameters: Parameters, batch: Example, bundle: int = 1
) -> tuple[Array, list[Mixed]]:
    """Each bundle's `state_scores`, for the states of its own network."""
    batch = joined(batch, bundle)
    rows_repeat_states = batch.layout.states.size > len(parameters.timing.loop)
    if rows_repeat_states:
        prepared = (spec.family.prepare(stream, spec.options) for stream in parameters.emission)
        parameters = parameters._replace(emission=tuple(prepared))

    def score(example: Example) -> tuple[Array, list[Mixed]]:
        local = acoustic.restrict(parameters, example.layout.states)
        return acoustic.state_scores(spec, local, example.observation)

    return over_batch(score, batch)


@functools.partial(jax.jit, static_argnums=0)
def occupancy_step(method: str, timed: Timing, batch: Example, scores: Array) -> Occupancy:
    """method: "baum_welch", "viterbi", or "partition" for the non-linear partition of each unit."""

    def occupy(example: Example, scores: Array) -> Occupancy:
        local = jax.tree.map(lambda x: x[example.layout.states], timed)
        if method == "partition":
            return _by_partition(local, example, scores)
        return _by_gradient(
            trellis.LOG if method == "baum_welch" else trellis.MAX, local, example, scores
        )

    bundle = len(batch.length) // len(scores)
    total, posterior, counts = over_batch(occupy, batch, split_bundles(scores, bundle))
    counts = jax.tree.map(lambda x: x.reshape(-1, bundle, *x.shape[1:]).sum(1), counts)
    return Occupancy(total, join_bundles(posterior, bundle), counts)


def _by_gradient(semiring: Semiring, timed: Timing, example: Example, scores: Array) -> Occupancy:
    """The derivative of the total by any log weight is the expected number of its uses."""

    def total_of(scores: Array, loop: Array, log_duration: Array | None) -> Array:
        weights = timed._replace(loop=loop, log_duration=log_duration)
        graph, scores, weights = _per_node(example.layout.graph, scores, weights)
        scores = acoustic.with_durations(jnp.moveaxis(scores, -1, 0), weights)
        graph = acoustic.with_transitions(graph, weights)
        return trellis.forward(graph, scores, example.length, semiring)

    total, (posterior, loops, segments) = jax.value_and_grad(total_of, (0, 1, 2))(
        scores, timed.loop, timed.log_duration
    )
    segments = posterior.sum(-1)[:, None] if segments is None else segments
    return Occupancy(total, posterior, timing.Statistics(loops, segments))


def _per_node(
    graph: trellis.Graph, scores: Array, timed: Timing
) -> tuple[trellis.Graph, Array, Timing]:
    """The same model with a state for each node. One gather here spares one in every frame."""
    state = graph.emission
    if not graph.shortcuts.own_scores or len(state) != len(timed.loop):
        scores, timed = scores[..., state, :], jax.tree.map(lambda x: x[state], timed)
    return acoustic.with_emission(graph, np.arange(len(state)), own_scores=True), scores, timed


def _by_partition(timed: Timing, example: Example, scores: Array) -> Occupancy:
    graph = example.layout.graph
    path = trellis.viterbi(acoustic.with_transitions(graph, timed), scores.T, example.length)
    path = non_linear_partition(path, example)
    state = jnp.where(path.node >= 0, graph.emission[path.node], -1)
    posterior = jax.nn.one_hot(state, len(scores), axis=0)
    loops = (posterior * ~path.entered).sum(1)
    return Occupancy(path.score, posterior, timing.Statistics(loops, posterior.sum(1)[:, None]))


@jax.jit(static_argnames="spec")
def statistics_step(
    spec: Spec, parameters: Parameters, batch: Example, streams: list[Mixed], occupancy: Occupancy
) -> Statistics:
    """The batch's statistics, for all S states."""

    def accumulate(example: Example, streams: list[Mixed], posterior: Array) -> tuple[Any, ...]:
        local, sums = acoustic.restrict(parameters, example.layout.states), []
        inputs = acoustic.by_stream(local, example.observation)
        for own, stream in zip(inputs, streams, strict=True):
            weights = mixtures.shares(stream, spec.options.scoring) * posterior[..., None, :, :]
            sums.append(spec.family.accumulate(*own, weights, spec.options))
        return tuple(sums)

    batch = joined(batch, len(batch.length) // len(occupancy.posterior))
    emission = over_batch(accumulate, batch, streams, occupancy.posterior)
    local = Statistics(emission, occupancy.timing)
    states = jnp.broadcast_to(batch.layout.states, local.timing.loops.shape)
    size = len(parameters.timing.loop)
    return jax.tree.map(lambda x: jnp.zeros((size, *x.shape[2:])).at[states].add(x), local)


def expectations(
    spec: Spec, method: str, parameters: Parameters, batch: Example, bundle: int = 1
) -> tuple[Array, Statistics]:
    """The E-step: a batch's log-likelihoods [B] and its statistics."""
    scores, streams = score_step(spec, parameters, batch, bundle)
    occupancy = occupancy_step(method, parameters.timing, batch, scores)
    return occupancy.total, statistics_step(spec, parameters, batch, streams, occupancy)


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
    frames = batches.lengths[found].sum()
    total, frames, statistics = devices.total((totals[found].sum(), frames, statistics))
    updated = maximisation_step(spec, parameters, jax.tree.map(np.float32, statistics))
    segments = np.asarray(statistics.timing.segments)
    return updated, float(total / frames), segments @ np.arange(1, segments.shape[1] + 1)


def _expect(
    spec: Spec, method: str, parameters: Parameters, batches: Batches, running: Any
) -> tuple[np.ndarray, Statistics]:
    placed = devices.replicate(parameters)
    step = functools.partial(expectations, spec, method, placed, bundle=batches.bundle)
    totals = np.zeros(len(batches.trials))
    for members, (batch_totals, statistics) in batches.run(step, "iteration"):
        rows = np.flatnonzero(members >= 0)
        totals[members[rows]] = batch_totals[rows]
        running = devices.add(running, statistics)
    return totals, running
