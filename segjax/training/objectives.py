"""The losses of training by gradient: lattice-free MMI, and cross-entropy.

    MMI = log Σ_{all paths} P(path) e^(score)  −  log Σ_{the transcript's paths} P(path) e^(score)

Both sums are the trellis's, so the gradient by a score is its posterior among all paths, less its
posterior among the right ones.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from segjax import trellis
from segjax.errors import InputError
from segjax.trellis.graph import Graph
from segjax.trellis.scaled import scaled_forward


def mmi_loss(
    scores: Array,
    numerators: Graph,
    denominator: Graph,
    lengths: ArrayLike | None = None,
    leak: float = 1e-5,
) -> Array:
    """Returns [B] the loss of lattice-free MMI for each utterance.

    It is 0 if the numerator has no path.

    scores: [B, T, S] log scores of frames, or [B, T, D, S] of segments, times the acoustic scale.
    numerators: the transcripts' graphs, from `trellis.stack_graphs`.
    denominator: the graph of all that could be said, such as `denominator_graph` gives.
    lengths: [B] the real frames, T by default.
    leak: the probability that a path of frames in the denominator starts afresh after a frame.
    """
    if scores.ndim not in (3, 4) or np.shape(numerators.emission)[:-1] != scores.shape[:1]:
        raise InputError(
            f"scores: has shape {list(scores.shape)}, and the numerators' nodes "
            f"{list(np.shape(numerators.emission))}; they must be [B, T, S] and [B, N]"
        )
    lengths = jnp.broadcast_to(scores.shape[1] if lengths is None else lengths, len(scores))
    right = jax.vmap(_forward_on_own_scores)(numerators, scores, lengths)
    if scores.ndim == 3:
        every = scaled_forward(denominator, scores, lengths, leak)
    else:
        every = jax.vmap(trellis.forward, (None, 0, 0))(denominator, scores, lengths)
    return jnp.where(jnp.isneginf(right), 0, every - right)


def _forward_on_own_scores(graph: Graph, scores: Array, length: Array) -> Array:
    """Returns the log-likelihood of a transcript's graph.

    A transcript reads few of the states, so its recursion need not carry them all.
    """
    shortcuts = dataclasses.replace(graph.shortcuts, own_scores=True)
    own = graph._replace(emission=jnp.arange(len(graph.emission)), shortcuts=shortcuts)
    return trellis.forward(own, scores.at[..., graph.emission].get(mode="fill"), length)


def cross_entropy(logits: Array, states: Array) -> Array:
    """Returns [...] −log softmax(logits [..., S]) at the `states` [...], or 0 where they are −1."""
    own = jnp.where(states[..., None] == jnp.arange(logits.shape[-1]), logits, 0).sum(-1)
    return jnp.where(states >= 0, jax.nn.logsumexp(logits, -1) - own, 0)
