"""A back-off n-gram as a deterministic automaton, whose states are the histories that matter."""

from typing import Any, NamedTuple

import numpy as np

from segjax.formats.arpa import Table


class Automaton(NamedTuple):
    """H states and A arcs over W words. State 0 is the empty history, and has an arc for each word.

    A word that has no arc from a state pays the state's back-off weight, and tries the shorter one.

    key: [A] state · W + word, ascending. log_prob, target: [A].
    backoff, shorter: [H]. length: [H] the words in each history, ascending.
    """

    words: int
    key: np.ndarray
    log_prob: np.ndarray
    target: np.ndarray
    backoff: np.ndarray
    shorter: np.ndarray
    length: np.ndarray

    def advance(self, state: np.ndarray, word: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns log P(word | state), and the state after the word. The arguments broadcast."""
        weight = np.zeros(())
        while True:
            key = np.asarray(state, np.int64) * self.words + word
            arc = np.minimum(np.searchsorted(self.key, key), len(self.key) - 1)
            if (found := self.key[arc] == key).all():
                return weight + self.log_prob[arc], self.target[arc]
            weight = weight + np.where(found, 0, self.backoff[state])
            state = np.where(found, state, self.shorter[state])

    def step(self, state: int, word: int) -> tuple[float, int]:
        """Returns `advance` for one word, without the cost of arrays."""
        weight = 0.0
        while state:
            key = state * self.words + word
            arc = self.key.searchsorted(key)
            if arc < len(self.key) and self.key[arc] == key:
                return weight + self.log_prob.item(arc), self.target.item(arc)
            weight, state = weight + self.backoff.item(state), self.shorter.item(state)
        return weight + self.log_prob.item(word), self.target.item(word)


def make_automaton(log_probs: Table, backoffs: Table, unigrams: np.ndarray) -> Automaton:
    """Returns the automaton of an n-gram's tables.

    unigrams: [W] a log probability for every word, listed or not.

    It grows by one order at a time, since the lower orders say where an arc leads. Pruned models
    omit some prefixes of their n-grams; those get an arc with the backed-off probability.
    """
    words, order = len(unigrams), log_probs.grams.shape[1]
    grams = np.concatenate([log_probs.grams, backoffs.grams])
    values = np.concatenate([log_probs.values, backoffs.values])
    is_prob, size = np.arange(len(grams)) < len(log_probs.grams), (grams >= 0).sum(1)
    history = np.where(is_prob, size - 1, np.where((values != 0) & (size < order), size, 0))
    state = np.zeros(len(grams), np.int64)  # of the words of each row that have been read
    none, root = np.zeros(0, np.int32), np.zeros(1, np.int32)
    built = Automaton(words, none, np.zeros(0), none, np.zeros(1), root, root)
    for n in range(1, order + 1):
        listed, goes_on = is_prob & (size == n), history >= n
        keys = state * words + grams[:, n - 1]
        if n == 1:
            key, log_prob, target = np.arange(words), unigrams.copy(), np.zeros(words, np.int32)
        else:
            key = _distinct(keys[listed | goes_on])
            source, word = np.divmod(key, words)
            log_prob, target = built.advance(built.shorter[source], word)
            log_prob += built.backoff[source]
            log_prob[np.searchsorted(key, keys[listed])] = values[listed]
        arcs = np.searchsorted(key, keys[goes_on])
        opening = _distinct(arcs)  # the arcs into histories of n words
        shorter, first = target[opening], len(built.backoff)
        target[opening] = first + np.arange(len(opening))
        state[goes_on] = target[arcs]
        backoff, own = np.zeros(len(opening)), goes_on & ~is_prob & (size == n)
        backoff[state[own] - first] = values[own]
        more = (key, log_prob, target, backoff, shorter, np.full(len(opening), n, np.int32))
        pairs: Any = zip(built[1:], more, strict=True)
        built = Automaton(words, *map(np.concatenate, pairs))
    return built


def _distinct(values: np.ndarray) -> np.ndarray:
    """Returns what `np.unique` does, which hashes and is ten times as slow on a
    million integers.
    """
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) != 0]
