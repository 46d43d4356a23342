"""Padding different graphs to one shape, so that they run together."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np

from segjax.trellis.graph import AnyArray, Graph, Junctions, Shortcuts, is_jump

_NO_JUNCTIONS = Junctions(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.float32))


def stack_graphs(graphs: Sequence[Graph]) -> Graph:
    """Returns one `Graph` whose arrays have a first axis of len(graphs), for `jax.vmap`.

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


def pad_graph(graph: Graph, nodes: int, layers: Sequence[tuple[int, ...]]) -> Graph:
    """Returns the same paths in so many nodes, and in layers of junctions of these shapes [K,
    J].
    """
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


def end_to_end(graphs: Sequence[Graph], nodes: int, junctions: tuple[int, int] | None) -> Graph:
    """Returns graphs of at most one layer as one, padded to so many nodes and to `junctions` [K,
    J].
    """
    sizes = [len(graph.source) for graph in graphs]
    layers = [graph.junctions[0] if graph.junctions else _NO_JUNCTIONS for graph in graphs]
    counts = [layer.weight.shape[1] for layer in layers]
    firsts, first_junctions = (np.cumsum([0, *x[:-1]], dtype=np.int32) for x in (sizes, counts))
    joined: Graph = Graph._make(
        [*map(np.concatenate, zip(*(g[:7] for g in graphs), strict=True)), (), Shortcuts()]
    )
    onward = np.repeat(nodes + first_junctions - sizes, sizes)
    shift = np.where(joined.source >= np.repeat(sizes, sizes), onward, np.repeat(firsts, sizes))
    source = grow((joined.source + shift).astype(np.int32), (nodes,), 0)
    padded = pad_graph(joined._replace(source=0 * joined.source), nodes, [])._replace(source=source)
    if junctions is None:
        return padded._replace(shortcuts=Shortcuts(chain=not is_jump(padded).any()))
    layer = Junctions(np.zeros(junctions, np.int32), np.full(junctions, -np.inf, np.float32))
    for own, first, column in zip(layers, firsts, first_junctions, strict=True):
        place = (slice(len(own.weight)), slice(column, column + own.weight.shape[1]))
        layer.source[place], layer.weight[place] = own.source + first, own.weight
    return padded._replace(junctions=(layer,))
