"""Phonetic decision trees: the tied state (senone) of a phone's state in any context."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

LEFT, RIGHT, POSITION, LEAF = 0, 1, 2, -1  # what a node asks about
BEGINNING, INSIDE, END, SINGLE = range(4)  # a phone's position in its word
POSITIONS = np.array([[INSIDE, END], [BEGINNING, SINGLE]])  # by opening and closing the word


def word_positions(phones: int) -> list[int]:
    return [SINGLE] if phones == 1 else [BEGINNING, *[INSIDE] * (phones - 2), END]


@dataclass(frozen=True, eq=False)
class ContextTree:
    """A tree for each place of each of U units, as one table of K nodes.

    root: [U, places] the first node; −1 beyond a unit's last place.
    asks: [K] LEFT, RIGHT, POSITION or LEAF.
    members: [K, max(U + 1, 4)] the units, or positions, for which the answer is yes. In a model
        without silence, the column after the last unit stands for the end of the utterance.
    yes, no: [K] the next node, which is always a later one. In a leaf both are its tied state.
    """

    root: np.ndarray
    asks: np.ndarray
    members: np.ndarray
    yes: np.ndarray
    no: np.ndarray

    def states(
        self,
        unit: ArrayLike,
        place: ArrayLike,
        left: ArrayLike,
        right: ArrayLike,
        position: ArrayLike,
    ) -> np.ndarray:
        """Returns the tied state for each context.

        Units are indices, and all arguments broadcast.
        """
        first = self.root[np.asarray(unit), np.asarray(place)]
        node, *context = np.broadcast_arrays(first, left, right, position)
        while (inner := self.asks[node] != LEAF).any():
            asked = np.choose(np.maximum(self.asks[node], 0), context)
            following = np.where(self.members[node, asked], self.yes[node], self.no[node])
            node = np.where(inner, following, node)
        return self.yes[node]

    def leaves(self, unit: int) -> list[int]:
        """Returns all tied states of a unit."""
        found, waiting = [], [node for node in self.root[unit].tolist() if node >= 0]
        while waiting:
            node = waiting.pop()
            if self.asks[node] == LEAF:
                found.append(int(self.yes[node]))
            else:
                waiting += [self.yes[node], self.no[node]]
        return found

    def check(self, places: Sequence[int]) -> None:
        """Refuses a damaged table. places: of each unit."""
        inner, nodes = np.flatnonzero(self.asks != LEAF), len(self.asks)
        if (self.root >= 0).sum(1).tolist() != list(places[: len(self.root)]):
            raise ValueError("its tree is not of its units")
        if self.root.max() >= nodes or any(
            ((x[inner] <= inner) | (x[inner] >= nodes)).any() for x in (self.yes, self.no)
        ):
            raise ValueError("its tree leads to a node that it lacks")
