"""The units that a model has, and how words are made of them."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from segjax.graphs.tree import ContextTree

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


def fewest_frames(unit: Unit) -> int:
    """Returns the length of the shortest path through a unit."""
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
    tree: ties the states of triphones. `units` then holds each phone as it is between silences.
    lanes: the copies of each unit, side by side, that `in_parallel` has made.
    pronunciation_weights: log weights of a word's pronunciations, if they are not all 0.
    pause_chances: the probability of silence after a word, if it was learnt.
    usual_pause_chance: the same for other words. Without it silence is neither liked nor disliked.
    """

    units: Mapping[str, Unit]
    lexicon: Mapping[str, Pronunciations]
    variants: Mapping[str, str] = field(default_factory=dict)
    tree: ContextTree | None = None
    lanes: int = 1
    pronunciation_weights: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    pause_chances: Mapping[str, float] = field(default_factory=dict)
    usual_pause_chance: float | None = None

    @functools.cached_property
    def contexts(self) -> np.ndarray:
        """[U + 1] what each unit is to its neighbours, and last what silence or an end is.

        A unit that was added after the tree was grown has no context, and is silence to others.
        """
        known = len(self.tree.root) if self.tree else 0
        ids, silence = np.arange(len(self.units) + 1), min(self.unit_ids.get(SILENCE, known), known)
        return np.where(ids < known, ids, silence)

    def states_in_context(
        self, unit: np.ndarray, left: np.ndarray, right: np.ndarray, position: np.ndarray
    ) -> np.ndarray:
        """Returns [n, P] the states of each unit [n] between two `contexts`, and then −1."""
        units = list(self.units.values())
        states = np.full((len(unit), max(len(own.states) for own in units)), -1)
        for index in np.unique(unit).tolist():
            own, rows = np.array(units[index].states), np.flatnonzero(unit == index)
            if self.tree and self.contexts[index] != self.contexts[-1]:
                lane, place = np.divmod(np.arange(len(own)), len(own) // self.lanes)
                tied = self.tree.states(
                    index, place, *(x[rows, None] for x in (left, right, position))
                )
                own = tied + own[lane * (len(own) // self.lanes)] - own[0]
            states[rows, : own.shape[-1]] = own
        return states

    def in_context(self, unit: str, left: str, right: str, position: int) -> Unit:
        """Returns a unit between two others, at a position in its word.

        SILENCE also stands for an end.
        """
        own, sides = self.units[unit], [self.unit_ids.get(name, -1) for name in (left, right)]
        triphone = np.array([[self.unit_ids[unit], *self.contexts[sides], position]])
        states = self.states_in_context(*triphone.T)[0, : len(own.states)]
        return own._replace(states=tuple(states.tolist()))

    @functools.cached_property
    def frames_needed(self) -> Callable[[str], int]:
        """A word → the fewest frames of a path through it."""
        frames = {name: fewest_frames(unit) for name, unit in self.units.items()}
        lexicon = self.lexicon
        return functools.cache(
            lambda word: min(sum(frames[u] for u in pron) for pron in lexicon[word])
        )

    @functools.cached_property
    def nodes_needed(self) -> Callable[[str], int]:
        """A word → the states of all its pronunciations, before any copies for contexts."""
        units, lexicon = self.units, self.lexicon
        return functools.cache(
            lambda word: sum(len(units[u].states) for pron in lexicon[word] for u in pron)
        )

    def weighted_prons(self, word: str) -> list[tuple[tuple[str, ...], float]]:
        """Returns a word's pronunciations, each with its log weight."""
        prons, weights = self.lexicon[word], self.pronunciation_weights.get(word, ())
        return list(
            zip(prons, weights if len(weights) == len(prons) else [0.0] * len(prons), strict=True)
        )

    def with_words(
        self, words: Mapping[str, Pronunciations], weights: Mapping[str, tuple[float, ...]]
    ) -> "Inventory":
        """Returns the inventory with more words.

        A word keeps the weights that it had only if it keeps its pronunciations.
        """
        lexicon = {**self.lexicon, **words}
        kept = {
            w: x for w, x in self.pronunciation_weights.items() if lexicon[w] == self.lexicon[w]
        }
        return replace(self, lexicon=lexicon, pronunciation_weights={**kept, **weights})

    def pause_weights(self, word: str) -> tuple[float, float]:
        """Returns log weights for going on at once after a word, and for a pause."""
        chance = self.pause_chances.get(word, self.usual_pause_chance)
        return (0.0, 0.0) if chance is None else (math.log1p(-chance), math.log(chance))

    def phone(self, unit: str) -> str:
        return self.variants.get(unit, unit)

    @property
    def phones(self) -> tuple[str, ...]:
        """The units of speech, less their variants."""
        return tuple(name for name in self.units if name != SILENCE and name not in self.variants)

    def spelling(self, word: str) -> list[str]:
        """Returns the phones of a word's first pronunciation."""
        return [self.phone(unit) for unit in self.lexicon[word][0]]

    @functools.cached_property
    def unit_ids(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.units)}

    @functools.cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.lexicon)}

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """[U, S] whether each unit has each state, in any context. States may be shared."""
        states = [set(unit.states) for unit in self.units.values()]
        if self.tree is not None:
            for index, unit in zip(range(len(self.tree.root)), self.units.values(), strict=False):
                firsts = np.array(unit.states[:: len(unit.states) // self.lanes])
                states[index].update(np.add.outer(firsts - firsts[0], self.tree.leaves(index)).flat)
        owners = np.zeros((len(states), 1 + max(map(max, states))), bool)
        for row, own in zip(owners, states, strict=True):
            row[list(own)] = True
        return owners

    @property
    def num_states(self) -> int:
        return self.owners.shape[1]

    @functools.cached_property
    def silent(self) -> np.ndarray:
        """[S] whether each state is part of silence, and of no other unit."""
        spoken = np.array([name != SILENCE for name in self.units])
        return self.owners[~spoken].any(0) & ~self.owners[spoken].any(0)

    @functools.cached_property
    def whole_words(self) -> bool:
        """Whether the units are the words themselves, not phones."""
        return all(self.lexicon.get(name) == ((name,),) for name in self.units if name != SILENCE)

    def units_as_words(self) -> "Inventory":
        """Returns the inventory in which each phone is a word, in any of its variants."""
        lexicon: dict[str, Pronunciations] = {}
        for unit in self.units:
            lexicon[self.phone(unit)] = (*lexicon.get(self.phone(unit), ()), (unit,))
        return replace(self, lexicon=lexicon)

    def in_parallel(self, lanes: int) -> "Inventory":
        """Returns each unit as `lanes` copies with no arcs between them.

        Lane k uses states k·S + s.
        """

        def widen(unit: Unit) -> Unit:
            def moved(place: int, lane: int) -> int:
                return place if place == OUTSIDE else place + lane * len(unit.states)

            each = range(lanes)
            return Unit(
                tuple(state + lane * self.num_states for lane in each for state in unit.states),
                tuple((moved(a, k), moved(b, k), w) for k in each for a, b, w in unit.arcs),
            )

        units = {name: widen(unit) for name, unit in self.units.items()}
        return replace(self, units=units, lanes=lanes)


def make_inventory(sizes: Mapping[str, int], lexicon: Mapping[str, Pronunciations]) -> Inventory:
    """Returns left-to-right units with the given numbers of states, none shared."""
    units, first = {}, 0
    for name, size in sizes.items():
        units[name] = left_to_right(range(first, first + size))
        first += size
    return Inventory(units, lexicon)
