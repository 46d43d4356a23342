"""The units that a model has, and how words are made of them."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

SILENCE = "<sil>"
OUTSIDE = -1

Pronunciations = tuple[tuple[str, ...], ...]


class Unit(NamedTuple):
    """The topology of a phone, a whole word or silence.

    states: the model state at each place in the unit. Units may share states.
    arcs: (from place, to place, log probability given that the state is left), with OUTSIDE for
        the ways in and out. Loops are not listed: they belong to the states.
    """

    states: tuple[int, ...]
    arcs: tuple[tuple[int, int, float], ...]


def left_to_right(states: Sequence[int]) -> Unit:
    places = [OUTSIDE, *range(len(states)), OUTSIDE]
    return Unit(tuple(states), tuple((a, b, 0.0) for a, b in itertools.pairwise(places)))


@functools.lru_cache(maxsize=4096)
def fewest_frames(unit: Unit) -> int:
    """The length of the shortest path through a unit."""
    reached = {OUTSIDE}
    for frames in range(len(unit.states) + 1):
        reached = {target for origin, target, _ in unit.arcs if origin in reached}
        if OUTSIDE in reached:
            return frames
    raise ValueError("the unit has no way out")


@dataclass(frozen=True, eq=False)
class Inventory:
    """Units by name, and each word's pronunciations. A unit named SILENCE may surround any word.

    variants: the phone that a unit stands for, where it is one of several for that phone.
    """

    units: Mapping[str, Unit]
    lexicon: Mapping[str, Pronunciations]
    variants: Mapping[str, str] = field(default_factory=dict)

    def phone(self, unit: str) -> str:
        return self.variants.get(unit, unit)

    @property
    def phones(self) -> tuple[str, ...]:
        """The units of speech, less their variants."""
        return tuple(name for name in self.units if name != SILENCE and name not in self.variants)

    def spelling(self, word: str) -> list[str]:
        """The phones of a word's first pronunciation."""
        return [self.phone(unit) for unit in self.lexicon[word][0]]

    @functools.cached_property
    def unit_ids(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.units)}

    @functools.cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.lexicon)}

    @functools.cached_property
    def unit_of_state(self) -> np.ndarray:
        """[S] the unit that each state belongs to; the last one, for a shared state."""
        owners = np.zeros(1 + max(max(unit.states) for unit in self.units.values()), np.int32)
        for index, unit in enumerate(self.units.values()):
            owners[list(unit.states)] = index
        return owners

    @property
    def num_states(self) -> int:
        return len(self.unit_of_state)

    @property
    def silent(self) -> np.ndarray:
        """[S] whether each state is part of silence."""
        return self.unit_of_state == self.unit_ids.get(SILENCE, -1)

    @functools.cached_property
    def whole_words(self) -> bool:
        """Whether the units are the words themselves, not phones."""
        return all(self.lexicon.get(name) == ((name,),) for name in self.units if name != SILENCE)

    def units_as_words(self) -> "Inventory":
        """For loops and classification of phones: each is a word, in any of its variants."""
        lexicon: dict[str, Pronunciations] = {}
        for unit in self.units:
            lexicon[self.phone(unit)] = (*lexicon.get(self.phone(unit), ()), (unit,))
        return replace(self, lexicon=lexicon)

    def in_parallel(self, lanes: int) -> "Inventory":
        """Each unit as `lanes` copies with no arcs between them. Lane k uses states k·S + s."""

        def widen(unit: Unit) -> Unit:
            def moved(place: int, lane: int) -> int:
                return place if place == OUTSIDE else place + lane * len(unit.states)

            each = range(lanes)
            return Unit(
                tuple(state + lane * self.num_states for lane in each for state in unit.states),
                tuple((moved(a, k), moved(b, k), w) for k in each for a, b, w in unit.arcs),
            )

        return replace(self, units={name: widen(unit) for name, unit in self.units.items()})


def make_inventory(sizes: Mapping[str, int], lexicon: Mapping[str, Pronunciations]) -> Inventory:
    """Left-to-right units with the given numbers of states, none shared."""
    units, first = {}, 0
    for name, size in sizes.items():
        units[name] = left_to_right(range(first, first + size))
        first += size
    return Inventory(units, lexicon)
