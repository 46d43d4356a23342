"""The denominator of lattice-free MMI: a phone n-gram, spelled in the model's states.

It is counted in the alignment and is not smoothed, as in Povey and others (2016). A node is a state
together with the phones before its own, as many as the budget of nodes allows. A tied state already
says much about both neighbours of its phone, so a large tree gets no more history than that.
"""

from collections.abc import Iterable

import numpy as np

from segjax.batching import hosts
from segjax.graphs.inventory import Inventory
from segjax.trellis.graph import Graph, graph_of_arcs, layered_by_fan_in

_LONGEST_HISTORY = 3  # phones
_MOST_NODES, _MOST_ARCS = 4000, 20_000


def phones_of(inventory: Inventory) -> np.ndarray:
    """Returns [S] a number for the phone, or the whole word, of each state."""
    numbers = np.unique([inventory.phone(unit) for unit in inventory.units], return_inverse=True)[1]
    return numbers[inventory.owners.argmax(0)].astype(np.int32)


def phone_ngram(alignments: Iterable[np.ndarray], phone: np.ndarray) -> Graph:
    """Returns the graph of the n-gram, without the states' own transitions.

    A path may begin and end in any node, as a chunk of an utterance does. Of very many arcs the
    rarest go, but never a node's best way in or out.

    Args:
      alignments: this host's, each the state [T] of every frame in a stretch of speech.
      phone: [S] as `phones_of` gives it.
    """
    visits = [state[np.diff(state, prepend=-1) != 0].astype(np.int64) for state in alignments]
    for history in range(_LONGEST_HISTORY, -1, -1):
        keys = [_with_history(own, phone, history) for own in visits]
        nodes, entered = _counted(keys)
        if len(nodes) <= _MOST_NODES:
            break
    size, paths = len(nodes), [np.searchsorted(nodes, own) for own in keys]
    pairs, counts = _counted([path[:-1] * size + path[1:] for path in paths])
    order = np.argsort(-counts, kind="stable")
    (origin, target), counts = np.divmod(pairs[order], size), counts[order]
    kept = np.arange(len(counts)) < _MOST_ARCS
    for end in (origin, target):
        kept[np.unique(end, return_index=True)[1]] = True
    weight = np.log(counts / np.bincount(origin, counts, size)[origin])
    arcs, start = (origin[kept], target[kept], weight[kept]), np.log(entered / entered.sum())
    graph = graph_of_arcs(nodes % len(phone), *arcs, start, np.zeros(size))
    return layered_by_fan_in(graph, doublings=1)


def _with_history(visits: np.ndarray, phone: np.ndarray, history: int) -> np.ndarray:
    """Returns [V] a key for each visit's state and the `history` phones before its own."""
    opens, base = np.diff(phone[visits], prepend=-1) != 0, int(phone.max()) + 2
    spoken = np.append(np.zeros(history, np.int64), phone[visits[opens]] + 1)
    place = np.cumsum(opens) - 1
    return visits + len(phone) * sum(spoken[place + n] * base**n for n in range(history))


def _counted(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the distinct values on all hosts, and how often each occurs."""
    own = np.unique(np.concatenate([np.zeros(0, np.int64), *parts]), return_counts=True)
    values, counts = hosts.gather(dict(zip(("values", "counts"), own, strict=True))).values()
    distinct, place = np.unique(values, return_inverse=True)
    return distinct, np.bincount(place, counts)
