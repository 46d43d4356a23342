"""Forced alignment: the times of a transcript's words and phones."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from segjax.batching.batches import Excerpt
from segjax.corpus.extraction import Unreadable
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import Corpus, Utterance, where
from segjax.decoding.adapt import by_adaptation
from segjax.decoding.fit import Fit, Visits, fits
from segjax.decoding.forced import states_on
from segjax.decoding.quality import SUSPECT, Quality, judge
from segjax.decoding.setup import (
    DecoderOptions,
    Scorer,
    configure,
    model_features,
    scored_by,
)
from segjax.decoding.spans import FrameSpan
from segjax.decoding.wording import WordedPath, worded_paths
from segjax.errors import InputError, abridged
from segjax.features.pauses import quiet_frames
from segjax.formats.records import Words
from segjax.graphs.inventory import SILENCE
from segjax.language.text import Normaliser, Token
from segjax.model.model import Model
from segjax.options import option

logger = logging.getLogger(__name__)

_LEAST_KNOWN = 0.8  # of a transcript's words; chosen on LibriSpeech's dev-tune


@dataclass(frozen=True)
class Aligning(DecoderOptions):
    components: bool = option(False, "Also give the state and winning component of each frame.")


class AlignedLabel(NamedTuple):
    """Times are in seconds. score: up to 1, when no other state fits any frame better."""

    label: str
    start: float
    end: float
    score: float


class Aligned(NamedTuple):
    """phones: every unit, silence included. components: [T, 1 + streams] if asked for, each
    frame's state and its winning component in each stream. unknown: the words that the lexicon
    lacks, which are aligned as any speech."""

    words: tuple[AlignedLabel, ...]
    phones: tuple[AlignedLabel, ...]
    duration: float
    components: np.ndarray | None = None
    quality: Quality | None = None
    unknown: Words = ()


class Alignments(NamedTuple):
    """By utterance id: the alignments, and why the others failed. unknown: counted over both."""

    aligned: dict[str, Aligned]
    failed: dict[str, str]
    unknown: Counter[str]


def align(
    model: Model, corpus: Corpus, *, scorer: Scorer | None = None, **options: Any
) -> dict[str, Aligned]:
    """Alignments by utterance id. Each one that fails is logged with its cause, and left out.

    scorer: features [T, F] → log scores [T, states], in place of the model's own.
    """
    return align_corpus(model, corpus, scorer, options).aligned


def align_corpus(
    model: Model, corpus: Corpus, scorer: Scorer | None, options: Mapping[str, Any]
) -> Alignments:
    """`align`, with the failures. A file that cannot be read does not stop the others."""
    model, aligning = configure(model, Aligning, options)
    utterances, unread = corpus.utterances, {}
    try:
        speech = model_features(model, utterances, aligning, _first_pass)
    except Unreadable as error:
        utterances, unread = readable(utterances, error), error.causes
        speech = model_features(model, utterances, aligning, _first_pass)
    model, speech = scored_by(scorer, model, speech)
    found = _align(model, speech, [u.words for u in utterances], aligning.components)
    if counts := [f"{word} ({count})" for word, count in found.unknown.most_common()]:
        logger.warning("not in the lexicon, so aligned as any speech: %s", abridged(counts))
    return found._replace(failed={**unread, **found.failed})


def align_speech(model: Model, speech: FeatureSet, components: bool = False) -> dict[str, Aligned]:
    """The same for speech that is already read. Its words are in the lexicon's spelling."""
    return _align(model, speech, [u.words for u in speech.utterances], components).aligned


def readable(utterances: Sequence[Utterance], error: Unreadable) -> tuple[Utterance, ...]:
    """The utterances that `error` does not name, if there are any."""
    if not (kept := tuple(u for u in utterances if u.id not in error.causes)):
        raise error
    logger.warning("%s", error)
    return kept


def _first_pass(model: Model, speech: FeatureSet) -> list[Words | None]:
    """Each transcript less its unknown words, if they are few.

    With more, or no words, each frame's best state is the better guide for adaptation.
    """

    def guide(words: Words | None) -> Words | None:
        known = tuple(word for word in words or () if word in model.inventory.lexicon)
        return words and (known if len(known) >= _LEAST_KNOWN * len(words) else None)

    return [guide(utterance.words) for utterance in speech.utterances]


