"""Word lattices: the alternatives that a decoder considered, with their scores and times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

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
        for link in self.links:
            if not 0 <= link.source < link.target < len(self.times):
                raise InputError(f"lattice {self.id}: {link} does not lead to a later node")
            if not (link.acoustic < math.inf and link.language < math.inf):
                raise InputError(f"lattice {self.id}: {link} has a score of NaN or +inf")

    def score(self, link: Link) -> float:
        """What `link` adds to a path. A probability of 0 forbids it at any weight."""
        if link.language == -math.inf:
            return -math.inf
        penalty = 0.0 if link.word in NON_WORDS else self.word_penalty
        return float(link.acoustic) + self.lm_weight * float(link.language) - penalty

    def outgoing(self) -> list[list[Link]]:
        """For each node, the links that leave it."""
        links: list[list[Link]] = [[] for _ in self.times]
        for link in self.links:
            links[link.source].append(link)
        return links
