"""The steps of a recipe that change a model's size or kind, where EM only refines it."""

import dataclasses
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from segjax.batching.blocks import Block, Blocks
from segjax.emissions import FAMILIES, boundaries, clustering, timing
from segjax.emissions.family import Alignment, ModelOptions
from segjax.emissions.gmm import Gaussians
from segjax.errors import InputError
from segjax.graphs.inventory import SILENCE
from segjax.model.model import Model, gaussians_of, with_parameters
from segjax.tasks.features import model_features, transcripts
from segjax.tasks.options import DecoderOptions
from segjax.training import alignments, transforms, tying
from segjax.training.job import Job, State, with_model
from segjax.training.partition import Partition, non_linear_partition, uniform_partition
from segjax.training.posteriors import Posteriors
from segjax.training.start import flat_parameters, moments

logger = logging.getLogger(__name__)

_OCCUPANCY_POWER = 0.25
_STATES_ON_THE_WAY = 1500  # of a model that only aligns for the next stage


def split(job: Job, size: int, state: State) -> State:
    """Splits components, until a state has `size` of them or its share."""
    model, frames = state.model, state.memory["frames"]
    divide = model.density.family.estimation.split
    assert divide is not None
    wanted = np.full(len(frames), size)
    if model.inventory.tree is not None:
        total = job.settings.training.gaussians or job.settings.model.mixtures * len(frames)
        wanted = np.minimum(share_out(frames, total, job.most_components), size)
        wanted[frames.argmax()] = size  # so that the arrays' shape is known in advance
    emission = tuple(divide(s, frames, wanted, model.options) for s in model.parameters.emission)
    return state._replace(model=with_parameters(model, emission=emission))


def realign(job: Job, part: str, state: State) -> State:
    """Returns the state with Viterbi's alignment.

    The next iteration is to learn from the best paths, as the stages that tie states do.
    """
    return state._replace(posteriors=transforms.best_paths(job, state, part))


