"""Forced alignment: the times of a transcript's words and phones."""

import functools
import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from segjax.adaptation.speakers import fit_speakers
from segjax.alignment import cues
from segjax.alignment.any_speech import MOST_NODES
from segjax.alignment.attempts import best_attempts
from segjax.alignment.quality import SUSPECT, Quality
from segjax.alignment.timed import Aligned, timed
from segjax.corpus.channels import whole_id
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.reading import Unreadable
from segjax.corpus.transcripts import names_sounds
from segjax.corpus.utterances import Corpus, Utterance, where
from segjax.errors import InputError, abridged
from segjax.formats.records import Lexicon, Words
from segjax.graphs.builder import MAX_NODES
from segjax.graphs.inventory import SILENCE
from segjax.language.text import Normaliser, Token
from segjax.model.model import Model
from segjax.model.new_words import with_new_words
from segjax.options import option
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions, configure
from segjax.tasks.scorer import Scorer, scored_by

logger = logging.getLogger(__name__)

_ADAPTING = (6000,)  # frames of each voice; with the words given, one pass is enough
PAST_A_LIMIT = "its transcript is too long"
_LEAST_KNOWN = 0.8  # of a transcript's words; chosen on LibriSpeech's dev-tune


@dataclass(frozen=True)
class Aligning(DecoderOptions):
    components: bool = option(False, "Also give the state and winning component of each frame.")


class Alignments(NamedTuple):
    """By utterance id: the alignments, and why the others failed.

    unknown: the words that the lexicon lacks, counted over both. guessed: their pronunciations.
    """

    aligned: dict[str, Aligned]
    failed: dict[str, str]
    unknown: Counter[str]
    guessed: Lexicon


def joined(*parts: Alignments) -> Alignments:
    """Returns the alignments of some shares of a corpus, as one.

    It is an error if there are none.
    """
    aligned = {name: found for part in parts for name, found in part.aligned.items()}
    failed = {name: cause for part in parts for name, cause in part.failed.items()}
    if not aligned:
        raise InputError(f"none of the {len(failed)} utterances could be aligned")
    guessed = dict(sorted(entry for part in parts for entry in part.guessed.items()))
    return Alignments(aligned, failed, sum((part.unknown for part in parts), Counter()), guessed)


def align(
    model: Model, corpus: Corpus, *, scorer: Scorer | None = None, **options: Any
) -> dict[str, Aligned]:
    """Returns alignments by utterance id.

    Each one that fails is logged with its cause, and left out.

    scorer: features [T, F] → log scores [T, states], in place of the model's own.
    """
    try:
        found = align_corpus(model, corpus, scorer, options)
    except Unreadable as error:
        found = align_corpus(model, readable(corpus, error), scorer, options)
    return joined(found).aligned


def align_corpus(
    model: Model, corpus: Corpus, scorer: Scorer | None, options: Mapping[str, Any]
) -> Alignments:
    """Returns `align` of speech that can be read, with the failures."""
    model, aligning = configure(model, Aligning, options)
    model, guessed = with_new_words(model, (u.words for u in corpus.utterances))
    adapter = functools.partial(fit_speakers, passes=_ADAPTING)

    def of(utterances: Sequence[Utterance]) -> Alignments:
        speech = model_features(
            model, utterances, aligning, _first_pass, adapter, keeps_sound=names_sounds
        )
        # The features come with the lexicon's spellings, and the output keeps the user's.
        written = {u.id: u.words for u in utterances}
        as_written = tuple(replace(u, words=written[whole_id(u)]) for u in speech.utterances)
        speech = replace(speech, utterances=as_written)
        scoring, speech = scored_by(scorer, model, speech)
        chosen = range(len(speech.utterances))
        return _align(scoring, speech, chosen, aligning.components, guessed, scorer is not None)

    normaliser = Normaliser(model.inventory.lexicon)
    moved = cues.retimed(corpus.utterances, normaliser, lambda runs: of(runs).aligned)
    found = of([moved.get(u.id, u) for u in corpus.utterances])
    for u in (u for u in corpus.utterances if u.id in moved and u.id in found.aligned):
        shift = (moved[u.id].start or 0) - (u.start or 0)  # times count from the corpus's start
        found.aligned[u.id] = cues.shifted(found.aligned[u.id], shift)
    _report_unknown(found)
    return found


def align_speech(
    model: Model, speech: FeatureSet, components: bool = False, chosen: Iterable[int] | None = None
) -> dict[str, Aligned]:
    """Returns the same for speech that is already read, or for its `chosen` utterances."""
    chosen = range(len(speech.utterances)) if chosen is None else chosen
    return _align(model, speech, chosen, components, {}).aligned


def readable(corpus: Corpus, error: Unreadable) -> Corpus:
    """Returns the utterances that `error` does not name, if there are any."""
    if not (kept := tuple(u for u in corpus.utterances if u.id not in error.causes)):
        raise error
    logger.warning("%s", error)
    return replace(corpus, utterances=kept)


