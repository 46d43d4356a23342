"""Estimating a long n-gram of numbered tokens, with modified Kneser-Ney smoothing.

    P(w | h) = (c(h, w) − D(c(h, w))) / c(h) + γ(h) · P(w | h without its oldest token)

γ(h) is what the discounts D took from history h. Below the highest order, c counts the different
tokens that came before an n-gram, not its occurrences (Chen and Goodman, 1998).
"""

import numpy as np

from segjax.language.automaton import Automaton

BOUNDARY = 0  # the token that ends each sequence. As a history, it stands for the start
START_STATE = 1 + BOUNDARY


def kneser_ney(tokens: np.ndarray, order: int) -> Automaton:
    """Returns the n-gram as an automaton, in which arc a leads to state a + 1 or to a shorter one.

    Args:
      tokens: [N] the sequences end to end, each closed by BOUNDARY. Every number up to the largest
        occurs.
      order: the most tokens in an n-gram.
    """
    size, opens = int(tokens.max()) + 1, np.roll(tokens == BOUNDARY, 1)
    keys, shorter, counts = [np.arange(size)], [np.full(size, -1)], [np.bincount(tokens)]
    # At each place, the arc of the n-gram that ends there; −1 where it would cross a boundary.
    arc, arcs = tokens.astype(np.int64), size
    for n in range(2, order + 1):
        before = np.where(opens, BOUNDARY if n == 2 else -1, np.roll(arc, 1))
        places = np.flatnonzero(before >= 0)
        key, own, count = np.unique(
            (before[places] + 1) * size + tokens[places], return_inverse=True, return_counts=True
        )
        suffix = np.empty(len(key), np.int64)
        suffix[own] = arc[places]
        preceded = np.bincount(suffix - (arcs - len(keys[-1])), minlength=len(keys[-1]))
        counts[-1] = np.where(preceded > 0, preceded, counts[-1])
        keys, shorter, counts = [*keys, key], [*shorter, suffix], [*counts, count]
        arc = np.full(len(tokens), -1)
        arc[places], arcs = arcs + own, arcs + len(key)

    chance, backoff = counts[0] / counts[0].sum(), np.ones(1 + arcs - len(keys[-1]))
    for key, suffix, count in zip(keys[1:], shorter[1:], counts[1:], strict=True):
        state, discount = key // size, _discounts(count)[np.minimum(count, 3) - 1]
        total = np.bincount(state, count)[state]
        backoff[state] = np.bincount(state, discount)[state] / total
        chance = np.append(chance, (count - discount) / total + backoff[state] * chance[suffix])
    lengths = np.repeat(np.arange(order), [1, *map(len, keys[:-1])])
    target = 1 + np.concatenate([np.arange(len(backoff) - 1), shorter[-1]])
    lower = 1 + np.concatenate([[-1], *shorter[:-1]])
    return Automaton(
        size, np.concatenate(keys), np.log(chance), target, np.log(backoff), lower, lengths
    )


def _discounts(counts: np.ndarray) -> np.ndarray:
    """Returns [3] for n-grams that were counted once, twice, and more often."""
    kinds, count = 1 + np.bincount(np.minimum(counts, 5), minlength=6)[1:5], np.arange(1, 4)
    ratio = kinds[0] / (kinds[0] + 2 * kinds[1])
    return np.clip(count - (count + 1) * ratio * kinds[1:] / kinds[:-1], 0.1, count)
