"""A graph as arrays, and how to make one from a list of arcs."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray


class Junctions(NamedTuple):
    """A layer of J points where arcs meet. Passing through one takes no time.

    source: [K, J] where each incoming arc starts, or [K, 1] if all J share their sources.
    weight: [K, J] log weights; −inf pads a junction with fewer than K arcs.
    """

    source: AnyArray
    weight: AnyArray


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shortcuts:
    """What is known of a graph at compile time. Each fact spares the recursion a gather."""

    chain: bool = False  # every node is entered only from the one before it
    own_scores: bool = False  # node n reads column n
    jumps: int | None = None  # at most so many nodes are entered from elsewhere


class Graph(NamedTuple):
    """N emitting nodes. Each may follow itself, and has one other way in.

    A node with several ways in is entered from a junction, so one busy node adds no work for the
    rest. Sources number the nodes first, then each layer of junctions in turn. Weights are logs.

    emission: [N] the column of the scores that each node reads.
    start, final: [N] weights for a path that begins or ends in the node.
    loop: [N] weight for following itself.
    leave: [N] weight for leaving by any other arc, or for ending.
    source, weight: [N] the other way in.
    junctions: layers, each of which draws on the nodes and on the layers before it.
    """

    emission: AnyArray
    start: AnyArray
    final: AnyArray
    loop: AnyArray
    leave: AnyArray
    source: AnyArray
    weight: AnyArray
    junctions: tuple[Junctions, ...] = ()
    shortcuts: Shortcuts = Shortcuts()


def make_graph(
    emission: Sequence[int],
    arcs: Iterable[tuple[int, int, float]],
    start: Mapping[int, float],
    final: Mapping[int, float],
) -> Graph:
    """Returns a graph with one node for each entry of `emission`.

    arcs: (from node, to node, log weight); an arc from a node to itself is its loop.
    start, final: log weights of the nodes where a path may begin and end.
    """
    size = len(emission)
    table = np.fromiter(itertools.chain.from_iterable(arcs), float).reshape(-1, 3)
    for arc in table[((table[:, :2] < 0) | (table[:, :2] >= size)).any(1)]:
        raise ValueError(f"arc {arc[0]:.0f} → {arc[1]:.0f} leaves a graph of {size} nodes")
    (origin, target), ends = table[:, :2].T.astype(int), (_dense(start, size), _dense(final, size))
    return with_shortcuts(graph_of_arcs(np.asarray(emission), origin, target, table[:, 2], *ends))


def chain_of(states: Array, nodes: int) -> Graph:
    """Returns the graph of an alignment with its boundaries set free, and without transitions.

    states: [T] of the frames, and then −1. There is no path if they make more than `nodes` visits.
    """
    opens = (jnp.diff(states, prepend=-1) != 0) & (states >= 0)
    (firsts,), node = jnp.nonzero(opens, size=nodes), jnp.arange(nodes)
    start, final, weight = (
        jnp.where(x, 0.0, -jnp.inf) for x in (node == 0, node == opens.sum() - 1, node > 0)
    )
    emission, zeros = jnp.maximum(states[firsts], 0), jnp.zeros(nodes)
    source = jnp.maximum(node - 1, 0)
    return Graph(emission, start, final, zeros, zeros, source, weight, (), Shortcuts(chain=True))


def is_jump(graph: Graph) -> AnyArray:
    """Returns [N] whether a node is entered from anywhere but the node before it."""
    return (graph.source != np.arange(len(graph.source)) - 1) & (graph.weight > -np.inf)


def with_shortcuts(graph: Graph) -> Graph:
    """Notes the shortcuts of a finished graph."""
    chain = not graph.junctions and not is_jump(graph).any()
    own_scores = bool((graph.emission == np.arange(len(graph.source))).all())
    return graph._replace(shortcuts=Shortcuts(chain, own_scores))


def graph_of_arcs(
    emission: np.ndarray,
    origin: np.ndarray,
    target: np.ndarray,
    value: np.ndarray,
    start: np.ndarray,
    final: np.ndarray,
) -> Graph:
    """Returns `make_graph` from arrays: three [A] for the arcs, and the others [N].

    It has no shortcuts.
    """
    size, circles = len(emission), np.flatnonzero(origin == target)
    loops = circles[np.unique(target[circles], return_index=True)[1]]
    loop, weight = np.full((2, size), -np.inf, np.float32)
    loop[target[loops]] = value[loops]
    origin, target, value = (np.delete(x, loops) for x in (origin, target, value))

    source, joined = np.zeros(size, np.int32), np.bincount(target, minlength=size) > 1
    source[target], weight[target] = origin, value
    source[joined], weight[joined] = size + np.arange(joined.sum()), 0
    met = joined[target]
    layers = (
        [make_junctions(origin[met], source[target[met]] - size, value[met])] if met.any() else []
    )
    return Graph(
        emission.astype(np.int32),
        start.astype(np.float32),
        final.astype(np.float32),
        loop,
        np.zeros(size, np.float32),
        source,
        weight,
        tuple(layers),
    )


def make_junctions(origin: np.ndarray, junction: np.ndarray, value: np.ndarray) -> Junctions:
    """Returns one layer, from the source, the junction and the log weight [A] of
    each arc into it.
    """
    order, fan_in = np.argsort(junction, kind="stable"), np.bincount(junction)
    used = np.arange(fan_in.max()) < fan_in[:, None]
    source, weight = np.zeros(used.T.shape, np.int32), np.full(used.T.shape, -np.inf, np.float32)
    source.T[used], weight.T[used] = origin[order], value[order]
    return Junctions(source, weight)


def layered_by_fan_in(graph: Graph, doublings: int = 2) -> Graph:
    """Returns the one layer of junctions as several, so that a few busy ones do not pad all the
    rest.

    doublings: of the fan-in, from one layer to the next.
    """
    if not graph.junctions:
        return graph
    ((source, weight),), size = graph.junctions, len(graph.source)
    fan_in = len(weight) - (np.asarray(weight) > -np.inf)[::-1].argmax(0)
    rank = np.log2(fan_in - 0.5).astype(int) // doublings
    layers = tuple(
        Junctions(*(x[: fan_in[rank == r].max(), rank == r] for x in (source, weight)))
        for r in np.unique(rank)
    )
    number = np.append(np.arange(size), size + np.argsort(np.argsort(rank, kind="stable")))
    return graph._replace(source=number[graph.source].astype(np.int32), junctions=layers)


def _dense(weights: Mapping[int, float], size: int) -> np.ndarray:
    dense = np.full(size, -np.inf, np.float32)
    dense[list(weights)] = list(weights.values())
    return dense
