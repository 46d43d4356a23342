"""Laying a graph of units out as a graph of their states, and the joins on arrays that it takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from segjax.graphs.inventory import OUTSIDE, Unit


class Nodes(NamedTuple):
    """[N] each. place: in its vertex's unit. opens: whether a path may enter the unit there.

    exit_weight: the log weight for leaving the unit there, or −inf.
    """

    vertex: np.ndarray
    place: np.ndarray
    opens: np.ndarray
    exit_weight: np.ndarray


class Arcs(NamedTuple):
    """[A] each, between nodes. link: the one between vertices that it serves; −1 in a unit."""

    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    link: np.ndarray


def lay_out(
    units: Sequence[Unit], shape: np.ndarray, source: np.ndarray, target: np.ndarray
) -> tuple[Nodes, Arcs]:
    """Returns each vertex as a copy of the unit `shape` [V], with links from `source` to `target`
    [L].

    A vertex whose shape is len(units) gets no nodes.
    """
    rows = [(number, *arc) for number, unit in enumerate(units) for arc in unit.arcs]
    owner, origin, goal, weight = map(np.array, zip(*rows, strict=True))
    sizes = np.array([*(len(unit.states) for unit in units), 0])[shape]
    base, vertex = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(shape)), sizes)
    ways_in, ways_out = (np.where(end == OUTSIDE, owner, -1) for end in (origin, goal))

    opens, exit_weight = np.zeros(len(vertex), bool), np.full(len(vertex), -np.inf)
    v, arc = matches(shape, ways_in)
    opens[base[v] + goal[arc]] = True
    v, arc = matches(shape, ways_out)
    np.maximum.at(exit_weight, base[v] + origin[arc], weight[arc])

    link, out = matches(shape[source], ways_out)
    pair, into = matches(shape[target[link]], ways_in)
    link, out = link[pair], out[pair]
    v, arc = matches(shape, np.where((origin != OUTSIDE) & (goal != OUTSIDE), owner, -1))
    arcs = Arcs(
        np.append(base[source[link]] + origin[out], base[v] + origin[arc]),
        np.append(base[target[link]] + goal[into], base[v] + goal[arc]),
        np.append(weight[out] + weight[into], weight[arc]),
        np.append(link, np.full(len(v), -1)),
    )
    return Nodes(vertex, np.arange(len(vertex)) - base[vertex], opens, exit_weight), arcs


def matches(wanted: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns every pair (i, j) with wanted[i] == keys[j], in order.

    A negative key matches nothing.
    """
    order = np.argsort(keys, kind="stable")[np.count_nonzero(keys < 0) :]
    counts = np.bincount(keys[order], minlength=wanted.max(initial=0) + 1)
    firsts, many = (np.cumsum(counts) - counts)[wanted], counts[wanted]
    i = np.repeat(np.arange(len(wanted), dtype=np.int32), many)
    return i, order[np.arange(len(i)) + np.repeat(firsts - (np.cumsum(many) - many), many)]


def distinct(*keys: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Returns one row of each kind among rows of natural numbers, in sorted order; and each row's
    kind.
    """
    packed, *columns = (x.astype(np.int64) for x in np.broadcast_arrays(*keys))
    for column in columns:
        if (int(packed.max(initial=0)) + 1) * (int(column.max(initial=0)) + 1) >> 63:
            packed, column = (np.unique(x, return_inverse=True)[1] for x in (packed, column))
        packed = packed * (column.max(initial=0) + 1) + column
    return np.unique(packed, return_index=True, return_inverse=True)[1:]