def _report_unknown(found: Alignments) -> None:
    reader = Normaliser(found.guessed)
    for is_guessed, how in ((True, "by a guess from the spelling"), (False, "as any speech")):
        counts = [
            f"{word} ({count})"
            for word, count in found.unknown.most_common()
            if all(token.readings for token in reader.tokens((word,))) == is_guessed
        ]
        if counts:
            logger.warning("not in the lexicon, so aligned %s: %s", how, abridged(counts))


def _first_pass(model: Model, speech: FeatureSet) -> list[Words | None]:
    """Returns each transcript less its unknown words, if they are few.

    With more, or no words, each frame's best state is the better guide for adaptation.
    """

    def guide(words: Words | None) -> Words | None:
        known = tuple(word for word in words or () if word in model.inventory.lexicon)
        return words and (known if len(known) >= _LEAST_KNOWN * len(words) else None)

    # A transcript that cannot fit guides nothing, and its graph may be past the limit.
    pairs = zip(speech.utterances, speech.features.lengths, strict=True)
    return [guide(u.words) if len(u.words or ()) <= frames else () for u, frames in pairs]


def _align(
    model: Model,
    speech: FeatureSet,
    chosen: Iterable[int],
    components: bool,
    guessed: Lexicon,
    scored: bool = False,
) -> Alignments:
    """Returns the alignments of the `chosen` utterances.

    Of the channels of one utterance, the result is that of the one which fits the words best.
    """
    normaliser, utterances = Normaliser(model.inventory.lexicon), speech.utterances
    tokens = {index: normaliser.tokens(utterances[index].words or ()) for index in chosen}
    faults = {index: _fault(model, speech, index, own) for index, own in tokens.items()}
    sentences = {index: own for index, own in tokens.items() if not faults[index]}
    of_audio = not scored and all(utterances[index].features is None for index in sentences)
    found = best_attempts(model, speech, sentences, components, of_audio)
    channels: dict[str, list[int]] = {}
    for index in tokens:
        channels.setdefault(whole_id(utterances[index]), []).append(index)
    result = Alignments({}, {}, Counter(), guessed)
    for name, own in channels.items():
        index = max(own, key=lambda i: found[i][0].evidence if i in found else -np.inf)
        lacking = (t for t in tokens[index] if not t.readings or guessed.keys() & t.readings[0])
        result.unknown.update(unknown := tuple(token.written for token in lacking))
        if index in found:
            (attempt, quality), frames = found[index], found[index][0].frames
            aligned = timed(attempt, speech, index, model.front_end, normaliser, of_audio)
            speechless = speech.features.speechless[index] and model.speech_only
            result.aligned[name] = aligned._replace(
                components=np.column_stack([frames.state, frames.winners]) if components else None,
                quality=_verdict(quality, tokens[index], speechless, aligned.duration),
                unknown=unknown,
            )
        else:
            result.failed[name] = faults[index] or "no path through its words fits the speech"
            logger.warning("%s: not aligned: %s", where(utterances[index]), result.failed[name])
    return result


def _fault(model: Model, speech: FeatureSet, index: int, tokens: Sequence[Token]) -> str | None:
    inventory, frames = model.inventory, speech.features.lengths[index]
    if speech.utterances[index].words is None:
        return "has no transcript"
    if not tokens and SILENCE not in inventory.units:
        return "its transcript is empty, and there is no silence model"
    words = [token for token in tokens if not token.is_event]
    if words and not any(token.readings for token in tokens):  # nothing would hold them in place
        return f"{abridged([*dict.fromkeys(t.written for t in words)])} not in the lexicon"
    if not frames:
        return "has 0 frames: it is shorter than one window"
    said = [word for token in tokens for word in (token.readings or [()])[0]]
    pause = len(inventory.units[SILENCE].states) + 1 if SILENCE in inventory.units else 0
    nodes = sum(map(inventory.nodes_needed, said)) + pause * (len(said) + 1)
    nodes += (MOST_NODES + pause) * sum(not token.readings for token in tokens)
    if nodes > MAX_NODES:
        return f"{PAST_A_LIMIT}: its graph has {nodes:,} nodes, and the limit is {MAX_NODES:,}"
    needed = sum(
        min((sum(map(inventory.frames_needed, pron)) for pron in token.readings), default=1)
        for token in tokens
    )
    return f"has {frames} frames, and its words need {needed}" if frames < needed else None


def _verdict(
    quality: Quality, tokens: Sequence[Token], speechless: bool, duration: float
) -> Quality:
    """Returns the quality, unless the whole utterance is in doubt."""
    unknown, cause = sum(not (token.readings or token.is_event) for token in tokens), ""
    if quality.status != SUSPECT and 2 * unknown > len(tokens):
        cause = "most of its words are not in the lexicon"
    if tokens and speechless:
        cause = "it seems to hold no speech"
    doubted = quality._replace(status=SUSPECT, cause=cause, start=0.0, end=duration)
    return doubted if cause else quality
