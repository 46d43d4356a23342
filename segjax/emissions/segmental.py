"""The multiple-mixture segmental HMM (Xiang and Berger, 2001).

A state emits a whole segment of T frames from one component. In each feature the frames scatter
about a line whose mid-point m and slope s are drawn once for the segment (eq. 5):

    y_t = m + s·u_t + e_t,    m ~ N(μ, η),    s ~ N(ν, ξ),    e_t ~ N(0, σ)

where u is time from the segment's centre, and η, ξ and σ are variances. With q = Σ u², the
segment's density depends only on its fitted line (m′, s′) and the residual r about that line.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from segjax.emissions.mixtures import LOG_2PI, average, einsum
from segjax.options import option

_TYPICAL = 5  # frames in a segment


@dataclass(frozen=True)
class Options(ModelOptions):
    mid_point: str = option(
        "flexible",
        "Segmental: whether a mid-point varies between segments, as in the paper, or is "
        "constrained, which is the default for sentences.",
        choices=("flexible", "constrained"),
    )
    slope: str = option(
        "constrained",
        "Segmental: whether a slope varies between segments, or is constrained as in the paper.",
        choices=("flexible", "constrained"),
    )
    update: str = option(
        "exact", "Segmental: exact EM, or the paper's fixed point.", choices=("exact", "paper")
    )


class Trajectories(NamedTuple):
    """weight: [S, M]. The others are [S, M, F]."""

    weight: Array
    mid_mean: Array  # μ
    mid_variance: Array  # η
    slope_mean: Array  # ν
    slope_variance: Array  # ξ
    noise_variance: Array  # σ


class Natural(NamedTuple):
    """The same model, with the `_natural` factors [S, D, M, 5F + 1] of every duration."""

    weight: Array
    factors: Array


class Lines(NamedTuple):
    """The same model if η = ξ = 0, when no factor depends on the duration.

    level: [S, M, 2F + 1] the natural factors of N(μ, σ). tilt: [S, M, F] ν/σ. cost: [S, M] Σ ν²/2σ.
    """

    weight: Array
    level: Array
    tilt: Array
    cost: Array


def time_spread(length: Any) -> Any:
    """Returns q = Σ u² over a segment of `length` frames."""
    return length * (length**2 - 1) / 12


def _over_durations(frames: Array, use: Callable[[Array, Array], Array], inputs: Array) -> Array:
    """Stacks use(fits, inputs[d]) over durations, holding one duration's fits at a time.

    fits: [5F + 1, T] = [m′, m′², s′, s′², r, 1] for the segment that ends at each frame (eq. 1, 2).
    """
    padded = jnp.pad(frames.T, ((0, 0), (len(inputs), 0)))  # time last, so that it vectorises

    def lengthen(line: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        # Recursive least squares, adding one earlier frame. Nothing here cancels in float32.
        (mid, slope, residual), (lag, given) = line, step
        earlier = lax.dynamic_slice_in_dim(padded, len(inputs) - lag, len(frames), axis=1)
        n = lag + 1.0
        error = earlier - (mid - slope * (n / 2))
        mid += (earlier - mid) * (1 / n)
        slope -= error * jnp.where(lag > 0, 6 / (n * (n + 1)), 0)
        residual += error**2 * ((n - 1) * (n - 2) / (n * (n + 1)))
        fits = [mid, mid**2, slope, slope**2, residual, jnp.ones_like(mid[:1])]
        return (mid, slope, residual), use(jnp.concatenate(fits), given)

    empty = (jnp.zeros_like(frames.T),) * 3
    return lax.scan(lengthen, empty, (jnp.arange(len(inputs)), inputs))[1]


def _natural(parameters: Trajectories, length: Array) -> Array:
    """Returns [S, M, 5F + 1] the factors of the fits in the log of eq. 8, for segments of one
    length.
    """
    _, mu, eta, nu, xi, sigma = parameters
    q = time_spread(length)
    mid_spread, slope_spread = length * eta + sigma, q * xi + sigma
    a, b = length / mid_spread, q / slope_spread  # Tλ and qκ of eq. 17 and 18
    log_determinant = jnp.log(mid_spread * slope_spread) + (length - 2) * jnp.log(sigma)
    constant = -0.5 * (a * mu**2 + b * nu**2 + log_determinant + length * LOG_2PI)
    factors = [a * mu, -a / 2, b * nu, -b / 2, -0.5 / sigma, constant.sum(-1, keepdims=True)]
    return jnp.concatenate(factors, axis=-1)


def prepare(parameters: Trajectories, options: Options) -> Natural | Lines:
    if options.mid_point == options.slope == "constrained":
        weight, mu, _, nu, _, sigma = parameters
        return Lines(
            weight, gmm.natural_factors(mu, sigma), nu / sigma, (nu**2 / sigma).sum(-1) / 2
        )
    assert options.max_duration is not None
    lengths = jnp.arange(1.0, options.max_duration + 1)
    return Natural(parameters.weight, jax.vmap(_natural, (None, 0), 1)(parameters, lengths))


def score(
    parameters: Trajectories | Natural | Lines, observation: Observation, options: Options
) -> Components:
    """Returns [D, M, S, T] eq. 8, with the mid-point and the slope integrated out."""
    ready = prepare(parameters, options) if isinstance(parameters, Trajectories) else parameters
    if isinstance(ready, Lines):
        assert options.max_duration is not None
        densities = _along_lines(ready, observation.frames, options.max_duration)
    else:
        densities = _over_durations(
            observation.frames,
            lambda fits, factors: einsum("msk,kt->mst", factors, fits),
            ready.factors.transpose(1, 2, 0, 3),
        )
    return Components(mixtures.log_weights(ready.weight), densities)


def _along_lines(lines: Lines, frames: Array, limit: int) -> Array:
    """Returns [D, M, S, T] Σ_t log N(y_t; μ + ν u_t, σ) = Σ_t (log N(y_t; μ, σ) + u_t y_t ν/σ) − q
    ν²/2σ.

    Each frame meets each component once, however many segments it is in.
    """
    frames, size = jnp.pad(frames, ((limit - 1, 0), (0, 0))), len(frames)
    level = einsum("msk,tk->mst", lines.level.swapaxes(0, 1), gmm.powers(frames))
    tilt = einsum("msk,tk->mst", lines.tilt.swapaxes(0, 1), frames)
    densities, (levels, tilts, moment) = [], jnp.zeros(3, level.dtype)
    for lag in range(limit):
        earlier = (..., slice(limit - 1 - lag, limit - 1 - lag + size))
        # One more frame at the start moves the centre back by half a frame.
        moment += (tilts - lag * tilt[earlier]) / 2
        levels, tilts = levels + level[earlier], tilts + tilt[earlier]
        densities.append(levels + moment - time_spread(lag + 1) * lines.cost.T[..., None])
    return jnp.stack(densities)


def accumulate(
    parameters: Trajectories, observation: Observation, posterior: Array, options: Options
) -> Array:
    """Returns [S, D, M, 5F + 1] the fits of all segments, weighted by R·w of eq. 16."""

    def weigh(fits: Array, shares: Array) -> Array:
        return einsum("kt,mst->kms", fits, shares)

    return _over_durations(observation.frames, weigh, posterior).transpose(3, 0, 2, 1)


def update(parameters: Trajectories, statistics: Array, options: Options) -> Trajectories:
    """Returns the M-step: the means by eq. 11 and 13, and then the variances.

    The means are exact given the variances.
    """
    weight, mu, eta, nu, xi, sigma = parameters
    by_duration = statistics.swapaxes(0, 1)
    count = by_duration[..., -1:]
    mid, mid2, slope, slope2, residual = jnp.split(by_duration[..., :-1], 5, axis=-1)
    length = jnp.arange(1.0, len(count) + 1)[:, None, None, None]
    q = time_spread(length)
    lam, kappa = 1 / (length * eta + sigma), 1 / (q * xi + sigma)  # eq. 17, 18
    a, b = length * lam, q * kappa

    def ratio(above: Array, below: Array, old: Array) -> Array:
        return average(above.sum(0), below.sum(0), old)

    new_mu, new_nu = ratio(a * mid, a * count, mu), ratio(b * slope, b * count, nu)
    if options.update == "exact":
        mu, nu = new_mu, new_nu
    mid_error = jnp.maximum(mid2 - 2 * mu * mid + mu**2 * count, 0)  # Σ R (m′ − μ)²
    slope_error = jnp.maximum(slope2 - 2 * nu * slope + nu**2 * count, 0)
    alpha = sigma**2 * (a * lam * mid_error + b * kappa * slope_error) + residual  # eq. 19

    if options.update == "exact":  # second moments of the hidden m − μ, s − ν and e
        new_eta = ratio((a * eta) ** 2 * mid_error + eta * sigma * lam * count, count, eta)
        new_xi = ratio((b * xi) ** 2 * slope_error + xi * sigma * kappa * count, count, xi)
        new_sigma = ratio(alpha + sigma * (a * eta + b * xi) * count, length * count, sigma)
    else:  # eq. 12, 14 and 15
        new_eta = ratio(a**2 * eta * mid_error, a * count, eta)
        new_xi = ratio(b**2 * xi * slope_error, b * count, xi)
        new_sigma = ratio(alpha, (length - a * eta - b * xi) * count, sigma)
    new_weight = mixtures.update_weights(weight, count.sum(0)[..., 0])  # eq. 20
    new_sigma = jnp.maximum(new_sigma, options.variance_floor)
    return Trajectories(new_weight, new_mu, new_eta, new_nu, new_xi, new_sigma)


def initialise(
    gaussians: gmm.Gaussians, alignment: Alignment, options: Options, rng: np.random.Generator
) -> Trajectories:
    """Returns section 2.2's start, by k-means on the mid-points of an HMM's segments.

    With constrained mid-points the start is that HMM itself, which is the case η = ν = 0.
    """
    if options.mid_point == "constrained":
        weight, mu, sigma = gaussians
        zero, free = jnp.zeros_like(mu), options.slope == "flexible"
        return Trajectories(weight, mu, zero, zero, free * sigma / time_spread(_TYPICAL), sigma)
    firsts, lengths = clustering.runs(alignment.opens_state)
    state, shape = alignment.state[firsts], (len(gaussians.weight), options.mixtures)
    segment = np.repeat(np.arange(len(firsts)), lengths)
    u = (np.arange(len(segment)) - (firsts + (lengths - 1) / 2)[segment])[:, None]
    q = time_spread(lengths)[:, None]
    mid = np.add.reduceat(alignment.frames, firsts) / lengths[:, None]
    slope = np.add.reduceat(u * alignment.frames, firsts) / np.where(q > 0, q, 1)
    errors = np.add.reduceat((alignment.frames - mid[segment] - u * slope[segment]) ** 2, firsts)

    fewest = options.min_frames / lengths.mean()
    labels = clustering.cluster_each(mid, state, shape[1], fewest, clustering.k_means, rng)
    weight, mu, eta = clustering.gaussians_of(mid, state, labels, shape, options.variance_floor)

    def cell_mean(values: np.ndarray) -> np.ndarray:
        return clustering.cell_averages(values, state, labels, shape, 1)

    # A line through n frames leaves n − 2 degrees of freedom.
    freedom = cell_mean(np.maximum(lengths - 2, 0)[:, None])
    sigma = np.maximum(cell_mean(errors) / np.maximum(freedom, 1e-3), options.variance_floor)
    xi = np.zeros_like(sigma)  # a fixed point of both updates
    if options.slope == "flexible":
        xi += np.maximum(cell_mean(q * slope**2) / np.maximum(cell_mean(q), 0.5), 1e-3)
    return Trajectories(weight, mu, eta, jnp.zeros_like(mu), jnp.asarray(xi), jnp.asarray(sigma))


def sample(
    key: Array, state: Trajectories, length: int, conditions: Array, options: Options
) -> Array:
    """Returns [length, F] one segment: a component, then a line, then frames about it."""
    choice_key, line_key, noise_key = jax.random.split(key, 3)
    chosen = jax.random.categorical(choice_key, mixtures.log_of(state.weight))
    mu, eta, nu, xi, sigma = (values[chosen] for values in state[1:])
    draws = jax.random.normal(line_key, (2, len(mu)))
    mid, slope = mu + jnp.sqrt(eta) * draws[0], nu + jnp.sqrt(xi) * draws[1]
    u = jnp.arange(length)[:, None] - (length - 1) / 2
    return mid + slope * u + jnp.sqrt(sigma) * jax.random.normal(noise_key, (length, len(mu)))


def apply_step(parameters: Trajectories, step: Trajectories) -> Trajectories:
    weight, mu, eta, nu, xi, sigma = parameters
    return Trajectories(
        mixtures.step_weights(weight, step.weight),
        mu + step.mid_mean * jnp.sqrt(eta + sigma),
        eta * jnp.exp(step.mid_variance),
        nu + step.slope_mean * jnp.sqrt(xi + sigma / time_spread(_TYPICAL)),
        xi * jnp.exp(step.slope_variance),
        sigma * jnp.exp(step.noise_variance),
    )


def count(parameters: Trajectories, options: Options) -> int:
    kinds = {"mid_variance": options.mid_point, "slope_variance": options.slope}
    return count_floats(parameters, [name for name in kinds if kinds[name] == "constrained"])


_DEFAULTS = {"mixtures": 3, "durations": "gamma", "deltas": 1, "iterations": 5}
# Short segments that repeat. If all last one frame, this is the frame mixture that it starts from.
_SENTENCE_DEFAULTS = {
    "mid_point": "constrained",
    "repeats": True,
    "max_duration": 4,
    "mixtures": 8,
    "deltas": 2,
    "iterations": 3,
}


def defaults_for(given: Mapping[str, Any], sentences: bool) -> Mapping[str, Any]:
    """Returns the paper's form loses on sentences.

    Any of its own options asks for it all the same.
    """
    as_paper = given.get("mid_point") == "flexible" or {"durations", "slope", "update"} & set(given)
    return _SENTENCE_DEFAULTS if sentences and not as_paper else {}


FAMILY = Family(
    Trajectories,
    Options,
    initialise,
    score,
    accumulate,
    update,
    Estimation(apply_step=apply_step, needs_em=True, defaults=_DEFAULTS, defaults_for=defaults_for),
    evaluation=Evaluation(segments=True, prepare=prepare, sample=sample, count=count),
)
