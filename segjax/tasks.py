"""What every task does first: set the model's switches, and read the speech as it was trained."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from segjax.adaptation import narrow_band
from segjax.adaptation.speakers import FirstPass, Speakers, fit_speakers
from segjax.batching import blocks
from segjax.corpus.channels import by_channel
from segjax.corpus.feature_set import FeatureSet, has_snr, read_features
from segjax.corpus.feature_store import ArrayStore
from segjax.corpus.layouts.reading import Reading
from segjax.corpus.reading import Unreadable
from segjax.corpus.transcripts import in_words_of
from segjax.corpus.utterances import Utterance, where
from segjax.errors import InputError, abridged
from segjax.formats.htk_features import HtkFile, kinds_agree
from segjax.formats.lexicon import read_lexicon
from segjax.formats.records import Lexicon, Words
from segjax.graphs.networks import loop_network
from segjax.graphs.positions import respell
from segjax.language.lexicon import given_weights, spelled_with
from segjax.language.ngram import NGram, estimate_bigram, read_ngram
from segjax.model.given_scores import with_given_scores
from segjax.model.model import Model, for_decoding, with_history, with_lexicon, with_parameters
from segjax.options import names, option, same_as, select
from segjax.search.paths import path_scores, whole_utterances

logger = logging.getLogger(__name__)

T = TypeVar("T", bound="DecoderOptions")

_SNR_GRID = 10
_BACKGROUND_SHARE = 0.25  # of an utterance's frames

Scorer = Callable[[np.ndarray], ArrayLike]
"""One utterance's features [T, F] → a log score [T, S] for each of the model's states."""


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
    lexicon: str | None = option(None, "More words, or other pronunciations for the model's.")
    ngram: str | None = option(
        None, "An ARPA n-gram, and so a vocabulary, in place of the model's."
    )
    encoding: str | None = same_as(Reading, "encoding")
    feature_cache: str | None = option(None, "A folder that keeps features between runs.")


def configure(model: Model, kind: type[T], values: Mapping[str, Any]) -> tuple[Model, T]:
    """Sort `values` into a task's options and switches of the model."""
    options = select(kind, values)
    model = for_decoding(model, {k: v for k, v in values.items() if k not in names(kind)})
    scores = model.parameters.boundaries
    if scores is not None and options.segment_weight is not None:
        scores = scores._replace(weight=jnp.float32(options.segment_weight))
        model = with_parameters(model, boundaries=scores if options.segment_weight else None)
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


