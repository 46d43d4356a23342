"""Viterbi through every node of one network, such as a choice or a loop of words."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.blocks import Block, Frames
from segjax.batching.rows import Batch, Cut, Rows, over_rows, pack, refuse_oversized
from segjax.graphs.builder import Network, Roles
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.search.segment_scores import marking_for
from segjax.trellis import MAX, Graph
from segjax.trellis.graph import is_jump, with_shortcuts
from segjax.trellis.recursion import Carry
from segjax.trellis.tiles import Terms, Traced, empty_carry, scan_tiles, sweep_tile, trace_back

TILE = 32  # frames


@jax.jit(static_argnames="density")
def viterbi_step(
    density: Density,
    parameters: Parameters,
    frames: Frames,
    network: tuple[Graph, Array, Roles],
    counts: Array,
    rows: Rows,
) -> tuple[Array, Traced, Array]:
    """Returns each tile's part of its total [R, K], the paths, and how far below the best each node
    ends.

    network: a graph, the states that its emission ids stand for, and its roles.
    """
    graph, states, roles = network
    timing = acoustic.restrict(parameters, states).timing
    graph = acoustic.with_transitions(graph, timing)
    margins, marking = acoustic.margins(density, parameters), marking_for(parameters, frames)

    def search(parameters: Parameters, count: Array, row: Rows) -> tuple[Array, Traced, Array]:
        own = acoustic.restrict(parameters, states)

        def terms_of(tile: Rows) -> Terms:
            scores = acoustic.score_tile(density, own, None, tile.observe(frames, TILE, margins))
            scores = acoustic.with_durations(scores, timing.log_duration)[-TILE:]
            return Terms(graph, scores, marking(roles, tile) if marking else None)

        def step(carry: Carry, tile: Rows) -> tuple[Carry, tuple]:
            swept, part = sweep_tile(MAX, terms_of(tile), tile.tiles, carry)
            return swept.carry, (part, swept.choices, swept.ending)

        carry = empty_carry(lambda: terms_of(jax.tree.map(lambda x: x[0], row)))
        part, choices, ending = scan_tiles(step, carry, row, count)[1]
        first = jnp.zeros(len(part), jnp.int32)
        traced = trace_back(lambda _: graph, row.tiles, first, choices, ending.argmax(1), count)
        return part, traced, ending - ending.max(1, keepdims=True)

    return over_rows(search, density, parameters, frames, counts, rows)


def passes(
    model: Model, block: Block, network: Network, cuts: Sequence[Cut]
) -> Iterator[tuple[Batch, np.ndarray, Traced, Array]]:
    """Yields, for each batch of the cuts: its members' totals, and the rest of `viterbi_step`."""
    states, emission = np.unique(network.graph.emission, return_inverse=True)
    graph = with_shortcuts(network.graph._replace(emission=emission.astype(np.int32)))
    shortcuts = dataclasses.replace(graph.shortcuts, jumps=int(is_jump(graph).sum()))
    placed = jax.device_put((graph._replace(shortcuts=shortcuts), states, network.roles))
    refuse_oversized(block, cuts, len(emission), 1)
    room = min(block.size, devices.memory() // (2 * len(emission)))
    for batch in pack(block, [cut.stretch for cut in cuts], TILE, room):
        arrays = (model.parameters, block.frames, placed, batch.counts, batch.rows)
        part, traced, ending = viterbi_step(model.density, *arrays)
        yield batch, batch.sums(part), traced, ending
