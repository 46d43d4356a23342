"""Centre-distance normal densities (Zheng, Mou, Wu and Fang, 1998).

With y the weighted Euclidean distance from x to a component's centre, and ρ its mean (eq. 7):

    N_CD(x; μ, ρ) = 2 / (πρ) · exp(−y² / πρ²)

It is a density of the distance, not of x. So EM has no guarantee of ascent for it, and it can
be neither sampled nor trained by MMI.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import clustering, gmm, mixtures
from segjax.emissions.family import (
    Alignment,
    Components,
    Estimation,
    Evaluation,
    Family,
    ModelOptions,
    Observation,
    count_floats,
)
from segjax.emissions.mixtures import average, einsum
from segjax.emissions.scopes import Shared

_MERGED = 0.1  # the spread of a state's centres, as a share of ρ


class Centres(NamedTuple):
    """weight, mean_distance (ρ): [S, M]. centre: [S, M, F].

    metric: [F] the weight of each feature in the distance.
    """

    weight: Array
    centre: Array
    mean_distance: Array
    metric: Shared


class Statistics(NamedTuple):
    occupancy: Array  # [S, M] Σ γ
    frames: Array  # [S, M, F] Σ γ x
    distance: Array  # [S, M] Σ γ y


def squared_distances(parameters: Centres, frames: Array) -> Array:
    """Returns [M, S, T] y² = Σ_f metric_f (x_f − μ_f)²."""
    centre, metric = parameters.centre.swapaxes(0, 1), parameters.metric.value
    cross = einsum("msf,tf->mst", centre * metric, frames)
    squares = (metric * centre**2).sum(-1)[..., None] + (metric * frames**2).sum(-1)
    return jnp.maximum(squares - 2 * cross, 0)


def score(parameters: Centres, observation: Observation, options: ModelOptions) -> Components:
    rho = parameters.mean_distance.T[..., None]
    exponent = squared_distances(parameters, observation.frames) / (jnp.pi * rho**2)
    return Components(mixtures.log_weights(parameters.weight), jnp.log(2 / jnp.pi / rho) - exponent)


def accumulate(
    parameters: Centres, observation: Observation, posterior: Array, options: ModelOptions
) -> Statistics:
    distance = jnp.sqrt(squared_distances(parameters, observation.frames))
    return Statistics(
        posterior.sum(-1).T,
        einsum("mst,tf->smf", posterior, observation.frames),
        (posterior * distance).sum(-1).T,
    )


def update(parameters: Centres, statistics: Statistics, options: ModelOptions) -> Centres:
    """Returns the M-step's centres.

    μ is the mean frame, and ρ the mean distance from the centre that collected the frames.
    """
    count = statistics.occupancy
    rho = average(statistics.distance, count, parameters.mean_distance)
    return parameters._replace(
        weight=mixtures.update_weights(parameters.weight, count),
        centre=average(statistics.frames, count[..., None], parameters.centre),
        mean_distance=jnp.maximum(rho, _least_distance(parameters.metric.value, options)),
    )


def _least_distance(metric: Array | np.ndarray, options: ModelOptions) -> Array:
    return jnp.sqrt(options.variance_floor * metric.sum())


def initialise(
    gaussians: gmm.Gaussians, alignment: Alignment, options: ModelOptions, rng: np.random.Generator
) -> Centres:
    """Returns the Gaussians' means as centres, and the inverse of their pooled variance as the
    metric.
    """
    weight, centre, variance = map(np.asarray, gaussians)
    metric = 1 / (weight[..., None] * variance).sum(1).mean(0)
    rho = np.full(weight.shape, np.sqrt(len(metric)), np.float32)
    for state, members in enumerate(clustering.groups(alignment.state, len(weight))):
        present = np.flatnonzero(weight[state])
        offsets = alignment.frames[members, None] - centre[state, present]
        distances = np.sqrt((metric * offsets**2).sum(-1))
        winner = distances.argmin(1)
        for index in np.unique(winner):
            rho[state, present[index]] = distances[winner == index, index].mean()
    floored = jnp.maximum(rho, _least_distance(metric, options))
    return Centres(gaussians.weight, gaussians.mean, floored, Shared(jnp.asarray(metric)))


def diagnose(parameters: Centres, options: ModelOptions) -> list[str]:
    """Returns a warning if a state's centres have merged.

    The densities are so flat that EM shares a frame almost evenly, and the centres merge.
    """
    weight, centre, rho, metric = map(np.asarray, jax.tree.leaves(parameters))
    middle = (weight[..., None] * centre).sum(1, keepdims=True)
    spread = np.sqrt((weight * (metric * (centre - middle) ** 2).sum(-1)).sum(1))
    mixed = (weight > 0).sum(1) > 1
    if not mixed.any() or np.median((spread / (weight * rho).sum(1))[mixed]) > _MERGED:
        return []
    return [
        "most states' centres have merged; train with scoring=max_unweighted to keep them apart"
    ]


# Its log scores span a fraction of a nat per frame. Transition probabilities, mixture weights and
# the usual language weight would drown them.
_DEFAULTS = {
    "scoring": "max_unweighted",
    "durations": "none",
    "estimator": "lbg",
    "iterations": 2,
    "lm_weight": 0.2,
    "word_penalty": 0.0,
}

FAMILY = Family(
    Centres,
    ModelOptions,
    initialise,
    score,
    accumulate,
    update,
    Estimation(diagnose=diagnose, defaults=_DEFAULTS),
    evaluation=Evaluation(count=lambda parameters, options: count_floats(parameters, ["metric"])),
)
