"""The steps that learn feature transforms: LDA, MLLT, and fMLLR for speaker-adaptive training."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding import adapt
from segjax.decoding.adapt import StateFrames
from segjax.decoding.setup import transcripts
from segjax.emissions.gmm import Gaussians
from segjax.features import mllr, projection
from segjax.features.projection import Projection
from segjax.model.model import Adaptation, Model, with_history, with_parameters
from segjax.training import em
from segjax.training.iteration import posteriors_of
from segjax.training.job import Job, State, with_model
from segjax.training.posteriors import Posteriors

logger = logging.getLogger(__name__)

_MOST_FRAMES = 400_000  # for a transform that all speakers share
_MOST_KEPT = 2500  # speakers' transforms in a saved model: 16 MB
_UTTERANCES_AT_ONCE = 128
_STEP_ROWS = 2048


def learn_lda(job: Job, state: State) -> State:
    """Project spliced frames to tell the present states apart. The Gaussians are then stale."""
    model, training, speech = state.model, job.settings.training, job.targets.speech
    base = (
        speech.features.dimension
        if model.front_end.sample_rate is None
        else model.front_end.cepstra
    )
    centre, scale = (
        np.asarray(x)[:base] for x in (model.parameters.centre, model.parameters.scale)
    )
    width = 2 * training.splice + 1

    def spliced(_: int, frames: np.ndarray) -> np.ndarray:
        return projection.splice((frames[:, :base] - centre) / scale, training.splice)

    wide = dataclasses.replace(speech, features=speech.features.mapped(spliced, width * base))
    sums = _summed(job, state, wide, lambda *batch: projection.scatter(*batch, model.num_states))
    size = min(training.lda_dimension, width * base, max(int((sums.occupancy > 0).sum()) - 1, 1))
    matrix, offset = jax.device_get(projection.discriminants(sums, size))
    matrix = matrix.reshape(width, base, size) / scale[:, None]
    found = Projection(*jax.device_put((matrix, offset - centre @ matrix.sum(0))))
    logger.info("LDA: %d spliced features are projected to %d", width * base, size)
    model = with_parameters(model, centre=jnp.zeros(size), scale=jnp.ones(size))
    return state._replace(model=dataclasses.replace(model, projection=found))


def learn_mllt(job: Job, state: State) -> State:
    """Rotate the features so that diagonal covariances fit them better, and the means with them."""
    state = state._replace(posteriors=posteriors_of(job, state))
    model, (gaussians,) = state.model, state.model.parameters.emission
    placed, size = devices.replicate(gaussians), gaussians.mean.shape[-1]
    sums = _summed(job, state, job.speech(state), lambda *batch: mllt_step(placed, *batch))
    free = np.tile(np.arange(size + 1) < size, (size, 1))
    transform = np.asarray(mllr.estimate(sums, free))
    matrix = transform[:, :-1]
    logger.info("MLLT: log |det A| is %.3f", np.linalg.slogdet(matrix)[1])
    moved = gaussians._replace(mean=jnp.asarray(np.asarray(gaussians.mean) @ matrix.T))
    assert model.projection is not None and state.posteriors is not None
    state.posteriors.forget_likelihood()
    state = state._replace(model=with_parameters(model, emission=(moved,)))
    return with_model(state, projection=projection.rotated(model.projection, matrix))


@jax.jit
def mllt_step(gaussians: Gaussians, frames: Array, state: Array, weight: Array) -> mllr.Statistics:
    shares = weight[:, None] * mllr.component_shares(gaussians, frames, state)
    return mllr.mllt_statistics(gaussians, frames, state, shares)


def learn_fmllr(job: Job, state: State, report: bool = False) -> State:
    """A new transform for each training speaker."""
    held, model = posteriors_of(job, state), state.model
    plain = adapt.projected(job.targets.speech, model.projection)
    gaussians, rows = model.parameters.emission[0], _speech_frames(held, model.inventory.silent)
    found, kinds = adapt.estimate_transforms(gaussians, plain, rows, gaussians, job.speech(state))
    if report:
        adapt.report_fallbacks(kinds, len({adapt.voice(u) for u in plain.utterances}))
    held.forget_likelihood()
    return job.with_transforms(state._replace(posteriors=held), found)


def add_speaker_independent(job: Job, state: State) -> State:
    """Keep the adapted Gaussians, and fit their twins to the same frames without the transforms.

    A new speaker's first pass uses the twins, whatever family the model then becomes.
    """
    model, held = state.model, posteriors_of(job, state)
    plain = adapt.projected(job.targets.speech, model.projection)
    total, sums = held.expect(model.density, model.parameters, job.speech(state), counted=plain)
    twins = em.maximise(model.density, model.parameters, total, held.frames, sums)[0]
    return with_adaptation(state._replace(posteriors=None), Adaptation(twins, model.parameters))


def inherit_transforms(job: Job, start: Model, state: State) -> State:
    """The speakers' transforms: those of `start` if it learnt from this speech, or new ones."""
    assert start.adaptation is not None
    kept = start.adaptation.transforms
    if kept is None or start.history.get("data") != job.targets.fingerprint:
        found = adapt.fit_speakers(start, job.targets.speech, transcripts).transforms
        return with_adaptation(job.with_transforms(state, found), start.adaptation)
    model = with_history(state.model, adapted_share=start.history["adapted_share"])
    return State(model, {**state.memory, "transforms": np.asarray(kept)})


def with_adaptation(state: State, adaptation: Adaptation) -> State:
    own = state.memory["transforms"]
    kept = jnp.asarray(own) if len(own) <= _MOST_KEPT else None
    return with_model(state, adaptation=adaptation._replace(transforms=kept))


def _speech_frames(held: Posteriors, silent: np.ndarray) -> list[StateFrames]:
    """Silence says nothing of the speaker or of the phones, so it weighs nothing."""
    return [
        StateFrames(e.utterance, e.frame_index[c.frame], c.state, c.posterior * ~silent[c.state])
        for e, c in held.pairs
    ]


def _summed(job: Job, state: State, speech: FeatureSet, step: Any) -> Any:
    """step(frames, states, weights), added over a regular sample of all hosts' speech."""
    assert state.posteriors is not None
    stride = int(np.ceil(devices.total(np.float64(state.posteriors.frames)) / _MOST_FRAMES))
    rows = [x.every(stride) for x in _speech_frames(state.posteriors, state.model.inventory.silent)]

    def run(parts: Sequence[StateFrames]) -> Any:
        running = None
        batches = adapt.in_steps([adapt.gathered(speech, parts), *adapt.labels(parts)], _STEP_ROWS)
        for part in devices.fetched(step(*batch) for batch in batches):
            running = devices.add(running, part)
        return running

    rows = [part for part in rows if len(part.frame)]
    groups = [rows[i : i + _UTTERANCES_AT_ONCE] for i in range(0, len(rows), _UTTERANCES_AT_ONCE)]
    sums = functools.reduce(devices.add, devices.run_all(run, groups))
    return jax.tree.map(np.float32, devices.total(sums))
