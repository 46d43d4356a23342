"""The stages of the recipe, each as the list of its steps: iterations, splits and transforms."""

from collections.abc import Iterator, Sequence
from functools import partial

from segjax.emissions import BASELINE, FAMILIES
from segjax.model.acoustic import Density
from segjax.training import steps, transforms
from segjax.training.iteration import iterate
from segjax.training.job import Job, Stage, Step
from segjax.training.settings import RECIPES, Training
from segjax.training.start import baseline_density

_REALIGN_EVERY, _AT_FULL_SIZE = 3, 5  # iterations
_YOUNG = 4  # iterations from a flat start, in each of which the alignment changes much
_ON_THE_WAY = 4  # Gaussians in a state of a model that only aligns for the next stage
_MLLT_ROUNDS = 2


def iterations(
    job: Job,
    count: int,
    keep_last: bool = False,
    every: int = _REALIGN_EVERY,
    part: str = "all",
) -> list[Step]:
    """Returns `count` steps of EM.

    A band's posteriors serve `every` so many iterations, as realigning is most of the cost.
    """
    keeps = [n % every != 0 if n < count else keep_last for n in range(1, count + 1)]
    method = job.settings.method
    return [partial(iterate, job, method=method, keep=keep, part=part) for keep in keeps]


def start(job: Job) -> Stage:
    """Returns the stage that gives each state its first Gaussians."""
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


def tied_recipes(training: Training) -> Sequence[str]:
    """Returns those of triphone, lda and sat that `init_model` lacks, and the last in any case."""
    if training.recipe == "mono":
        return ()
    given = training.init_model
    parts = (given.inventory.tree, given.projection, given.adaptation) if given else ()
    reached = max((level for level, part in enumerate(parts, 1) if part is not None), default=0)
    last = max(RECIPES.index(training.recipe), reached)
    return RECIPES[min(reached + 1, last) : last + 1]


def monophones(job: Job) -> Stage:
    """Returns the stage whose alignment the first trees are grown from."""
    if job.settings.training.init_model is not None:
        return Stage("first Gaussians", iterations(job, 1))
    return Stage("monophones", list(_monophone_steps(job)))


def triphones(job: Job, name: str, is_last: bool) -> Stage:
    """Returns the stage triphone, lda or sat: new tied states, its transform, and Gaussians."""
    return Stage(name, list(_tied_steps(job, name, is_last)))


def emissions(job: Job, name: str, full_size: bool) -> Stage:
    """Returns the stage that trains the family's densities, or the Gaussians before a network."""
    return Stage(name, list(_family_steps(job, full_size)))


def durations(job: Job, retrain: bool) -> Stage:
    """Returns the stage that estimates explicit durations, and trains the model under them."""
    count = job.settings.training.split_iterations if retrain else 0
    return Stage("durations", [partial(steps.add_durations, job), *iterations(job, count)])


def segment_scores(job: Job) -> Stage:
    return Stage("segment scores", [partial(steps.add_segment_scores, job)])


def _monophone_steps(job: Job) -> Iterator[Step]:
    """Yields the Gaussians grow on the start's alignment, and then align for themselves."""
    sizes = _doublings(min(_ON_THE_WAY, job.settings.model.mixtures))
    yield from iterations(job, 1, True, part="shortest")
    for size in sizes if job.settings.training.init == "flat" else ():
        yield partial(steps.split, job, size)
        yield from iterations(job, 3, size < sizes[-1], part="shortest")
    for _ in range(2):
        yield partial(steps.realign, job, "shortest")
        yield from iterations(job, 2)


def _tied_steps(job: Job, name: str, is_last: bool) -> Iterator[Step]:
    """Yields the steps of a tied stage.

    A stage that only aligns for the next one stops at a few Gaussians in each state.
    """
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
    """Yields the steps from the Gaussians so far to the family asked for, at its full size.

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
