"""The indicator-variable HMM (Tuerk and Young, 2001): a hidden speaking rate v in each frame.

    b(o, d, v | s) = b(o | v, s) · p(v | d, s) · b(d | s)      (eq. 1)

b(o | v, s) is a Gaussian mixture, p(v | d, s) a softmax of polynomials in a measure d, and
b(d | s) a Gamma density. The softmax reads d at the centre of its cell in a fine grid, so that
a histogram is an exact sufficient statistic for it.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import clustering, gamma, gmm, mixtures, softmax
from segjax.emissions.family import (
    Alignment,
    Components,
    Conditioning,
    Estimation,
    Evaluation,
    Family,
    ModelOptions,
    Observation,
    count_floats,
)
from segjax.emissions.mixtures import einsum
from segjax.emissions.polynomials import monomials, to_unit_range
from segjax.emissions.scopes import Shared
from segjax.errors import InputError
from segjax.options import option

_CELLS = {1: 96, 2: 20, 3: 9}  # along each axis of the grid, by the number of measures
_LEAST_MEASURE = 1e-3  # digital silence has d = 0, where a Gamma has no finite log density
_THIRDS = ("statics", "deltas", "accelerations")


@dataclass(frozen=True)
class Options(ModelOptions):
    indicator_values: int = option(2, "Indicator: values of v.", minimum=2, maximum=16)
    measures: tuple[str, ...] = option(
        ("accelerations",),
        "Indicator: up to three dimensions of d. Each is the squared norm of the statics, deltas, "
        "accelerations or feature columns FIRST:STOP, or a numeric column of the manifest.",
    )
    softmax_degree: int = option(2, "Indicator: degree of the exponents.", minimum=1, maximum=8)
    indicator_start: str = option(
        "median",
        "Indicator: split d at its quantiles, or relabel units as fast and slow.",
        choices=("median", "relabel"),
    )
    topology: str = option(
        "sum",
        "Indicator: in decoding, sum over v, or search it frame by frame (full) or unit by unit.",
        choices=("sum", "full", "parallel"),
        switchable=True,
    )

    def __post_init__(self) -> None:
        if len(self.measures) not in _CELLS:
            raise InputError(f"measures={','.join(self.measures)}: give one, two or three")


class Indicators(NamedTuple):
    """K values of v, C measures, P monomials."""

    weight: Array  # [S, K, M]
    mean: Array  # [S, K, M, F]
    variance: Array  # [S, K, M, F]
    exponents: Array  # [S, K, P] the c of eq. 3
    shape: Array  # [S, C] of the Gamma densities
    rate: Array  # [S, C]
    low: Shared  # [C] the range of d that the grid covers
    high: Shared  # [C]
    allowed: Array  # [S, K] all 1, except in the lanes of the parallel topology


class Statistics(NamedTuple):
    gaussians: Array  # [S, K·M, 2F + 1]
    histogram: Array  # [S, K, G] γ(s, v) in each cell
    measures: Array  # [S, C, 3] Σ γ [1, d, log d]


def conditions(options: Options) -> tuple[str, ...]:
    return tuple(m for m in options.measures if m not in _THIRDS and not re.match(r"\d+:\d+$", m))


def reads_norms(options: Options) -> bool:
    return bool(set(options.measures) & set(_THIRDS))


def check(options: Options, deltas: int) -> None:
    if reads_norms(options) and (deltas != 2 or options.streams != 1):
        raise InputError(
            f"measures={','.join(options.measures)}: needs deltas=2 and streams=1; "
            "otherwise name feature columns, as FIRST:STOP"
        )


def measure(frames: Array, given: Array, size: int, options: Options) -> Array:
    """Returns [T, C] d, from frames [T, F] and the conditions [C] or [T, C].

    size: of the features proper. Any further columns are the norms that `reads_norms` asks for.
    """
    columns = []
    for name in options.measures:
        if name in conditions(options):
            value = given[..., conditions(options).index(name)]
            columns.append(jnp.broadcast_to(value, len(frames)))
            continue
        if name in _THIRDS and size < frames.shape[1]:
            columns.append(frames[:, size + _THIRDS.index(name)])
            continue
        if name in _THIRDS:
            first, stop = (size * (_THIRDS.index(name) + side) // 3 for side in (0, 1))
        else:
            first, stop = map(int, name.split(":"))
        if not first < stop <= size or (name in _THIRDS and size % 3):
            raise InputError(f"measures={name}: no such part of {size} features")
        columns.append((frames[:, first:stop] ** 2).sum(-1))
    return jnp.stack(columns, axis=-1)


def _measured(
    parameters: Indicators, observation: Observation, options: Options
) -> tuple[Array, Observation]:
    """Returns d, and the observation o that the Gaussians see."""
    frames, size = observation.frames, parameters.mean.shape[-1]
    d = measure(frames, observation.conditions, size, options)
    return d, observation._replace(frames=frames[:, :size])


def _positive(d: Array, parameters: Indicators) -> Array:
    """Returns d for the Gamma densities. A measure that can be negative is shifted up."""
    return jnp.maximum(d - jnp.minimum(parameters.low.value, 0), _LEAST_MEASURE)


def _grid(options: Options) -> Array:
    """Returns [G, P] the monomials at the centres of the cells."""
    count = len(options.measures)
    centres = (2 * np.arange(_CELLS[count], dtype=np.float32) + 1) / _CELLS[count] - 1
    points = np.stack(np.meshgrid(*[centres] * count, indexing="ij"), axis=-1)
    return monomials(jnp.asarray(points.reshape(-1, count)), options.softmax_degree)


def _cell(d: Array, parameters: Indicators) -> Array:
    """Returns [T] the cell that holds each d [T, C]."""
    cells = _CELLS[d.shape[1]]
    position = (to_unit_range(d, parameters.low.value, parameters.high.value) + 1) * cells / 2
    index = jnp.minimum(position.astype(jnp.int32), cells - 1)
    return (index * cells ** np.arange(d.shape[1])[::-1]).sum(-1)


def _flat(parameters: Indicators) -> gmm.Gaussians:
    """Returns the K mixtures of each state as one list of K·M Gaussians."""
    return gmm.Gaussians(*(jax.lax.collapse(values, 1, 3) for values in parameters[:3]))


def score(parameters: Indicators, observation: Observation, options: Options) -> Components:
    """Returns [K·M, S, T] eq. 1, with a component for each value of v and each of its Gaussians."""
    d, observation = _measured(parameters, observation, options)
    basis = _grid(options)[_cell(d, parameters)]
    log_indicator = softmax.log_posteriors(parameters.exponents, basis)
    log_indicator = jnp.where(parameters.allowed[..., None] > 0, log_indicator, -jnp.inf)
    log_weight = mixtures.log_of(parameters.weight)[..., None] + log_indicator[:, :, None]
    log_weight = log_weight.transpose(1, 2, 0, 3)  # [K, M, S, T]

    log_measure = gamma.log_density(
        _positive(d, parameters), parameters.shape[:, None], parameters.rate[:, None]
    ).sum(-1)
    log_density = gmm.log_densities(*_flat(parameters)[1:], observation.frames) + log_measure
    if options.topology == "full":
        # Every (s, v) leads to every (s′, v′), so the best path takes the best v in each frame.
        by_value = jax.nn.logsumexp(log_weight + log_density.reshape(log_weight.shape), axis=1)
        best = jax.nn.one_hot(by_value.argmax(0), len(by_value), axis=0, dtype=bool)
        log_weight = jnp.where(best[:, None], log_weight, -jnp.inf)
    return Components(log_weight.reshape(log_density.shape), log_density)


def lanes(parameters: Indicators, options: Options) -> list[Indicators]:
    """Returns the parameters of each copy of a unit.

    Figure 4: in the parallel topology a unit has one copy for each value of v.
    """
    if options.topology != "parallel":
        return [parameters]
    only = jnp.eye(options.indicator_values)
    return [parameters._replace(allowed=parameters.allowed * row) for row in only]


def accumulate(
    parameters: Indicators, observation: Observation, posterior: Array, options: Options
) -> Statistics:
    d, observation = _measured(parameters, observation, options)
    by_value = posterior.reshape(options.indicator_values, -1, *posterior.shape[1:]).sum(1)
    cells = jax.nn.one_hot(_cell(d, parameters), len(_grid(options)))
    return Statistics(
        gmm.accumulate(_flat(parameters), observation, posterior, options),
        einsum("kst,tg->skg", by_value, cells),
        einsum("st,tcj->scj", by_value.sum(0), gamma.statistics(_positive(d, parameters))),
    )


def update(parameters: Indicators, statistics: Statistics, options: Options) -> Indicators:
    """Returns the M-step. Each of the three terms of eq. 9 has parameters of its own."""
    sums = statistics.gaussians.reshape(*parameters.weight.shape, -1)
    gaussians = gmm.update(gmm.Gaussians(*parameters[:3]), sums, options)
    exponents = jax.vmap(softmax.fit, (0, None, 0))(
        parameters.exponents, _grid(options), statistics.histogram
    )
    shape, rate = gamma.fit(statistics.measures, parameters.shape, parameters.rate)
    return Indicators(*gaussians, exponents, shape, rate, *parameters[6:])


def initialise(
    gaussians: gmm.Gaussians, alignment: Alignment, options: Options, rng: np.random.Generator
) -> Indicators:
    """Returns section 4's model: a copy of the trained mixture for each v,
    and one of two starts.
    """
    values, (states, _, size) = options.indicator_values, gaussians.mean.shape
    d = measure(jnp.asarray(alignment.frames), jnp.asarray(alignment.conditions), size, options)
    alignment = alignment._replace(frames=alignment.frames[:, :size])
    low, high = (Shared(jnp.asarray(edge)) for edge in (d.min(0), np.quantile(d, 0.995, axis=0)))
    weight, mean, variance = (jnp.repeat(x[:, None], values, axis=1) for x in gaussians)
    exponents = jnp.zeros((states, values, _grid(options).shape[1]))
    ones, allowed = jnp.ones((states, d.shape[1])), jnp.ones((states, values))
    parameters = Indicators(weight, mean, variance, exponents, ones, ones, low, high, allowed)

    sums = jax.ops.segment_sum(gamma.statistics(_positive(d, parameters)), alignment.state, states)
    shape, rate = gamma.fit(sums, ones, ones)
    start = _median_split if options.indicator_start == "median" else _relabelled
    return start(parameters._replace(shape=shape, rate=rate), d, alignment, options)


def _median_split(
    parameters: Indicators, d: Array, alignment: Alignment, options: Options
) -> Indicators:
    """Returns linear exponents that cross at the quantiles of each state's first measure."""
    position = np.asarray(to_unit_range(d, parameters.low.value, parameters.high.value))[:, 0]
    values, exponents = options.indicator_values, np.array(parameters.exponents)
    for state, members in enumerate(clustering.groups(alignment.state, len(exponents))):
        if len(members):
            crossings = np.quantile(position[members], np.arange(1, values) / values)
            steepness = min(3 / (position[members].std() + 1e-6), 40 / values)
            exponents[state, 1:, 0] = -steepness * np.cumsum(crossings)
            exponents[state, 1:, 1] = steepness * np.arange(1, values)
    return parameters._replace(exponents=jnp.asarray(exponents))


