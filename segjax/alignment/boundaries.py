"""Boundaries that are finer than a frame, and how uncertain each is.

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
from segjax.batching.rows import Excerpt
from segjax.features.settings import FrontEnd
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
# All of these were chosen on the sentences sa1 and sa2 of the TIMIT sample.
_ACOUSTIC_SCALE = 0.1  # frames overlap, so their scores overstate the evidence
_PULL, _CONTRAST = 0.0, 2.0  # windows, and nats of energy at which the pull is nearly whole
_LATE_START, _EARLY_END = 0.0, 0.0  # seconds, beside a pause
_SPREAD_FACTOR, _LEAST_UNCERTAINTY = 1.0, 0.010  # the second in seconds
_MOST_TAKEN = 0.4  # of a phone, by moving one of its boundaries


class Posterior(NamedTuple):
    """[T] each, in frames, for a boundary that the best path has just before each frame.

    shift: its mean, less that frame. spread: its standard deviation.
    """

    shift: np.ndarray
    spread: np.ndarray


def posteriors(
    model: Model, block: Block, aligned: Sequence[tuple[Excerpt, Path]]
) -> Iterator[Posterior]:
    """For each path. Explicit durations do not fit a slot's window, so their boundaries stay."""
    shift, spread = np.zeros(block.size), np.full(block.size, _UNWEIGHED)
    if model.parameters.timing.log_duration is None:
        state = by_frame(block, ((excerpt, states_on(excerpt, path)) for excerpt, path in aligned))
        visit = by_frame(block, ((excerpt, path.entered.cumsum()) for excerpt, path in aligned))
        given = (model.parameters, _ACOUSTIC_SCALE, block.frames, state, visit, block.stop)
        shift, spread = jax.device_get(boundary_step(model.density, *given))
    for excerpt, _ in aligned:
        yield Posterior(*(x[block.rows(excerpt.utterance)] for x in (shift, spread)))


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
        heard = frames.observe(frames.within(first, start + jnp.arange(-before, size + after)))
        graph = acoustic.with_transitions(chain_of(node, size)._replace(emission=own), ready.timing)
        scores = scale * acoustic.score_tile(density, ready, own, heard)
        is_garbage = (own >= states) | (state[rows] >= states)[:, None]
        scores = jnp.where(is_garbage, jnp.where(node[:, None] == time, 0, -jnp.inf), scores)
        occupancy = trellis.posteriors(graph._replace(emission=time), scores, length)
        # A node is entered at the frame that follows all those of earlier nodes: b = Σ_t [t < b].
        earlier = occupancy @ (time[:, None] < time).astype(jnp.float32)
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


def placed(
    edges: np.ndarray,
    posterior: Posterior,
    paused: np.ndarray,
    energy: np.ndarray | None,
    front_end: FrontEnd,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the time and the uncertainty [B] of some boundaries, in seconds.

    A frame that straddles a loud sound and a quiet one looks like the loud one, and its neighbours
    do too, through their deltas. So models put a boundary too far into the quiet side, and most of
    all into a pause. It is moved back.

    Args:
      edges: [B] ascending, the frames before which the best path has them; none is the first.
      paused: [T] whether each frame is silence. energy: [T] its log, if the frames are of audio.
    """
    hop, frames = front_end.hop_seconds, len(paused)
    centre = edges + posterior.shift[edges]
    move = np.zeros(len(edges))
    if energy is not None:
        earlier, later = (np.interp(centre + x, np.arange(frames), energy) for x in (-2.5, 1.5))
        move = _PULL * front_end.window_ms / 1000 * np.tanh((later - earlier) / _CONTRAST)
        move += _LATE_START * paused[edges - 1] - _EARLY_END * paused[edges]
    room = _MOST_TAKEN * np.diff(edges, prepend=0, append=frames)
    moved = np.clip(centre + move / hop, edges - room[:-1], edges + room[1:])
    uncertainty = np.hypot(_SPREAD_FACTOR * hop * posterior.spread[edges], _LEAST_UNCERTAINTY)
    return front_end.boundary_times(frames)[edges] + hop * (moved - edges), uncertainty
