"""A factorised time-delay neural network (TDNN), which is trained at a third of the frame rate.

Each block joins three of its inputs in time, and adds to the middle one the product of two thin
matrices with a rectifier between them. The last layer gives three embeddings, for its frame and
for that frame's neighbours. Training runs the blocks in every third frame. Otherwise they run in
all, and each frame gets the mean of its three embeddings, so that no shift of the speech matters.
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
_DILATIONS = (1, 1, 2, 3)  # in strides; they repeat in a deeper network
_LARGEST_EMBEDDING = 256


@dataclasses.dataclass(frozen=True)
class Options(NetworkOptions):
    layers: int = option(6, "Residual blocks in the network.", minimum=1, maximum=64)
    dropout: float = option(
        0.1, "How much a block's units are disturbed in training.", minimum=0, maximum=0.5
    )


def init(key: Array, features: int, options: Any) -> dict[str, Any]:
    width, keys = options.width, iter(jax.random.split(key, options.layers + 2))

    def layer(inputs: int, outputs: int) -> tuple[Array, Array]:
        return jax.random.normal(next(keys), (inputs, outputs)) / inputs**0.5, jnp.zeros(outputs)

    return {
        "first": layer((2 * _WINDOW + 1) * features, width),
        "blocks": [
            (layer(3 * width, width), jnp.zeros((width, width))) for _ in range(options.layers)
        ],
        "last": layer(width, _STRIDE * min(-(-2 * width // 3), _LARGEST_EMBEDDING)),
    }


def apply(layers: dict[str, Any], frames: Array, options: Options, key: Array | None) -> Array:
    """[T + 2 · context, F] → [T, H]."""
    size = len(frames) - sum(context(options))
    step = 1 if key is None else _STRIDE
    frames = frames[step - 1 :]  # in training, the first triple is of frames 0 to 2
    values = _affine(layers["first"], _spliced(frames, 2 * _WINDOW + 1, 1)[::step])
    for number, (inner, outer) in enumerate(layers["blocks"]):
        gap = _dilation(number) * _STRIDE // step
        hidden = jax.nn.relu(_affine(inner, _spliced(_normalised(values), 3, gap)))
        if key is not None:  # one factor for all the frames, as in Povey and others (2018)
            noise = jax.random.uniform(jax.random.fold_in(key, number), hidden.shape[1:], minval=-1)
            hidden *= 1 + 2 * options.dropout * noise
        values = values[gap:-gap] + product(hidden, outer)
    triples = _affine(layers["last"], _normalised(values)).reshape(len(values), _STRIDE, -1)
    if key is not None:
        return jax.lax.collapse(triples, 0, 2)[:size]
    return sum(triples[2 - n : 2 - n + size, n] for n in range(_STRIDE)) / jnp.float32(_STRIDE)


def context(options: Options) -> tuple[int, int]:
    reach = _WINDOW + 1 + _STRIDE * sum(map(_dilation, range(options.layers)))
    return reach, reach


def _dilation(block: int) -> int:
    return _DILATIONS[block % len(_DILATIONS)]


def _spliced(values: Array, count: int, gap: int) -> Array:
    size = len(values) - (count - 1) * gap
    return jnp.hstack([values[n * gap : n * gap + size] for n in range(count)])


def _affine(layer: tuple[Array, Array], values: Array) -> Array:
    return product(values, layer[0]) + layer[1]


def _normalised(values: Array) -> Array:
    return values * jax.lax.rsqrt((values**2).mean(-1, keepdims=True) + 1e-5)


FAMILY = network_family(init, apply, context, Options)
