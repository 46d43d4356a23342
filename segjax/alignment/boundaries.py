"""The posterior of each boundary: its mean, which is finer than a frame, and its spread.

The best path gives one time to a boundary, though many others are nearly as likely. Its sequence of
states is kept, and forward-backward weighs all the ways to divide the frames among them. A boundary
is then its posterior mean, and the posterior's spread says how far to trust it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import trellis
from segjax.batching import devices
from segjax.batching.blocks import SLOT, Block, Frames
from segjax.batching.rows import Cut
from segjax.emissions.mixtures import einsum
from segjax.lattices.confidence import acoustic_scale
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.search.forced import by_frame, states_on
from segjax.trellis import Path
from segjax.trellis.graph import chain_of
from segjax.trellis.tiles import scan_tiles

_MARGIN = SLOT // 2  # frames on either side of a slot, beyond which the best path is trusted
_SLOTS_AT_ONCE = {True: 16, False: 1024}  # by `is_cpu`
_UNWEIGHED = 3.0  # frames: the spread of a boundary that has no posterior
# Frames overlap, so their scores overstate the evidence. This is a factor on the model's acoustic
# scale, and was chosen on TIMIT's sa1 and sa2.
_SHARPNESS = 0.64


class Posterior(NamedTuple):
    """[T] each, in frames, for a boundary that the best path has just before each frame.

    shift: its mean, less that frame. spread: its standard deviation.
    """

    shift: np.ndarray
    spread: np.ndarray


def posteriors(
    model: Model, block: Block, aligned: Sequence[tuple[Cut, Path]]
) -> Iterator[Posterior]:
    """Yields the posterior of each path's boundaries.

    Explicit durations do not fit a slot's window, so their boundaries stay.
    """
    shift, spread = np.zeros(block.size), np.full(block.size, _UNWEIGHED)
    if model.parameters.timing.log_duration is None:
        state = by_frame(block, ((cut, states_on(cut, path)) for cut, path in aligned))
        visit = by_frame(block, ((cut, path.entered.cumsum()) for cut, path in aligned))
        scale = _SHARPNESS * acoustic_scale(model.language.lm_weight)
        given = (model.parameters, scale, block.frames, state, visit, block.stop)
        shift, spread = jax.device_get(boundary_step(model.density, *given))
    for cut, _ in aligned:
        yield Posterior(*(x[block.rows(cut.utterance)] for x in (shift, spread)))


@jax.jit(static_argnums=0)
def boundary_step(
    density: Density,
    parameters: Parameters,
    scale: float,
    frames: Frames,
    state: Array,
    visit: Array,
    stop: Array,
) -> tuple[Array, ...]:
    """Returns the fields of `Posterior` for a block's frames, as far as `stop`.

    Args:
      state: [N] on the best paths. Those past the model's own are any speech, and do not move.
      visit: [N] a number that rises by 1 at each boundary between states.
    """
    ready, (before, _, after) = (
        acoustic.prepared(density, parameters),
        acoustic.margins(density, parameters),
    )
    size, states = SLOT + 2 * _MARGIN, len(parameters.timing.loop)
    time = jnp.arange(size)

    def of_slot(first: Array) -> tuple[Array, Array]:
        start = frames.within(first, first - _MARGIN)
        rows, length = (
            frames.within(first, start + time),
            frames.within(first, start + size - 1) - start + 1,
        )
        node = visit[rows] - visit[start]
        own = jnp.zeros(size, jnp.int32).at[node].set(state[rows])
        observation = frames.observe(
            frames.within(first, start + jnp.arange(-before, size + after))
        )
        graph = acoustic.with_transitions(chain_of(node, size)._replace(emission=own), ready.timing)
        scores = scale * acoustic.score_tile(density, ready, own, observation)
        is_garbage = (own >= states) | (state[rows] >= states)[:, None]
        scores = jnp.where(is_garbage, jnp.where(node[:, None] == time, 0, -jnp.inf), scores)
        occupancy = trellis.posteriors(graph._replace(emission=time), scores, length)
        # A node is entered at the frame that follows all those of earlier nodes: b = Σ_t [t < b].
        earlier = einsum("tm,mn->tn", occupancy, (time[:, None] < time).astype(jnp.float32))
        mean, square = earlier.sum(0), ((2 * time[:, None] + 1) * earlier).sum(0)
        place = first - start + jnp.arange(SLOT)
        mean, square, entered = (
            mean[node[place]],
            square[node[place]],
            node[place] > node[place - 1],
        )
        weighed = entered & (jnp.maximum(own[node[place]], own[node[place - 1]]) < states)
        spread = jnp.sqrt(jnp.maximum(square - mean**2, 0))
        return jnp.where(weighed, mean - place, 0), jnp.where(weighed, spread, _UNWEIGHED)

    together = min(_SLOTS_AT_ONCE[devices.is_cpu()], len(state) // SLOT)
    firsts = jnp.arange(0, len(state), SLOT).reshape(-1, together)
    steps = -(-stop // (together * SLOT))
    _, found = scan_tiles(lambda _, own: (None, jax.vmap(of_slot)(own)), None, firsts, steps)
    return tuple(x.ravel() for x in found)
