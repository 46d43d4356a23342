"""The one trainer: a recipe is a list of named stages, each from a model to a model.

    start → monophones → triphones → LDA and MLLT → SAT → the family → durations → MMI
    → segment scores

A network's MMI follows its cross-entropy at once. The `mono` recipe goes from the start straight
to the family. There, a family that can split its components takes over while there is still one
Gaussian.
"""

import logging
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from segjax.corpus.utterances import Corpus
from segjax.emissions import BASELINE, FAMILIES
from segjax.errors import InputError
from segjax.graphs.inventory import SILENCE
from segjax.model import store
from segjax.model.acoustic import Density
from segjax.model.model import Model
from segjax.progress import progress
from segjax.training import checkpoints, descent, steps, transforms
from segjax.training.iteration import iterate
from segjax.training.job import Job, Stage, State, Step
from segjax.training.settings import RECIPES, Settings, uses_segments
from segjax.training.start import baseline_density, first_model
from segjax.training.targets import Targets, normalised, prepare

logger = logging.getLogger(__name__)

_REALIGN_EVERY, _AT_FULL_SIZE = 3, 5  # iterations
_YOUNG = 4  # iterations from a flat start, in each of which the alignment changes much
_ON_THE_WAY = 4  # Gaussians in a state of a model that only aligns for the next stage
_MLLT_ROUNDS = 2


def fit(corpus: Corpus, settings: Settings, checkpoint: Path | None = None) -> Model:
    return deque(models(corpus, settings, checkpoint), maxlen=1)[0]


def models(corpus: Corpus, settings: Settings, checkpoint: Path | None = None) -> Iterator[Model]:
    """The model before the first step that is left, and after each one."""
    targets = prepare_targets(corpus, settings)
    units, states = len(targets.inventory.units), targets.inventory.num_states
    logger.info("%d utterances, %d units, %d states", len(targets.corpus), units, states)
    stages = recipe(Job(targets, settings))
    plan = {(s.name, n): step for s in stages for n, step in enumerate(s.steps, 1)}
    done, state = checkpoints.resume(checkpoint, State(first_model(targets, settings), {}), [*plan])
    yield state.model
    for place in progress([*plan][done:], lambda place: place[0]):
        if place[1] == 1:
            logger.info("the stage `%s` begins", place[0], extra={"stage": place[0]})
        state = plan[place](state)
        _refuse_nan(state.model)
        if checkpoint is not None and state.posteriors is None:
            checkpoints.save(checkpoint, place, state)
        yield state.model
    _diagnose(state)


def recipe(job: Job) -> list[Stage]:
    """A checkpoint names a stage and a step in it, so a released step keeps its number."""
    training, family = job.settings.training, FAMILIES[job.settings.training.model]
    tied = _tied_stages(job)
    stages = [_start(job), *tied, Stage(training.model, list(_family_steps(job, bool(tied))))]
    if family.architecture is not None:
        gaussians = [stages[-1]._replace(name="Gaussians")]
        stages[-1:] = gaussians * (not job.settings.continues_a_network) + descent.stages(job)
    if uses_segments(job.settings) and not family.evaluation.segments:
        count = (
            0 if training.estimator == "lbg" or family.architecture else training.split_iterations
        )
        stages.append(
            Stage("durations", [partial(steps.add_durations, job), *iterations(job, count)])
        )
    if training.objective == "mmi" and family.architecture is None:
        stages += descent.stages(job)
    if training.segment_scores:
        stages.append(Stage("segment scores", [partial(steps.add_segment_scores, job)]))
    return stages


def iterations(
    job: Job,
    count: int,
    keep_last: bool = False,
    every: int = _REALIGN_EVERY,
    part: str = "all",
) -> list[Step]:
    """A band's posteriors serve `every` so many iterations, as realigning is most of the cost."""
    keeps = [n % every != 0 if n < count else keep_last for n in range(1, count + 1)]
    method = job.settings.method
    return [partial(iterate, job, method=method, keep=keep, part=part) for keep in keeps]


def _start(job: Job) -> Stage:
    training = job.settings.training
    if training.init_model is not None:
        return Stage("inherited start", [partial(steps.inherit, job)])
    if training.init == "kmeans":
        return Stage("k-means start", [partial(steps.k_means_start, job)])
    # Viterbi cannot leave a flat start, where all paths tie.
    step = partial(iterate, job, method="baum_welch", part="shortest", flat=True)
    count = training.flat_iterations
    keeps = [_YOUNG < n < count and n % 2 == 1 for n in range(1, count + 1)]
    keeps[-1:] = [training.recipe != "mono"] * (count > 0)
    return Stage("flat start", [partial(step, keep=keep) for keep in keeps])


