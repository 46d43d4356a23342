"""What every task does first: set the model's switches, and read the speech as it was trained."""

import dataclasses
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from segjax.data.arpa import read_arpa
from segjax.data.corpus import Lexicon, Utterance, where
from segjax.data.htk_features import HtkFile, kinds_agree
from segjax.data.layouts.reading import Reading
from segjax.data.lexicon import read_lexicon
from segjax.data.ngram import NGram, estimate_bigram
from segjax.errors import InputError, abridged
from segjax.graphs.builder import Network
from segjax.graphs.inventory import Inventory
from segjax.graphs.networks import loop_network
from segjax.graphs.positions import respell
from segjax.options import names, option, same_as, select
from segjax.training.batches import Trial
from segjax.training.model import Model, for_decoding, with_parameters
from segjax.training.search import Found, search
from segjax.training.settings import Training
from segjax.training.speech import Speech, has_snr, read_speech

logger = logging.getLogger(__name__)

T = TypeVar("T", bound="Listening")

_SNR_GRID = 10


@dataclass(frozen=True)
class Listening:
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
    lexicon: str | None = option(None, "More words, or other pronunciations for the model's.")
    ngram: str | None = option(
        None, "An ARPA n-gram, and so a vocabulary, in place of the model's."
    )
    encoding: str | None = same_as(Reading, "encoding")
    feature_cache: str | None = same_as(Training, "feature_cache")


def configure(model: Model, kind: type[T], values: Mapping[str, Any]) -> tuple[Model, T]:
    """Sort `values` into a task's options and switches of the model."""
    options = select(kind, values)
    model = for_decoding(model, {k: v for k, v in values.items() if k not in names(kind)})
    scores = model.parameters.boundaries
    if scores is not None and options.segment_weight is not None:
        scores = scores._replace(weight=jnp.float32(options.segment_weight))
        model = with_parameters(model, boundaries=scores if options.segment_weight else None)
    if options.lexicon:
        model = _with_more_words(
            model, read_lexicon(options.lexicon, options.encoding), options.lexicon
        )
    if options.ngram:
        model = _with_ngram(model, read_arpa(options.ngram, options.encoding), options.ngram)
    return model, options


def _with_more_words(model: Model, lexicon: Lexicon, origin: str) -> Model:
    inventory = model.inventory
    usable = respell(spelled_with(lexicon, inventory.units, origin), inventory.variants)
    if model.parameters.boundaries and model.parameters.boundaries.words:
        logger.warning("%s: with another lexicon, word durations are not scored", origin)
    model = with_lexicon(
        model, dataclasses.replace(inventory, lexicon={**inventory.lexicon, **usable})
    )
    # The n-gram scores a word that it lacks as <unk>, or as its rarest word.
    words = tuple(sorted({*model.language.vocabulary, *usable}))
    language = dataclasses.replace(
        model.language, vocabulary=words, ngram=model.language.ngram or estimate_bigram([], words)
    )
    return dataclasses.replace(model, language=language)


def spelled_with(lexicon: Lexicon, units: Collection[str], origin: str) -> Lexicon:
    """The pronunciations that these units can spell. The others are reported."""
    usable = {
        word: tuple(w for w in ways if set(w) <= set(units)) for word, ways in lexicon.items()
    }
    phones = {phone for ways in lexicon.values() for way in ways for phone in way}
    if lacking := sorted(phones - set(units)):
        logger.warning(
            "%s: pronunciations with %s are left out: the model has no such units",
            origin,
            abridged(lacking),
        )
    return {word: ways for word, ways in usable.items() if ways}


def _with_ngram(model: Model, ngram: NGram, origin: str) -> Model:
    words = tuple(word for word in ngram.vocabulary if word in model.inventory.lexicon)
    if not words:
        raise InputError(f"{origin}: none of its words is in the model's lexicon")
    if lacking := sorted(set(ngram.vocabulary) - set(words)):
        logger.warning(
            "%s: %d words are not in the lexicon: %s", origin, len(lacking), abridged(lacking)
        )
    language = dataclasses.replace(model.language, grammar="loop", vocabulary=words, ngram=ngram)
    return dataclasses.replace(model, language=language)


