"""Forced alignment: the times of a transcript's words and phones."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.data.corpus import Corpus, where
from segjax.data.lexicon import respaced
from segjax.errors import InputError
from segjax.graphs.builder import Network
from segjax.graphs.inventory import SILENCE
from segjax.graphs.networks import transcript_network
from segjax.models import mixtures
from segjax.options import option
from segjax.tasks.listening import Listening, configure, listen
from segjax.tasks.spans import FrameSpan, seconds, unit_spans, word_spans
from segjax.training import acoustic
from segjax.training.batches import Trial
from segjax.training.model import Model
from segjax.training.search import Found, Searched, search
from segjax.training.speech import Speech
from segjax.training.targets import transcript_fault

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Aligning(Listening):
    components: bool = option(False, "Also give the state and winning component of each frame.")


class Interval(NamedTuple):
    """Times are in seconds. score: up to 1, when no other state fits any frame better."""

    label: str
    start: float
    end: float
    score: float


class Aligned(NamedTuple):
    """phones: every unit, silence included. components: [T, 1 + streams] if asked for, each
    frame's state and its winning component in each stream."""

    words: tuple[Interval, ...]
    phones: tuple[Interval, ...]
    duration: float
    components: np.ndarray | None = None


def align(model: Model, corpus: Corpus, **options: Any) -> dict[str, Aligned]:
    """Alignments by utterance id. Each one that fails is logged with its cause, and left out."""
    model, aligning = configure(model, Aligning, options)
    speech = listen(model, corpus.utterances, aligning)
    return align_speech(model, speech, aligning.components)


def align_speech(model: Model, speech: Speech, components: bool = False) -> dict[str, Aligned]:
    inventory = model.inventory

    @functools.cache
    def network(words: Sequence[str]) -> Network:
        """Over all the model's states, since an interval's score compares with them all."""
        built = transcript_network(inventory, words)
        graph = built.graph._replace(emission=built.states[built.graph.emission])
        return dataclasses.replace(
            built, graph=graph, states=np.arange(inventory.num_states, dtype=np.int32)
        )

    trials = []
    for index, utterance in enumerate(speech.utterances):
        words = utterance.words and respaced(utterance.words, inventory.lexicon)
        fault = transcript_fault(dataclasses.replace(utterance, words=words), inventory.lexicon)
        if not fault and not words and SILENCE not in inventory.units:
            fault = "its transcript is empty, and there is no silence model"
        if fault:
            logger.warning("%s: not aligned: %s", where(utterance), fault)
        else:
            trials.append(Trial(index, 0, int(speech.features.lengths[index]), network(words)))

    def read(trial: Trial, found: Found) -> Aligned:
        duration = float(speech.features.durations[trial.utterance])
        shortfall, winners = found.report

        def interval(span: FrameSpan) -> Interval:
            score = np.exp(shortfall[span.first : span.stop].mean(dtype=np.float64))
            return Interval(
                span.label, *seconds(span, trial.length, duration, model.front_end), float(score)
            )

        return Aligned(
            tuple(map(interval, word_spans(trial, found.path))),
            tuple(map(interval, unit_spans(trial, found.path, inventory))),
            duration,
            None if winners is None else winners[: trial.length],
        )

    results = search(model, speech, trials, read, report=_with_winners if components else _plain)
    aligned = {}
    for trial, result in zip(trials, results, strict=True):
        utterance = speech.utterances[trial.utterance]
        if result is None:
            logger.warning(
                "%s: not aligned: has %d frames, and its words need %d",
                where(utterance),
                trial.length,
                trial.network.shortest,
            )
        else:
            aligned[utterance.id] = result
    if not aligned:
        raise InputError(f"none of the {len(speech.utterances)} utterances could be aligned")
    return aligned


def _plain(searched: Searched) -> tuple[Array, None]:
    """[T] how far the path's score lies below the best state's, on each segment's last frame."""
    path, scores = searched.path, searched.scores
    state, counts = searched.example.layout.graph.emission[path.node], path.node >= 0
    if searched.spec.family.scores_segments:
        scores, counts = scores[jnp.arange(len(state)), path.duration - 1], path.duration > 0
    return jnp.where(counts, scores[jnp.arange(len(state)), state] - scores.max(1), 0), None


def _with_winners(searched: Searched) -> tuple[Array, Array]:
    """Figure 1 of Zheng and others: the single densities that the path runs through."""
    spec, parameters, example, _, path = searched
    state, time = example.layout.graph.emission[path.node], jnp.arange(len(path.node))
    last = jax.lax.cummin(jnp.where(path.duration > 0, time, len(time) - 1), reverse=True)
    columns = [state]
    for stream in acoustic.components(spec, parameters, example.observation):
        best = mixtures.competing(stream, spec.options.scoring).argmax(-3)
        segmental = spec.family.scores_segments
        columns.append(
            best[path.duration[last] - 1, state, last] if segmental else best[state, time]
        )
    return _plain(searched)[0], jnp.stack(columns, axis=1)