def _doublings(most: int) -> list[int]:
    return [min(2**n, most) for n in range(1, (most - 1).bit_length() + 1)]


def _tied_stages(job: Job) -> list[Stage]:
    """Those of the recipe that `init_model` has not been through, and the last one in any case."""
    training, start = job.settings.training, job.settings.training.init_model
    if training.recipe == "mono":
        return []
    parts = (start.inventory.tree, start.projection, start.adaptation) if start else ()
    reached = max((level for level, part in enumerate(parts, 1) if part is not None), default=0)
    last = max(RECIPES.index(training.recipe), reached)
    stages = [
        Stage(name, list(_tied_steps(job, name, name == RECIPES[last])))
        for name in RECIPES[min(reached + 1, last) : last + 1]
    ]
    if start is not None:
        return [Stage("first Gaussians", iterations(job, 1)), *stages]
    return [Stage("monophones", list(_monophone_steps(job))), *stages]


def _monophone_steps(job: Job) -> Iterator[Step]:
    """The Gaussians grow on the start's alignment, and then align for themselves."""
    sizes = _doublings(min(_ON_THE_WAY, job.settings.model.mixtures))
    yield from iterations(job, 1, True, part="shortest")
    for size in sizes if job.settings.training.init == "flat" else ():
        yield partial(steps.split, job, size)
        yield from iterations(job, 3, size < sizes[-1], part="shortest")
    for _ in range(2):
        yield partial(steps.realign, job, "shortest")
        yield from iterations(job, 2)


def _tied_steps(job: Job, name: str, is_last: bool) -> Iterator[Step]:
    """A stage that only aligns for the next one stops at a few Gaussians in each state."""
    training = job.settings.training
    most = job.most_components if job.targets.in_context else job.settings.model.mixtures
    count = training.split_iterations if is_last else -(-training.split_iterations // 2)
    update = {"lda": transforms.learn_mllt, "sat": transforms.learn_fmllr}.get(name)
    yield partial(steps.new_states, job, name, "all" if is_last else "sample")
    yield from iterations(job, 1, True)
    sizes = _doublings(most if is_last else min(most, _ON_THE_WAY))
    for size in sizes or [1]:
        yield from [partial(steps.split, job, size)] * (size > 1)
        # At its full size a `sat` model keeps its alignment until the family's own iterations.
        realigns = is_last and (name != "sat" if size == most else 2 * size >= most)
        yield from iterations(job, count, not realigns, count)
        if update is not None and (size < most or len(sizes) < 2):
            for _ in range(_MLLT_ROUNDS if name == "lda" else 1):
                yield partial(update, job)
                yield from iterations(job, 1, True)
    if name == "sat":
        yield from iterations(job, training.split_iterations, True, count)
        yield partial(transforms.add_speaker_independent, job)
    elif not is_last:
        yield from iterations(job, 1)  # which lets the posteriors go, so a checkpoint is written


def _family_steps(job: Job, full_size: bool) -> Iterator[Step]:
    """From the Gaussians so far to the family asked for, at its full size.

    For a network they stay Gaussians, which align its speech.
    """
    training, size = job.settings.training, job.settings.model.mixtures
    family, adopt = FAMILIES[training.model], partial(steps.adopt_family, job)
    is_baseline = Density(family, job.settings.model) == baseline_density(job.settings.model)
    if family.architecture is not None:
        family, is_baseline = FAMILIES[BASELINE], True
    start = training.init_model
    is_tied = full_size or bool(start and start.inventory.tree)  # and so its alignment is settled
    every = max(training.iterations, training.split_iterations) if is_tied else _REALIGN_EVERY
    if start is not None and not (full_size or job.settings.starts_at_full_size):
        yield from iterations(job, 1, is_tied)
        size = size if start.inventory.tree is None else job.most_components
    if training.estimator == "lbg":
        yield from [adopt] * max(training.iterations, 1)
        return
    if family.estimation.split and not is_baseline:
        yield adopt
    for count in [] if full_size or job.settings.starts_at_full_size else _doublings(size):
        passes = training.split_iterations if count > 2 else 1
        if is_tied:  # the inherited alignment, of all the speech, serves until the last split
            yield from iterations(job, passes, count < size, every)
        else:
            yield from iterations(job, passes, count == 2 < size, every, "sample")
        yield partial(steps.split, job, count)
    if not family.estimation.split:
        if not full_size:
            yield from iterations(job, training.split_iterations if size > 1 else 1, every=every)
        yield adopt
    yield from iterations(job, training.iterations, every=max(every, _AT_FULL_SIZE))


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