def _align(
    model: Model, speech: FeatureSet, transcripts: Sequence[Words | None], components: bool
) -> Alignments:
    normaliser, sentences, faults = Normaliser(model.inventory.lexicon), {}, {}
    unknown: Counter[str] = Counter()
    for index, words in enumerate(transcripts):
        tokens = normaliser.tokens(words or ())
        unknown.update(token.written for token in tokens if not token.readings)
        if words is None:
            faults[index] = "has no transcript"
        elif fault := _fault(model, tokens, int(speech.features.lengths[index])):
            faults[index] = fault
        else:
            sentences[index] = tokens
    results: dict[int, Aligned] = {}
    for own_model, heard in by_adaptation(model, speech):
        own = {
            index: tokens for index, tokens in sentences.items() if heard.features.lengths[index]
        }
        paths = list(worded_paths(own_model, heard, own))
        faults |= {w.excerpt.utterance: _why_lost(w.excerpt) for w in paths if w.path is None}
        found = [worded for worded in paths if worded.path is not None]
        results.update(_read_all(own_model, heard, own, found, components))
    for index, fault in sorted(faults.items()):
        logger.warning("%s: not aligned: %s", where(speech.utterances[index]), fault)
    if not results:
        raise InputError(f"none of the {len(speech.utterances)} utterances could be aligned")
    aligned = {speech.utterances[index].id: results[index] for index in sorted(results)}
    return Alignments(aligned, {speech.utterances[i].id: f for i, f in faults.items()}, unknown)


def _why_lost(excerpt: Excerpt) -> str:
    if excerpt.length < excerpt.network.shortest:
        return f"has {excerpt.length} frames, and its words need {excerpt.network.shortest}"
    return "no path through its words fits the speech"


def _read_all(
    model: Model,
    speech: FeatureSet,
    sentences: Mapping[int, Sequence[Token]],
    found: Sequence[WordedPath],
    components: bool,
) -> Iterator[tuple[int, Aligned]]:
    states = [states_on(worded.excerpt, worded.path) for worded in found]
    visits = [
        Visits(worded.excerpt, np.minimum(own, model.num_states - 1), worded.path.duration)
        for worded, own in zip(found, states, strict=True)
    ]
    for worded, own, fit in zip(
        found, states, fits(model, speech, visits, components), strict=True
    ):
        index = worded.excerpt.utterance
        result = _read(model, speech, sentences[index], worded, own, fit)
        table = np.column_stack([own, fit.winners]) if components else None
        yield index, result._replace(components=table)


def _fault(model: Model, tokens: Sequence[Token], frames: int) -> str | None:
    if not tokens and SILENCE not in model.inventory.units:
        return "its transcript is empty, and there is no silence model"
    words = [token for token in tokens if not token.is_event]
    if words and not any(token.readings for token in tokens):  # nothing would hold them in place
        return f"{abridged([*dict.fromkeys(t.written for t in words)])} not in the lexicon"
    return None if frames else "has 0 frames: it is shorter than one window"


def _read(
    model: Model,
    speech: FeatureSet,
    tokens: Sequence[Token],
    worded: WordedPath,
    states: np.ndarray,
    fit: Fit,
) -> Aligned:
    """states: [T] on the path. Those after the model's own are any speech and any sound."""
    index, frames, front_end = worded.excerpt.utterance, worded.excerpt.length, model.front_end
    beyond, duration = states - model.num_states, float(speech.features.durations[index])
    fit = fit._replace(own=np.select([beyond == 0, beyond == 1], [fit.speech, fit.sound], fit.own))
    shortfall = (fit.own - fit.best).tolist()
    times = [*front_end.boundary_times(frames).tolist(), duration]

    def interval(span: FrameSpan) -> AlignedLabel:
        label, first, stop = span
        score = math.exp(sum(shortfall[first:stop]) / (stop - first))
        return AlignedLabel(label, times[first], times[stop], score)

    paused = np.append(model.inventory.silent, [False, False])[states]
    quiet = np.zeros(frames, bool)
    if speech.utterances[index].features is None:  # only then is energy known
        quiet = quiet_frames(speech.features.unnormalised(index), front_end)
    quality = judge(fit, paused, quiet, worded.words, front_end)
    unknown = [token for token in tokens if not token.readings]
    if quality.status != SUSPECT and 2 * sum(not t.is_event for t in unknown) > len(tokens):
        cause = "most of its words are not in the lexicon"
        quality = quality._replace(status=SUSPECT, cause=cause, start=0.0, end=duration)
    return Aligned(
        tuple(map(interval, worded.words)),
        tuple(map(interval, worded.phones)),
        duration,
        quality=quality,
        unknown=tuple(token.written for token in unknown),
    )
