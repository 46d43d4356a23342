"""The steps that learn feature transforms: LDA, MLLT, and fMLLR for speaker-adaptive training."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.adaptation import fmllr, speakers
from segjax.adaptation.sampling import Sample, sum_over
from segjax.batching import devices, hosts
from segjax.batching.blocks import Block, Blocks, Frames, Labels
from segjax.emissions.gmm import Gaussians
from segjax.features import mllr, projection
from segjax.features.projection import Projection
from segjax.model.model import Adaptation, Model, with_history, with_parameters
from segjax.tasks.features import transcripts
from segjax.training import em
from segjax.training.iteration import posteriors_of
from segjax.training.job import Job, State, with_model
from segjax.training.posteriors import Posteriors

logger = logging.getLogger(__name__)

_MOST_FRAMES = 400_000  # for a transform that all speakers share
_MOST_KEPT = 2500  # speakers' transforms in a saved model: 16 MB


def with_lda(job: Job, state: State, blocks: Blocks, labels: Labels) -> State:
    """Projects spliced frames to tell the present states apart. The Gaussians are then stale."""
    model, training = state.model, job.settings.training
    audio = model.front_end.sample_rate is not None
    base = model.front_end.cepstra if audio else job.targets.speech.dimension
    centre, scale = (
        np.asarray(x)[:base] for x in (model.parameters.centre, model.parameters.scale)
    )
    width = 2 * training.splice + 1
    sums = _summed(
        blocks, state, labels, lambda *given: lda_step(training.splice, centre, scale, *given)
    )
    size = min(training.lda_dimension, width * base, max(int((sums.occupancy > 0).sum()) - 1, 1))
    matrix, offset = jax.device_get(projection.discriminants(sums, size))
    matrix = matrix.reshape(width, base, size) / scale[:, None]
    found = Projection(*jax.device_put((matrix, offset - centre @ matrix.sum(0))))
    logger.info("LDA: %d spliced features are projected to %d", width * base, size)
    model = with_parameters(model, centre=jnp.zeros(size), scale=jnp.ones(size))
    return state._replace(model=dataclasses.replace(model, projection=found))


@jax.jit(static_argnums=0)
def lda_step(
    reach: int, centre: Array, scale: Array, frames: Frames, sample: Sample
) -> projection.Scatter:
    def scatter(rows: Array, state: Array, weight: Array) -> projection.Scatter:
        around = frames.within(rows[:, None], rows[:, None] + jnp.arange(-reach, reach + 1))
        spliced = (frames.values[around, : len(centre)] - centre) / scale
        return projection.scatter(spliced.reshape(len(rows), -1), state, weight, len(sample.spoken))

    return sum_over(scatter, sample)


def learn_mllt(job: Job, state: State) -> State:
    """Rotates the features so that diagonal covariances fit them better,
    and the means with them.
    """
    held, model = best_paths(job, state), state.model
    (gaussians,), size = model.parameters.emission, len(model.parameters.scale)
    sums = _summed(held.blocks, state, held.labels, lambda *given: mllt_step(gaussians, *given))
    free = np.tile(np.arange(size + 1) < size, (size, 1))
    matrix = np.asarray(mllr.estimate(sums, free))[:, :-1]
    logger.info("MLLT: log |det A| is %.3f", np.linalg.slogdet(matrix)[1])
    moved = gaussians._replace(mean=jnp.asarray(np.asarray(gaussians.mean) @ matrix.T))
    assert model.projection is not None
    state = state._replace(model=with_parameters(model, emission=(moved,)), posteriors=held)
    return with_model(state, projection=projection.rotated(model.projection, matrix))


@jax.jit
def mllt_step(gaussians: Gaussians, frames: Frames, sample: Sample) -> mllr.Statistics:
    shares_of = mllr.component_shares(gaussians)

    def statistics(rows: Array, state: Array, weight: Array) -> mllr.Statistics:
        values = frames.values[rows]
        return mllr.mllt_statistics(
            gaussians, values, state, weight[:, None] * shares_of(values, state)
        )

    return sum_over(statistics, sample)


def learn_fmllr(job: Job, state: State) -> State:
    """Returns a better transform for each training speaker, from the alignment in hand."""
    held = best_paths(job, state)
    return with_fmllr(job, state._replace(posteriors=held), held.labels)


def with_fmllr(job: Job, state: State, labels: Labels, report: bool = False) -> State:
    model, speech = state.model, job.speech(state)
    (gaussians,) = model.parameters.emission
    found, kinds = fmllr.estimate(gaussians, speech, labels, model.inventory.silent)
    if report:
        fmllr.report_fallbacks(kinds, len(set(speech.voices)))
    return job.with_transforms(state, found)


def add_speaker_independent(job: Job, state: State) -> State:
    """Keeps the adapted Gaussians, and fit their twins to the same frames without the transforms.

    A new speaker's first pass uses the twins, whatever family the model then becomes.
    """
    model, held = state.model, posteriors_of(job, state)
    plain = dataclasses.replace(job.speech(state), transforms=None)
    total, sums = held.expect(model.density, model.parameters, counted=plain)
    twins = em.maximise(model.density, model.parameters, total, held.frames, sums)[0]
    return with_adaptation(state._replace(posteriors=None), Adaptation(twins, model.parameters))


def inherit_transforms(job: Job, start: Model, state: State) -> State:
    """Returns the speakers' transforms: those of `start` if it learnt from this speech, or new
    ones.
    """
    assert start.adaptation is not None
    kept = start.adaptation.transforms
    if kept is None or start.history.get("data") != job.targets.fingerprint:
        found = speakers.fit_speakers(start, job.targets.speech, transcripts).transforms
        return with_adaptation(job.with_transforms(state, found), start.adaptation)
    model = with_history(state.model, adapted_share=start.history["adapted_share"])
    return State(model, {**state.memory, "transforms": np.asarray(kept)})


def with_adaptation(state: State, adaptation: Adaptation) -> State:
    own = state.memory["transforms"]
    kept = jnp.asarray(own) if len(own) <= _MOST_KEPT else None
    return with_model(state, adaptation=adaptation._replace(transforms=kept))


def best_paths(job: Job, state: State, part: str = "all") -> Posteriors:
    """Returns the posteriors in hand.

    Without any, Viterbi's serve: a transform learns from states.
    """
    return posteriors_of(
        job, state, "partition" if job.settings.method == "partition" else "viterbi", part
    )


def _summed(
    blocks: Blocks, state: State, labels: Labels, step: Callable[[Frames, Sample], Any]
) -> Any:
    """Returns the sum of `step` over a regular sample of all hosts' labelled frames."""
    speech, spoken = blocks.speech, ~state.model.inventory.silent
    stride = int(np.ceil(hosts.total(speech.features.lengths[list(labels)].sum()) / _MOST_FRAMES))

    def of_block(block: Block) -> Any:
        return step(block.frames, Sample(labels.of(block), spoken, 0, block.stop, stride))

    sums = devices.summed(blocks.map(of_block, "transform"))
    return jax.tree.map(np.float32, hosts.total(sums))
