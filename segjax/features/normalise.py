"""Mean and variance normalisation, from moments that add over utterances."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_SMALLEST_DEVIATION = 1e-4  # a constant feature stays near 0; its rounding error is not blown up
_PAUSE_SHARE = 0.25  # more than any speaker of AN4, TIMIT or LibriSpeech has
_TILES, _TILE = 1024, 32  # in a call, and frames in each


class Moments(NamedTuple):
    """A number of frames, with their sum [F] and sum of squares [F] in float64."""

    frames: int
    total: np.ndarray
    squares: np.ndarray


@jax.jit
def moments_step(tiles: jax.Array, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns [K, F] each: Σ (x − x₀) and Σ (x − x₀)² over `counts` [K] frames of the tiles [K, C,
    F].

    About each tile's first frame x₀, float32 keeps its digits however far from 0 a feature lies.
    """
    real = jnp.arange(tiles.shape[1])[:, None] < counts[:, None, None]
    apart = jnp.where(real, tiles - tiles[:, :1], 0)
    return apart.sum(1), (apart**2).sum(1)


def moments(arrays: Sequence[np.ndarray]) -> list[Moments]:
    """Returns the moments of each array of frames [T, F]."""
    lengths = np.array([len(frames) for frames in arrays])
    sizes = lengths // _TILE + 1
    firsts, size = np.cumsum(sizes) - sizes, -(-sizes.sum() // _TILES) * _TILES
    tiles = np.zeros((size, _TILE, arrays[0].shape[1]), np.float32)
    counts = np.zeros(size, np.int32)
    for first, frames in zip(firsts, arrays, strict=True):
        tiles.reshape(size * _TILE, -1)[first * _TILE :][: len(frames)] = frames
    counts[: sizes.sum()], counts[firsts + sizes - 1] = _TILE, lengths % _TILE
    calls = [moments_step(tiles[i:][:_TILES], counts[i:][:_TILES]) for i in range(0, size, _TILES)]
    apart, squares = (np.concatenate(x, dtype=float) for x in zip(*calls, strict=True))
    origin = tiles[:, 0].astype(float)
    total = apart + counts[:, None] * origin
    sums = (np.add.reduceat(x, firsts) for x in (total, squares + origin * (apart + total)))
    return list(map(Moments, lengths.tolist(), *sums))


def counted(everything: Moments, without_pauses: Moments) -> Moments:
    """Returns the moments to normalise by: of all frames, unless long pauses are a large share of
    them.
    """
    usual = without_pauses.frames >= (1 - _PAUSE_SHARE) * everything.frames
    return everything if usual or not without_pauses.frames else without_pauses


def pool(a: Moments, b: Moments) -> Moments:
    return Moments(a.frames + b.frames, a.total + b.total, a.squares + b.squares)


def shift_and_scale(
    group: Moments, unit_variance: bool, statics: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns μ [F] and σ [F] for (x − μ)/σ. σ is 1 unless `unit_variance` is asked for.

    Only the first `statics` features are shifted, if that is given. A channel adds nothing to the
    deltas, and on a short word their mean says which word it is.
    """
    frames = max(group.frames, 1)
    mean = group.total / frames
    deviation = np.ones_like(mean)
    if unit_variance:
        deviation = np.sqrt(np.maximum(group.squares / frames - mean**2, _SMALLEST_DEVIATION**2))
    mean[..., mean.shape[-1] if statics is None else statics :] = 0
    return mean.astype(np.float32), deviation.astype(np.float32)
