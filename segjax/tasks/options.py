"""The options of every task, and the model as they change it."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp

from segjax.corpus.layouts.reading import Reading
from segjax.errors import InputError, abridged
from segjax.formats.lexicon import read_lexicon
from segjax.formats.records import Lexicon
from segjax.graphs.positions import respell
from segjax.language.lexicon import given_weights, spelled_with
from segjax.language.ngram import NGram, estimate_bigram, read_ngram
from segjax.model.model import Model, for_decoding, with_history, with_lexicon, with_parameters
from segjax.options import names, option, same_as, select

logger = logging.getLogger(__name__)

T = TypeVar("T", bound="DecoderOptions")


@dataclass(frozen=True)
class DecoderOptions:
    """The options of every task. Each task adds fields for its own."""

    snr_source: str = option(
        "auto",
        "For a model that follows the SNR: take it from the corpus, estimate it blindly, or try a "
        "grid. auto: as in training, or the grid if the corpus gives none.",
        choices=("auto", "given", "blind", "likelihood"),
    )
    segment_weight: float | None = option(
        None, "The factor on segment scores; 0 turns them off. Default: the model's.", minimum=0
    )
    speech_only: bool | None = option(
        None,
        "Treat noise and music as pauses. Default: yes, unless the model learnt words from sounds "
        "that are not speech.",
    )
    lexicon: str | None = option(None, "More words, or other pronunciations for the model's.")
    ngram: str | None = option(
        None, "An ARPA n-gram, and so a vocabulary, in place of the model's."
    )
    encoding: str | None = same_as(Reading, "encoding")
    feature_cache: str | None = option(None, "A folder that keeps features between runs.")


def configure(model: Model, kind: type[T], values: Mapping[str, Any]) -> tuple[Model, T]:
    """Sorts `values` into a task's options and switches of the model."""
    options = select(kind, values)
    model = for_decoding(model, {k: v for k, v in values.items() if k not in names(kind)})
    scores = model.parameters.boundaries
    if scores is not None and options.segment_weight is not None:
        scores = scores._replace(weight=jnp.float32(options.segment_weight))
        model = with_parameters(model, boundaries=scores if options.segment_weight else None)
    if options.speech_only is not None:
        model = with_history(model, speech_only=options.speech_only)
    if options.lexicon:
        model = with_more_words(
            model, read_lexicon(options.lexicon, options.encoding), options.lexicon
        )
    if options.ngram:
        model = _with_ngram(model, read_ngram(options.ngram, options.encoding), options.ngram)
    return model, options


def with_more_words(model: Model, lexicon: Lexicon, origin: str) -> Model:
    inventory = model.inventory
    spelled = spelled_with(lexicon, inventory.units, origin)
    usable = respell(spelled, inventory.variants)
    if model.parameters.boundaries and model.parameters.boundaries.words:
        logger.warning("%s: with another lexicon, word durations are not scored", origin)
    model = with_lexicon(
        model, inventory.with_words(usable, given_weights(lexicon, spelled, inventory.units))
    )
    # The n-gram scores a word that it lacks as <unk>, or as its rarest word.
    words = tuple(sorted({*model.language.vocabulary, *usable}))
    language = dataclasses.replace(
        model.language, vocabulary=words, ngram=model.language.ngram or estimate_bigram([], words)
    )
    return dataclasses.replace(model, language=language)


def _with_ngram(model: Model, ngram: NGram, origin: str) -> Model:
    ngram = ngram.spelt_as(model.inventory.lexicon)
    words = tuple(word for word in ngram.vocabulary if word in model.inventory.lexicon)
    if not words:
        raise InputError(f"{origin}: none of its words is in the model's lexicon")
    if lacking := sorted(set(ngram.vocabulary) - set(words)):
        logger.warning(
            "%s: %d words are not in the lexicon: %s", origin, len(lacking), abridged(lacking)
        )
    language = dataclasses.replace(model.language, grammar="loop", vocabulary=words, ngram=ngram)
    return with_history(dataclasses.replace(model, language=language), needs_ngram=False)
