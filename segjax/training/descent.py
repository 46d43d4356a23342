"""Training by gradient: a network's cross-entropy, and lattice-free MMI for any family.

The state keeps the model that aligns the speech until the last step, and what is being trained lies
in its memory. So a run that resumes finds the same alignment again.
"""

import dataclasses
import functools
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from segjax.batching import devices, hosts
from segjax.batching.blocks import Labels
from segjax.corpus.effects import multi_condition
from segjax.corpus.feature_set import FeatureSet, read_features
from segjax.emissions import FAMILIES, network, timing
from segjax.errors import InputError
from segjax.model import acoustic
from segjax.model.acoustic import Parameters
from segjax.model.model import Model, with_history, with_parameters
from segjax.training import augmentation, held_out, schedules
from segjax.training.alignments import aligned_states
from segjax.training.chunks import Chunks
from segjax.training.denominator import phone_ngram, phones_of
from segjax.training.gradients import Criterion, Mode, loss_step, with_trained
from segjax.training.job import Job, Stage, State, Step

logger = logging.getLogger(__name__)

MMI_STAGE = "lattice-free MMI"
_PATIENCE = 2  # passes without a better held-out objective, after which a density stops
_CPU_CHUNKS = 8  # in a batch; they fill a vector register in the denominator
_NODE_BYTES, _COMPONENT_BYTES = 32, 16  # that the gradient keeps in a frame


def stages(job: Job) -> list[Stage]:
    """Returns a network's cross-entropy, and any MMI.

    The last step turns what was trained into a model.
    """
    schedule, name = schedules.schedule_of(job), job.settings.training.model
    made: list[Descent] = []  # by the first step that runs

    def descent(state: State) -> Descent:
        made[:] = made or [Descent(job, state, schedule)]
        return made[0]

    def epoch(number: int, state: State) -> State:
        return descent(state).epoch(number, state)

    def finish(state: State) -> State:
        done = descent(state).finish(state)
        made.clear()
        return done

    steps: list[Step] = [*(functools.partial(epoch, n) for n in range(schedule.epochs)), finish]
    if not schedule.mmi_epochs:
        return [Stage(name, steps)]
    first = schedule.epochs - schedule.mmi_epochs
    return [Stage(name, steps[:first])] * (first > 0) + [Stage(MMI_STAGE, steps[first:])]


def best_epoch(history: Mapping[str, Any]) -> int:
    """Returns the pass of MMI with the best held-out objective, unless it makes no fewer word
    errors.

    0 stands for the model that MMI was given.
    """
    before, after = history.get("mmi_errors", (1, 0))
    return int(np.argmax(history["mmi"])) if after < before else 0


