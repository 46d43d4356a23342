"""The sets of words that begin alike, and what an n-gram expects of each: LM look-ahead."""

from typing import NamedTuple

import numpy as np

from segjax.graphs.layout import matches
from segjax.language.automaton import Automaton
from segjax.trellis import backoff


class Prefixes(NamedTuple):
    """sets: [D, L] for each of L sorted pronunciations, the set that shares d units with it.

    Equal sets have one number. Row 0 is set 0, of all, and in the last row each stands alone.
    """

    sets: np.ndarray

    def holding(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Returns the smallest set that holds the pronunciations from `low` to `high`,
        inclusive.
        """
        found, rows = np.zeros(len(low), np.int32), np.arange(len(low))
        for level in self.sets[1:]:
            rows = rows[level[low[rows]] == level[high[rows]]]
            found[rows] = level[low[rows]]
        return found

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Returns [R] the sum in each set of the values [L]."""
        totals = np.zeros(self.sets.max() + 1)
        for level in self.sets:
            totals[level] = np.bincount(level, values)[level]
        return totals


def find_prefixes(spelled: np.ndarray) -> Prefixes:
    """Returns the sets of pronunciations that begin alike.

    spelled: [L, D] the units of pronunciations in sorted order, each followed by −1.
    """
    opens = np.arange(len(spelled)) == 0
    sets, count = [np.zeros(len(spelled), np.int32)], 1
    for units in (*spelled.T, np.arange(len(spelled))):
        opens = opens | (np.diff(units, prepend=units[0]) != 0)
        group, parent = np.cumsum(opens) - 1, sets[-1][opens]
        smaller = np.bincount(parent)[parent] > 1
        sets.append(np.where(smaller, count + np.cumsum(smaller) - 1, parent)[group].astype("i"))
        count += int(smaller.sum())
    return Prefixes(np.array(sets))


def hashed_language(
    automaton: Automaton, prefixes: Prefixes, word: np.ndarray, listed: np.ndarray
) -> backoff.Backoff:
    """Returns the n-gram and its look-ahead as hash tables.

    word: [L] each pronunciation's number in the automaton. listed: [L] whether it is its own.
    """
    source, following = (x.astype(np.int32) for x in np.divmod(automaton.key, automaton.words))
    mass = np.log(prefixes.totals(unigram_mass(automaton, word))).astype(np.float32)
    entries = _listed_masses(automaton, prefixes, source, following, np.where(listed, word, -1))
    state, words, listed_mass = map(np.concatenate, zip(*entries, strict=True))
    worth = listed_mass + _state_log_probs(automaton, source)[state]
    return backoff.Backoff(
        backoff.hash_arcs(automaton.words, source, following, automaton.log_prob, automaton.target),
        automaton.backoff.astype(np.float32),
        automaton.shorter.astype(np.int32),
        mass,
        backoff.hash_masses(len(mass), state, words, listed_mass, worth),
        automaton.words,
        int(automaton.length[-1]),
    )


def unigram_mass(automaton: Automaton, word: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(automaton.log_prob[word], backoff.LEAST))


def _listed_masses(
    automaton: Automaton,
    prefixes: Prefixes,
    source: np.ndarray,
    following: np.ndarray,
    word: np.ndarray,
) -> list[tuple[np.ndarray, ...]]:
    """Returns, level by level, (state, set, log of the probability that the state lists in it)."""
    arc, pron = matches(following[automaton.words :], word)
    order = np.argsort(source[automaton.words :][arc].astype(np.int64) * len(word) + pron)
    arc, pron = automaton.words + arc[order], pron[order].astype(np.int32)
    state, mass = source[arc], np.exp(np.maximum(automaton.log_prob[arc], backoff.LEAST), dtype="f")
    entries: list[tuple[np.ndarray, ...]] = [(state[:0], pron[:0], mass[:0])]
    for above, level in zip(prefixes.sets, prefixes.sets[1:], strict=False):
        open_ = (above != prefixes.sets[-1])[pron]
        state, pron, mass = state[open_], pron[open_], mass[open_]
        words = level[pron]
        firsts = np.flatnonzero(np.diff(state, prepend=-1) | np.diff(words, prepend=-1))
        new = (level != above)[pron[firsts]]
        totals = np.log(np.add.reduceat(mass, firsts)[new])
        entries.append((state[firsts[new]], words[firsts[new]], totals))
    return entries


def _state_log_probs(automaton: Automaton, source: np.ndarray) -> np.ndarray:
    """Returns [H] about how often each history is met."""
    totals = np.zeros(len(automaton.length), np.float32)
    arcs = np.flatnonzero(automaton.length[automaton.target] > automaton.length[source])
    # Only <s> is common although it has no probability.
    log_prob = np.where(automaton.log_prob[arcs] > -np.inf, automaton.log_prob[arcs], 0)
    for _ in range(automaton.length[-1]):
        totals[automaton.target[arcs]] = totals[source[arcs]] + log_prob
    return totals
