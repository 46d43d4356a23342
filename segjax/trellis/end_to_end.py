"""The forward recursion over several short utterances that lie end to end and share a graph.

Utterances of many lengths then fill rows of one length, with hardly any padding.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from segjax.trellis import recursion
from segjax.trellis.graph import Graph
from segjax.trellis.semirings import Semiring


def forward_each(graphs: Graph, scores: Array, lengths: Array, semiring: Semiring) -> Array:
    """[B, R] what `forward` gives each utterance alone.

    graphs: one for each of B rows. scores: [B, T, E] or [B, T, D, E]. lengths: [B, R].
    """
    stops, time = jnp.cumsum(lengths, 1), jnp.arange(scores.shape[1])[:, None, None]
    scores = jax.vmap(recursion.masked)(scores, stops[:, -1])
    # The graphs are small, so a CPU fills its vectors from the rows. In the scan those come last.
    by_row = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)
    graph, scores = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (graphs, scores))
    jumps, fresh = by_row(recursion.find_jumps)(graph), by_row(recursion.begin)(graph, scores)
    end_segments = by_row(functools.partial(recursion.end_segments, semiring))
    join, arrive = by_row(functools.partial(recursion.join, semiring)), by_row(recursion.arrive)

    def step(entering: Array, frame: tuple) -> tuple[Array, tuple]:
        is_first, segment_scores = frame
        entering = jnp.where(is_first, fresh, entering)
        held, _ = end_segments(graph, entering, segment_scores)
        held, entering, offset = recursion.renormalise(held, entering)
        leaving = held + graph.leave
        staying, (reached, _) = held + graph.loop, join(graph, leaving)
        entered = semiring.add(staying, arrive(graph, jumps, leaving, reached))
        return recursion.push(entered, entering), (leaving, offset)

    # In full, or the scan would store it again for the backward pass.
    firsts = jax.vmap(lambda x: jnp.broadcast_to(x, fresh.shape))((time == stops.T).any(1))
    _, (leaving, offsets) = lax.scan(step, fresh, (firsts, scores))
    endings = leaving[stops - 1, :, jnp.arange(len(stops))[:, None]] + graphs.final[:, None]
    endings = jnp.where(lengths > 0, jnp.moveaxis(endings, -1, 0), -jnp.inf)
    own = (time >= (stops - lengths).T) & (time < stops.T)
    return semiring.sum(endings) + jnp.where(own, offsets[:, None], 0).sum(0).T
