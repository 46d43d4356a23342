"""The variable-parameter HMM (Cui and Gong, 2003): Gaussians that follow the environment.

With φ(ν) the monomials of the utterance's conditions ν, mapped to [−1, 1]:

    μ(ν) = Σ_j c_j φ_j(ν)   (eq. 5),      log σ²(ν) = Σ_j a_j φ_j(ν)

The paper has a scalar ν, constant variances and no prior. The prior draws each component's curve
towards one that all components predict, so that thin data gives little more than the plain model.
Under it, further terms follow how the utterance's background differs from the usual one at its ν,
and the pitch of its voice.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import gmm, mixtures, scopes
from segjax.emissions.family import (
    Alignment,
    Components,
    Conditioning,
    Estimation,
    Evaluation,
    Family,
    Observation,
    count_floats,
)
from segjax.emissions.polynomials import exponents
from segjax.emissions.scopes import Shared
from segjax.emissions.variable import paper, prior
from segjax.emissions.variable.curves import (
    Options,
    Polynomials,
    instantiate,
    usual_background,
    voices_of,
)
from segjax.errors import InputError

_FOR_SINGLE_WORDS = {"pitch": True, "split_iterations": 3, "iterations": 3}


def score(parameters: Polynomials, observation: Observation, options: Options) -> Components:
    return gmm.score(instantiate(parameters, observation.conditions, options), observation, options)


def accumulate(
    parameters: Polynomials, observation: Observation, posterior: Array, options: Options
) -> Any:
    estimator = prior if options.prior else paper
    return estimator.accumulate(parameters, observation, posterior, options)


def update(parameters: Polynomials, statistics: Any, options: Options) -> Polynomials:
    return (prior if options.prior else paper).update(parameters, statistics, options)


def initialise(
    gaussians: gmm.Gaussians, alignment: Alignment, options: Options, rng: np.random.Generator
) -> Polynomials:
    """Returns the conventional model, with every term but the constant at zero."""
    states, variables = len(gaussians.weight), len(options.variables)
    named = alignment.conditions[:, :variables]
    is_audio = alignment.conditions.shape[1] > variables
    background, pitch = options.background and is_audio, options.pitch and is_audio

    def constant(values: Array, degree: int, more: int) -> Array:
        terms = len(exponents(variables, degree)) + more
        return jnp.pad(values[..., None], [(0, 0)] * 3 + [(0, terms - 1)])

    shared = {"unit": _joined_units(alignment.owners), "all": np.zeros(states, int)}
    start = Polynomials(
        gaussians.weight,
        constant(gaussians.mean, options.degree, 2 * background + pitch),
        constant(jnp.log(gaussians.variance), options.variance_degree, background),
        Shared(jnp.asarray(named.min(0))),
        Shared(jnp.asarray(named.max(0))),
        jnp.asarray(shared.get(options.tie, np.arange(states)), jnp.float32),
        voices=voices_of(alignment.conditions[:, variables]) if pitch else None,
    )
    if not background:
        return start
    return start._replace(usual=usual_background(start, alignment.conditions, options))


def _joined_units(owners: np.ndarray) -> np.ndarray:
    """Returns [S] a number for each state's unit.

    Units that have a state in common count as one.
    """
    group = np.arange(owners.shape[1])
    for states in filter(np.any, owners):
        group[np.isin(group, group[states])] = group[states].min()
    return group


def split(
    parameters: Polynomials, frames: np.ndarray, wanted: np.ndarray, options: Options
) -> Polynomials:
    """Returns more components.

    Twins keep their parent's curve, so they divide the speech and not the conditions.
    """
    parent, weight, side = mixtures.plan_split(
        parameters.weight, frames, wanted, options.min_frames
    )
    mean, log_variance = (mixtures.inherit(values, parent) for values in parameters[1:3])
    mean[..., 0] += mixtures.SPLIT_DISTANCE * side[..., None] * np.exp(log_variance[..., 0] / 2)
    changed = {"weight": weight, "mean": mean, "log_variance": log_variance}
    return parameters._replace(**jax.device_put(changed))


def sample(
    key: Array, state: Polynomials, length: int, conditions: Array, options: Options
) -> Array:
    alone = scopes.per_state(lambda values: values[None], state)
    gaussians = jax.tree.map(lambda values: values[0], instantiate(alone, conditions, options))
    return gmm.sample(key, gaussians, length, conditions, options)


def apply_step(parameters: Polynomials, step: Polynomials) -> Polynomials:
    """Returns the moved curves. Only the constants move, which keeps tied terms tied."""
    deviation = jnp.exp(parameters.log_variance[..., 0] / 2)
    return parameters._replace(
        weight=mixtures.step_weights(parameters.weight, step.weight),
        mean=parameters.mean.at[..., 0].add(step.mean[..., 0] * deviation),
        log_variance=parameters.log_variance.at[..., 0].add(step.log_variance[..., 0]),
    )


def diagnose(parameters: Polynomials, options: Options) -> list[str]:
    ranges = zip(options.variables, parameters.low.value, parameters.high.value, strict=True)
    return [
        f"{name} is {low:g} throughout training, so the model cannot follow it"
        for name, low, high in ranges
        if low == high
    ]


def count(parameters: Polynomials, options: Options) -> int:
    return count_floats(parameters, fixed=["low", "high", "group", "usual", "voices"])


def defaults_for(given: Mapping[str, Any], sentences: bool) -> Mapping[str, Any]:
    """Returns the defaults of the form with a prior.

    Without a prior, or with the damping or tying that it replaces, the form is the paper's.

    A single word's frames say less than as many of a sentence's, so its prior is stronger, and long
    training overfits. Its background, once the mean is subtracted, tells of the word as much as of
    the noise. Its pitch helps, where that of a sentence did not.
    """
    if not given.get("prior", {"damping", "tie"}.isdisjoint(given)):
        return {}
    degree = given.get("degree")
    follows_noise = degree != 0 and "snr" in given.get("variables", "snr")
    return {
        "prior": 1000.0 if sentences else 20_000.0,
        "variance_degree": degree if degree in (0, 1) else 2,
        "background": sentences and follows_noise and given.get("streams", 1) == 1,
        **(_FOR_SINGLE_WORDS if follows_noise and not sentences else {}),
    }


def check(options: Options, deltas: int) -> None:
    if options.background and (not options.prior or options.streams > 1):
        raise InputError("background: needs a prior above 0, and one stream")
    if options.pitch and not options.prior:
        raise InputError("pitch: needs a prior above 0")


FAMILY = Family(
    Polynomials,
    Options,
    initialise,
    score,
    accumulate,
    update,
    Estimation(split, apply_step, check, diagnose, needs_em=True, defaults_for=defaults_for),
    Conditioning(
        lambda options: options.variables,
        instantiate,
        reads_background=lambda options: options.background,
        reads_pitch=lambda options: options.pitch,
    ),
    Evaluation(sample=sample, count=count),
)
