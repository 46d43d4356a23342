"""Dividing a corpus so that held-out speech comes from speakers that training never hears."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from segjax.corpus.utterances import Corpus
from segjax.errors import InputError

logger = logging.getLogger(__name__)


def speaker_folds(corpus: Corpus, count: int, seed: int = 0) -> list[tuple[Corpus, Corpus]]:
    """Returns `count` pairs (rest, held) that hold each utterance out once, balanced in size and
    sex.
    """
    if not 2 <= count <= len(corpus):
        raise InputError(f"cannot make {count} folds of {len(corpus)} utterances")
    folds: list[list[int]] = [[] for _ in range(count)]
    for stratum in _strata(corpus, count, seed):
        taken: Counter[int] = Counter()
        # Largest first, each to the emptiest fold; the stable sort keeps ties shuffled.
        for group in sorted(stratum, key=len, reverse=True):
            emptiest = min(range(count), key=lambda fold: (taken[fold], len(folds[fold])))
            folds[emptiest] += group
            taken[emptiest] += len(group)
    return [_divide(corpus, set(fold)) for fold in folds]


def hold_out(corpus: Corpus, share: float = 0.15, seed: int = 0) -> tuple[Corpus, Corpus]:
    """Returns (rest, held): about `share` of the utterances are held, and neither part is empty."""
    if not 0 < share < 1 or len(corpus) < 2:
        raise InputError(f"cannot hold out a share of {share} of {len(corpus)} utterances")
    # Spreading each stratum evenly along one order keeps any prefix of it in proportion.
    spread = [
        ((rank + 0.5) / len(stratum), group)
        for stratum in _strata(corpus, 2, seed)
        for rank, group in enumerate(stratum)
    ]
    groups = [group for _, group in sorted(spread, key=lambda pair: pair[0])]
    sizes = np.cumsum([len(group) for group in groups[:-1]])
    taken = 1 + int(np.argmin(np.abs(sizes - share * len(corpus))))
    return _divide(corpus, {index for group in groups[:taken] for index in group})


def _strata(corpus: Corpus, needed: int, seed: int) -> list[list[list[int]]]:
    """Returns shuffled groups of utterance indices that stay together, in strata to be shared
    evenly.

    A group is a speaker and a stratum a sex; failing that, an utterance and a transcript.
    """
    speakers = {u.speaker for u in corpus.utterances}
    by_speaker = None not in speakers and len(speakers) >= needed
    if not by_speaker:
        logger.warning(
            "dividing by utterance, as %s: held-out results may flatter the model",
            "speakers are not all named" if None in speakers else "there are too few speakers",
        )
    groups = defaultdict(list)
    for index, utterance in enumerate(corpus.utterances):
        groups[str(utterance.speaker) if by_speaker else utterance.id].append(index)
    names = sorted(groups)
    strata = defaultdict(list)
    for position in np.random.default_rng(seed).permutation(len(names)):
        group = groups[names[position]]
        first = corpus.utterances[group[0]]
        strata[first.sex if by_speaker else first.words].append(group)
    return list(strata.values())


def _divide(corpus: Corpus, held: Collection[int]) -> tuple[Corpus, Corpus]:
    numbered = list(enumerate(corpus.utterances))
    return (
        replace(corpus, utterances=tuple(u for index, u in numbered if index not in held)),
        replace(corpus, utterances=tuple(u for index, u in numbered if index in held)),
    )
