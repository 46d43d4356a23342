"""The model's form: its options, its parameters, and the Gaussians that they give."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import gmm
from segjax.emissions.family import ModelOptions
from segjax.emissions.polynomials import exponents, monomials, to_unit_range
from segjax.emissions.scopes import Shared
from segjax.options import option

_FURTHEST = 1.5  # the most that a term of the background counts for: three standard deviations


@dataclass(frozen=True)
class Options(ModelOptions):
    variables: tuple[str, ...] = option(
        ("snr",), "Variable: the conditions to follow; snr, or numeric columns of the manifest."
    )
    degree: int = option(2, "Variable: degree of the means.", minimum=0, maximum=12)
    variance_degree: int = option(
        0,
        "Variable: degree of the log variances. With a prior: as degree, up to 2.",
        minimum=0,
        maximum=6,
    )
    tie: str = option(
        "none",
        "Variable: who shares the terms of the means other than the constant.",
        choices=("none", "state", "unit", "all"),
    )
    damping: float = option(
        10.0, "Variable: frames of evidence that a coefficient needs to move freely.", minimum=1e-3
    )
    prior: float = option(
        0.0,
        "Variable: frames of evidence that draw a curve towards what all states share, in place "
        "of damping. Training's default is 1000 for sentences and 20000 for single words; 0 is "
        "the paper's maximum likelihood.",
        minimum=0,
    )
    background: bool = option(
        False,
        "Variable: also follow the level and the spectrum of each utterance's own background. It "
        "needs audio and a prior, and is then on in training on sentences.",
    )
    pitch: bool = option(
        False,
        "Variable: the means also follow the pitch of each utterance's voice. It needs audio and a "
        "prior, and is then on in training on single words.",
    )


class Polynomials(NamedTuple):
    """weight: [S, M]. mean (c): [S, M, F, P]. log_variance (a): [S, M, F, Q].

    low, high: [C] the range of the conditions in training.
    group: [S] states with the same number share their polynomials, if these are tied.
    usual: [1 + F, K + 1] for the background's level and features: the polynomial in the conditions
        that predicts each, and the factor that brings the rest to a deviation of ½.
    voices: [3] the lowest, the usual and the highest pitch in training, in Hz.
    """

    weight: Array
    mean: Array
    log_variance: Array
    low: Shared
    high: Shared
    group: Array
    usual: Shared | None = None
    voices: Shared | None = None


def basis(parameters: Polynomials, conditions: Array, degree: int) -> Array:
    """Returns [K] the monomials of the conditions [C], which the pitch and the background may
    follow.
    """
    low, high = parameters.low.value, parameters.high.value
    return monomials(to_unit_range(conditions[..., : len(low)], low, high), degree)


def terms(parameters: Polynomials, conditions: Array, options: Options) -> tuple[Array, Array]:
    """Returns φ of the means [P, F] and of the log variances [Q].

    The terms are the monomials, then any of the background, then any of the pitch. If only the
    named conditions are given, the background and the pitch are the usual ones.
    """
    of_mean, of_variance = (
        basis(parameters, conditions, degree)
        for degree in (options.degree, options.variance_degree)
    )
    size, measured = parameters.mean.shape[-2], conditions[len(parameters.low.value) :]
    rows = [jnp.broadcast_to(of_mean[:, None], (len(of_mean), size))]
    if parameters.usual is not None:
        usual, unusual = parameters.usual.value, jnp.zeros(1 + size)
        if len(measured):
            unusual = (measured[-1 - size :] - (usual[:, :-1] * of_mean).sum(1)) * usual[:, -1]
            unusual = jnp.clip(unusual, -_FURTHEST, _FURTHEST)
        rows += [jnp.full(size, unusual[0]), unusual[1:]]
        of_variance = jnp.append(of_variance, unusual[0])
    if parameters.voices is not None:
        rows.append(
            jnp.full(size, _octaves(measured[0], *parameters.voices.value) if len(measured) else 0)
        )
    return jnp.vstack(rows), of_variance


def _octaves(pitch: Array, low: Array, usual: Array, high: Array) -> Array:
    """Returns how far a pitch lies above the usual one.

    An utterance without a pitch counts as usual.
    """
    return jnp.where(pitch > 0, jnp.log2(jnp.clip(pitch, low, high) / usual), 0)


def orders(parameters: Polynomials, coefficients: Array, degree: int) -> np.ndarray:
    """Returns the degree of each term but the constant. Those after the monomials are linear."""
    own = exponents(len(parameters.low.value), degree).sum(1)[1:]
    return np.append(own, np.ones(coefficients.shape[-1] - 1 - len(own), int))


def instantiate(parameters: Polynomials, conditions: Array, options: Options) -> gmm.Gaussians:
    """Returns the ordinary Gaussian mixtures for one environment [C]."""

    def value(coefficients: Array, phi: Array) -> Array:
        # On a CPU a few terms add three times faster written out than as a reduction.
        first, *later = (coefficients[..., j] * phi[j] for j in range(len(phi)))
        return sum(later, first)

    mean, log_variance = map(value, parameters[1:3], terms(parameters, conditions, options))
    return gmm.Gaussians(parameters.weight, mean, jnp.exp(log_variance))


def usual_background(parameters: Polynomials, conditions: np.ndarray, options: Options) -> Shared:
    """Returns `Polynomials.usual`, by least squares on the rows [n, ... + 1 + F] of the training
    set.
    """
    rows = np.unique(conditions, axis=0)
    known = np.asarray(basis(parameters, jnp.asarray(rows), options.degree), float)
    measured = rows[:, -1 - parameters.mean.shape[-2] :]
    fit = np.linalg.lstsq(known, measured, rcond=1e-4)[0]
    deviation = (measured - known @ fit).std(0)
    factor = np.where(deviation > 1e-4, 0.5 / np.maximum(deviation, 1e-4), 0)
    return Shared(jnp.asarray(np.column_stack([fit.T, factor]), jnp.float32))


def voices_of(pitches: np.ndarray) -> Shared:
    """Returns `Polynomials.voices`, from the pitch [n] of each training frame's utterance."""
    voiced = pitches[pitches > 0] if pitches.any() else np.ones(1)
    # The few lowest and highest are mostly errors of an octave.
    return Shared(jnp.asarray(np.percentile(voiced, [1, 50, 99]), jnp.float32))
