"""Growing decision trees that tie the states of triphones (Young, Odell and Woodland, 1994).

Each context has the statistics [Σx, Σx², n] of its frames. A tree keeps splitting the leaf where a
question gains most log-likelihood for one Gaussian on each side. The questions come from
clustering the phones, so no file of phonetic classes is needed.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from segjax.graphs.tree import LEAF, LEFT, POSITION, RIGHT, ContextTree

_POSITIONS = 4


class Contexts(NamedTuple):
    """n states in context. unit, place: [n]. around: [n, 3] LEFT, RIGHT and POSITION.

    sums: [n, 2F + 1].
    """

    unit: np.ndarray
    place: np.ndarray
    around: np.ndarray
    sums: np.ndarray


class Split(NamedTuple):
    gain: float
    asks: int
    members: np.ndarray


def log_likelihood(sums: np.ndarray, floor: float) -> np.ndarray:
    """Returns [...] the log-likelihood of sums [..., 2F + 1] under their own Gaussian, up to n · a
    constant.
    """
    count = np.maximum(sums[..., -1:], 1e-10)
    mean, square = np.split(sums[..., :-1] / count, 2, axis=-1)
    spread = np.maximum(square - mean**2, 0)
    variance = np.maximum(spread, floor)
    return -0.5 * sums[..., -1] * (np.log(variance) + spread / variance).sum(-1)


def phone_classes(contexts: Contexts, units: int, floor: float) -> np.ndarray:
    """Returns [Q, units] every set that arises when the phones are merged pair by pair, likest
    first.

    They are merged by their first states, which shape the phone before, by their last states, and
    by all of them.
    """
    last = np.zeros(units, int)
    np.maximum.at(last, contexts.unit, contexts.place)
    found = []
    for chosen in (contexts.place == 0, contexts.place == last[contexts.unit], contexts.place >= 0):
        sums = _summed(contexts.sums[chosen], contexts.unit[chosen], units)
        sets = np.eye(units, dtype=bool)
        found += list(sets)
        while len(sets) > 2:
            own = log_likelihood(sums, floor)
            loss = own[:, None] + own - log_likelihood(sums[:, None] + sums, floor)
            np.fill_diagonal(loss, np.inf)
            pair = list(np.unravel_index(loss.argmin(), loss.shape))
            found.append(sets[pair[0]] | sets[pair[1]])
            sets = np.vstack([np.delete(sets, pair, 0), found[-1]])
            sums = np.vstack([np.delete(sums, pair, 0), sums[pair].sum(0)])
    return np.unique(found, axis=0)


def questions(
    contexts: Contexts, units: int, floor: float, positions: bool
) -> dict[int, np.ndarray]:
    """Returns, for each thing that may be asked about, the sets [Q, values] for which the answer is
    yes.
    """
    classes = phone_classes(contexts, units, floor)
    places = np.array(list(itertools.product([False, True], repeat=_POSITIONS))[1:8])
    return {LEFT: classes, RIGHT: classes} | ({POSITION: places} if positions else {})


def best_split(
    around: np.ndarray, sums: np.ndarray, asked: dict[int, np.ndarray], floor: float, fewest: float
) -> Split:
    """Returns the question that gains most and leaves `fewest` frames on each side; else a gain of
    −inf.
    """
    best, total = Split(-np.inf, LEAF, np.zeros(0, bool)), sums.sum(0)
    for asks, sets in asked.items():
        yes = sets.astype(float) @ _summed(sums, around[:, asks], sets.shape[1])
        allowed = np.flatnonzero(np.minimum(yes[:, -1], total[-1] - yes[:, -1]) >= max(fewest, 0.5))
        if len(allowed):
            both = log_likelihood(yes[allowed], floor) + log_likelihood(total - yes[allowed], floor)
            # Rounded, so that sets which differ only in unseen contexts tie alike on any hosts.
            gains = np.round(both - log_likelihood(total, floor), 2)
            if gains.max() > best.gain:
                best = Split(float(gains.max()), asks, sets[allowed[gains.argmax()]])
    return best


def grow(
    contexts: Contexts,
    places: list[int],
    asked: dict[int, np.ndarray],
    leaves: int,
    floor: float,
    fewest: float,
) -> ContextTree:
    """Returns trees for units of so many `places`: at most `leaves` in all, or one for each."""
    rows: list[np.ndarray] = []  # for each node, its contexts
    splits: list[Split] = []
    waiting: list[tuple[float, int]] = []

    def add(own: np.ndarray) -> int:
        rows.append(own)
        splits.append(best_split(contexts.around[own], contexts.sums[own], asked, floor, fewest))
        if splits[-1].gain > 0:
            heapq.heappush(waiting, (-splits[-1].gain, len(rows) - 1))
        return len(rows) - 1

    root = np.full((len(places), max(places)), -1, np.int32)
    for unit, count in enumerate(places):
        for place in range(count):
            root[unit, place] = add(
                np.flatnonzero((contexts.unit == unit) & (contexts.place == place))
            )
    children: dict[int, tuple[int, int]] = {}
    while waiting and sum(places) + len(children) < leaves:
        node = heapq.heappop(waiting)[1]
        answer = splits[node].members[contexts.around[rows[node], splits[node].asks]]
        children[node] = (add(rows[node][answer]), add(rows[node][~answer]))

    asks, following = np.full(len(rows), LEAF, np.int32), np.zeros((2, len(rows)), np.int32)
    members = np.zeros((len(rows), max(len(places) + 1, _POSITIONS)), bool)
    for node, pair in children.items():
        asks[node], following[:, node] = splits[node].asks, pair
        members[node, : len(splits[node].members)] = splits[node].members
    # Leaves are numbered tree by tree, so that a phone's states are neighbours in memory.
    number, stack = itertools.count(), root[root >= 0].tolist()[::-1]
    while stack:
        node = stack.pop()
        if node in children:
            stack += children[node]
        else:
            following[:, node] = next(number)
    return ContextTree(root, asks, members, *following)


def _summed(sums: np.ndarray, key: np.ndarray, keys: int) -> np.ndarray:
    return (key == np.arange(keys)[:, None]).astype(float) @ sums
