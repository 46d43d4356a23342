"""The stage of MMI: Adam moves the EM model, and held-out speakers say how far to trust it.

EM has learnt from every speaker, and MMI leaves a tenth of them out. Its step is judged on those,
but on a copy of the EM model that is estimated again without them, to which they are strangers.
"""

import functools
import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from segjax.batching import devices
from segjax.batching.batches import Batches, Excerpt, batch_cost
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.splits import hold_out
from segjax.corpus.utterances import Corpus, transcript_fault, where
from segjax.decoding.forced import transcript_excerpts
from segjax.decoding.setup import DecoderOptions, model_features, transcripts
from segjax.errors import InputError
from segjax.graphs import padding
from segjax.graphs.builder import Network
from segjax.graphs.padding import NetworkArrays
from segjax.model.acoustic import Parameters
from segjax.model.model import Model, with_history, with_parameters
from segjax.training import em, mmi_networks
from segjax.training.alignments import stable_hash
from segjax.training.iteration import realign
from segjax.training.job import Job, State, Step
from segjax.training.mmi_objective import Boost, gradient_step, objective_step, stepped
from segjax.training.posteriors import Posteriors
from segjax.training.settings import Training

logger = logging.getLogger(__name__)

_HELD_OUT = 0.1
_UPDATES_PER_EPOCH = 12
_PATIENCE = 2  # epochs without a better held-out objective
_FORGETTING_ITERATIONS = 4


class Ascent(NamedTuple):
    """step: how far the EM parameters have moved. moments: Adam's. best: the best step so far."""

    step: Any
    moments: Any
    best: Any


class Material(NamedTuple):
    """judge: the parameters on which `held` tries a step. smoothing: in frames."""

    denominator: NetworkArrays
    training: Batches
    held: Batches
    judge: Parameters
    boost: Boost | None = None
    smoothing: float = 0.0


def steps(job: Job, held: Corpus | None) -> list[Step]:
    """Epochs that stop early, then one step that keeps the best.

    held: the speakers that EM has not heard either, under `mmi_method=whole`.
    """
    targets, training = job.targets, job.settings.training
    for utterance in targets.corpus.utterances:
        if fault := transcript_fault(utterance, targets.inventory.lexicon):
            raise InputError(f"{where(utterance)}: MMI needs all words: {fault}")
    judges = hold_out(targets.corpus, _HELD_OUT, training.seed)[1] if held is None else held
    made: list[Material] = []  # by the first epoch, since it is of the EM model

    def epoch(state: State) -> State:
        if not made:
            made.append((_in_chunks if held is None else _whole)(job, state, judges))
        return _epoch(state, made[0], training)

    return [*[epoch] * training.mmi_epochs, _keep_best]


def best_epoch(history: Mapping[str, Any]) -> int:
    """That of the best held-out objective, among those with no more errors than epoch 0, EM's."""
    errors = np.array(history.get("mmi_errors", [0]))
    return int(np.where(errors <= errors[0], history["mmi"], -np.inf).argmax())


def _epoch(state: State, material: Material, training: Training) -> State:
    model, (step, moments, best) = state.model, _recall(state)
    base, zero = devices.replicate(model.parameters), _zeros_like(step)

    def summed(function: Any, start: Parameters, batches: Batches, group: int, nothing: Any) -> Any:
        fixed = (start, devices.replicate(step), training.mmi_scale, material.denominator)
        run = functools.partial(function, model.density, *fixed, boost=material.boost)
        running = devices.add(None, nothing)
        for _, part in batches.run(run, "mmi", group):
            running = devices.add(running, part)
        return devices.total(running)

    def judged(model: Model) -> Model:
        value, errors = summed(objective_step, material.judge, material.held, 0, (0.0, 0.0))
        if not np.isfinite(value):
            raise InputError("MMI diverged; try a lower mmi_rate")
        news = {"mmi": float(value)} | ({"mmi_errors": int(errors)} if material.boost else {})
        return with_history(model, **{k: [*model.history.get(k, ()), v] for k, v in news.items()})

    model = model if "mmi" in model.history else judged(model)
    number = len(model.history["mmi"])
    if number - np.argmax(model.history["mmi"]) > _PATIENCE:
        return state
    # A step is in standard deviations, so this is as if so many more frames had agreed with EM.
    pull = training.mmi_scale * material.smoothing / _UPDATES_PER_EPOCH
    for group in np.random.default_rng([training.seed, number]).permutation(_UPDATES_PER_EPOCH):
        _, gradient = summed(gradient_step, base, material.training, int(group), (0.0, zero))
        descent = jax.tree.map(lambda g, s: pull * s - g.astype(np.float32), gradient, step)
        change, moments = optax.adam(training.mmi_rate).update(descent, moments)
        step = optax.apply_updates(step, change)
    model = judged(model)
    record = model.history["mmi"]
    logger.info("MMI epoch %d: held-out objective %.1f, from %.1f", number, record[-1], record[0])
    best = step if best_epoch(model.history) == number else best
    leaves = jax.tree.leaves(Ascent(step, moments, best))
    memory = {f"mmi.{index}": np.asarray(leaf) for index, leaf in enumerate(leaves)}
    return State(model, {**state.memory, **memory})


