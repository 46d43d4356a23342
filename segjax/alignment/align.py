"""Forced alignment: the times of a transcript's words and phones."""

import functools
import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from segjax.adaptation.speakers import by_adaptation, fit_speakers
from segjax.alignment.fit import Fit, fits
from segjax.alignment.quality import SUSPECT, Quality, judge
from segjax.alignment.wording import WordedPath, worded_paths
from segjax.batching.blocks import Block, Blocks
from segjax.batching.rows import Excerpt
from segjax.corpus.extraction import Unreadable
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import Corpus, Utterance, where
from segjax.errors import InputError, abridged
from segjax.features.pauses import quiet_frames
from segjax.formats.records import Words
from segjax.graphs.inventory import SILENCE
from segjax.language.text import Normaliser, Token
from segjax.model.model import Model
from segjax.options import option
from segjax.search.forced import states_on
from segjax.search.spans import FrameSpan
from segjax.tasks import (
    DecoderOptions,
    Scorer,
    configure,
    model_features,
    scored_by,
)

logger = logging.getLogger(__name__)

_ADAPTING = (6000,)  # frames of each voice; with the words given, one pass is enough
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


def joined(*parts: Alignments) -> Alignments:
    """The alignments of some shares of a corpus, as one. It is an error if there are none."""
    aligned = {name: found for part in parts for name, found in part.aligned.items()}
    failed = {name: cause for part in parts for name, cause in part.failed.items()}
    if not aligned:
        raise InputError(f"none of the {len(failed)} utterances could be aligned")
    return Alignments(aligned, failed, sum((part.unknown for part in parts), Counter()))


def align(
    model: Model, corpus: Corpus, *, scorer: Scorer | None = None, **options: Any
) -> dict[str, Aligned]:
    """Alignments by utterance id. Each one that fails is logged with its cause, and left out.

    scorer: features [T, F] → log scores [T, states], in place of the model's own.
    """
    return joined(align_corpus(model, corpus, scorer, options)).aligned


def align_corpus(
    model: Model, corpus: Corpus, scorer: Scorer | None, options: Mapping[str, Any]
) -> Alignments:
    """`align`, with the failures. A file that cannot be read does not stop the others."""
    model, aligning = configure(model, Aligning, options)
    utterances, unread = corpus.utterances, {}
    adapter = functools.partial(fit_speakers, passes=_ADAPTING)
    try:
        speech = model_features(model, utterances, aligning, _first_pass, adapter)
    except Unreadable as error:
        utterances, unread = readable(utterances, error), error.causes
        speech = model_features(model, utterances, aligning, _first_pass, adapter)
    model, speech = scored_by(scorer, model, speech)
    found = _align(model, speech, range(len(utterances)), aligning.components)
    if counts := [f"{word} ({count})" for word, count in found.unknown.most_common()]:
        logger.warning("not in the lexicon, so aligned as any speech: %s", abridged(counts))
    return found._replace(failed={**unread, **found.failed})


def align_speech(
    model: Model, speech: FeatureSet, components: bool = False, chosen: Iterable[int] | None = None
) -> dict[str, Aligned]:
    """The same for speech that is already read, or for its `chosen` utterances."""
    chosen = range(len(speech.utterances)) if chosen is None else chosen
    return _align(model, speech, chosen, components).aligned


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


def _align(model: Model, speech: FeatureSet, chosen: Iterable[int], components: bool) -> Alignments:
    normaliser, sentences, faults = Normaliser(model.inventory.lexicon), {}, {}
    unknown: Counter[str] = Counter()
    for index in chosen:
        words = speech.utterances[index].words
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
        of_block = functools.partial(_align_block, own_model, sentences, components)
        for found, lost in Blocks(heard, sentences).map(of_block, "aligning"):
            results, faults = results | found, faults | lost
    for index, fault in sorted(faults.items()):
        logger.warning("%s: not aligned: %s", where(speech.utterances[index]), fault)
    aligned = {speech.utterances[index].id: results[index] for index in sorted(results)}
    return Alignments(aligned, {speech.utterances[i].id: f for i, f in faults.items()}, unknown)


def _why_lost(excerpt: Excerpt) -> str:
    if excerpt.length < excerpt.network.shortest:
        return f"has {excerpt.length} frames, and its words need {excerpt.network.shortest}"
    return "no path through its words fits the speech"


def _align_block(
    model: Model, sentences: Mapping[int, Sequence[Token]], components: bool, block: Block
) -> tuple[dict[int, Aligned], dict[int, str]]:
    """By their numbers, the utterances that were aligned, and why the others were not."""
    paths = worded_paths(model, block, {index: sentences[index] for index in block.starts})
    found, results = [worded for worded in paths if worded.path is not None], {}
    for worded, fit in zip(
        found, fits(model, block, [x[:2] for x in found], components), strict=True
    ):
        index, states = worded.excerpt.utterance, states_on(worded.excerpt, worded.path)
        result = _read(model, block.speech, sentences[index], worded, states, fit)
        table = np.column_stack([states, fit.winners]) if components else None
        results[index] = result._replace(components=table)
    return results, {x.excerpt.utterance: _why_lost(x.excerpt) for x in paths if x.path is None}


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
    duration = float(speech.features.durations[index])
    shortfall = np.append(0, np.cumsum(fit.own - fit.best, dtype=float))
    times = [*front_end.boundary_times(frames).tolist(), duration]

    def intervals(spans: Sequence[FrameSpan]) -> tuple[AlignedLabel, ...]:
        first, stop = np.array([span[1:] for span in spans], int).reshape(-1, 2).T
        scores = np.exp(np.minimum(shortfall[stop] - shortfall[first], 0) / (stop - first)).tolist()
        pairs = zip(spans, scores, strict=True)
        return tuple(
            AlignedLabel(x.label, times[x.first], times[x.stop], score) for x, score in pairs
        )

    paused = np.append(model.inventory.silent, [False, False])[states]
    quiet = np.zeros(frames, bool)
    if speech.utterances[index].features is None:  # only then is energy known
        quiet = quiet_frames(speech.features.stored[index], front_end)
    quality = judge(fit, paused, quiet, worded.words, front_end)
    unknown = [token for token in tokens if not token.readings]
    if quality.status != SUSPECT and 2 * sum(not t.is_event for t in unknown) > len(tokens):
        cause = "most of its words are not in the lexicon"
        quality = quality._replace(status=SUSPECT, cause=cause, start=0.0, end=duration)
    return Aligned(
        intervals(worded.words),
        intervals(worded.phones),
        duration,
        quality=quality,
        unknown=tuple(token.written for token in unknown),
    )
