"""The forward recursion over several short utterances that lie end to end and share a graph.

Utterances of many lengths then fill rows of one length, with hardly any padding.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from segjax.trellis import recursion
from segjax.trellis.graph import Graph
from segjax.trellis.semirings import Semiring
from segjax.trellis.stacking import lanes_last, side_by_side


def forward_each(graphs: Graph, scores: Array, lengths: Array, semiring: Semiring) -> Array:
    """[B, R] what `forward` gives each utterance alone.

    graphs: one for each of B rows. lengths: [B, R].
    scores: [B, T, N] or [B, T, D, N], a column for each node. Any after a row's last utterance
        are ignored, but may not be NaN.
    """
    stops, time = jnp.cumsum(lengths, 1), jnp.arange(scores.shape[1])[:, None, None]
    graph, scores = side_by_side(graphs), lanes_last(scores)
    jumps, fresh = recursion.find_jumps(graph), recursion.begin(graph, scores)

    @jax.checkpoint  # or the backward pass would keep a copy of `is_first` for every node
    def restart(is_first: Array, entering: Array, offsets: Array) -> tuple[Array, Array]:
        return jnp.where(is_first, fresh, entering), jnp.where(is_first, 0, offsets)

    def step(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple, tuple]:
        is_first, segment_scores = frame
        entering, offsets = restart(is_first, *carry)
        held, _ = recursion.end_segments(semiring, graph, entering, segment_scores)
        held, entering, offset = recursion.renormalise(held, entering)
        leaving, offsets = held + graph.leave, offsets + offset
        entered, _, _ = recursion.follow_arcs(semiring, graph, jumps, held, leaving)
        return (recursion.push(entered, entering), offsets), (leaving, offsets)

    frames = ((time == stops.T).any(1), scores)
    _, (leaving, offsets) = lax.scan(step, (fresh, jnp.zeros(len(stops))), frames)
    last, row = stops - 1, jnp.arange(len(stops))[:, None]
    endings = jnp.moveaxis(leaving[last, :, row] + graphs.final[:, None], -1, 0)
    return semiring.sum(jnp.where(lengths > 0, endings, -jnp.inf)) + offsets[last, row]
