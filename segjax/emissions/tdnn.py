"""A time-delay neural network (TDNN), which is trained at a third of the frame rate.

Each block is factorised into time and units. Every unit is first filtered over five steps. A gated
layer then mixes the units, and its output is added to the block's input:

    u = filter ∗ x / rms(x),        y = x + (relu(u A) ⊙ u B) C

The last layer gives three embeddings, for its frame and for that frame's neighbours. Training runs
the blocks in every third frame. With `every_frame` they then run in all, and each frame gets the
mean of its three embeddings, so that no shift of the speech matters.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from segjax.emissions.network import NetworkOptions, network_family, product
from segjax.options import option

_STRIDE = 3
_WINDOW = 2  # frames on each side that the first layer reads
_REACH = 2  # steps on each side that a block's filters read
_EMBEDDING = (64, 256)  # the fewest and the most units; between them, half of the width


@dataclasses.dataclass(frozen=True)
class Options(NetworkOptions):
    layers: int = option(6, "Residual blocks in the network.", minimum=1, maximum=64)
    every_frame: bool = option(
        True,
        "Run a network in every frame, not every third, and average its estimates. It is slower.",
        switchable=True,
    )
    dropout: float = option(
        0.1, "How much a block's units are disturbed in training.", minimum=0, maximum=0.5
    )


def init(key: Array, features: int, options: Any) -> dict[str, Any]:
    width, hidden = options.width, -(-4 * options.width // 3)
    keys = iter(jax.random.split(key, 2 * options.layers + 2))

    def layer(inputs: int, outputs: int) -> tuple[Array, Array]:
        return jax.random.normal(next(keys), (inputs, outputs)) / inputs**0.5, jnp.zeros(outputs)

    def block() -> tuple[list[Array], tuple[Array, Array], Array]:
        """Returns one block's parameters.

        The taps are separate vectors, since the optimiser treats a matrix as a linear map.
        """
        taps = 0.3 * jax.random.normal(next(keys), (2 * _REACH + 1, width))
        return list(taps.at[_REACH].add(1)), layer(width, 2 * hidden), jnp.zeros((hidden, width))

    embedding = min(max(16 * -(-width // 32), _EMBEDDING[0]), _EMBEDDING[1])
    return {
        "first": layer((2 * _WINDOW + 1) * features, width),
        "blocks": [block() for _ in range(options.layers)],
        "last": layer(width, _STRIDE * embedding),
    }


def apply(layers: dict[str, Any], frames: Array, options: Options, key: Array | None) -> Array:
    """[T + 2 · context, F] → [T, H]."""
    size = len(frames) - sum(context(options))
    step = 1 if key is None and options.every_frame else _STRIDE
    frames = frames[step - 1 :]  # the first triple is of frames 0 to 2
    values = _affine(layers["first"], jnp.hstack(_delayed(frames, _WINDOW, 1))[::step])
    gap = _STRIDE // step
    for number, (taps, inner, outer) in enumerate(layers["blocks"]):
        filtered = sum(map(jnp.multiply, taps, _delayed(_normalised(values), _REACH, gap)))
        gate, hidden = jnp.split(_affine(inner, jnp.asarray(filtered)), 2, axis=1)
        hidden *= jax.nn.relu(gate)
        if key is not None:  # one factor for all the frames, as in Povey and others (2018)
            noise = jax.random.uniform(jax.random.fold_in(key, number), hidden.shape[1:], minval=-1)
            hidden *= 1 + 2 * options.dropout * noise
        values = values[_REACH * gap : -_REACH * gap] + product(hidden, outer)
    triples = _affine(layers["last"], _normalised(values)).reshape(len(values), _STRIDE, -1)
    if step > 1:
        return jax.lax.collapse(triples, 0, 2)[:size]
    return sum(triples[2 - n : 2 - n + size, n] for n in range(_STRIDE)) / jnp.float32(_STRIDE)


def context(options: Options) -> tuple[int, int]:
    reach = _WINDOW + 1 + _STRIDE * _REACH * options.layers
    return reach, reach


def _delayed(values: Array, reach: int, gap: int) -> list[Array]:
    """Returns the rows at each of the 2 · reach + 1 delays, which are `gap` rows apart."""
    size = len(values) - 2 * reach * gap
    return [values[n * gap : n * gap + size] for n in range(2 * reach + 1)]


def _affine(layer: tuple[Array, Array], values: Array) -> Array:
    return product(values, layer[0]) + layer[1]


def _normalised(values: Array) -> Array:
    return values * jax.lax.rsqrt((values**2).mean(-1, keepdims=True) + 1e-5)


FAMILY = network_family(init, apply, context, Options)
