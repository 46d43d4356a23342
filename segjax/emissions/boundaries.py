"""Scores for whole phones and words, given their boundaries (He and Leich's Modes II and III).

Each score is taken relative to its average over training tokens. Otherwise every extra phone or
word in a hypothesis would cost a whole density, and short hypotheses would always win.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import clustering, gmm, mixtures
from segjax.emissions.family import Alignment, Components

KINDS = ("shape", "unit_duration", "word_duration")
_SHAPE_MIXTURES = 3
_TOKENS_PER_MIXTURE = 20
_SHAPE_FLOOR = 0.1
_PRIOR_TOKENS = 2.0
_LEAST_SPREAD = 0.15  # of a duration, as a share of its mean


class Shapes(NamedTuple):
    """Mode II: for each of U units, a mixture over the middle frames of its L states.

    weight: [U, M]. mean, variance: [U, L, M, F]. typical: [U] the average score in training.
    """

    weight: Array
    mean: Array
    variance: Array
    typical: Array


class Lengths(NamedTuple):
    """Mode III: Gamma densities over the frames of each unit, or of each word."""

    shape: Array
    rate: Array


class Boundaries(NamedTuple):
    """The scores in use, and the factor on their sum."""

    weight: Array
    shapes: Shapes | None = None
    units: Lengths | None = None
    words: Lengths | None = None


def sample_scores(shapes: Shapes, frames: Array) -> Array:
    """Returns [T, U, L, M] every frame's log density as every sample of every unit.

    With diagonal covariances a segment's density is a sum of L of these, so one matrix product
    serves all boundaries. Each frame's best is subtracted: an odd frame then favours no path.
    """
    mean, variance = (x.reshape(-1, 1, x.shape[-1]) for x in (shapes.mean, shapes.variance))
    table = gmm.log_densities(mean, variance, frames)[0]
    return (table - table.max(0)).T.reshape(len(frames), *shapes.mean.shape[:-1])


def middles(starts: Array, stop: Array) -> Array:
    """Returns [L, P] the resampling F(·): the middle frame of each state,
    from their first frames.
    """
    lasts = jnp.concatenate([starts[1:], stop[None]]) - 1
    return jnp.maximum(starts + lasts, 0) >> 1  # marks that no path has set are 0


def shape_scores(shapes: Shapes, table: Array, unit: Array, frames: Array) -> Array:
    """Returns [P] log P_s[F(O_r ... O_u)] for P tokens of `unit` [P], sampled at `frames` [L,
    P].
    """
    units, places, size = table.shape[1:]
    rows = (frames * units + unit) * places + np.arange(places)[:, None]
    flat = table.reshape(-1, size)  # whole rows are the fastest thing to gather
    first, *later = (
        flat.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in rows
    )
    samples = sum(later, first)
    terms = Components(mixtures.log_of(shapes.weight)[unit].T[:, None], samples.T[:, None])
    return mixtures.mix(terms, "mix").score[0] - shapes.typical[unit]


def length_scorer(lengths: Lengths, index: Array) -> Callable[[Array], Array]:
    """Returns a function: frames [P] → [P] log P_d for tokens of `index` [P], relative to that of
    the mean length.
    """
    shape, rate = lengths.shape[index], lengths.rate[index]

    def score(frames: Array) -> Array:
        ratio = jnp.maximum(frames, 1) * rate / shape
        return (shape - 1) * jnp.log(ratio) - shape * (ratio - 1)

    return score


def fit(
    alignment: Alignment,
    kinds: Collection[str],
    weight: float,
    places: int,
    spellings: Sequence[Sequence[int]],
    rng: np.random.Generator,
) -> Boundaries:
    """Returns the segment scores that fit an alignment.

    places: the states in a unit of speech. spellings: each word's units.
    """
    firsts, frames = clustering.runs(alignment.opens_unit)
    unit = alignment.unit[firsts]
    count = len(alignment.owners)
    units = _fit_lengths(frames, unit, np.full(count, frames.mean()), np.full(count, frames.var()))
    return Boundaries(
        jnp.asarray(weight, jnp.float32),
        _fit_shapes(alignment, places, rng) if "shape" in kinds else None,
        units if "unit_duration" in kinds else None,
        _fit_words(alignment, units, spellings) if "word_duration" in kinds else None,
    )


def _fit_lengths(
    frames: np.ndarray, key: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> Lengths:
    """Returns moment estimates for each key, drawn towards a prior mean and variance."""
    count = np.bincount(key, minlength=len(mean)) + _PRIOR_TOKENS
    first = (np.bincount(key, frames, len(mean)) + _PRIOR_TOKENS * mean) / count
    second = (np.bincount(key, frames**2, len(mean)) + _PRIOR_TOKENS * (variance + mean**2)) / count
    spread = np.maximum(second - first**2, (_LEAST_SPREAD * first) ** 2)
    return Lengths(jnp.asarray(first**2 / spread), jnp.asarray(first / spread))


def _fit_words(alignment: Alignment, units: Lengths, spellings: Sequence[Sequence[int]]) -> Lengths:
    """Returns the words' durations.

    A word's prior is the sum of its units, so an unseen word has a duration too.
    """
    mean, variance = (np.asarray(units.shape / units.rate**power) for power in (1, 2))
    priors = (
        np.array([x[list(spelling)].sum() for spelling in spellings]) for x in (mean, variance)
    )
    firsts, frames = clustering.runs(alignment.opens_word | (alignment.word < 0))
    word = alignment.word[firsts]
    return _fit_lengths(frames[word >= 0], word[word >= 0], *priors)


def _fit_shapes(alignment: Alignment, places: int, rng: np.random.Generator) -> Shapes:
    visits, lengths = clustering.runs(alignment.opens_state)
    first_visit, visit_count = clustering.runs(alignment.opens_unit[visits])
    members = first_visit[visit_count == places, None] + np.arange(places)
    tokens = alignment.frames[visits[members] + (lengths[members] - 1) // 2]  # [n, L, F]
    unit = alignment.unit[visits[members[:, 0]]]

    points = tokens.reshape(len(tokens), -1)
    size = (len(alignment.owners), _SHAPE_MIXTURES)
    labels = clustering.cluster_each(
        points, unit, size[1], _TOKENS_PER_MIXTURE, clustering.k_means, rng
    )
    weight, *moments = clustering.gaussians_of(points, unit, labels, size, _SHAPE_FLOOR)
    mean, variance = (x.reshape(*size, places, -1).swapaxes(1, 2) for x in moments)
    shapes = Shapes(weight, mean, variance, jnp.zeros(size[0]))
    scores = np.asarray(_token_scores(shapes, tokens, unit))[:, None]
    typical = clustering.cell_averages(scores, unit, np.zeros_like(unit), (size[0], 1), 0)
    return shapes._replace(typical=jnp.asarray(typical[:, 0, 0]))


@jax.jit
def _token_scores(shapes: Shapes, tokens: Array, unit: Array) -> Array:
    def score(token: tuple[Array, Array]) -> Array:
        each = jnp.arange(tokens.shape[1])[:, None]
        return shape_scores(shapes, sample_scores(shapes, token[0]), token[1][None], each)[0]

    return jax.lax.map(score, (tokens, unit), batch_size=256)
