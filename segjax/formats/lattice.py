"""Word lattices: the alternatives that a decoder considered, with their scores and times."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from segjax.errors import InputError
from segjax.formats.records import END, START

NULL = "!NULL"
NON_WORDS = frozenset({START, END, NULL})  # no word penalty, and never in a hypothesis


class Link(NamedTuple):
    """<s> covers any leading silence. </s> has no length, and carries the end probability."""

    source: int
    target: int
    word: str
    acoustic: float  # natural log likelihood
    language: float  # natural log probability, not weighted


class Columns(NamedTuple):
    """[links] each: the fields of a lattice's links, with whether each is a word for the word."""

    source: np.ndarray
    target: np.ndarray
    is_word: np.ndarray
    acoustic: np.ndarray
    language: np.ndarray


@dataclass(frozen=True)
class Lattice:
    """Nodes are in topological order: 0 is the start, and the last is the end.

    A path scores Σ (acoustic + lm_weight · language) − word_penalty · (number of words).

    pauses: for each node that follows a silence, when that began. Only the beam search knows
        them, and no file holds them.
    """

    id: str
    times: Sequence[float]  # seconds, one per node
    links: Sequence[Link]
    lm_weight: float = 1.0
    word_penalty: float = 0.0
    pauses: Mapping[int, float] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", tuple(map(float, self.times)))
        object.__setattr__(self, "links", tuple(self.links))
        if not self.times:
            raise InputError(f"lattice {self.id}: has no nodes")
        if not all(map(math.isfinite, (*self.times, self.lm_weight, self.word_penalty))):
            raise InputError(f"lattice {self.id}: times, weight and penalty must be finite")
        source, target, _, acoustic, language = self.columns
        for fault, sound in {
            "does not lead to a later node": (source >= 0)
            & (source < target)
            & (target < len(self.times)),
            "has a score of NaN or +inf": (acoustic < math.inf) & (language < math.inf),
        }.items():
            if not sound.all():
                raise InputError(f"lattice {self.id}: {self.links[int(sound.argmin())]} {fault}")

    @functools.cached_property
    def columns(self) -> Columns:
        source, target, words, *scores = zip(*self.links, strict=True) if self.links else [()] * 5
        is_word = np.array([word not in NON_WORDS for word in words], bool)
        return Columns(
            np.array(source, int), np.array(target, int), is_word, *np.array(scores, float)
        )

    def scores(self, weights: tuple[float, float] | None = None) -> np.ndarray:
        """Returns [links] what each adds to a path, under its own (lm_weight, word_penalty) or
        these.

        A probability of 0 forbids a link at any weight.
        """
        (weight, penalty), own = weights or (self.lm_weight, self.word_penalty), self.columns
        language = np.multiply(
            own.language, weight, out=own.language.copy(), where=own.language > -math.inf
        )
        return own.acoustic + language - penalty * own.is_word

    def outgoing(self) -> list[list[Link]]:
        """Returns, for each node, the links that leave it."""
        links: list[list[Link]] = [[] for _ in self.times]
        for link in self.links:
            links[link.source].append(link)
        return links
