"""The M-step of expectation-maximisation, for every family. `posteriors.py` has the E-step."""

from typing import Any, NamedTuple

import jax
import numpy as np

from segjax.batching import hosts
from segjax.emissions import timing
from segjax.model.acoustic import Density, Parameters


class Statistics(NamedTuple):
    """Sums over utterances: the result of the E-step."""

    emission: tuple[Any, ...]
    timing: timing.Statistics


@jax.jit(static_argnums=0)
def maximisation_step(
    density: Density, parameters: Parameters, statistics: Statistics
) -> Parameters:
    pairs = zip(parameters.emission, statistics.emission, strict=True)
    return parameters._replace(
        emission=tuple(density.family.update(old, sums, density.options) for old, sums in pairs),
        timing=timing.update(parameters.timing, statistics.timing, density.options),
    )


def maximise(
    density: Density, parameters: Parameters, total: float, frames: int, statistics: Statistics
) -> tuple[Parameters, float, np.ndarray]:
    """Returns the M-step on the sum of all hosts' statistics.

    Returns new parameters, the old ones' log-likelihood per frame, and each state's frames [S].
    """
    total, frames, statistics = hosts.total((total, frames, statistics))
    updated = maximisation_step(density, parameters, jax.tree.map(np.float32, statistics))
    segments = np.asarray(statistics.timing.segments)
    return updated, float(total / frames), segments @ np.arange(1, segments.shape[1] + 1)
