"""Waveforms to features, in one compiled shape.

All the waveforms are laid end to end and cut into blocks of one size, so the front end compiles
once, whatever the lengths.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from segjax.features.cepstra import static_features
from segjax.features.settings import FrontEnd
from segjax.features.survey import Survey, block_powers, levelling_gain

BLOCK_FRAMES = 512  # whose spectra stay in a CPU's cache
_BLOCKS = 32  # in a call
DELTA_REACH = 2  # frames on each side


def deltas(values: jax.Array, first: ArrayLike, last: ArrayLike) -> jax.Array:
    """[N, C] → [N, C]: the regression slope Σ k·x_{t+k} / Σ k², for k = −2 … 2.

    `first` and `last` [N] are the rows where each row's utterance begins and ends. Those rows
    repeat beyond the ends, as in HTK.
    """
    lags = np.arange(-DELTA_REACH, DELTA_REACH + 1)
    rows = jnp.clip(jnp.arange(len(values)) + lags[:, None], first, last)
    weights = (lags / np.sum(lags**2)).astype(np.float32)
    return jnp.sum(weights[:, None, None] * values[rows], axis=0)


def block_features(
    frames: jax.Array,
    first: ArrayLike,
    last: ArrayLike,
    front_end: FrontEnd,
    edge: jax.Array | None = None,
) -> jax.Array:
    """[N, W] → [N, F]: statics, deltas and accelerations. See `deltas` for `first` and `last`."""
    orders = [static_features(frames, front_end, edge)]
    for _ in range(front_end.deltas):
        orders.append(deltas(orders[-1], first, last))
    return jnp.concatenate(orders, axis=1)


@partial(jax.jit, static_argnames="front_end")
def blocks_step(
    samples: jax.Array,
    first: jax.Array,
    last: jax.Array,
    edge: jax.Array | None,
    count: int,
    front_end: FrontEnd,
) -> jax.Array:
    """Returns the features of the first `count` blocks of the samples, less a margin at each end.

    first, last: for each frame, those at which its waveform begins and ends.
    edge: for each frame, the frequency above which its waveform is empty, if any is.
    """
    margin = DELTA_REACH * front_end.deltas  # blocks overlap by the context that deltas need
    step = BLOCK_FRAMES - 2 * margin

    def window(row: jax.Array) -> jax.Array:
        start = row * front_end.hop_samples
        return jax.lax.dynamic_slice_in_dim(samples, start, front_end.window_samples)

    def block(number: jax.Array, features: jax.Array) -> jax.Array:
        rows = number * step + jnp.arange(BLOCK_FRAMES)
        low, high = (jnp.clip(x[rows] - rows[0], 0, BLOCK_FRAMES - 1) for x in (first, last))
        edges = None if edge is None else edge[rows]
        own = block_features(jax.vmap(window)(rows), low, high, front_end, edges)
        return features.at[number].set(own[margin : margin + step])

    features = jax.lax.fori_loop(0, count, block, jnp.zeros((_BLOCKS, step, front_end.dimension)))
    return jax.lax.collapse(features, 0, 2)


def compute_features(
    waveforms: Sequence[np.ndarray], front_end: FrontEnd, surveys: Sequence[Survey] | None = None
) -> list[np.ndarray]:
    """Returns features [T, F], not normalised, of each waveform, which must be at the front end's
    rate.

    With their `surveys`, the waveforms are brought to one level, and empty bands are filled.
    """
    surveys = surveys or [Survey()] * len(waveforms)
    counts = np.array([front_end.frame_count(len(waveform)) for waveform in waveforms], int)
    if not counts.any():
        return [np.zeros((0, front_end.dimension), np.float32) for _ in waveforms]
    hop, margin = front_end.hop_samples, DELTA_REACH * front_end.deltas
    # Each waveform begins at a frame of the joined samples. Frames that span two are left unread.
    room = np.array([-(-len(waveform) // hop) for waveform in waveforms])
    starts, step = np.cumsum(room) - room, BLOCK_FRAMES - 2 * margin
    size = _BLOCKS * step
    frames = -(-room.sum() // size) * size + 2 * margin
    samples = np.zeros(frames * hop + front_end.window_samples, np.float32)
    for start, waveform, own in zip((margin + starts) * hop, waveforms, surveys, strict=True):
        gain = 1.0 if front_end.normalise == "none" else own.gain  # where the level may matter
        np.multiply(waveform, gain, out=samples[start : start + len(waveform)])
    spare = (margin, frames - margin - room.sum())
    limits = np.pad(np.repeat([starts, starts + counts - 1], room, 1) + margin, ((0, 0), spare))
    edges = np.pad(np.repeat(np.array([own.edge for own in surveys], "f4"), room), spare, "edge")

    def call(top: int) -> jax.Array:
        own = samples[top * hop :][: (size + 2 * margin) * hop + front_end.window_samples]
        first, last = (limits[:, top : top + size + 2 * margin] - top).astype(np.int32)
        edge = None if np.isinf(edges).all() else edges[top : top + size + 2 * margin]
        count = min(-(-int(room.sum() - top) // step), _BLOCKS)
        return blocks_step(own, first, last, edge, count, front_end)

    features = np.concatenate([call(top) for top in range(0, room.sum(), size)])
    return [features[start : start + count] for start, count in zip(starts, counts, strict=True)]


def utterance_features(
    samples: jax.Array, length: ArrayLike, front_end: FrontEnd
) -> tuple[jax.Array, jax.Array]:
    """[N] → [T, F] normalised over the first `length` samples; and how many frames are real."""
    hop, window = front_end.hop_samples, front_end.window_samples
    time = np.arange(front_end.frame_count(len(samples)))
    count = jnp.maximum((jnp.asarray(length) - window) // hop + 1, 0)
    real = (time < count)[:, None]
    if front_end.normalise != "none":
        whole = np.arange(1, len(samples) // hop + 1) * hop <= length
        samples *= levelling_gain(jnp.where(whole, block_powers(samples, hop, jnp), 0), jnp)
    windows = jnp.where(real, samples[hop * time[:, None] + np.arange(window)], 0)
    frames = block_features(windows, 0, jnp.maximum(count - 1, 0), front_end)
    if front_end.normalise != "none":
        mean = jnp.where(real, frames, 0).sum(0) / jnp.maximum(count, 1)
        variance = jnp.where(real, (frames - mean) ** 2, 0).sum(0) / jnp.maximum(count, 1)
        frames -= jnp.where(np.arange(len(mean)) < front_end.cepstra, mean, 0)
        if front_end.normalise_variance:
            frames /= jnp.sqrt(jnp.maximum(variance, 1e-8))
    return jnp.where(real, frames, 0), count
