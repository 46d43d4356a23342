"""Neural networks as emission models. An `Architecture` is all that one kind of network supplies.

    log b_s(x_t) = c · (w_s · h_t + b_s),   h = apply(layers, x)

The embedding h is computed once for a stretch of speech, and a search then scores only the states
that it needs. Training makes w_s · h_t + b_s the log of P(s | x) / P(s), up to a term that all
states share in a frame and that no search can notice.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions.family import (
    Architecture,
    Conditioning,
    Estimation,
    Evaluation,
    Family,
    ModelOptions,
    Observation,
    count_floats,
)
from segjax.emissions.scopes import Shared
from segjax.errors import InputError
from segjax.options import option

SCALE = 2.0  # c, which gives scores the range of Gaussians', so that the same beams and weights fit


@dataclass(frozen=True)
class NetworkOptions(ModelOptions):
    """The options that all networks have. `mixtures` and the like are of the aligning Gaussians."""

    width: int | None = option(
        None, "Units in a network's layer. Default: by the amount of speech.", minimum=1
    )
    epochs: int | None = option(
        None, "A network's passes of cross-entropy. Default: by the amount of speech.", minimum=0
    )
    learning_rate: float = option(0.006, "A network's largest step.", minimum=0)
    weight_decay: float = option(0.2, "The pull on a network's weights towards 0.", minimum=0)
    augmentation: float = option(
        1.0, "How much a network's speech is perturbed and masked; 0 for not.", minimum=0, maximum=2
    )
    degraded_copies: int = option(
        0, "Copies of the speech with noise, echo and telephones for a network.", minimum=0
    )
    inputs: tuple[str, ...] = option(
        (), "Conditions that a network reads beside the features, such as snr."
    )


class Network(NamedTuple):
    """layers: the float arrays of the architecture's pytree, in order. weight: [S, H]. bias: [S].

    ranges: [2, C] the middle and the half-width of each condition in training.
    """

    layers: Shared
    weight: Array
    bias: Array
    ranges: Shared


def network_family(
    init: Callable[..., Any],
    apply: Callable[..., Array],
    context: tuple[int, int] | Callable[[Any], tuple[int, int]] = (0, 0),
    options: type = NetworkOptions,
) -> Family:
    """Returns a family for `register_family`, from a network's two functions.

    Segjax adds the output layer.

    init(key, features, options) → any pytree, for frames of so many features. Its float arrays are
        trained and saved.
    apply(that pytree, frames [before + T + after, features], options, key) → [T, H]. The key is for
        dropout, and is None except in training.
    context: (before, after), or a function of the options that gives them.
    options: `NetworkOptions`, or a dataclass derived from it.
    """
    if not issubclass(options, NetworkOptions):
        raise InputError("options: must be NetworkOptions, or a dataclass derived from it")
    reach = context if callable(context) else lambda options: context
    return Family(
        Network,
        options,
        _not_by_em,
        _score,
        _not_by_em,
        _not_by_em,
        Estimation(check=_check, needs_em=True, defaults_for=_defaults),
        Conditioning(names=lambda options: options.inputs),
        Evaluation(count=lambda network, options: count_floats(network, fixed=["ranges"])),
        Architecture(init, apply, reach),
    )


def initialise(
    architecture: Architecture,
    key: Array,
    states: int,
    features: int,
    ranges: Mapping[str, tuple[float, float]],
    options: NetworkOptions,
) -> Network:
    """Returns a network under which all states score alike.

    ranges: of each condition in training.
    """
    low, high = np.array([*ranges.values()], np.float32).reshape(-1, 2).T
    spread = jnp.array([(high + low) / 2, np.where(high > low, (high - low) / 2, 1)])

    def layers(key: Array) -> list[Array]:
        leaves = jax.tree.leaves(architecture.init(key, features + len(ranges), options))
        return [jnp.asarray(x, jnp.float32) for x in leaves if _is_float(x)]

    network = Network(Shared(jax.jit(layers)(key)), jnp.zeros(0), jnp.zeros(states), Shared(spread))
    frames = jnp.zeros((1 + sum(architecture.context(options)), features))
    one = jax.eval_shape(
        lambda: encode(architecture, network, Observation(frames, spread[0]), options)
    )
    return network._replace(weight=jnp.zeros((states, one.shape[1])))


def encode(
    architecture: Architecture,
    network: Network,
    observation: Observation,
    options: Any,
    key: Array | None = None,
) -> Array:
    """Returns [T, H] the embeddings of the standardised frames [before + T + after, F]."""
    middle, reach = jax.lax.stop_gradient(network.ranges.value)
    conditions = jnp.clip((observation.conditions[: len(middle)] - middle) / reach, -1, 1)
    frames = jnp.hstack([observation.frames, jnp.tile(conditions, (len(observation.frames), 1))])
    # Only arrays are saved, so `init` gives the rest of the pytree. Its own arrays are dead code.
    leaves, structure = jax.tree.flatten(
        architecture.init(jax.random.key(0), frames.shape[1], options)
    )
    own, shapes = iter(network.layers.value), [x.shape for x in network.layers.value]
    if shapes != [x.shape for x in leaves if _is_float(x)]:
        raise InputError("the model's arrays are not those that its family's `init` now gives")
    tree = jax.tree.unflatten(structure, [next(own) if _is_float(x) else x for x in leaves])
    embedded, context = (
        architecture.apply(tree, frames, options, key),
        architecture.context(options),
    )
    if embedded.ndim != 2 or len(embedded) != len(frames) - sum(context):
        raise InputError(
            f"apply: gave shape {list(embedded.shape)} for {len(frames)} frames with a context of "
            f"{context}, not [{len(frames) - sum(context)}, any]"
        )
    return embedded.astype(jnp.float32)


def product(values: Array, matrix: Array) -> Array:
    """Returns values @ matrix. An accelerator multiplies in bfloat16, and still adds in float32."""
    kind = _precision()
    return jnp.matmul(values.astype(kind), matrix.astype(kind), preferred_element_type=jnp.float32)


def logits(network: Network, embedded: Array) -> Array:
    """Returns [..., S] from embeddings [..., H]."""
    return product(embedded, network.weight.T) + network.bias


def _score(network: Network, observation: Observation, options: NetworkOptions) -> Array:
    return SCALE * logits(network, observation.frames).T


def _precision() -> Any:
    return jnp.float32 if jax.default_backend() == "cpu" else jnp.bfloat16


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _not_by_em(*arguments: object) -> NoReturn:
    raise InputError("a network is trained by its gradient, and has no statistics for EM")


def _check(options: NetworkOptions, deltas: int) -> None:
    if options.streams > 1:
        raise InputError("streams: a network reads all the features together")


def _defaults(given: Mapping[str, Any], sentences: bool) -> dict[str, Any]:
    tied = given.get("recipe", "mono") != "mono" or given.get("init_model")
    return {"objective": "mmi", "mmi_epochs": 6, "mmi_scale": 0.1} | (
        {"iterations": 0} if tied else {}
    )