def _keep_best(state: State) -> State:
    model, epoch = state.model, best_epoch(state.model.history)
    if not epoch:
        logger.warning("MMI did not help the held-out speakers, so the model is as EM left it")
        return state
    logger.info("keeping MMI epoch %d", epoch)
    moved = stepped(model.density, model.parameters, _recall(state).best)
    return state._replace(model=with_parameters(model, emission=moved.emission))


def _zeros_like(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros(x.shape, np.float32), tree)


def _recall(state: State) -> Ascent:
    """What the last epoch left in the state's memory, or else the start."""
    zero = _zeros_like(state.model.parameters.emission)
    leaves, structure = jax.tree.flatten(Ascent(zero, optax.adam(1).init(zero), zero))
    stored = [state.memory.get(f"mmi.{index}", leaf) for index, leaf in enumerate(leaves)]
    # Format 1 had a copy of each shared array for every state.
    stored = [x[0] if x.ndim > leaf.ndim else x for x, leaf in zip(stored, leaves, strict=True)]
    return jax.tree.unflatten(structure, stored)


def _in_chunks(job: Job, state: State, held: Corpus) -> Material:
    """Single words stay whole, and compete with the other words."""
    model, speech, training = state.model, job.speech(state), job.settings.training
    names, language = {utterance.id for utterance in held.utterances}, model.language
    is_held = np.array([utterance.id in names for utterance in speech.utterances])
    aligned = realign(job, state, "viterbi", job.excerpts(model))
    if language.grammar == "word" and len(language.vocabulary) <= mmi_networks.MOST_WORDS:
        excerpts = transcript_excerpts(speech, model.inventory)
        denominator = mmi_networks.word_network(model)
    else:
        stretches = list(mmi_networks.stretches(aligned.pairs))
        excerpts = mmi_networks.chunks(stretches)
        denominator = mmi_networks.state_bigram(stretches, model.num_states)
    own, other = ([e for e in excerpts if is_held[e.utterance] == side] for side in (False, True))
    inventory = model.inventory
    phones = np.unique([inventory.phone(unit) for unit in inventory.units], return_inverse=True)[1]
    return Material(
        devices.replicate(padding.unpadded(denominator)),
        _batches(model, speech, own, denominator, _UPDATES_PER_EPOCH),
        _batches(model, speech, other, denominator, 1),
        devices.replicate(_forgetting(model, speech, aligned, is_held)),
        Boost(training.mmi_boost, phones[inventory.owners.argmax(0)].astype(np.int32)),
        training.mmi_smoothing,
    )


def _forgetting(
    model: Model, speech: FeatureSet, aligned: Posteriors, is_held: np.ndarray
) -> Parameters:
    """The model, with its densities estimated again as if the held utterances were not there."""
    excerpts = [excerpt for excerpt, _ in aligned.pairs]
    # They stay, with no weight, so that no host is left without work.
    cells = [c._replace(posterior=c.posterior * ~is_held[e.utterance]) for e, c in aligned.pairs]
    rest, parameters = Posteriors(excerpts, cells, model.num_states), model.parameters
    for _ in range(_FORGETTING_ITERATIONS):
        total, statistics = rest.expect(model.density, parameters, speech)
        updated = em.maximise(model.density, parameters, total, rest.frames, statistics)[0]
        parameters = parameters._replace(emission=updated.emission)
    return parameters


def _whole(job: Job, state: State, held: Corpus) -> Material:
    """Whole transcripts against a loop of words, with no boost or smoothing."""
    model, denominator = state.model, mmi_networks.word_network(state.model)

    def batches(speech: FeatureSet, groups: int) -> Batches:
        excerpts = [e for e in transcript_excerpts(speech, model.inventory) if e.length]
        return _batches(model, speech, excerpts, denominator, groups)

    return Material(
        devices.replicate(padding.unpadded(denominator)),
        batches(job.speech(state), _UPDATES_PER_EPOCH),
        batches(_read_held(model, held, job.settings.training), 1),
        devices.replicate(model.parameters),
    )


def _read_held(model: Model, held: Corpus, training: Training) -> FeatureSet:
    usable = []
    for utterance in held.utterances:
        fault = transcript_fault(utterance, model.inventory.lexicon)
        if fault or not utterance.words:
            logger.warning(
                "%s: not used to stop MMI: %s", where(utterance), fault or "has no words"
            )
        else:
            usable.append(utterance)
    if not usable:
        raise InputError("objective=mmi: there is too little speech to hold any out")
    if len({u.speaker or u.id for u in usable}) >= jax.process_count():
        usable = devices.own_share(usable)  # otherwise all hosts read all, which scales F evenly
    options = DecoderOptions(feature_cache=training.feature_cache)
    return model_features(model, usable, options, transcripts)


def _batches(
    model: Model, speech: FeatureSet, excerpts: Sequence[Excerpt], denominator: Network, groups: int
) -> Batches:
    """Utterances are grouped by name, so that an update is the same on any number of hosts."""
    group = np.array([stable_hash(speech.utterances[e.utterance].id) % groups for e in excerpts])
    cost = batch_cost(model.parameters, passes=4, trains=True)
    shared = len(denominator.graph.source) + cost.components * model.inventory.num_states // 3
    return Batches(speech, excerpts, cost._replace(extra_nodes=shared, joins=False), group)
