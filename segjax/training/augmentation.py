"""What makes a little speech go far: each time that a network hears a chunk, it is another.

All of it works on the model's features, so it serves any front end, and ready-made features too.
"""

import jax
import jax.numpy as jnp
from jax import Array

from segjax.features.projection import transformed
from segjax.training.chunks import Chunk

SPEED = 0.15  # the most by which the rate of speech changes
_MIXING, _OFFSET, _GAIN = 0.2, 0.1, 0.1  # standard deviations, in those of a feature
_MASKED_FEATURES = 0.05
_FRAMES_PER_MASK, _LONGEST_MASK = 64, 12


def resampled(chunk: Chunk, size: int, context: tuple[int, int]) -> tuple[Array, Array]:
    """Returns the frames [before + size + after, F] and the states [size] at a chunk's steps."""
    frames, margin = jnp.asarray(chunk.frames), (len(chunk.frames) - len(chunk.states)) // 2
    step, rate = (
        jnp.arange(-context[0], size + context[1]),
        chunk.span / jnp.maximum(chunk.length, 1),
    )
    time = margin + (step + 0.5) * rate - 0.5
    below = jnp.floor(time).astype(jnp.int32)
    early, late = (frames.at[x].get(mode="clip") for x in (below, below + 1))
    values = early + (time - below)[:, None] * (late - early)
    step = jnp.arange(size)
    states = jnp.asarray(chunk.states).at[((step + 0.5) * rate).astype(jnp.int32)].get(mode="clip")
    moved = values + transformed(values, jnp.asarray(chunk.mismatch))
    return moved, jnp.where(step < chunk.length, states, -1)


def perturbed(key: Array, frames: Array, strength: Array | float) -> Array:
    """Returns the frames [T, F] as if of another voice, level and channel, with parts masked."""
    (count, size), keys = frames.shape, jax.random.split(key, 3)
    noise = strength * jax.random.normal(keys[0], (size + 2, size))
    mixing = jnp.diag(1 + _GAIN * noise[-1]) + _MIXING * noise[:size] / size**0.5
    frames = frames @ mixing + _OFFSET * noise[-2]
    kept = jax.random.uniform(keys[1], (size,)) >= strength * _MASKED_FEATURES
    middle, width = jax.random.uniform(keys[2], (2, -(-count // _FRAMES_PER_MASK), 1))
    masked = 2 * jnp.abs(jnp.arange(count) - count * middle) < strength * _LONGEST_MASK * width
    return frames * kept * ~masked.any(0)[:, None]
