"""The loss of a batch of chunks and its gradient, for networks and for densities alike.

What is trained is a network's own weights, or for a density the step that moves it from EM's
estimate. MMI is boosted (Povey and others, 2008): a rival gains in each frame that it spends in a
wrong phone, so it must lose by more the more wrong it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import trellis
from segjax.emissions import network, timing
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.training import augmentation
from segjax.training.chunks import Chunk
from segjax.training.objectives import cross_entropy, mmi_loss
from segjax.trellis.graph import AnyArray, Graph, chain_of

_WEIGHT, _BESIDE_MMI = 0.05, 6  # of cross-entropy beside a network's MMI; it sees one frame in 6


class Criterion(NamedTuple):
    """log_prior, phone: [S] of each state. denominator: None for cross-entropy alone.

    scale: on acoustic scores in MMI. boost: for each frame in a wrong phone.
    """

    log_prior: AnyArray
    phone: AnyArray
    denominator: Graph | None
    scale: float
    boost: float


class Mode(NamedTuple):
    """What is fixed at compile time. size: a chunk's steps. learning: else it is only judged."""

    density: Density
    size: int
    learning: bool


def with_trained(density: Density, parameters: Parameters, trained: Any) -> Parameters:
    """Returns the parameters that training has reached.

    trained: for each stream, a network or a step.
    """
    move = density.family.estimation.apply_step
    emission = trained if move is None else map(move, parameters.emission, trained)
    return parameters._replace(emission=tuple(emission))


def loss(mode: Mode, parameters: Parameters, criterion: Criterion, chunks: Chunk) -> Array:
    """Returns the sum over a batch of chunks."""
    density, architecture = mode.density, mode.density.family.architecture
    options: Any = density.options

    def read(chunk: Chunk) -> tuple[Array, Array]:
        context = acoustic.context(density)
        frames, states = augmentation.resampled(chunk, mode.size, context)
        seen = Observation(frames, jnp.asarray(chunk.conditions), jnp.asarray(chunk.speaker))
        if architecture is None:
            return acoustic.score_tile(density, parameters, None, seen), states
        frames, key = acoustic.standardise(parameters, frames), None
        if mode.learning:
            key, other = jax.random.split(jax.random.key(chunk.seed))
            frames = augmentation.perturbed(other, frames, options.augmentation)
        seen = seen._replace(frames=frames)
        return network.encode(architecture, parameters.emission[0], seen, options, key), states

    values, states = jax.vmap(read)(chunks)
    if architecture is None:
        return _mmi(parameters, criterion, chunks, values, states)
    (own,), every = parameters.emission, 3 if criterion.denominator is None else _BESIDE_MMI
    # Neighbours say much the same, so a few frames serve, from each place of a triple in turn.
    count = np.arange(mode.size // every)
    some = every * count + count % 3
    logits = network.logits(own, values[:, some]) + criterion.log_prior
    entropy = every * cross_entropy(logits, states[:, some]).sum()
    if criterion.denominator is None:
        return entropy
    scores = network.SCALE * network.logits(own, values)
    return _mmi(parameters, criterion, chunks, scores, states) + mode.learning * _WEIGHT * entropy


def _mmi(
    parameters: Parameters, criterion: Criterion, chunks: Chunk, scores: Array, states: Array
) -> Array:
    """Returns the chunks' MMI loss.

    scores: [B, T, S] or [B, T, D, S] of the emissions. states: [B, T] the aligned ones.
    """
    assert criterion.denominator is not None
    timed, phone = timing.relaxed(parameters.timing), jnp.asarray(criterion.phone)
    scaled = timed._replace(loop=criterion.scale * timed.loop, leave=criterion.scale * timed.leave)

    def of_chunk(scores: Array, states: Array, aligned: Any) -> tuple[Array, Graph]:
        scores = criterion.scale * acoustic.with_durations(scores, timed.log_duration)
        bonus = criterion.boost * (phone[states][:, None] != phone).astype(scores.dtype)
        scores += bonus if scores.ndim == 2 else trellis.segment_sums(bonus, scores.shape[1])
        return scores, acoustic.with_transitions(chain_of(aligned, len(states)), scaled)

    scores, numerators = jax.vmap(of_chunk)(scores, states, chunks.states)
    denominator = acoustic.with_transitions(criterion.denominator, scaled)
    return mmi_loss(scores, numerators, denominator, chunks.length).sum()


@jax.jit(static_argnums=0)
def loss_step(
    mode: Mode, base: Parameters, trained: Any, criterion: Criterion, chunks: Chunk
) -> tuple[Array, Any]:
    """Returns the loss of K batches of chunks [K, B, ...], and if the mode is learning its
    gradient.
    """

    def of_batch(trained: Any, batch: Chunk) -> Array:
        return loss(mode, with_trained(mode.density, base, trained), criterion, batch)

    def add(sums: Any, batch: Chunk) -> tuple[Any, None]:
        own = jax.value_and_grad(of_batch) if mode.learning else lambda *x: (of_batch(*x), None)
        return jax.tree.map(jnp.add, sums, own(trained, batch)), None

    nothing = jax.tree.map(jnp.zeros_like, (0.0, trained if mode.learning else None))
    return jax.lax.scan(add, nothing, chunks)[0]
