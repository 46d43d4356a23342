"""The stage of MMI: Adam moves the EM model, and held-out speakers say how far to trust it.

EM has learnt from every speaker, and MMI leaves a tenth of them out. Its step is judged on those,
but on a copy of the EM model that is estimated again without them, to which they are strangers.
"""

import functools
import itertools
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from segjax.batching import devices, hosts
from segjax.batching.blocks import Blocks
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.splits import hold_out
from segjax.corpus.utterances import Corpus, transcript_fault, where
from segjax.errors import InputError
from segjax.model.acoustic import Parameters
from segjax.model.model import Model, with_history, with_parameters
from segjax.search.banded import Manner
from segjax.search.forced import transcript_excerpts
from segjax.tasks import DecoderOptions, model_features, transcripts
from segjax.training import em, mmi_networks
from segjax.training.iteration import posteriors_of
from segjax.training.job import Job, State, Step
from segjax.training.mmi_batches import UPDATES, Examples
from segjax.training.mmi_objective import Boost, gradient_step, objective_step, stepped
from segjax.training.posteriors import Posteriors
from segjax.training.settings import Training
from segjax.trellis import MAX, Graph

logger = logging.getLogger(__name__)

_HELD_OUT = 0.1
_PATIENCE = 2  # epochs without a better held-out objective
_FORGETTING_ITERATIONS = 4


class Ascent(NamedTuple):
    """step: how far the EM parameters have moved. moments: Adam's. best: the best step so far."""

    step: Any
    moments: Any
    best: Any


class Material(NamedTuple):
    """judge: the parameters on which `held` tries a step. smoothing: in frames."""

    denominator: Graph
    training: Examples
    held: Examples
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
    base, zero = model.parameters, _zeros_like(step)

    def summed(
        function: Any, start: Parameters, batches: Examples, group: int, nothing: Any
    ) -> Any:
        fixed = (start, step, training.mmi_scale, material.denominator)
        run = functools.partial(function, model.density, *fixed, boost=material.boost)
        return hosts.total(devices.summed(itertools.chain([nothing], batches.run(run, group))))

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
    pull = training.mmi_scale * material.smoothing / UPDATES
    for group in np.random.default_rng([training.seed, number]).permutation(UPDATES):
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
    aligned = posteriors_of(job, state, "viterbi")
    if language.grammar == "word" and len(language.vocabulary) <= mmi_networks.MOST_WORDS:
        excerpts = transcript_excerpts(speech, model.inventory)
        denominator = mmi_networks.word_network(model)
    else:
        stretches = list(mmi_networks.stretches(aligned.labels))
        excerpts = mmi_networks.chunks(stretches)
        denominator = mmi_networks.state_bigram(stretches, model.num_states)
    own, other = ([e for e in excerpts if is_held[e.utterance] == side] for side in (False, True))
    inventory = model.inventory
    phones = np.unique([inventory.phone(unit) for unit in inventory.units], return_inverse=True)[1]
    return Material(
        jax.device_put(denominator.graph),
        Examples(model, speech, own, denominator, UPDATES),
        Examples(model, speech, other, denominator, 1),
        _forgetting(job, state, is_held),
        Boost(training.mmi_boost, phones[inventory.owners.argmax(0)].astype(np.int32)),
        training.mmi_smoothing,
    )


def _forgetting(job: Job, state: State, is_held: np.ndarray) -> Parameters:
    """The model, with its densities estimated again as if the held utterances were not there."""
    model, parameters, manner = state.model, state.model.parameters, Manner(whole=not job.is_banded)
    # A host that has only held speech keeps one utterance, so that it is not left without work.
    blocks = Blocks(job.speech(state), np.flatnonzero(~is_held).tolist() or [0])
    rest = Posteriors.of_transcripts(model, blocks, job.excerpts(model), MAX, manner, 0.5)
    for _ in range(_FORGETTING_ITERATIONS):
        total, statistics = rest.expect(model.density, parameters)
        updated = em.maximise(model.density, parameters, total, rest.frames, statistics)[0]
        parameters = parameters._replace(emission=updated.emission)
    return parameters


def _whole(job: Job, state: State, held: Corpus) -> Material:
    """Whole transcripts against a loop of words, with no boost or smoothing."""
    model, denominator = state.model, mmi_networks.word_network(state.model)

    def batches(speech: FeatureSet, groups: int) -> Examples:
        excerpts = [e for e in transcript_excerpts(speech, model.inventory) if e.length]
        return Examples(model, speech, excerpts, denominator, groups)

    return Material(
        jax.device_put(denominator.graph),
        batches(job.speech(state), UPDATES),
        batches(_read_held(model, held, job.settings.training), 1),
        model.parameters,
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
        usable = hosts.own_share(usable)  # otherwise all hosts read all, which scales F evenly
    options = DecoderOptions(feature_cache=training.feature_cache)
    return model_features(model, usable, options, transcripts)
