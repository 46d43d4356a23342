"""The forward recursion for a batch of utterances that share one graph, in scaled probabilities.

It gives `forward` under LOG at a fifth of the cost, which pays for a graph with many arcs, such as
the denominator of MMI. An arc then costs a multiplication, not an exponential, and with the batch
on the last axis it moves all the utterances at once.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from segjax.trellis.graph import AnyArray, Graph
from segjax.trellis.recursion import masked

_LOWEST = -50.0  # a log score below the frame's best; lower ones could make a whole frame 0


def scaled_forward(graph: Graph, scores: Array, lengths: Array, leak: float = 0.0) -> Array:
    """Returns [B] the log-likelihood of each utterance, or 0 for one with no frames.

    Args:
      graph: with a path of every length.
      scores: [B, T, E] log scores of frames.
      lengths: [B] the real frames.
      leak: the probability with which any path may start afresh after a frame. It keeps the paths
        that are far behind within the range of float32.
    """
    scores = jax.vmap(masked)(scores, lengths)
    peaks = lax.stop_gradient(scores.max(-1))
    chances = jnp.exp(jnp.maximum(scores - peaks[..., None], _LOWEST)).transpose(1, 2, 0)
    start, final, loop, leave, weight = (
        jnp.exp(x)[:, None]
        for x in (graph.start, graph.final, graph.loop, graph.leave, graph.weight)
    )
    layers = [(jnp.broadcast_to(x, w.shape).ravel(), jnp.exp(w)) for x, w in graph.junctions]

    def step(entering: Array, frame: Array) -> tuple[Array, tuple[Array, Array]]:
        held = entering * _rows(frame, graph.emission)
        # Any divisor gives the same total, so none of the gradient need pass through it.
        scale = lax.stop_gradient(held.sum(0))
        held /= scale
        reached = leaving = held * leave
        for source, chance in layers:
            junction = jnp.tile(jnp.arange(chance.shape[1]), len(chance))
            terms = _rows(reached, source) * chance.reshape(-1, 1)
            joined = jax.ops.segment_sum(terms, junction, chance.shape[1], mode="promise_in_bounds")
            reached = jnp.concatenate([reached, joined])
        entering = held * loop + _rows(reached, graph.source) * weight + leak * start * held.sum(0)
        return entering, (scale, (leaving * final).sum(0))

    swept: tuple[Array, Array] = lax.scan(step, jnp.tile(start, len(scores)), chances)[1]
    scales, endings = swept
    real = jnp.arange(len(chances)) < lengths[:, None]
    ending = jnp.where(lengths > 0, endings[lengths - 1, jnp.arange(len(scores))], 1)
    return jnp.where(real, jnp.log(scales.T) + peaks, 0).sum(1) + jnp.log(ending)


def _rows(values: Array, index: AnyArray) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
