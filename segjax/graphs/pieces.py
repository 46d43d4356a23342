"""Trees of HMM states in which pronunciations share their beginnings, built by arrays of rows.

A piece is one state of a left-to-right unit, or the whole of any other unit. A vertex is a copy of
a piece, or a junction that takes no time. Laying out removes the junctions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from segjax.graphs.inventory import Inventory, Unit, left_to_right
from segjax.graphs.layout import distinct, lay_out, matches
from segjax.trellis.beam import INSIDE, NO_LABEL

_JUNCTION = -1


class Links(NamedTuple):
    """[n] each, between vertices; or, once they are laid out, between nodes."""

    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    kind: np.ndarray
    label: np.ndarray


class Reach(NamedTuple):
    """[n] each: the first and last pronunciation that it leads to, and their probability."""

    low: np.ndarray
    high: np.ndarray
    mass: np.ndarray

    def of(self, rows: np.ndarray) -> "Reach":
        return Reach(*(field[rows] for field in self))

    def pooled(self, group: np.ndarray, size: int) -> "Reach":
        low, high = np.full(size, self.high.max(initial=0)), np.zeros(size, int)
        np.minimum.at(low, group, self.low)
        np.maximum.at(high, group, self.high)
        return Reach(low, high, np.bincount(group, self.mass, size))


class Layout(NamedTuple):
    """vertex, state: [N] of each node. exit_weight: [N] for leaving its piece, or −inf."""

    vertex: np.ndarray
    state: np.ndarray
    exit_weight: np.ndarray
    links: Links


class Forest:
    """Vertex 0 is the start. context: [U] what each unit is to its neighbours."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory, self.units = inventory, list(inventory.units.values())
        self.context, self.silence = inventory.contexts[:-1], int(inventory.contexts[-1])
        self.size = 0
        self._numbers: dict[Unit, int] = {}
        self._pieces: list[np.ndarray] = []
        self._reaches: list[Reach] = []
        self._links: list[Links] = []
        self._add(np.array([self._number(left_to_right([0]))]), None)

    @property
    def reach(self) -> Reach:
        return Reach(*map(np.concatenate, zip(*self._reaches, strict=True)))

    def junctions(self, *keys: ArrayLike) -> np.ndarray:
        """Returns [n] a new junction for each row of the keys. Equal rows share one."""
        firsts, group = distinct(*keys)
        return self._add(np.full(len(firsts), _JUNCTION), None)[group]

    def link(
        self,
        source: ArrayLike,
        target: ArrayLike,
        kind: int = INSIDE,
        label: ArrayLike = NO_LABEL,
        weight: ArrayLike = 0.0,
    ) -> None:
        """Adds links. The arguments broadcast."""
        fields = np.broadcast_arrays(source, target, weight, kind, label)
        self._links.append(Links(*(field.ravel() for field in fields)))

    def grow(
        self, parent: np.ndarray, triphones: tuple[ArrayLike, ...], reach: Reach
    ) -> np.ndarray:
        """Adds a unit after each vertex `parent` [n], and give the last vertices [n].

        triphones: unit, left context, right context and position in the word, which broadcast.
        """
        unit, *context = np.broadcast_arrays(*triphones, parent)[:-1]
        firsts, group = distinct(unit, *context)
        pieces, last = self._spell(unit[firsts], *(x[firsts] for x in context)), parent.copy()
        for column in pieces.T:
            rows = np.flatnonzero(column[group] >= 0)
            piece = column[group[rows]]
            firsts, same = distinct(last[rows], unit[rows], piece)
            new = self._add(piece[firsts], reach.of(rows).pooled(same, len(firsts)))
            self.link(last[rows[firsts]], new)
            last[rows] = new[same]
        return last

    def lay_out(self) -> Layout:
        piece = np.concatenate(self._pieces)
        links = _without_junctions(_joined(self._links), piece == _JUNCTION)
        units, piece = list(self._numbers), np.where(piece == _JUNCTION, len(self._numbers), piece)
        nodes, arcs = lay_out(units, piece, links.source, links.target)
        firsts = np.cumsum([0, *(len(unit.states) for unit in units)])
        states = np.concatenate([unit.states for unit in units])
        state = states[firsts[piece[nodes.vertex]] + nodes.place]
        weight, kind, label = (
            np.append(field, inside)[arcs.link]
            for field, inside in zip(links[2:], (0.0, INSIDE, NO_LABEL), strict=True)
        )
        laid = Links(arcs.source, arcs.target, arcs.weight + weight, kind, label)
        return Layout(nodes.vertex, state, nodes.exit_weight, laid)

    def _add(self, pieces: np.ndarray, reach: Reach | None) -> np.ndarray:
        nothing = np.zeros(len(pieces), int)
        self._pieces.append(pieces)
        self._reaches.append(reach or Reach(nothing, nothing, nothing))
        self.size += len(pieces)
        return np.arange(self.size - len(pieces), self.size)

    def _number(self, piece: Unit) -> int:
        return self._numbers.setdefault(piece, len(self._numbers))

    def _spell(self, unit: np.ndarray, *context: np.ndarray) -> np.ndarray:
        """Returns [n, P] the pieces of each unit in its context, then −1."""
        table = self.inventory.states_in_context(unit, *context)
        pieces = np.full(table.shape, -1)
        for index in np.unique(unit).tolist():
            own, rows = self.units[index], np.flatnonzero(unit == index)
            states = table[rows, : len(own.states)]
            if set(own.arcs) == set(left_to_right(own.states).arcs):
                tied, inverse = np.unique(states, return_inverse=True)
                numbers = [self._number(left_to_right([state])) for state in tied.tolist()]
                pieces[rows, : states.shape[1]] = np.array(numbers)[inverse]
            else:
                wholes = (own._replace(states=tuple(row)) for row in states.tolist())
                pieces[rows, 0] = list(map(self._number, wholes))
        return pieces


def _joined(parts: list[Links]) -> Links:
    return Links(*map(np.concatenate, zip(*parts, strict=True)))


def _without_junctions(links: Links, is_junction: np.ndarray) -> Links:
    """Joins each link into a junction to each link out of it. A path has one kind and one label."""
    leaving = is_junction[links.source]
    onward, waiting = (Links(*(field[rows] for field in links)) for rows in (leaving, ~leaving))
    done = []
    while len(waiting.source):
        done.append(Links(*(field[~is_junction[waiting.target]] for field in waiting)))
        i, j = matches(waiting.target, onward.source)
        waiting = Links(
            waiting.source[i],
            onward.target[j],
            waiting.weight[i] + onward.weight[j],
            np.maximum(waiting.kind[i], onward.kind[j]),
            np.maximum(waiting.label[i], onward.label[j]),
        )
    return _joined(done)
