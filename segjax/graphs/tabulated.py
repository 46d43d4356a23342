"""A context tree that gives the same tied states as a table of triphones."""

from collections.abc import Sequence

import numpy as np

from segjax.graphs.tree import LEAF, LEFT, POSITION, RIGHT, ContextTree


def tree_from_tables(tables: Sequence[tuple[np.ndarray, np.ndarray]]) -> ContextTree:
    """Returns the tree that gives these states.

    tables: for each of U units, N contexts [N, 3] and their states [N, places].

    A context is a left unit, a right unit and a position in the word, and is listed once. One that
    is not listed reaches the states of some that are, of the same unit.
    """
    width = max(len(tables), 4)
    root = np.full((len(tables), max(states.shape[1] for _, states in tables)), -1, np.int32)
    nodes: list[list] = []  # asks, members, yes, no
    for unit, (contexts, states) in enumerate(tables):
        for place, column in enumerate(states.T):
            root[unit, place] = len(nodes)
            _grow(nodes, contexts, column, width)
    asks, members, yes, no = zip(*nodes, strict=True)
    asked, ayes, noes = (np.array(column, np.int32) for column in (asks, yes, no))
    return ContextTree(root, asked, np.array(members), ayes, noes)


def _grow(nodes: list[list], contexts: np.ndarray, states: np.ndarray, width: int) -> None:
    """Appends a tree whose every leaf has one state."""
    waiting: list[tuple[np.ndarray, list, int]] = [(np.arange(len(states)), [0], 0)]
    while waiting:
        rows, parent, branch = waiting.pop()
        parent[branch] = len(nodes)
        distinct, classes = np.unique(states[rows], return_inverse=True)
        if len(distinct) == 1:
            nodes.append([LEAF, np.zeros(width, bool), distinct[0], distinct[0]])
            continue
        asks, members = _best_question(contexts[rows], classes, width)
        nodes.append([asks, members, 0, 0])
        answer = members[contexts[rows, asks]]
        waiting += [(rows[~answer], nodes[-1], 3), (rows[answer], nodes[-1], 2)]


def _best_question(contexts: np.ndarray, classes: np.ndarray, width: int) -> tuple[int, np.ndarray]:
    """Returns the set of neighbours, of those that some state has, that leaves the least entropy.

    Single neighbours are tried too, so that any two contexts can be told apart.
    """
    size, found = int(classes.max()) + 1, []
    for asks in (LEFT, RIGHT, POSITION):
        cells = np.bincount(contexts[:, asks] * size + classes, minlength=width * size)
        counts = cells.reshape(width, size).astype(float)
        questions = np.concatenate([counts.T > 0, np.eye(width, dtype=bool)[counts.any(1)]])
        yes = questions @ counts
        no = counts.sum(0) - yes
        entropy = np.where(no.any(1), _entropy(yes) + _entropy(no), np.inf)
        found.append((entropy.min(), asks, questions[entropy.argmin()]))
    return min(found, key=lambda question: question[:2])[1:]


def _entropy(counts: np.ndarray) -> np.ndarray:
    """[Q, K] counts → [Q] Σ n log(N / n)."""
    totals = counts.sum(1, keepdims=True)
    return (counts * np.log(np.maximum(totals, 1) / np.maximum(counts, 1))).sum(1)
