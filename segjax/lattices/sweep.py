"""The one pass over a lattice: the forward recursion, whose ⊕ gives best scores or sums."""

import dataclasses

import numpy as np

from segjax.formats.lattice import Lattice


def sweep(
    add: np.ufunc, lattice: Lattice, scores: np.ndarray, backwards: bool = False
) -> np.ndarray:
    """Returns [nodes, ...] ⊕ over the paths from the start to each node, or from each node to the
    end.

    add: `np.maximum` or `np.logaddexp`. scores: [links, ...].
    """
    last, (source, target) = len(lattice.times) - 1, lattice.columns[:2]
    if backwards:
        source, target = last - target, last - source
    order = np.argsort(target, kind="stable")
    source, scores = source[order], scores[order]
    nodes, firsts = np.unique(target[order], return_index=True)
    totals = np.full((last + 1, *scores.shape[1:]), -np.inf)
    totals[0], edges, top = 0, np.append(firsts, len(order)), 0
    # Nodes that draw on none of each other are taken together.
    latest = np.maximum.reduceat(source, firsts).tolist() if len(order) else []
    for stop in range(1, len(nodes) + 1):
        if stop == len(nodes) or latest[stop] >= nodes[top]:
            links = slice(edges[top], edges[stop])
            totals[nodes[top:stop]] = add.reduceat(
                totals[source[links]] + scores[links], firsts[top:stop] - edges[top]
            )
            top = stop
    return totals[::-1] if backwards else totals


def through(add: np.ufunc, lattice: Lattice, scores: np.ndarray) -> np.ndarray:
    """Returns [links] ⊕ over the paths through each link, less ⊕ over all paths; −inf if there are
    none.
    """
    before, after = (sweep(add, lattice, scores, backwards) for backwards in (False, True))
    total = after[0] if after[0] > -np.inf else 0
    return before[lattice.columns.source] + scores + after[lattice.columns.target] - total


def trimmed(lattice: Lattice, beam: float) -> Lattice:
    """Returns the lattice with only the links on paths within `beam` of the best."""
    kept = np.flatnonzero(through(np.maximum, lattice, lattice.scores()) >= -beam)
    used = np.zeros(len(lattice.times), bool)
    used[[0, *lattice.columns.target[kept]]] = True
    number = (np.cumsum(used) - 1).tolist()
    links = (lattice.links[index] for index in kept.tolist())
    return dataclasses.replace(
        lattice,
        times=np.array(lattice.times)[used].tolist(),
        links=[x._replace(source=number[x.source], target=number[x.target]) for x in links],
        pauses=lattice.pauses and {number[n]: t for n, t in lattice.pauses.items() if used[n]},
    )


def best_links(lattice: Lattice, scores: np.ndarray) -> list[list[int]]:
    """Returns, for each column of `scores` [links, K], the links of the best path; none if there is
    none.
    """
    best, (source, target) = sweep(np.maximum, lattice, scores), lattice.columns[:2]
    link, column = np.nonzero((best[source] + scores == best[target]) & (best[target] > -np.inf))
    came_by = np.full(best.shape, len(source))
    np.minimum.at(came_by, (target[link], column), link)

    def path(came_by: np.ndarray) -> list[int]:
        found, node = [], -1
        while came_by[node] < len(source):
            found.append(int(came_by[node]))
            node = source[found[-1]]
        return found[::-1]

    return list(map(path, came_by.T))
