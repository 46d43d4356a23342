"""How large a network is, how long it is trained, and by which optimiser."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from segjax.emissions import FAMILIES
from segjax.emissions.network import Network
from segjax.training import defaults
from segjax.training.job import Job
from segjax.training.settings import Settings

_NETWORK_UPDATES, _DENSITY_UPDATES = 4000, 100  # in all, as far as `_CHUNKS` allows
_CHUNKS = (8, 512)  # in an update
_WARM_UP = 0.03  # of the updates
_OUTPUT_PACE = 3.0  # times the others' step, since a state's row learns from few frames


class Schedule(NamedTuple):
    """epochs: in all, of which the last `mmi_epochs` are of MMI. width: None for a density."""

    epochs: int
    mmi_epochs: int
    width: int | None = None


def schedule_of(job: Job) -> Schedule:
    training = job.settings.training
    mmi = training.mmi_epochs if training.objective == "mmi" else 0
    if FAMILIES[training.model].architecture is None:
        return Schedule(mmi, mmi)
    options: Any = job.settings.model
    width, epochs = defaults.network_size(job.targets.frames)
    epochs = epochs if options.epochs is None else options.epochs
    return Schedule(epochs + mmi, mmi, options.width or width)


def batches(schedule: Schedule, chunks: int) -> tuple[int, int]:
    """Returns the most chunks in an update, and the updates in an epoch of so many `chunks`."""
    updates = _DENSITY_UPDATES if schedule.width is None else _NETWORK_UPDATES
    size = int(np.clip(8 * np.round(chunks * schedule.epochs / updates / 8), *_CHUNKS))
    return size, -(-chunks // size)


def optimiser(settings: Settings, schedule: Schedule, updates: int) -> optax.GradientTransformation:
    """Returns Adam for a density's step, and Muon for a network's matrices. updates: in an epoch.

    The rate rises at first, and then falls evenly to 0.
    """
    total = max(updates * schedule.epochs, 1)

    def rate(peak: float) -> optax.Schedule:
        return lambda n: peak * jnp.minimum((n + 1) / (_WARM_UP * total + 1), 1) * (1 - n / total)

    if schedule.width is None:
        return optax.adam(rate(settings.training.mmi_rate))
    options: Any = settings.model
    step = rate(options.learning_rate)

    layers = optax.contrib.muon(
        step, beta=0.9, weight_decay=options.weight_decay, adam_b2=0.99, consistent_rms=0.2
    )
    output = optax.adamw(
        rate(_OUTPUT_PACE * options.learning_rate),
        b2=0.99,
        weight_decay=options.weight_decay / _OUTPUT_PACE,
    )
    optimisers = {"layers": layers, "weight": output, "other": optax.adam(step, b2=0.99)}
    return optax.partition(optimisers, (Network._make(["layers", "weight", "other", "other"]),))
