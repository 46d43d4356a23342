"""How well each frame fits its state on a path, and how well it fits the model's other states."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import compiling
from segjax.batching import devices
from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions import mixtures
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model

_TILE, _TILES = 64, 16  # frames of one excerpt, and how many such a device takes in one step


class Visits(NamedTuple):
    """state: [T]. duration: [T] a segment's length on its last frame, and 0 on its others."""

    excerpt: Excerpt
    state: np.ndarray
    duration: np.ndarray


class Fit(NamedTuple):
    """Log densities [T]; a segment's is shared evenly among its frames.

    own: of the path's state. best: of the model's best state.
    speech: log (1/S) Σ_s b_s(x) over the S states of speech, a model of any speech.
    sound: the same with half of the weight on silence, a model of any sound.
    winners: [T, streams] the winning components of the path's state, if asked for.
    """

    own: np.ndarray
    best: np.ndarray
    speech: np.ndarray
    sound: np.ndarray
    winners: np.ndarray


def fits(
    model: Model, speech: FeatureSet, visits: Sequence[Visits], components: bool = False
) -> Iterator[Fit]:
    """One pass over all the states gives each `Fit`, in order."""
    parameters = devices.replicate(acoustic.prepared(model.density, model.parameters))
    step = functools.partial(
        compiling.quickly(fit_step, static_argnums=(0, 1)),
        model.density,
        components,
        parameters,
        model.inventory.silent,
    )
    tiles = (tile for own in visits for tile in _tiles(model, speech, own))
    results = devices.run_all(lambda batch: step(*devices.spread(batch)), _batched(tiles))
    rows = (row for result in results for row in zip(*result, strict=True))
    for excerpt, _, duration in visits:
        own = itertools.islice(rows, -(-excerpt.length // _TILE))
        columns = [np.concatenate(x)[: excerpt.length] for x in zip(*own, strict=True)]
        if model.density.family.evaluation.segments and not duration.all():
            columns = [np.repeat(x, duration, axis=0) for x in columns]
        yield Fit(*columns)


def _tiles(model: Model, speech: FeatureSet, visits: Visits) -> Iterator[tuple]:
    excerpt, segments = visits.excerpt, model.density.family.evaluation.segments
    context = (model.options.max_duration or 1) - 1 if segments else 0
    frames = np.pad(excerpt.frames(speech), ((context, _TILE), (0, 0)))
    state, duration = (np.pad(x, (0, _TILE)).astype(np.int32) for x in visits[1:])
    about = (speech.conditions[excerpt.utterance], speech.speakers[excerpt.utterance])
    for time in range(0, excerpt.length, _TILE):
        heard, own = frames[time : time + context + _TILE], slice(time, time + _TILE)
        yield heard, *about, state[own], duration[own]


def _batched(tiles: Iterator[tuple]) -> Iterator[tuple]:
    size = _TILES * jax.local_device_count()
    while some := list(itertools.islice(tiles, size)):
        *heard, state, duration = map(
            np.array, zip(*some, *some[:1] * (size - len(some)), strict=True)
        )
        yield Observation._make(heard), state, duration


@jax.jit(static_argnames=("density", "components"))
def fit_step(
    density: Density,
    components: bool,
    parameters: Parameters,
    silent: Array,
    observation: Observation,
    state: Array,
    duration: Array,
) -> tuple[Array, ...]:
    """The fields of `Fit` for tiles [B, T] of a path. silent: [S].

    The winners are Figure 1 of Zheng and others: the single densities that the path runs through.
    """

    def fit(observation: Observation, state: Array, duration: Array) -> tuple[Array, ...]:
        scores, streams = acoustic.emission_scores(density, parameters, observation)
        scores = jnp.moveaxis(scores, 0, -1)
        time, lag = jnp.arange(scores.shape[-1])[-len(state) :], []
        if density.family.evaluation.segments:
            lag = [jnp.maximum(duration, 1) - 1]
            scores = scores[lag[0], :, time].T / (lag[0] + 1)
        winners = [
            mixtures.competing(stream.components, density.options.scoring).argmax(-3)[
                (*lag, state, time)
            ]
            for stream in streams[: None if components else 0]
        ]
        speech, pause = (
            jax.nn.logsumexp(scores, 0, where=kind[:, None]) - jnp.log(jnp.maximum(kind.sum(), 1))
            for kind in (~silent, silent)
        )
        return (
            scores[state, jnp.arange(len(state))],
            scores.max(0),
            speech,
            jnp.logaddexp(speech, pause) - jnp.log(1.0 + silent.any()),
            jnp.array(winners, jnp.int32).reshape(-1, len(state)).T,
        )

    return devices.over_lanes(fit, observation, state, duration)
