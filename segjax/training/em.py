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
from jax.typing import ArrayLike

from segjax import trellis
from segjax.batching import devices
from segjax.batching.batches import (
    Batches,
    PaddedExcerpt,
    join_packs,
    joined,
    over_batch,
    split_packs,
)
from segjax.decoding.search import pathless
from segjax.emissions import mixtures, scopes, timing
from segjax.emissions.family import Observation
from segjax.emissions.mixtures import Mixed
from segjax.emissions.timing import Timing
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.training.partition import non_linear_partition
from segjax.trellis.end_to_end import forward_each
from segjax.trellis.semirings import Semiring


class Occupancy(NamedTuple):
    """Log-likelihood, posteriors [S, T] or [D, S, T], and transitions.

    In a batch the first is by excerpt, and the others by pack. The count of segments may be
    None if it is that of the frames.
    """

    total: Array
    posterior: Array
    timing: timing.Statistics


class Statistics(NamedTuple):
    """Sums over utterances: the result of the E-step."""

    emission: tuple[Any, ...]
    timing: timing.Statistics


# The E-step is compiled in three parts. The trellis, which is slowest to compile, then serves
# every family and every size of mixture.


@jax.jit(static_argnames=("density", "pack"))
def score_step(
    density: Density, parameters: Parameters, batch: PaddedExcerpt, pack: int = 1
) -> tuple[Array, list[Mixed]]:
    """Each pack's `state_scores`, for the states of its own network."""
    batch = joined(batch, pack)
    rows_repeat_states = batch.network.states.size > len(parameters.timing.loop)
    if rows_repeat_states:
        parameters = acoustic.prepared(density, parameters)

    def score(padded: PaddedExcerpt) -> tuple[Array, list[Mixed]]:
        local = acoustic.restrict(parameters, padded.network.states)
        scores, streams = acoustic.state_scores(density, local, padded.observation)
        if streams[0].components.log_density.shape[-3] == 1:  # its share is 1 in every frame
            streams = jax.tree.map(lambda x: jnp.atleast_1d(x)[..., :1], streams)
        return scores, streams

    return over_batch(score, batch)


@functools.partial(jax.jit, static_argnums=0)
def occupancy_step(method: str, timed: Timing, batch: PaddedExcerpt, scores: Array) -> Occupancy:
    """method: "baum_welch", "viterbi", or "partition" for the non-linear partition of each unit."""

    semiring = trellis.LOG if method == "baum_welch" else trellis.MAX

    def own_model(padded: PaddedExcerpt) -> tuple[Timing, trellis.Graph]:
        return jax.tree.map(lambda x: x[padded.network.states], timed), padded.network.graph

    def occupy(padded: PaddedExcerpt, scores: Array) -> Occupancy:
        local, graph = own_model(padded)
        if method == "partition":
            return _by_partition(local, padded, scores)
        return occupancy_of(semiring, local, graph, scores, padded.length)

    pack = len(batch.length) // len(scores)
    scores = split_packs(scores, pack)
    if batch.length.ndim == 1:
        total, posterior, counts = over_batch(occupy, batch, scores)
    else:
        local, graphs = over_batch(own_model, batch)
        total, posterior, counts = occupancy_of(semiring, local, graphs, scores, batch.length)
        if timed.log_duration is None:  # to sum the posteriors here would transpose them twice
            counts = counts._replace(segments=None)  # type: ignore[arg-type]
    counts = jax.tree.map(lambda x: x.reshape(-1, pack, *x.shape[1:]).sum(1), counts)
    return Occupancy(total.ravel(), join_packs(posterior, pack), counts)


def occupancy_of(
    semiring: Semiring, timed: Timing, graph: trellis.Graph, scores: Array, length: ArrayLike
) -> Occupancy:
    """The derivative of the total by any log weight is the expected number of its uses.

    length: of one utterance; or [B, R] for B rows of utterances that lie end to end, in which case
        every argument has the rows first.
    """
    weighted: Any = jax.vmap(_weighted) if jnp.ndim(length) else _weighted
    forward: Any = forward_each if jnp.ndim(length) else trellis.forward

    def total_of(scores: Array, loop: Array, log_duration: Array | None) -> tuple[Array, Array]:
        weights = timed._replace(loop=loop, log_duration=log_duration)
        total = forward(*weighted(graph, scores, weights), length, semiring)
        return total.sum(), total

    (posterior, loops, segments), total = jax.grad(total_of, (0, 1, 2), has_aux=True)(
        scores, timed.loop, timed.log_duration
    )
    segments = posterior.sum(-1)[..., None] if segments is None else segments
    return Occupancy(total, posterior, timing.Statistics(loops, segments))


def _weighted(graph: trellis.Graph, scores: Array, timed: Timing) -> tuple[trellis.Graph, Array]:
    """The graph with its transitions, and scores [T, (D,) N] with their durations.

    Each node gets a column of its own: one gather here spares one in every frame.
    """
    state = graph.emission
    if not graph.shortcuts.own_scores or len(state) != len(timed.loop):
        scores, timed = scores[..., state, :], jax.tree.map(lambda x: x[state], timed)
    graph = acoustic.with_emission(graph, np.arange(len(state)), own_scores=True)
    scores = acoustic.with_durations(jnp.moveaxis(scores, -1, 0), timed)
    return acoustic.with_transitions(graph, timed), scores