class Descent:
    """The chunks, the criterion and the optimiser of one training, from the state that aligns."""

    def __init__(self, job: Job, state: State, schedule: schedules.Schedule) -> None:
        self.job, self.training, self.schedule = job, job.settings.training, schedule
        self.is_network = FAMILIES[self.training.model].architecture is not None
        self.model = model = (
            _first_network(job, state, schedule) if self.is_network else state.model
        )
        self.strength = getattr(model.options, "augmentation", 0) if self.is_network else 0
        names = [utterance.id for utterance in job.targets.corpus.utterances]
        context, speed = max(acoustic.context(model.density)), augmentation.SPEED * self.strength
        copies = [job.speech(state), *(_degraded_copies(job, state) if self.is_network else ())]
        self.chunks = Chunks(copies, _labels(job, state), names, context, speed)
        self.held = held_out.chosen(job, self.is_network) & (schedule.mmi_epochs > 0)
        if not self.chunks.count(~self.held) or (
            schedule.mmi_epochs and not self.chunks.count(self.held)
        ):
            raise InputError("objective=mmi: there is too little speech to hold any out")
        self.judge = (
            model.parameters if self.is_network else held_out.forgetting(job, state, self.held)
        )
        aligned, phone = self.chunks.alignments(), phones_of(model.inventory)
        counts = 1 + hosts.total(
            sum(np.bincount(x, minlength=len(phone)) for x in aligned) + 0 * phone
        )
        self.criterion = Criterion(
            np.log(counts / counts.sum()).astype(np.float32),
            phone,
            jax.device_put(phone_ngram(aligned, phone)) if schedule.mmi_epochs else None,
            self.training.mmi_scale,
            self.training.mmi_boost,
        )
        self.batch, self.updates = schedules.batches(schedule, self.chunks.count(~self.held))
        optimiser = schedules.optimiser(job.settings, schedule, self.updates)
        emission = model.parameters.emission
        trained = emission if self.is_network else jax.tree.map(jnp.zeros_like, emission)
        self.start = (trained, optimiser.init(trained), trained)  # and the best so far

        @jax.jit
        def update(trained: Any, moments: Any, gradient: Any, frames: float) -> tuple[Any, Any]:
            mean = jax.tree.map(lambda x: x / frames, gradient)
            change, moments = optimiser.update(mean, moments, trained)
            return optax.apply_updates(trained, change), moments

        self.update = update

    def epoch(self, number: int, state: State) -> State:
        trained, moments, best = self._recall(state)
        passes = number + self.schedule.mmi_epochs - self.schedule.epochs  # of MMI, before this one
        record, criterion = state.model.history.get("mmi", []), self.criterion
        if passes < 0:
            criterion = criterion._replace(denominator=None)
        elif passes == 0:
            record, best = [self._judged(trained)], trained
        elif not self.is_network and len(record) - np.argmax(record) > _PATIENCE:
            return state
        rng = np.random.default_rng([self.training.seed, number])
        plan = self.chunks.plan(~self.held, rng, self.chunks.speed)
        losses: list[jax.Array] = []
        for rows in np.array_split(plan, self.updates):
            loss, gradient = self._summed(True, self.model.parameters, trained, criterion, rows)
            self._require_finite(*losses[-1:])  # a step late, so that the device need not wait
            trained, moments = self.update(trained, moments, gradient, float(rows[:, 3].sum()))
            losses.append(loss)
        self._require_finite(losses[-1], *jax.tree.leaves(trained))
        mean = float(np.sum(jax.device_get(losses)) / plan[:, 3].sum())
        news: dict[str, Any] = {"loss": [*state.model.history.get("loss", ()), mean]}
        if passes < 0:
            logger.info(
                "epoch %d of %d: cross-entropy %.4f", number + 1, self.schedule.epochs, mean
            )
        else:
            news["mmi"] = record = [*record, self._judged(trained)]
            message = "MMI epoch %d: loss %.4f; held-out objective %.4f per frame, from %.4f"
            logger.info(message, passes + 1, mean, record[-1], record[0])
            best = trained if best_epoch(news) == passes + 1 else best
        leaves = jax.device_get(jax.tree.leaves((trained, moments, best)))
        memory = {f"descent.{index}": leaf for index, leaf in enumerate(leaves)}
        return State(with_history(state.model, **news), {**state.memory, **memory})

    def finish(self, state: State) -> State:
        trained, _, best = self._recall(state)
        model = dataclasses.replace(self.model, history=state.model.history)
        memory = {k: x for k, x in state.memory.items() if not k.startswith("descent.")}
        if self.schedule.mmi_epochs:
            trained = best
            # A density can raise the objective by growing sharper, and still make more errors.
            if best_epoch(model.history) and not self.is_network and model.language.vocabulary:
                errors = [self._errors(state, step) for step in (self.start[0], best)]
                logger.info("held-out word errors: %d before MMI, and %d after it", *errors)
                model = with_history(model, mmi_errors=errors)
            if epoch := best_epoch(model.history):
                logger.info("keeping MMI epoch %d", epoch)
            else:
                logger.warning("MMI did not help the held-out speech, so the model is as before it")
                if not self.is_network:
                    return State(model, memory)
        moved = with_trained(model.density, model.parameters, jax.device_put(trained))
        return State(with_parameters(model, emission=moved.emission), memory)

    def _errors(self, state: State, step: Any) -> int:
        moved = with_trained(self.model.density, self.judge, jax.device_put(step))
        model = dataclasses.replace(self.model, parameters=moved)
        return held_out.errors(self.job, state, self.held, model)

    def _judged(self, trained: Any) -> float:
        """Returns MMI's objective on the held-out speech, per frame."""
        plan = self.chunks.plan(self.held, np.random.default_rng(0), 0)
        parts = (plan[top : top + self.batch] for top in range(0, len(plan), self.batch))
        total = sum(
            float(self._summed(False, self.judge, trained, self.criterion, x)[0]) for x in parts
        )
        self._require_finite(total)
        return -total / float(plan[:, 3].sum())

    def _summed(
        self, learning: bool, base: Parameters, trained: Any, criterion: Criterion, plan: np.ndarray
    ) -> Any:
        """Returns `loss_step` for all hosts' chunks of a plan.

        A host's devices share each batch.
        """
        mode, own = Mode(self.model.density, self.chunks.size, learning), self.chunks.own(plan)
        share, count = -(-self.batch // jax.process_count()), jax.local_device_count()
        rows = count * min(self._fitting(), -(-share // count))
        size, sums = rows * -(-share // rows), None
        for top in range(0, max(len(own), 1), size):
            chunks = self.chunks.read(own[top : top + size], size, self.strength * learning)
            chunks = jax.tree.map(lambda x: x.reshape(size // rows, rows, *x.shape[1:]), chunks)
            part = loss_step(mode, *devices.shared_out((base, trained, criterion), chunks))
            sums = part if sums is None else jax.tree.map(jnp.add, sums, part)
        return sums if jax.process_count() == 1 else jax.tree.map(np.float32, hosts.total(sums))

    def _fitting(self) -> int:
        """Returns the chunks that a device takes at once."""
        model, graph = self.model, self.criterion.denominator
        components = model.num_states * (1 if self.is_network else model.options.mixtures)
        needed = _COMPONENT_BYTES * components + _NODE_BYTES * (len(graph.source) if graph else 0)
        needed *= self.chunks.size * (1 + acoustic.margins(model.density, model.parameters)[1])
        fitting = devices.power_of_two(devices.memory() // needed + 1) // 2 or 1
        return min(fitting, _CPU_CHUNKS) if devices.is_cpu() else fitting

    def _recall(self, state: State) -> Any:
        """Returns what the last epoch left in the state's memory, or else the start."""
        leaves, structure = jax.tree.flatten(self.start)
        stored = [state.memory.get(f"descent.{n}", leaf) for n, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, stored)

    def _require_finite(self, *values: Any) -> None:
        if not all(np.isfinite(value).all() for value in values):
            flag = "learning_rate" if self.is_network else "mmi_rate"
            raise InputError(
                f"training diverged: the loss is not finite; the last good checkpoint stays, but "
                f"a lower {flag} needs a new start"
            )


def _first_network(job: Job, state: State, schedule: schedules.Schedule) -> Model:
    """Returns a network with random weights, or with those of `init_model` if it is the same
    network.
    """
    training, model = job.settings.training, state.model
    architecture, start = FAMILIES[training.model].architecture, training.init_model
    assert architecture is not None
    options: Any = dataclasses.replace(job.settings.model, width=schedule.width)  # type: ignore[call-arg]
    logger.info("the network has width %d, and gets %d epochs", schedule.width, schedule.epochs)
    shape = (model.num_states, len(model.parameters.scale), model.condition_ranges)
    first = network.initialise(architecture, jax.random.key(training.seed), *shape, options)
    if start and start.family == training.model and training.recipe == "mono":
        shapes = [[x.shape for x in jax.tree.leaves(n)] for n in (first, start.parameters.emission)]
        if shapes[0] == shapes[1]:
            first = start.parameters.emission[0]
        else:
            logger.warning("init_model: its network has another shape, so this one starts afresh")
    untimed = options.durations == "none"
    timed = timing.no_timing(model.num_states) if untimed else model.parameters.timing
    model = with_parameters(model, emission=(first,), timing=timed)
    return dataclasses.replace(model, family=training.model, options=options)


def _degraded_copies(job: Job, state: State) -> Iterator[FeatureSet]:
    """Yields this host's speech in other conditions. It keeps the alignment of the clean speech."""
    training, speech, targets = job.settings.training, job.speech(state), job.targets
    options: Any = job.settings.model
    own = {utterance.id for utterance in speech.utterances}
    for number in range(options.degraded_copies):
        degraded = multi_condition(targets.corpus, 1000 * training.seed + number).utterances
        reading = (targets.front_end, options.inputs, targets.snr_source, training.feature_cache)
        copy = read_features([u for u in degraded if u.id in own], *reading)
        yield dataclasses.replace(copy, projection=speech.projection)


def _labels(job: Job, state: State) -> Labels:
    return aligned_states(state.model, job.speech(state), job.cuts(state.model), job.band_mode())
