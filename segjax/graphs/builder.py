"""Laying units and words out as nodes, and remembering what each node stands for."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segjax.graphs.inventory import OUTSIDE, SILENCE, Inventory
from segjax.trellis.graph import AnyArray, Graph, graph_arrays

Ports = list[tuple[int, float]]  # (node, log weight) for the ways into or out of a part


class Roles(NamedTuple):
    """[N] each: what the nodes of a graph stand for."""

    unit: AnyArray  # index among the inventory's units
    place: AnyArray  # position within the unit
    word: AnyArray  # index in the lexicon; −1 in optional silence
    slot: AnyArray  # index in `Network.words` of the word, or of the word before a silence
    opens_unit: AnyArray
    closes_unit: AnyArray
    opens_word: AnyArray
    closes_word: AnyArray


@dataclass(frozen=True, eq=False)
class Network:
    """A graph whose emission ids index `states`, so that only those states need scoring.

    shortest: the fewest frames that a path through a word, or through the transcript, can have.
    """

    graph: Graph
    states: np.ndarray
    roles: Roles
    words: tuple[str, ...]
    shortest: int


class Part(NamedTuple):
    entries: Ports
    exits: Ports


class Builder:
    """Collects nodes and arcs. Each method adds a part and returns its ways in and out."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.nodes: list[tuple[int, ...]] = []  # the state, then the fields of Roles
        self.arcs: list[tuple[int, int, float]] = []

    def connect(self, exits: Ports, entries: Ports) -> None:
        self.arcs += [(a, b, out + into) for a, out in exits for b, into in entries]

    def unit(self, name: str, word: int, slot: int, first: bool, last: bool) -> Part:
        unit, base = self.inventory.units[name], len(self.nodes)
        entries = {base + b: weight for a, b, weight in unit.arcs if a == OUTSIDE}
        exits = {base + a: weight for a, b, weight in unit.arcs if b == OUTSIDE}
        self.arcs += [(base + a, base + b, w) for a, b, w in unit.arcs if OUTSIDE not in (a, b)]
        index = self.inventory.unit_ids[name]
        for place, state in enumerate(unit.states):
            opens, closes = base + place in entries, base + place in exits
            flags = (opens, closes, opens and first, closes and last)
            self.nodes.append((state, index, place, word, slot, *flags))
        return Part(list(entries.items()), list(exits.items()))

    def word(self, word: str, slot: int) -> Part:
        """All pronunciations of a word, side by side."""
        entries, exits, index = [], [], self.inventory.word_ids[word]
        for units in self.inventory.lexicon[word]:
            last = len(units) - 1
            parts = [self.unit(u, index, slot, i == 0, i == last) for i, u in enumerate(units)]
            for before, after in itertools.pairwise(parts):
                self.connect(before.exits, after.entries)
            entries += parts[0].entries
            exits += parts[-1].exits
        return Part(entries, exits)

    def silence(self, slot: int, wanted: bool) -> Part:
        if not wanted or SILENCE not in self.inventory.units:
            return Part([], [])
        return self.unit(SILENCE, -1, slot, False, False)

    def word_and_pause(self, word: str, slot: int, silence: bool) -> Part:
        """A word and its own optional silence, so that a pause does not lose the n-gram history."""
        spoken, pause = self.word(word, slot), self.silence(slot, silence)
        self.connect(spoken.exits, pause.entries)
        return Part(spoken.entries, spoken.exits + pause.exits)

    def finish(
        self,
        start: Iterable[tuple[int, float]],
        final: Iterable[tuple[int, float]],
        words: Sequence[str],
        shortest: int,
    ) -> Network:
        state, unit, place, word, slot, *flags = np.array(self.nodes, np.int32).T
        states, emission = np.unique(state, return_inverse=True)
        graph = graph_arrays(emission.tolist(), self.arcs, dict(start), dict(final))
        roles = Roles(unit, place, word, slot, *(flag.astype(bool) for flag in flags))
        return Network(graph, states, roles, tuple(words), shortest)