def listen(model: Model, utterances: Sequence[Utterance], options: Listening) -> Speech:
    source, conditions = options.snr_source, list(model.condition_ranges)
    if source == "auto":
        absent = model.snr_source == "given" and not has_snr(utterances)
        source = "likelihood" if absent else model.snr_source
    speech = read_speech(utterances, model.front_end, conditions, source, options.feature_cache)
    if speech.features.dimension != len(model.parameters.scale):
        raise InputError(
            f"{where(utterances[0])}: has {speech.features.dimension} features in a frame, and "
            f"the model has {len(model.parameters.scale)}"
        )
    _warn_of_other_kinds(model, utterances)
    if source == "likelihood" and "snr" in conditions:
        speech = _with_likeliest_snr(model, speech)
    for (name, (low, high)), values in zip(
        model.condition_ranges.items(), speech.conditions.T, strict=True
    ):
        margin = 0.02 * (high - low)
        if outside := int(((values < low - margin) | (values > high + margin)).sum()):
            logger.warning(
                "%d utterances have %s outside the trained range, %.3g to %.3g; its ends are used",
                outside,
                name,
                low,
                high,
            )
    return speech


def _warn_of_other_kinds(model: Model, utterances: Sequence[Utterance]) -> None:
    """HTK's files say what they hold, and a PLP file has as many columns as an MFCC file."""
    own = "USER" if model.front_end.sample_rate is None else "segjax's own"
    own = model.history.get("imported", own).removeprefix("HTK ")
    kinds = ((u, u.features.kind) for u in utterances if isinstance(u.features, HtkFile))
    if others := [(u, kind) for u, kind in kinds if not kinds_agree(kind, own)]:
        logger.warning(
            "%d utterances are not of the model's features, which are %s; %s is %s",
            len(others),
            own,
            where(others[0][0]),
            others[0][1],
        )


def _with_likeliest_snr(model: Model, speech: Speech) -> Speech:
    """The SNR on a grid under which a free loop of units fits each utterance best."""
    free = with_lexicon(model, model.inventory.units_as_words())
    units = list(free.inventory.lexicon)
    network = loop_network(free.inventory, units, np.zeros((len(units) + 1,) * 2), silence=False)
    trials = whole_utterances(speech, network)
    column = list(model.condition_ranges).index("snr")
    grid = np.unique(np.linspace(*model.condition_ranges["snr"], _SNR_GRID))

    def at(snr: np.ndarray) -> Speech:
        conditions = speech.conditions.copy()
        conditions[:, column] = snr
        return dataclasses.replace(speech, conditions=conditions)

    return at(grid[np.argmax([path_scores(free, at(snr), trials) for snr in grid], axis=0)])


def with_lexicon(model: Model, inventory: Inventory) -> Model:
    """The model with other words made of its units. The old words' durations no longer apply."""
    scores = model.parameters.boundaries
    model = with_parameters(model, boundaries=scores and scores._replace(words=None))
    return dataclasses.replace(model, inventory=inventory)


def whole_utterances(speech: Speech, network: Network, at_least: int = 0) -> list[Trial]:
    return [Trial(i, 0, int(n), network, at_least) for i, n in enumerate(speech.features.lengths)]


def path_scores(
    model: Model, speech: Speech, trials: Sequence[Trial], fallback: bool = True
) -> np.ndarray:
    """The best path's score for each trial; −inf where there is none."""

    def read(trial: Trial, found: Found) -> float:
        return float(found.path.score)

    scores = search(model, speech, trials, read, fallback=fallback)
    return np.array([-np.inf if score is None else score for score in scores])
