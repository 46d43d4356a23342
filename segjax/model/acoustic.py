"""A whole acoustic model on one utterance: from frames to scores on a weighted graph."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from segjax.emissions import mixtures, network, scopes
from segjax.emissions.background import Background
from segjax.emissions.boundaries import Boundaries
from segjax.emissions.family import Family, ModelOptions, Observation
from segjax.emissions.mixtures import Mixed
from segjax.emissions.timing import Timing
from segjax.trellis import Graph, segment_sums
from segjax.trellis.graph import AnyArray

_TILE = 1024  # frames


class Density(NamedTuple):
    """The kind of output density: the part of a model that is fixed at compile time."""

    family: Family
    options: ModelOptions


class Parameters(NamedTuple):
    """centre, scale: [F] standardise the frames. emission: the family's, one for each stream."""

    centre: Array
    scale: Array
    emission: tuple[Any, ...]
    timing: Timing
    boundaries: Boundaries | None = None
    background: Background | None = None


class Encoder(NamedTuple):
    """A network, whose embeddings must follow each frame's features before it can score them."""

    density: Density
    parameters: Parameters


def restrict(parameters: Parameters, states: AnyArray) -> Parameters:
    """Returns the model of just these states, so that the others are never scored."""
    emission, timing = scopes.per_state(
        lambda x: jnp.asarray(x)[states], (parameters.emission, parameters.timing)
    )
    return parameters._replace(emission=emission, timing=timing)


def prepared(density: Density, parameters: Parameters) -> Parameters:
    """Returns parameters for scoring only, with the work done that does not depend
    on the speech.
    """
    prepare = density.family.evaluation.prepare
    return parameters._replace(
        emission=tuple(prepare(x, density.options) for x in parameters.emission)
    )


def standardise(parameters: Parameters, frames: Array) -> Array:
    return (frames - parameters.centre) * (1 / parameters.scale)


def context(density: Density) -> tuple[int, int]:
    """Returns the features before and after a frame that its score depends on."""
    family = density.family
    return (family.architecture or family.evaluation).context(density.options)


def encoded(density: Density, parameters: Parameters, observation: Observation) -> Array:
    """Returns [T, F + H] a network's frames: the features, and their embeddings.

    They take `context`.
    """
    assert density.family.architecture is not None
    (before, after), frames = context(density), observation.frames
    seen = observation._replace(frames=standardise(parameters, frames))
    own = network.encode(density.family.architecture, parameters.emission[0], seen, density.options)
    return jnp.hstack([frames[before : len(frames) - after], own])


def by_stream(parameters: Parameters, observation: Observation) -> list[tuple[Any, Observation]]:
    """Returns each stream's parameters for this speaker, with its part of the
    standardised frames.
    """
    if isinstance(parameters.emission[0], network.Network):
        embedded = observation.frames[:, len(parameters.scale) :]
        return [(parameters.emission[0], observation._replace(frames=embedded))]
    parts = jnp.split(standardise(parameters, observation.frames), len(parameters.emission), axis=1)
    return [
        (scopes.of_speaker(emission, observation.speaker), observation._replace(frames=frames))
        for emission, frames in zip(parameters.emission, parts, strict=True)
    ]


def state_scores(
    density: Density, parameters: Parameters, observation: Observation
) -> tuple[Array, list[Mixed | None]]:
    """Returns log densities [S, T] or [D, S, T], and each stream's mixtures, if the family has any.

    The observation holds the family's context on both sides of the T frames.
    """
    scores: list[Any] = []
    mixed: list[Mixed | None] = []
    for stream in by_stream(parameters, observation):
        own = density.family.score(*stream, density.options)
        mixed.append(mixtures.mix(own, density.options.scoring) if isinstance(own, tuple) else None)
        scores.append(mixed[-1].score if mixed[-1] else own)
    total = functools.reduce(jnp.add, scores)
    frames = jnp.arange(1, len(total) + 1)[:, None, None] if total.ndim == 3 else 1
    # The Jacobian of standardising, so that scores are densities of the user's features.
    return total - frames * jnp.log(parameters.scale).sum(), mixed


def accumulate(
    density: Density,
    parameters: Parameters,
    observation: Observation,
    mixed: list[Mixed | None],
    posterior: Array,
) -> tuple[Any, ...]:
    """Returns each stream's statistics, given the posteriors [S, T] or [D, S, T] of the states."""

    def of_stream(stream: tuple[Any, Observation], own: Mixed | None) -> Any:
        shared = own and mixtures.shares(own, density.options.scoring) * posterior[..., None, :, :]
        return density.family.accumulate(
            *stream, posterior if own is None else shared, density.options
        )

    return tuple(map(of_stream, by_stream(parameters, observation), mixed))


def margins(density: Density, parameters: Parameters) -> tuple[int, int, int]:
    """Returns the frames around a tile that scoring it takes: the family's context before, the
    earlier frames of its longest segments, and the context after.
    """
    before, after = density.family.evaluation.context(density.options)
    table = parameters.timing[2]
    return before, 0 if table is None else table.shape[1] - 1, after


def score_tile(
    density: Density, parameters: Parameters, states: Array | None, observation: Observation
) -> Array:
    """Returns [T, n] or [T, D, n] the log densities of the `states` [n], or of all, with time
    first.

    With a `Background`, the model's last two states are any speech and any sound.
    """
    own = parameters if states is None else restrict(parameters, states)
    scores, background = state_scores(density, own, observation)[0], parameters.background
    if background is not None and states is not None:
        sample = state_scores(density, restrict(parameters, background.states), observation)[0]
        beyond = states[:, None] - (len(parameters.timing.loop) - 2)
        for number, garbage in enumerate(background.scores(sample)):
            scores = jnp.where(beyond == number, garbage[..., None, :], scores)
    return jnp.moveaxis(scores, -1, 0)


def score_utterance(density: Density, parameters: Parameters, observation: Observation) -> Array:
    """Returns `score_tile` for all states and frames, without ever holding all their components."""
    frames, (before, earlier, after) = observation.frames, margins(density, parameters)
    size = min(len(frames), _TILE)
    if density.family.architecture:
        before, after = context(density)

    def score(first: Array) -> Array:
        rows = jnp.clip(first + jnp.arange(-before - earlier, size + after), 0, len(frames) - 1)
        tile = observation._replace(frames=jnp.asarray(frames)[rows])
        if density.family.architecture:
            tile = tile._replace(frames=encoded(density, parameters, tile))
        return score_tile(density, parameters, None, tile)[earlier:]

    tiles = jax.lax.map(score, jnp.arange(0, len(frames), size))
    return jax.lax.collapse(tiles, 0, 2)[: len(frames)]


def with_durations(scores: Array, log_duration: Array | None) -> Array:
    """Scores for the trellis. With explicit durations [n, D], a frame model's become segments'."""
    if log_duration is None:
        return scores
    if scores.ndim == 2:
        scores = segment_sums(scores, log_duration.shape[1])
    return scores + log_duration.T


def with_transitions(graph: Graph, timing: Timing) -> Graph:
    return graph._replace(loop=timing.loop[graph.emission], leave=timing.leave[graph.emission])