def rate_labels(alignment: Alignment, values: int) -> np.ndarray:
    """Returns [tokens] 0 for the slowest tokens of each unit,
    up to `values` − 1 for the fastest.
    """
    firsts, lengths = clustering.runs(alignment.opens_unit)
    unit, labels = alignment.unit[firsts], np.zeros(len(firsts), int)
    for members in filter(len, clustering.groups(unit, unit.max() + 1)):
        thresholds = np.quantile(lengths[members], np.arange(1, values) / values)
        labels[members] = (lengths[members, None] <= thresholds).sum(1)
    return labels


def _relabelled(
    parameters: Indicators, d: Array, alignment: Alignment, options: Options
) -> Indicators:
    """Trains each copy on the tokens of one rate, and the softmax on those labels."""
    states, values = parameters.allowed.shape
    label = np.repeat(rate_labels(alignment, values), clustering.runs(alignment.opens_unit)[1])
    copies = gmm.Gaussians(*(jax.lax.collapse(x, 0, 2) for x in parameters[:3]))
    copies = gmm.refit(copies, alignment.frames, alignment.state * values + label, options)
    weight, mean, variance = (x.reshape(states, values, *x.shape[1:]) for x in copies)

    grid = _grid(options)
    histogram = np.zeros((states, values, len(grid)), np.float32)
    np.add.at(histogram, (alignment.state, label, np.asarray(_cell(d, parameters))), 1)
    exponents = jax.vmap(softmax.fit, (0, None, 0))(
        parameters.exponents, grid, jnp.asarray(histogram)
    )
    return parameters._replace(weight=weight, mean=mean, variance=variance, exponents=exponents)


def apply_step(parameters: Indicators, step: Indicators) -> Indicators:
    gaussians = gmm.apply_step(gmm.Gaussians(*parameters[:3]), gmm.Gaussians(*step[:3]))
    exponents = parameters.exponents.at[:, 1:].add(step.exponents[:, 1:])
    return parameters._replace(**gaussians._asdict(), exponents=exponents)


def diagnose(parameters: Indicators, options: Options) -> list[str]:
    largest = np.abs(parameters.exponents).max((1, 2))
    count = int((largest > 0.9 * softmax.LARGEST_COEFFICIENT).sum())
    warning = (
        f"in {count} states d separates the indicator's values, so the softmax is at its bound"
    )
    return [warning] if count else []


def count(parameters: Indicators, options: Options) -> int:
    return count_floats(parameters, fixed=["low", "high", "allowed"], whole=["exponents"])


FAMILY = Family(
    Indicators,
    Options,
    initialise,
    score,
    accumulate,
    update,
    Estimation(
        apply_step=apply_step,
        check=check,
        diagnose=diagnose,
        needs_em=True,
        defaults={"mixtures": 4},
    ),
    Conditioning(conditions, reads_norms=reads_norms),
    Evaluation(lanes=lanes, count=count),
)
