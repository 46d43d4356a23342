"""A small network that scores a letter's graphones by the letters on both sides of it.

The n-gram of graphones knows only sequences that the lexicon holds. The network generalises from
similar ones, and the two make different errors, so the search adds their scores.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_REACH = 6  # letters on each side
_EMBEDDING, _WIDTH = 16, 192
_BATCH, _EPOCHS, _MOST_UPDATES = 512, 10, 5000
_RATE, _WEIGHT_DECAY, _DROPOUT = 0.006, 0.2, 0.15

Layers = dict[str, Array]


def fit(spellings: np.ndarray, targets: np.ndarray) -> Layers:
    """Returns the network, trained by cross-entropy.

    Args:
      spellings: [W, L] letters, numbered from 1, and then 0.
      targets: [W, L] each letter's class.
    """
    inputs, targets = np.asarray(_windows(spellings))[spellings > 0], targets[spellings > 0]
    updates = min(-(-_EPOCHS * len(targets) // _BATCH), _MOST_UPDATES)
    rng = np.random.default_rng(0)
    passes = [rng.permutation(len(targets)) for _ in range(updates * _BATCH // len(targets) + 1)]
    batches = np.concatenate(passes)[: updates * _BATCH].reshape(updates, _BATCH)
    shapes = {
        "embedding": (spellings.max() + 1, _EMBEDDING),
        "first": ((2 * _REACH + 1) * _EMBEDDING, 2 * _WIDTH),
        "second": (_WIDTH, 2 * _WIDTH),
        "output": (_WIDTH, targets.max() + 1),
    }
    layers = {name: rng.normal(size=x) / x[0] ** 0.5 for name, x in shapes.items()}
    layers["embedding"] *= len(layers["embedding"]) ** 0.5
    return _descend(jax.tree.map(np.float32, layers), inputs, targets, batches)


def log_posteriors(layers: Layers, spelling: Array) -> Array:
    """Returns [L, classes] for the letters [L] of one word."""
    return jax.nn.log_softmax(_logits(layers, _windows(spelling), None))


@jax.jit
def _descend(layers: Layers, inputs: Array, targets: Array, batches: Array) -> Layers:
    import optax  # it is slow to load, and aligning does without it

    schedule = optax.linear_onecycle_schedule(len(batches) + 20, _RATE, 0.05, 0.95)
    optimiser = optax.adamw(schedule, b2=0.99, weight_decay=_WEIGHT_DECAY)

    def loss(layers: Layers, rows: Array) -> Array:
        logits = _logits(layers, inputs[rows], jax.random.key(rows[0]))
        return optax.softmax_cross_entropy_with_integer_labels(logits, targets[rows]).mean()

    def update(state: tuple, rows: Array) -> tuple[tuple, None]:
        layers, moments = state
        change, moments = optimiser.update(jax.grad(loss)(layers, rows), moments, layers)
        return (optax.apply_updates(layers, change), moments), None

    return jax.lax.scan(update, (layers, optimiser.init(layers)), batches)[0][0]


def _windows(spellings: Array | np.ndarray) -> Array:
    """Returns [..., L, 2 · reach + 1] the letters around each one."""
    padded = jnp.pad(spellings, [(0, 0)] * (spellings.ndim - 1) + [(_REACH, _REACH)])
    return padded[..., np.arange(spellings.shape[-1])[:, None] + np.arange(2 * _REACH + 1)]


def _logits(layers: Layers, windows: Array, key: Array | None) -> Array:
    values = layers["embedding"][windows]
    if key is not None:  # letters are hidden at random, the far ones most often
        chance = _DROPOUT * np.abs(np.linspace(-2, 2, 2 * _REACH + 1))
        values *= (jax.random.uniform(key, windows.shape) >= chance)[..., None]
    values = _gated(values.reshape(len(windows), -1) @ layers["first"])
    return (values + _gated(values @ layers["second"])) @ layers["output"]


def _gated(values: Array) -> Array:
    gate, signal = jnp.split(values, 2, axis=1)
    return jax.nn.relu(gate) * signal
