"""The best path through transcripts as they were written, with numbers and unknown words."""

import dataclasses
import itertools
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from segjax.alignment.any_speech import ANY_SOUND, ANY_SPEECH, with_any_speech
from segjax.batching.blocks import Block
from segjax.batching.rows import Cut
from segjax.corpus.transcripts import SPOKEN_NOISE
from segjax.formats.records import Words
from segjax.graphs.inventory import Inventory
from segjax.language.text import Token
from segjax.model.model import Model, with_lexicon, with_parameters
from segjax.search.forced import transcript_cuts
from segjax.search.paths import best_paths
from segjax.search.spans import FrameSpan, unit_spans, word_spans

_SILENCE_BOOST = 0.5  # language weights for each frame; chosen on TIMIT's sa1 and sa2

Sentences = Mapping[int, Sequence[Token]]  # by the utterance's index


class WordedPath(NamedTuple):
    """path: None if there is none. words: one for each token. phones: silence included."""

    cut: Cut
    path: Any
    words: Sequence[FrameSpan] = ()
    phones: Sequence[FrameSpan] = ()


def worded_paths(
    model: Model, block: Block, sentences: Sentences, gaps: bool = False
) -> list[WordedPath]:
    """Returns the best paths, in the order of the utterances.

    Only unknown words and `gaps` need the garbage model.
    """
    plain, silent = model, model.inventory.silent
    model = _favouring_silence(plain, silent)
    known = {i: x for i, x in sentences.items() if not gaps and all(t.readings for t in x)}
    found = [*_search(model, block, _as_spoken(model, block, known))]
    if others := {i: tokens for i, tokens in sentences.items() if i not in known}:
        unknown = [token for tokens in others.values() for token in tokens if not token.readings]
        model = with_any_speech(plain, unknown, gaps)
        model = _favouring_silence(model, np.append(silent, [False, False]))
        found += _search(model, block, _as_spoken(model, block, others))
    return sorted(found, key=lambda worded: worded.cut.utterance)


def _search(model: Model, block: Block, sentences: Sentences) -> Iterator[WordedPath]:
    spoken = {index: _words(tokens) for index, tokens in sentences.items()}
    cuts = transcript_cuts(block.speech, model.inventory, spoken)
    paths = best_paths(model, block, cuts)
    for tokens, cut, path in zip(sentences.values(), cuts, paths, strict=True):
        if path is None:
            yield WordedPath(cut, None)
            continue
        spans, words = iter(word_spans(cut, path)), []
        for token in tokens:
            own = list(itertools.islice(spans, len(_words([token]))))
            words.append(FrameSpan(token.written, own[0].first, own[-1].stop))
        words = _shared_out(tokens, words)
        phones = _with_noises(unit_spans(cut, path, model.inventory), tokens, words)
        yield WordedPath(cut, path, words, phones)


def _favouring_silence(model: Model, silent: np.ndarray) -> Model:
    """Returns the model with a boost for silence.

    Triphones beside a pause learn some of the pause, and so would make words too long.
    """
    if model.inventory.tree is None:
        return model
    timing = jax.device_get(model.parameters.timing)
    boost = np.float32(_SILENCE_BOOST * model.language.lm_weight) * silent
    boosted = timing._replace(loop=timing.loop + boost, leave=timing.leave + boost)
    return with_parameters(model, timing=boosted)


def _words(tokens: Sequence[Token]) -> Words:
    return tuple(word for t in tokens for word in (t.readings or [(t.written,)])[0])


def _as_spoken(model: Model, block: Block, sentences: Sentences) -> Sentences:
    """Returns the tokens with the reading that fits the speech: is 1967 a year, or four digits?

    For one search, each reading of a token is a pronunciation of a single word.
    """
    unsure = {i: tokens for i, tokens in sentences.items() if any(t.readings[1:] for t in tokens)}
    if not unsure:
        return sentences
    inventory = model.inventory
    choices = {
        t: _readings_by_units(t, inventory) for ts in unsure.values() for t in ts if t.readings[1:]
    }
    entries = {token.written: tuple(prons) for token, prons in choices.items()}
    trial = with_lexicon(
        model, dataclasses.replace(inventory, lexicon={**inventory.lexicon, **entries})
    )
    whole = {
        index: [Token(t.written, ((t.written,),)) if t in choices else t for t in tokens]
        for index, tokens in unsure.items()
    }
    chosen = {index: list(tokens) for index, tokens in unsure.items()}
    for cut, _, words, phones in _search(trial, block, whole):
        tokens, starts = chosen[cut.utterance], [phone.first for phone in phones]
        for place, word in enumerate(words):
            said = phones[bisect_left(starts, word.first) : bisect_left(starts, word.stop)]
            for pron, reading in choices.get(tokens[place], {}).items():
                if list(map(inventory.phone, pron)) == [phone.label for phone in said]:
                    tokens[place] = tokens[place]._replace(readings=(reading,))
    return {**sentences, **chosen}


def _readings_by_units(token: Token, inventory: Inventory) -> dict[tuple[str, ...], Words]:
    """Returns each reading under its units: its words' first pronunciations, end to end."""
    prons: dict[tuple[str, ...], Words] = {}
    for reading in token.readings:
        prons.setdefault(sum((inventory.lexicon[word][0] for word in reading), ()), reading)
    return prons


def _shared_out(tokens: Sequence[Token], words: list[FrameSpan]) -> list[FrameSpan]:
    """Returns the words, with each run of unknown ones divided.

    Nothing tells where one unknown word ends and the next begins, so their letters decide.
    """
    runs: list[list[FrameSpan]] = []
    is_open = False
    for token, word in zip(tokens, words, strict=True):
        unknown = not (token.readings or token.is_event)
        if not (unknown and is_open and runs[-1][-1].stop == word.first):
            runs.append([])
        runs[-1].append(word)
        is_open = unknown
    shared: list[FrameSpan] = []
    for run in runs:
        letters = [0, *itertools.accumulate(min(len(word.label), 15) for word in run)]
        edges = [run[0].first + (run[-1].stop - run[0].first) * n // letters[-1] for n in letters]
        shared += map(FrameSpan, (word.label for word in run), edges, edges[1:])
    return shared


def _with_noises(
    phones: list[FrameSpan], tokens: Sequence[Token], words: Sequence[FrameSpan]
) -> list[FrameSpan]:
    """Returns each unknown word as the one phone `spn`."""
    noises = [
        w._replace(label=SPOKEN_NOISE) for t, w in zip(tokens, words, strict=True) if not t.readings
    ]
    kept = [phone for phone in phones if phone.label not in (ANY_SPEECH, ANY_SOUND)]
    return sorted(kept + noises, key=lambda span: span.first)
