"""The model that training starts from: every state alike, and a language from the transcripts."""

import dataclasses
import functools
import itertools
import logging

import jax
import numpy as np
from jax import Array

from segjax.batching import blocks, hosts
from segjax.emissions import BASELINE, FAMILIES, timing
from segjax.emissions.family import ModelOptions
from segjax.emissions.gmm import Gaussians
from segjax.errors import InputError, abridged
from segjax.features import normalise
from segjax.formats.records import UNKNOWN_WORDS
from segjax.language.ngram import estimate_bigram
from segjax.model.acoustic import Density, Parameters
from segjax.model.language import Language
from segjax.model.model import Model
from segjax.training.settings import Settings
from segjax.training.targets import Targets, speakers_of

logger = logging.getLogger(__name__)

_FIRST_STAY = 0.7
_QUIET_SHARE = 0.1
_UTTERANCES_AT_ONCE = 256


def baseline_density(options: ModelOptions) -> Density:
    """Returns the plain Gaussian mixtures that every family starts from."""
    kept = {name: getattr(options, name) for name in ("mixtures", "variance_floor", "min_frames")}
    return Density(FAMILIES[BASELINE], ModelOptions(**kept))


def first_model(targets: Targets, settings: Settings) -> Model:
    """Returns a flat model.

    With `init_model` it has that one's features, and the first step fills it.
    """
    model, start = _flat_model(targets, settings), settings.training.init_model
    if start is None:
        return model
    size = len(start.parameters.scale if start.projection is None else start.projection.offset)
    if start.projection is None and size != targets.speech.features.dimension:
        raise InputError(
            f"init_model: has {size} features, and the corpus {targets.speech.features.dimension}"
        )
    projection = start.projection and start.projection._replace(norms=None)
    flat = flat_parameters(
        model.num_states, start.parameters.centre[:size], start.parameters.scale[:size]
    )
    return dataclasses.replace(
        model, parameters=flat, projection=projection, adaptation=start.adaptation
    )


def flat_parameters(states: int, centre: Array, scale: Array) -> Parameters:
    ones = np.ones((states, 1, len(scale)), np.float32)
    gaussians = Gaussians(*jax.device_put((ones[..., 0], 0 * ones, ones)))
    return Parameters(
        centre, scale, (gaussians,), timing.frame_timing(np.full(states, _FIRST_STAY))
    )


def _flat_model(targets: Targets, settings: Settings) -> Model:
    """Returns the model of a flat start.

    Speech states get the mean and variance of all frames. Silence gets the quietest ones'.
    """
    inventory, size = targets.inventory, targets.speech.features.dimension
    (centre, variance), (quiet_mean, quiet_variance) = moments(targets)
    # A feature is constant if it varies by no more than float32 rounds it, whatever its units.
    scale = np.where(np.sqrt(variance) > 1e-7 * np.abs(centre) + 1e-30, np.sqrt(variance), 1)
    mean = np.zeros((inventory.num_states, 1, size))
    spread = np.ones((inventory.num_states, 1, size))
    if targets.front_end.sample_rate is not None:  # only then is feature 0 known to be energy
        mean[inventory.silent] = (quiet_mean - centre) / scale
        spread[inventory.silent] = np.maximum(
            quiet_variance / scale**2, settings.model.variance_floor
        )
    arrays = (centre, scale, np.ones(mean.shape[:2]), mean, spread)
    placed = jax.device_put([array.astype(np.float32) for array in arrays])
    stay = timing.frame_timing(np.full(inventory.num_states, _FIRST_STAY))
    return Model(
        BASELINE,
        baseline_density(settings.model).options,
        targets.front_end,
        inventory,
        Parameters(placed[0], placed[1], (Gaussians(*placed[2:]),), stay),
        _language(targets, settings),
        _condition_ranges(targets, settings),
        targets.snr_source,
        {
            "settings": settings.flat(),
            "data": targets.fingerprint,
            "speakers": speakers_of(targets.corpus),
            "log_likelihood": [],
            "ngram_given": _has_given_ngram(targets, settings),
            "speech_only": targets.speech_only,
            "letters": settings.training.of_letters,
        },
    )


def moments(targets: Targets) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns the mean and variance [F] of all frames, and of the quietest in each utterance."""
    utterances, sums = blocks.arrays(targets.speech), []
    while some := list(itertools.islice(utterances, _UTTERANCES_AT_ONCE)):
        quiet = [x[np.argsort(x[:, 0])[: 1 + int(_QUIET_SHARE * len(x))]] for x in some]
        sums.append(normalise.moments([np.concatenate(some), np.concatenate(quiet)]))
    pooled = [functools.reduce(normalise.pool, own) for own in zip(*sums, strict=True)]
    return [
        (first / count, np.maximum(second / count - (first / count) ** 2, 0))
        for count, first, second in hosts.total(pooled)
    ]


def _condition_ranges(targets: Targets, settings: Settings) -> dict[str, tuple[float, float]]:
    names = FAMILIES[settings.training.model].conditioning.names(settings.model)
    if not names:
        return {}
    values = hosts.gather({"all": targets.speech.conditions[:, : len(names)]})["all"].T
    return {n: (float(v.min()), float(v.max())) for n, v in zip(names, values, strict=True)}


def _has_given_ngram(targets: Targets, settings: Settings) -> bool:
    start = settings.training.init_model
    return targets.corpus.ngram is not None or bool(start and start.history.get("ngram_given"))


def _language(targets: Targets, settings: Settings) -> Language:
    corpus, inventory, training = targets.corpus, targets.inventory, settings.training
    lexicon, start = inventory.lexicon, training.init_model
    if corpus.ngram is None and _has_given_ngram(targets, settings):
        corpus = dataclasses.replace(corpus, ngram=start.language.ngram)
    sentences = [[w for w in u.words if w in lexicon] for u in corpus.utterances if u.words]
    seen = {word for sentence in sentences for word in sentence}
    listed = set(corpus.ngram.vocabulary) if corpus.ngram else set()
    vocabulary = tuple(sorted((seen | (listed & set(lexicon))) - set(UNKNOWN_WORDS)))
    if corpus.ngram and not corpus.lexicon and (untrained := sorted(listed - set(lexicon))):
        logger.warning(
            "%d words of the n-gram have no model: %s", len(untrained), abridged(untrained)
        )

    spelled = [
        [mark.label for mark in u.phone_marks]
        or [unit for word in u.words or () if word in lexicon for unit in inventory.spelling(word)]
        for u in corpus.utterances
    ]
    units = inventory.phones
    unit_ngram = estimate_bigram(([u for u in row if u in units] for row in spelled), units)
    if not vocabulary:
        grammar, ngram = "unit_loop", None
    else:
        isolated = corpus.ngram is None and all(len(sentence) == 1 for sentence in sentences)
        grammar, ngram = "word" if isolated else "loop", corpus.ngram or estimate_bigram(sentences)
    return Language(
        grammar, vocabulary, ngram, unit_ngram, training.lm_weight, training.word_penalty
    )
