"""From utterances to the frames that a model scores: read, projected, adapted and embedded."""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from segjax.adaptation import narrow_band
from segjax.adaptation.speakers import FirstPass, Speakers, fit_speakers
from segjax.corpus.channels import by_channel
from segjax.corpus.feature_set import FeatureSet, read_features
from segjax.corpus.reading import Unreadable
from segjax.corpus.transcripts import in_words_of
from segjax.corpus.utterances import Utterance, where
from segjax.errors import InputError, abridged
from segjax.formats.htk_features import HtkFile, kinds_agree
from segjax.formats.records import Words
from segjax.model.model import Model
from segjax.tasks.conditions import snr_source_for, with_conditions
from segjax.tasks.options import DecoderOptions

logger = logging.getLogger(__name__)


def model_features(
    model: Model,
    utterances: Sequence[Utterance],
    options: DecoderOptions,
    first_pass: FirstPass | None = None,
    adapter: Callable[..., Speakers] = fit_speakers,
    skip_speechless: bool = False,
    keeps_sound: Callable[[Utterance], bool] = lambda _: False,
) -> FeatureSet:
    """Returns the features and conditions that the model scores, adapted to each speaker if it is
    `sat`.

    An utterance whose channels differ becomes one for each channel.
    skip_speechless: whether one that holds no speech is left with no frames.
    keeps_sound: whether an utterance keeps its other sound, for a word such as `[music]`.
    """
    utterances = in_words_of(model.inventory.lexicon, utterances)
    source = snr_source_for(model, utterances, options.snr_source)

    def speech_only(utterance: Utterance) -> bool:
        return model.speech_only and not keeps_sound(utterance)

    speech = _read_speech(model, utterances, source, options.feature_cache, speech_only)
    if skip_speechless and model.speech_only and (speechless := speech.features.speechless).any():
        names = [u.id for u in itertools.compress(speech.utterances, speechless)]
        logger.warning(
            "no speech was heard in %s; --nospeech_only searches any sound", abridged(names)
        )
        speech = speech.only(~speechless)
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
    return with_conditions(model, speech, source)


def _read_speech(
    model: Model,
    utterances: Sequence[Utterance],
    snr_source: str,
    cache: str | None,
    speech_only: Callable[[Utterance], bool],
) -> FeatureSet:
    pitch = model.density.family.conditioning.reads_pitch(model.options)
    settings = (list(model.condition_ranges), snr_source, cache, model.speakers, pitch, speech_only)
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


def _input_size(model: Model) -> int:
    if model.projection is None:
        return len(model.parameters.scale)
    audio = model.front_end.sample_rate is not None
    return model.front_end.dimension if audio else model.projection.matrix.shape[1]


def transcripts(model: Model, speech: FeatureSet) -> list[Words | None]:
    """Returns the `FirstPass` of tasks that are given the words."""
    return [utterance.words for utterance in speech.utterances]


def _warn_of_other_kinds(model: Model, utterances: Sequence[Utterance]) -> None:
    """Warns of HTK files of another kind than the model's.

    HTK's files say what they hold, and a PLP file has as many columns as an MFCC file.
    """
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
