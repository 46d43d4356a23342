"""Padding different graphs to one shape, so that they run together."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from segjax.trellis.graph import AnyArray, Graph, Junctions, Shortcuts, is_jump

T = TypeVar("T")

_NO_JUNCTIONS = Junctions(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.float32))


def stack_graphs(graphs: Sequence[Graph]) -> Graph:
    """One `Graph` whose arrays have a first axis of len(graphs), for `jax.vmap`.

    Nodes keep their numbers. No path reaches the nodes that pad the smaller graphs.
    """
    if not graphs:
        raise ValueError("graphs: is empty")
    nodes = max(len(graph.source) for graph in graphs)
    by_depth = itertools.zip_longest(*(g.junctions for g in graphs), fillvalue=_NO_JUNCTIONS)
    layers = [tuple(np.max([x.weight.shape for x in same], axis=0)) for same in by_depth]
    padded = [pad_graph(graph, nodes, layers) for graph in graphs]
    jumps = max(int(is_jump(graph).sum()) for graph in padded)
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *padded)
    # A count of jumps would be part of the compiled code, which other batches could then not use.
    return stacked._replace(shortcuts=Shortcuts(chain=not layers and not jumps))


def side_by_side(graphs: Graph) -> Graph:
    """B stacked graphs as one, whose arrays have a last axis of B lanes.

    The recursion takes it in place of a `jax.vmap`. A CPU then fills its vectors from the lanes,
    however small the graphs are. Each node must read its own column of the scores.
    """

    def scattered(source: AnyArray, weight: AnyArray) -> AnyArray:
        # If all absent arcs had one source, the backward pass would add to it one at a time.
        anywhere = np.arange(weight.shape[-1]) % graphs.source.shape[-1]
        return jnp.where(weight > -jnp.inf, source, anywhere)

    layers = tuple(Junctions(scattered(*layer), layer.weight) for layer in graphs.junctions)
    graphs = graphs._replace(source=scattered(graphs.source, graphs.weight), junctions=layers)
    return lanes_last(graphs)


def lanes_last(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def lanes_first(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def pad_graph(graph: Graph, nodes: int, layers: Sequence[tuple[int, ...]]) -> Graph:
    """The same paths in so many nodes, and in layers of junctions of these shapes [K, J]."""
    own = [*graph.junctions, *[_NO_JUNCTIONS] * (len(layers) - len(graph.junctions))]
    firsts = itertools.accumulate((shape[1] for shape in layers), initial=nodes)
    moved = [first + np.arange(x.weight.shape[1]) for first, x in zip(firsts, own, strict=False)]
    number = np.concatenate([np.arange(len(graph.source)), *moved], dtype=np.int32)
    junctions = tuple(
        Junctions(
            grow(np.broadcast_to(number[layer.source], layer.weight.shape), shape, 0),
            grow(layer.weight, shape, -np.inf),
        )
        for layer, shape in zip(own, layers, strict=True)
    )
    return Graph(
        emission=grow(graph.emission, (nodes,), 0),
        start=grow(graph.start, (nodes,), -np.inf),
        final=grow(graph.final, (nodes,), -np.inf),
        loop=grow(graph.loop, (nodes,), -np.inf),
        leave=grow(graph.leave, (nodes,), 0),
        source=grow(number[graph.source], (nodes,), 0),
        weight=grow(graph.weight, (nodes,), -np.inf),
        junctions=junctions,
    )


def grow(array: AnyArray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    grown = np.full(shape, fill, array.dtype)
    grown[tuple(map(slice, array.shape))] = array
    return grown
