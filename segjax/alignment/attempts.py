"""Searching for transcripts in speech: once, and again around any sound that they do not cover."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from segjax.adaptation.speakers import by_adaptation
from segjax.alignment import gaps
from segjax.alignment.boundaries import Posterior, posteriors
from segjax.alignment.fit import Fit, fits
from segjax.alignment.quality import (
    THRESHOLD,
    Quality,
    judge,
    log_ratios,
    running_shortfall,
    with_gap,
)
from segjax.alignment.wording import Sentences, WordedPath, worded_paths
from segjax.batching.blocks import Block, Blocks
from segjax.corpus.feature_set import FeatureSet
from segjax.features.pauses import quiet_frames
from segjax.features.settings import FrontEnd
from segjax.graphs.inventory import SILENCE
from segjax.model.model import Model
from segjax.search.forced import states_on
from segjax.search.spans import FrameSpan

_LONGEST_VISIT = 0.6  # seconds in one state of a word; a longer stay is doubted
_RENORMALISATIONS = 2


class Frames(NamedTuple):
    """[T] each, along a path.

    shortfall: its log density less that of the best state. ratio: as from `log_ratios`.
    paused: whether the state is silence. winners: [T, streams], as in `Fit`.
    shift, spread: as in a boundary's `Posterior`.
    """

    state: np.ndarray
    shortfall: np.ndarray
    ratio: np.ndarray
    paused: np.ndarray
    winners: np.ndarray
    shift: np.ndarray
    spread: np.ndarray


class Attempt(NamedTuple):
    """One alignment of an utterance. phones: silence included."""

    words: Sequence[FrameSpan]
    phones: Sequence[FrameSpan]
    frames: Frames

    @property
    def spoken(self) -> np.ndarray:
        """[T] whether each frame lies in a word."""
        spoken = np.zeros(len(self.frames.state), bool)
        for word in self.words:
            spoken[word.first : word.stop] = True
        return spoken

    @property
    def gap(self) -> np.ndarray:
        """[T] whether each frame is other sound than the words and silence."""
        return ~(self.spoken | self.frames.paused)

    @property
    def evidence(self) -> float:
        """The log-likelihood ratio of the words to any sound."""
        return float(self.frames.ratio[self.spoken].sum())


def best_attempts(
    model: Model, speech: FeatureSet, sentences: Sentences, components: bool, of_audio: bool
) -> dict[int, tuple[Attempt, Quality]]:
    """Returns, by its number, each utterance that has a path.

    of_audio: whether the frames are cepstra.
    """
    front_end, search = model.front_end, functools.partial(_attempts, model, components)

    def judged(attempt: Attempt) -> Quality:
        return judge(attempt.frames.ratio, attempt.frames.paused, attempt.words, front_end)

    first = search(speech, sentences, False)
    stretches = [
        stretch
        for index, x in first.items()
        if SILENCE in model.inventory.units and (doubted := _doubted(x, model)).any()
        for stretch in gaps.stretches_around(index, doubted, x.words, front_end)
    ]
    best: dict[int, Attempt] = {}
    if stretches:
        isolated = gaps.cut_out(speech, stretches)
        said = dict(enumerate(sentences[x.utterance][x.words] for x in stretches))
        best = search(isolated, said, True)
        if of_audio and front_end.normalise != "none":
            unsettled = {i: said[i] for i, x in best.items() if x.gap.any() or judged(x).cause}
            best = _renormalised(search, isolated, unsettled, best, front_end)
    final = dict(first)
    for number, stretch in enumerate(stretches):
        named = any(token.is_event for token in sentences[stretch.utterance][stretch.words])
        if number in best and (named or best[number].gap.any()):
            final[stretch.utterance] = _spliced(final[stretch.utterance], stretch, best[number])
    return {
        i: (x, with_gap(judged(first[i]), judged(x), x.gap, front_end)) for i, x in final.items()
    }


def _doubted(attempt: Attempt, model: Model) -> np.ndarray:
    """Returns [T] where the path fits badly, or rests in one state of a word as it
    might in music.
    """
    hop, states = model.front_end.hop_seconds, attempt.frames.state
    visit = np.cumsum(np.diff(states, prepend=-1) != 0)
    rests = np.bincount(visit)[visit] * hop > _LONGEST_VISIT
    rests &= ~attempt.frames.paused & (states < model.num_states)
    return rests | (running_shortfall(attempt.frames.ratio) * hop > THRESHOLD)


def _renormalised(
    search: Callable[[FeatureSet, Sentences, bool], dict[int, Attempt]],
    speech: FeatureSet,
    sentences: Sentences,
    best: dict[int, Attempt],
    front_end: FrontEnd,
) -> dict[int, Attempt]:
    """Returns the `best` attempts, or any that have more evidence under another normalisation."""
    other = gaps.normalised_locally(speech, front_end)
    for _ in range(1 + _RENORMALISATIONS):
        found = search(other, sentences, True).items()
        best = best | {i: x for i, x in found if i not in best or x.evidence > best[i].evidence}
        spoken = {i: best[i].spoken for i in sentences if i in best and best[i].gap.any()}
        if not (sentences := {i: sentences[i] for i in spoken if spoken[i].any()}):
            break
        other = gaps.normalised_by_words(speech, {i: spoken[i] for i in sentences}, front_end)
    return best


def _spliced(whole: Attempt, stretch: gaps.Stretch, part: Attempt) -> Attempt:
    first, stop = stretch.frames.start, stretch.frames.stop

    def spans(old: Sequence[FrameSpan], new: Sequence[FrameSpan]) -> list[FrameSpan]:
        return [
            *(x._replace(stop=min(x.stop, first)) for x in old if x.first < first),
            *(FrameSpan(x.label, x.first + first, x.stop + first) for x in new),
            *(x._replace(first=max(x.first, stop)) for x in old if x.stop > stop),
        ]

    pairs = zip(whole.frames, part.frames, strict=True)
    frames = Frames(*(np.concatenate([old[:first], new, old[stop:]]) for old, new in pairs))
    return Attempt(spans(whole.words, part.words), spans(whole.phones, part.phones), frames)


def _attempts(
    model: Model, components: bool, speech: FeatureSet, sentences: Sentences, with_gaps: bool
) -> dict[int, Attempt]:
    def of_block(model: Model, block: Block) -> dict[int, Attempt]:
        paths = worded_paths(model, block, {i: sentences[i] for i in block.starts}, with_gaps)
        found = [worded for worded in paths if worded.path is not None]
        aligned = [worded[:2] for worded in found]
        measured = fits(model, block, aligned, components), posteriors(model, block, aligned)
        return {
            worded.cut.utterance: _read(model, block.speech, worded, fit, posterior)
            for worded, fit, posterior in zip(found, *measured, strict=True)
        }

    results: dict[int, Attempt] = {}
    for own_model, own in by_adaptation(model, speech):
        for part in Blocks(own, sentences).map(functools.partial(of_block, own_model), "aligning"):
            results |= part
    return results


def _read(
    model: Model, speech: FeatureSet, worded: WordedPath, fit: Fit, posterior: Posterior
) -> Attempt:
    """Returns a path as an `Attempt`.

    The states after the model's own are any speech and any sound.
    """
    index, states = worded.cut.utterance, states_on(worded.cut, worded.path)
    paused = np.append(model.inventory.silent, [False, False])[states]
    quiet = np.zeros(len(states), bool)
    if speech.utterances[index].features is None:  # only then is energy known
        quiet = quiet_frames(speech.features.stored[index], model.front_end)
    ratio = log_ratios(fit, paused, quiet)
    frames = Frames(states, fit.own - fit.best, ratio, paused, fit.winners, *posterior)
    return Attempt(worded.words, worded.phones, frames)