def model_features(
    model: Model,
    utterances: Sequence[Utterance],
    options: DecoderOptions,
    first_pass: FirstPass | None = None,
    adapter: Callable[..., Speakers] = fit_speakers,
    speech_only: bool = False,
) -> FeatureSet:
    """The features and conditions that the model scores, adapted to each speaker if it is `sat`.

    An utterance whose channels differ becomes one for each channel.
    speech_only: whether one that holds only silence or a steady noise is left with no frames.
    """
    utterances = in_words_of(model.inventory.lexicon, utterances)
    source, conditions = options.snr_source, list(model.condition_ranges)
    if source == "auto":
        absent = model.snr_source == "given" and not has_snr(utterances)
        source = "likelihood" if absent else model.snr_source
    conditioning = model.density.family.conditioning
    speech = _read_speech(model, utterances, source, options.feature_cache)
    # Old models of single words do not record whether silence is one of their words.
    if speech_only and not model.history.get("steady_words", model.language.grammar == "word"):
        speech = speech.only(~speech.features.steady)
    if speech.features.dimension != _input_size(model):
        raise InputError(
            f"{where(utterances[0])}: has {speech.features.dimension} features in a frame, and "
            f"the model has {_input_size(model)}"
        )
    _warn_of_other_kinds(model, utterances)
    transforms, labels = adapter(model, speech, first_pass) if model.adaptation else (None, None)
    speech = dataclasses.replace(
        speech,
        projection=model.projection,
        transforms=transforms,
        labels=labels,
        encoder=model.encoder,
    )
    speech = narrow_band.with_transforms(model, speech, first_pass)
    if conditioning.reads_background(model.options):
        speech = with_background(model, speech)
    if source == "likelihood" and "snr" in conditions:
        speech = _with_likeliest_snr(model, speech)
    for (name, (low, high)), values in zip(
        model.condition_ranges.items(), speech.conditions.T, strict=False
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


def _read_speech(
    model: Model, utterances: Sequence[Utterance], snr_source: str, cache: str | None
) -> FeatureSet:
    pitch = model.density.family.conditioning.reads_pitch(model.options)
    settings = (list(model.condition_ranges), snr_source, cache, model.speakers, pitch)
    try:
        speech = read_features(utterances, model.front_end, *settings)
    except Unreadable as error:
        several = error.channels
        if others := {name: cause for name, cause in error.causes.items() if name not in several}:
            raise Unreadable.of(utterances, others) from None
        utterances = [x for u in utterances for x in by_channel(u, several.get(u.id, ()))]
        speech = read_features(utterances, model.front_end, *settings)
    if "extend_band" in model.history.get("settings", ()) or not speech.features.narrow.any():
        return speech
    # The model does not record whether it learnt from speech whose band was left empty.
    front_end = dataclasses.replace(model.front_end, extend_band=False)
    empty = read_features(utterances, front_end, *settings)
    marked = dataclasses.replace(empty.features, narrow=speech.features.narrow)
    fits = [narrow_band.fit_of_narrow(model, x) for x in (speech, replace(empty, features=marked))]
    return speech if fits[0] > fits[1] else empty


def with_background(model: Model, speech: FeatureSet) -> FeatureSet:
    """If the model hears audio, with the mean of each utterance's quietest frames as conditions.

    That is their normalised log energy, and then their features. Deltas count as 0.
    """
    if model.front_end.sample_rate is None:
        return speech
    statics = None if model.projection else model.front_end.cepstra
    rows = np.zeros((len(speech.utterances), 1 + speech.dimension), np.float32)
    for index, frames in enumerate(blocks.arrays(speech)):
        if len(frames):
            energy = speech.features[index][:, 0]
            quiet = np.argsort(energy, kind="stable")[
                : max(int(_BACKGROUND_SHARE * len(energy)), 1)
            ]
            rows[index, 0] = energy[quiet].mean()
            rows[index, 1:][:statics] = frames[quiet, :statics].mean(0)
    return dataclasses.replace(speech, conditions=np.hstack([speech.conditions, rows]))


def _input_size(model: Model) -> int:
    if model.projection is None:
        return len(model.parameters.scale)
    audio = model.front_end.sample_rate is not None
    return model.front_end.dimension if audio else model.projection.matrix.shape[1]


def transcripts(model: Model, speech: FeatureSet) -> list[Words | None]:
    """The `FirstPass` of tasks that are given the words."""
    return [utterance.words for utterance in speech.utterances]


def scored_by(scorer: Scorer | None, model: Model, speech: FeatureSet) -> tuple[Model, FeatureSet]:
    """A model and frames under which every search reads the scorer's scores, if there is one."""
    if scorer is None:
        return model, speech
    store = ArrayStore()
    for utterance, frames in zip(speech.utterances, blocks.arrays(speech), strict=True):
        shape = (len(frames), model.num_states)
        scores = np.asarray(scorer(frames) if len(frames) else np.zeros(shape), np.float32)
        if scores.shape != shape:
            raise InputError(f"{where(utterance)}: scorer gave shape {scores.shape}, not {shape}")
        if not (scores < np.inf).all():
            raise InputError(f"{where(utterance)}: scorer gave NaN or +inf")
        store.append(scores)
    shift, scale = (
        np.broadcast_to(np.float32(x), (len(speech.utterances), model.num_states)) for x in (0, 1)
    )
    features = dataclasses.replace(speech.features, stored=store, shift=shift, scale=scale)
    speech = FeatureSet(speech.utterances, features, speech.conditions, speech.speakers)
    return with_given_scores(model), speech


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


def _with_likeliest_snr(model: Model, speech: FeatureSet) -> FeatureSet:
    """The SNR on a grid under which a free loop of units fits each utterance best."""
    # With triphones such a loop is huge, and context hardly bears on the level of the noise.
    free = with_lexicon(model, dataclasses.replace(model.inventory.units_as_words(), tree=None))
    units = list(free.inventory.lexicon)
    network = loop_network(free.inventory, units, np.zeros((len(units) + 1,) * 2), silence=False)
    excerpts = whole_utterances(speech, network)
    column = list(model.condition_ranges).index("snr")
    grid = np.unique(np.linspace(*model.condition_ranges["snr"], _SNR_GRID))

    def at(snr: np.ndarray) -> FeatureSet:
        conditions = speech.conditions.copy()
        conditions[:, column] = snr
        return dataclasses.replace(speech, conditions=conditions)

    return at(grid[np.argmax([path_scores(free, at(snr), excerpts) for snr in grid], axis=0)])