def share_out(frames: np.ndarray, total: int, most: int) -> np.ndarray:
    """Returns [S] components for each state, from 1 to `most`, in proportion to frames^¼ as in
    Kaldi.
    """
    claims = (frames[:, None] ** _OCCUPANCY_POWER / (np.arange(1, most) + 0.5)).ravel()
    granted = np.argsort(-claims, kind="stable")[: max(total - len(frames), 0)]
    return 1 + np.bincount(granted // max(most - 1, 1), minlength=len(frames))


def k_means_start(job: Job, state: State) -> State:
    model = state.model
    aligned = _sample(job, state, uniform_partition)
    shape = (model.inventory.num_states, model.options.mixtures)
    gaussians = clustering.fit_gaussians(
        aligned.frames, aligned.state, shape, model.options, clustering.k_means, job.rng()
    )
    return State(with_parameters(model, emission=(gaussians,)), _remembering(state, aligned))


def adopt_family(job: Job, state: State) -> State:
    """Turns the Gaussians into the family asked for, or with LBG cluster its own alignment anew."""
    model, options, name = state.model, job.settings.model, job.settings.training.model
    family, rng = FAMILIES[name], job.rng()
    by_lbg = job.settings.training.estimator == "lbg"
    size = len(model.parameters.scale)
    if size % options.streams:
        raise InputError(f"streams: {options.streams} does not divide {size} features")
    if model.projection is not None and family.conditioning.reads_norms(options):
        model = _with_norms(job, model)
    aligned = _align(job, state, state._replace(model=model))
    timed = model.parameters.timing
    if family.evaluation.segments:
        options, timed = _explicit_timing(job, model, aligned)
    elif options.durations == "none":
        timed = timing.no_timing(model.inventory.num_states)

    emission = []
    for columns in np.split(np.arange(len(model.parameters.scale)), options.streams):
        part = aligned._replace(frames=aligned.frames[:, columns])
        if by_lbg:
            shape = (model.inventory.num_states, options.mixtures)
            seed = clustering.fit_gaussians(
                part.frames, part.state, shape, options, clustering.lbg, rng
            )
        else:
            weight, mean, variance = model.parameters.emission[0]
            seed = Gaussians(
                weight,
                *jax.device_put([np.asarray(x)[..., columns[:size]] for x in (mean, variance)]),
            )
        emission.append(family.initialise(seed, part, options, rng))
    logger.info("%s model %s", name, "clustered by LBG" if by_lbg else "initialised")
    model = with_parameters(model, emission=tuple(emission), timing=timed)
    return State(
        dataclasses.replace(model, family=name, options=options), _remembering(state, aligned)
    )


def _explicit_timing(
    job: Job, model: Model, aligned: Alignment
) -> tuple[ModelOptions, timing.Timing]:
    options, silent = job.settings.model, model.inventory.silent
    limit = options.max_duration or timing.duration_limit(
        aligned, silent, options.durations == "uniform"
    )
    options = dataclasses.replace(options, max_duration=limit)
    return options, timing.explicit_timing(aligned, silent, options)


def add_durations(job: Job, state: State) -> State:
    options, timed = _explicit_timing(job, state.model, _align(job, state))
    model = dataclasses.replace(with_parameters(state.model, timing=timed), options=options)
    return state._replace(model=model)


def add_segment_scores(job: Job, state: State) -> State:
    model, training = state.model, job.settings.training
    inventory = model.inventory
    places = max(len(unit.states) for name, unit in inventory.units.items() if name != SILENCE)
    spellings = [[inventory.unit_ids[u] for u in prons[0]] for prons in inventory.lexicon.values()]
    aligned = _sample(job, state)
    fitted = boundaries.fit(
        aligned, training.segment_scores, training.segment_weight, places, spellings, job.rng()
    )
    return state._replace(model=with_parameters(model, boundaries=fitted))


def _align(job: Job, state: State, reader: State | None = None) -> Alignment:
    """Returns a sample of the alignment.

    reader: the state whose features the alignment is to hold, if they are not the aligner's.
    """
    partition = non_linear_partition if job.settings.training.segmentation == "partition" else None
    return _sample(job, state, partition, reader)


def _sample(
    job: Job, state: State, partition: Partition | None = None, reader: State | None = None
) -> Alignment:
    model, speech = state.model, job.speech(state)
    kept = reader and (reader.model.parameters, job.speech(reader))
    return alignments.align_sample(model, speech, job.cuts(model), job.band_mode(), partition, kept)


def _remembering(state: State, aligned: Alignment) -> dict[str, np.ndarray]:
    frames = np.bincount(aligned.state, minlength=state.model.num_states)
    return {**state.memory, "frames": frames}


def inherit(job: Job, state: State) -> State:
    """Keeps the Gaussians of `init_model`, or else give each state one, from its alignment."""
    start = dataclasses.replace(job.settings.training.init_model, inventory=state.model.inventory)
    speech = job.targets.speech
    if start.adaptation is not None:
        state = transforms.inherit_transforms(job, start, state)
    if job.settings.continues_a_network:
        parameters = start.parameters._replace(boundaries=None)
        return with_model(state, family=start.family, options=start.options, parameters=parameters)
    gaussians = gaussians_of(start)
    if job.settings.starts_at_full_size:
        return with_model(state, parameters=gaussians)
    if gaussians is None:  # it may read conditions or speakers that this training does not
        options = DecoderOptions(feature_cache=job.settings.training.feature_cache)
        blocks = Blocks(model_features(start, speech.utterances, options, transcripts))
    else:
        start, blocks = dataclasses.replace(state.model, parameters=gaussians), job.blocks(state)
    aligned = tying.align(start, blocks, job.cuts(start), job.band_mode())
    return state._replace(
        posteriors=Posteriors.of_paths(state.model, job.blocks(state), aligned.visits)
    )


def new_states(job: Job, stage: str, part: str, state: State) -> State:
    """Opens a stage: align, learn its transform, tie the states anew, and make each one flat."""
    training, model = job.settings.training, state.model
    blocks = job.blocks(state, part)
    aligned = tying.align(model, blocks, job.cuts(model), job.band_mode(part))
    if stage == "lda" and model.projection is None:
        state = transforms.with_lda(job, state, blocks, aligned.states)
    elif stage == "sat":
        state = transforms.with_fmllr(job, state, aligned.states, report=True)
    inventory, old = model.inventory, state.model.parameters
    visits: Callable[[Block], tuple[np.ndarray, float]] = aligned.visits
    blocks = blocks.of(job.speech(state))
    if job.targets.in_context:
        inventory, visits = tying.tie_states(
            tying.with_learnt_pronunciations(inventory, aligned.words, job.targets.given_weights),
            aligned,
            blocks,
            old,
            job.tied_states if part == "all" else min(job.tied_states, _STATES_ON_THE_WAY),
            model.options.variance_floor,
            training.word_positions,
        )
    elif stage == "triphone":
        logger.warning("triphones need phones and transcripts, so these units keep their states")
    flat = flat_parameters(inventory.num_states, old.centre, old.scale)
    state = with_model(state, inventory=inventory, parameters=flat, adaptation=None)
    return state._replace(posteriors=Posteriors.of_paths(state.model, blocks, visits))


def _with_norms(job: Job, model: Model) -> Model:
    """Returns the projection with three more columns: see `Conditioning.reads_norms`."""
    assert model.projection is not None
    (mean, variance), _ = moments(job.targets)
    if len(mean) % 3:
        raise InputError(
            f"measures: {len(mean)} features have no statics, deltas and accelerations"
        )
    thirds = np.repeat(np.eye(3), len(mean) // 3, axis=1) / (variance + mean**2 + 1e-30)
    old = model.parameters
    projection = model.projection._replace(norms=jnp.asarray(thirds, jnp.float32))
    model = with_parameters(
        model, centre=jnp.zeros(len(old.scale) + 3), scale=jnp.ones(len(old.scale) + 3)
    )
    return dataclasses.replace(model, projection=projection)
