"""The recipe, which is a list of named stages, and the one trainer that runs it."""

import logging
from pathlib import Path

import numpy as np

from segjax.corpus.utterances import Corpus
from segjax.emissions import FAMILIES
from segjax.errors import InputError
from segjax.graphs.inventory import SILENCE
from segjax.model import store
from segjax.model.model import Model
from segjax.progress import progress
from segjax.training import checkpoints, descent, stages
from segjax.training.job import Job, Stage, State
from segjax.training.settings import Settings, uses_segments
from segjax.training.start import first_model
from segjax.training.targets import Targets, normalised, prepare

logger = logging.getLogger(__name__)


def recipe(job: Job) -> list[Stage]:
    """Returns the stages that the settings ask for. Each takes a model to a better one.

    A checkpoint names a stage and a step in it, so a released step keeps its number.
    """
    training, family = job.settings.training, FAMILIES[job.settings.training.model]
    is_network, tied = family.architecture is not None, stages.tied_recipes(training)

    plan = [stages.start(job)]  # flat, by k-means, or from init_model
    if tied:
        plan.append(stages.monophones(job))
    for name in tied:  # tied triphones, then LDA and MLLT, then speaker-adaptive training
        plan.append(stages.triphones(job, name, is_last=name == tied[-1]))

    if not is_network:
        plan.append(stages.emissions(job, training.model, full_size=bool(tied)))
    elif not job.settings.continues_a_network:
        plan.append(stages.emissions(job, "Gaussians", full_size=bool(tied)))  # they align for it
    if is_network:
        plan += descent.stages(job)  # cross-entropy, and lattice-free MMI

    if uses_segments(job.settings) and not family.evaluation.segments:
        plan.append(stages.durations(job, retrain=not is_network and training.estimator != "lbg"))
    if training.objective == "mmi" and not is_network:
        plan += descent.stages(job)  # lattice-free MMI
    if training.segment_scores:
        plan.append(stages.segment_scores(job))
    return plan


def fit(corpus: Corpus, settings: Settings, checkpoint: Path | None = None) -> Model:
    """Returns the model after all the recipe's steps, of which the checkpoint may hold some."""
    targets = prepare_targets(corpus, settings)
    units, states = len(targets.inventory.units), targets.inventory.num_states
    logger.info("%d utterances, %d units, %d states", len(targets.corpus), units, states)
    job = Job(targets, settings)
    plan = {(s.name, n): step for s in recipe(job) for n, step in enumerate(s.steps, 1)}
    done, state = checkpoints.resume(checkpoint, State(first_model(targets, settings), {}), [*plan])
    for place in progress([*plan][done:], lambda place: place[0]):
        if place[1] == 1:
            logger.info("the stage `%s` begins", place[0], extra={"stage": place[0]})
        state = plan[place](state)
        _refuse_nan(state.model)
        if checkpoint is not None and state.posteriors is None:
            checkpoints.save(checkpoint, place, state)
    _diagnose(state)
    return state.model


def prepare_targets(corpus: Corpus, settings: Settings) -> Targets:
    return prepare(normalised(corpus, settings.training), settings)


def _refuse_nan(model: Model) -> None:
    for name, values in store.arrays_of(model).items():
        if np.isnan(values).any():
            raise InputError(
                f"training failed: {name} is not a number; try a higher variance_floor"
            )


def _diagnose(state: State) -> None:
    model = state.model
    if "frames" in state.memory:
        frames = model.inventory.owners @ state.memory["frames"]
        unused = [u for u, n in zip(model.inventory.units, frames, strict=True) if n < 0.5]
        if unused := [unit for unit in unused if unit != SILENCE]:
            logger.warning("no training data for these units: %s", " ".join(unused))
    for stream in model.parameters.emission:
        for warning in model.density.family.estimation.diagnose(stream, model.options):
            logger.warning("%s", warning)