def _by_partition(timed: Timing, padded: PaddedExcerpt, scores: Array) -> Occupancy:
    graph = padded.network.graph
    path = trellis.viterbi(acoustic.with_transitions(graph, timed), scores.T, padded.length)
    path = non_linear_partition(path, padded)
    state = jnp.where(path.node >= 0, graph.emission[path.node], -1)
    posterior = jax.nn.one_hot(state, len(scores), axis=0)
    loops = (posterior * ~path.entered).sum(1)
    return Occupancy(path.score, posterior, timing.Statistics(loops, posterior.sum(1)[:, None]))


def accumulate(
    density: Density,
    parameters: Parameters,
    observation: Observation,
    streams: list[Mixed],
    posterior: Array,
) -> tuple[Any, ...]:
    """Each stream's statistics, given the posteriors [S, T] or [D, S, T] of the states."""
    sums = []
    for own, stream in zip(acoustic.by_stream(parameters, observation), streams, strict=True):
        weights = mixtures.shares(stream, density.options.scoring) * posterior[..., None, :, :]
        sums.append(density.family.accumulate(*own, weights, density.options))
    return tuple(sums)


@jax.jit(static_argnames="density")
def statistics_step(
    density: Density,
    parameters: Parameters,
    batch: PaddedExcerpt,
    streams: list[Mixed],
    occupancy: Occupancy,
) -> Statistics:
    """The batch's statistics, for all S states."""

    def of_row(padded: PaddedExcerpt, streams: list[Mixed], posterior: Array) -> tuple[Any, ...]:
        local = acoustic.restrict(parameters, padded.network.states)
        return accumulate(density, local, padded.observation, streams, posterior)

    batch = joined(batch, len(batch.length) // len(occupancy.posterior))
    emission = over_batch(of_row, batch, streams, occupancy.posterior)
    loops, segments = occupancy.timing
    segments = occupancy.posterior.sum(-1)[..., None] if segments is None else segments
    local = Statistics(emission, timing.Statistics(loops, segments))
    states = jnp.broadcast_to(batch.network.states, local.timing.loops.shape)
    sizes = (len(parameters.timing.loop), scopes.speaker_rows(parameters))
    return scopes.add_rows(local, states, jnp.asarray(batch.observation.speaker), *sizes)


def expectations(
    density: Density, method: str, parameters: Parameters, batch: PaddedExcerpt, pack: int = 1
) -> tuple[Array, Statistics]:
    """The E-step: a batch's log-likelihoods [B] and its statistics."""
    scores, streams = score_step(density, parameters, batch, pack)
    occupancy = occupancy_step(method, parameters.timing, batch, scores)
    return occupancy.total, statistics_step(density, parameters, batch, streams, occupancy)


@functools.partial(jax.jit, static_argnums=0)
def maximisation_step(
    density: Density, parameters: Parameters, statistics: Statistics
) -> Parameters:
    pairs = zip(parameters.emission, statistics.emission, strict=True)
    return parameters._replace(
        emission=tuple(density.family.update(old, sums, density.options) for old, sums in pairs),
        timing=timing.update(parameters.timing, statistics.timing, density.options),
    )


def iterate(
    density: Density, method: str, parameters: Parameters, batches: Batches
) -> tuple[Parameters, float, np.ndarray]:
    """New parameters, the old ones' log-likelihood per frame, and the frames [S] in each state."""
    totals, statistics = _expect(density, method, parameters, batches, None)
    failed = pathless(totals, batches.speech, batches.excerpts, parameters)
    if failed:
        again = Batches(batches.speech, [batches.excerpts[i] for i in failed], batches.cost)
        relaxed = parameters._replace(timing=timing.relaxed(parameters.timing))
        totals[failed], statistics = _expect(density, method, relaxed, again, statistics)
    found = totals > -np.inf
    return maximise(
        density, parameters, totals[found].sum(), batches.lengths[found].sum(), statistics
    )


def maximise(
    density: Density, parameters: Parameters, total: float, frames: int, statistics: Statistics
) -> tuple[Parameters, float, np.ndarray]:
    """The M-step on the sum of all hosts' statistics, giving what `iterate` gives."""
    total, frames, statistics = devices.total((total, frames, statistics))
    updated = maximisation_step(density, parameters, jax.tree.map(np.float32, statistics))
    segments = np.asarray(statistics.timing.segments)
    return updated, float(total / frames), segments @ np.arange(1, segments.shape[1] + 1)


def _expect(
    density: Density, method: str, parameters: Parameters, batches: Batches, running: Any
) -> tuple[np.ndarray, Statistics]:
    placed = devices.replicate(parameters)
    step = functools.partial(expectations, density, method, placed, pack=batches.pack)
    totals = np.zeros(len(batches.excerpts))
    for members, (batch_totals, statistics) in batches.run(step, "iteration"):
        rows = np.flatnonzero(members >= 0)
        totals[members[rows]] = batch_totals[rows]
        running = devices.add(running, statistics)
    return totals, running
