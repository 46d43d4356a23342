"""How long a state lasts: transition probabilities, or a distribution over segment lengths.

A visit to a state is one or more segments. Each has a length d with probability p(d), and is
followed by another with probability `stay`. In the ordinary HMM every segment is one frame. With
explicit durations a visit is normally one segment, and repeats serve silence and very slow speech.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.emissions import clustering, softmax
from segjax.emissions.family import Alignment, ModelOptions
from segjax.emissions.mixtures import average, einsum, log_of

_RARE_REPEAT = 1e-4
_STAY_RANGE = (1e-3, 1 - 1e-3)
_OUTLIERS = 0.005  # the share of aligned visits that bounds may leave out, on each side
_LONG_VISITS = 0.05
_LIMIT_RANGE = (4, 32)


class Timing(NamedTuple):
    """loop, leave: [S] log weights for following oneself, and for moving on.

    log_duration: [S, D] log p(d), or None when segments are single frames.
    learns: [S] 1 where training re-estimates the state's loop, else 0.
    """

    loop: Array
    leave: Array
    log_duration: Array | None
    learns: Array


class Statistics(NamedTuple):
    loops: Array  # [S] expected repeats
    segments: Array  # [S, D] expected segments of each length


def _from_stay(stay: Array, log_duration: Array | None, learns: Array) -> Timing:
    return Timing(log_of(stay), jnp.log1p(-stay), log_duration, learns)


def frame_timing(stay: np.ndarray) -> Timing:
    """Returns the ordinary HMM, with the probabilities [S] of staying."""
    loop, leave = np.log(stay, dtype=np.float32), np.log1p(-stay, dtype=np.float32)
    return Timing(*jax.device_put((loop, leave, None, np.ones_like(loop))))


def no_timing(states: int) -> Timing:
    """Returns a timing with no transition probabilities: all paths weigh the same."""
    return Timing(jnp.zeros(states), jnp.zeros(states), None, jnp.zeros(states))


def visit_lengths(alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
    """Returns the state and the length of every visit."""
    firsts, lengths = clustering.runs(alignment.opens_state)
    return alignment.state[firsts], lengths


def duration_limit(alignment: Alignment, silent: np.ndarray, bounded: bool) -> int:
    """Returns a limit that most aligned visits to speech states keep to.

    Time grows with it, and a longer visit can be several segments, so only `bounded` durations need
    one that nearly all keep to.
    """
    state, lengths = visit_lengths(alignment)
    spoken = lengths[~silent[state]] if (~silent[state]).any() else lengths
    usual = np.quantile(spoken, 1 - (_OUTLIERS if bounded else _LONG_VISITS))
    return int(np.clip(2 * np.ceil(usual / 2), *_LIMIT_RANGE))


def explicit_timing(alignment: Alignment, silent: np.ndarray, options: ModelOptions) -> Timing:
    """Returns duration distributions from an alignment (He and Leich's Mode I). silent: [S]."""
    limit, states = options.max_duration, len(silent)
    assert limit is not None
    state, lengths = visit_lengths(alignment)
    counts = np.zeros((states, limit), np.float32)
    np.add.at(counts, (state, np.minimum(lengths, limit) - 1), 1)
    table = jnp.full((states, limit), -np.log(limit), jnp.float32)
    if options.repeats:  # a visit is then several segments, and its length says little of theirs
        return _from_stay(jnp.full(states, 0.5), table, jnp.ones(states))
    repeat = _RARE_REPEAT
    if options.durations == "none":
        table = jnp.zeros_like(table)
    elif options.durations == "uniform":
        table, repeat = _bounded(counts, silent), 0.0
    else:
        table = _fit_table(table, jnp.asarray(counts), options.durations)
    return _from_stay(jnp.where(silent, 0.5, repeat), table, jnp.asarray(silent, jnp.float32))


def _bounded(counts: np.ndarray, silent: np.ndarray) -> Array:
    """Returns durations that are uniform between each state's shortest and longest visits, outliers
    aside.
    """
    total = counts.sum(1, keepdims=True)
    up_to, from_on = counts.cumsum(1), counts[:, ::-1].cumsum(1)[:, ::-1]
    inside = (up_to > _OUTLIERS * total) & (from_on > _OUTLIERS * total)
    inside |= silent[:, None] | (total == 0)
    return log_of(jnp.asarray(inside / inside.sum(1, keepdims=True), jnp.float32))


@jax.jit(static_argnames="kind")
def _fit_table(old: Array, counts: Array, kind: str) -> Array:
    """Fits p(d) ∝ d^a e^(bd) on 1..D to counts [S, D]. A geometric distribution has a = 0."""
    d = jnp.arange(1.0, counts.shape[1] + 1)
    terms = [d / len(d), jnp.log(d)] if kind == "gamma" else [d / len(d)]
    basis = jnp.stack(terms, axis=-1)
    # One extra visit of unknown length keeps a rarely seen state from ruling lengths out.
    smoothed = counts + 1 / len(d)
    shares = smoothed / smoothed.sum(1, keepdims=True)

    def table_of(natural: Array) -> Array:
        return jax.nn.log_softmax(einsum("...k,dk->...d", natural, basis))

    def fit_state(share: Array) -> Array:
        def improve(_: Array, natural: Array) -> Array:
            p = jnp.exp(table_of(natural))
            centred = basis - einsum("d,dk->k", p, basis)
            curvature = einsum("d,dk,dl->kl", p, centred, centred)
            gradient = einsum("d,dk->k", share, centred)
            trials = natural + softmax.newton_trials(curvature, gradient)
            return trials[(share * table_of(trials)).sum(-1).argmax()]

        return table_of(jax.lax.fori_loop(0, 20, improve, jnp.zeros(len(terms))))

    new = jax.vmap(fit_state)(shares)
    # The smoothing could cost a little likelihood, which EM must never do.
    return jnp.where((counts * (new - old)).sum(1, keepdims=True) > 0, new, old)


def update(timing: Timing, statistics: Statistics, options: ModelOptions) -> Timing:
    """Returns the M-step: stay = repeats / segments, and p(d) refitted to the expected lengths."""
    stay = average(statistics.loops, statistics.segments.sum(1), jnp.exp(timing.loop))
    table = timing.log_duration
    if table is not None and options.durations in ("gamma", "geometric"):
        table = _fit_table(table, statistics.segments, options.durations)
    new = _from_stay(jnp.clip(stay, *_STAY_RANGE), table, timing.learns)
    return new._replace(
        loop=jnp.where(timing.learns > 0, new.loop, timing.loop),
        leave=jnp.where(timing.learns > 0, new.leave, timing.leave),
    )


def relaxed(timing: Timing) -> Timing:
    """Returns the fallback when no bounded path fits: forbidden lengths and repeats become merely
    rare.
    """
    rare = float(np.log(_RARE_REPEAT))
    table = None if timing.log_duration is None else jnp.maximum(timing.log_duration, rare)
    return timing._replace(loop=jnp.maximum(timing.loop, rare), log_duration=table)


def sample_visit(timing: Timing, state: int, rng: np.random.Generator) -> list[int]:
    """Returns the lengths of the segments in one visit."""
    count = rng.geometric(float(jax.nn.sigmoid(timing.leave[state] - timing.loop[state])))
    if timing.log_duration is None:
        return [1] * count
    p = np.exp(np.asarray(timing.log_duration[state], np.float64))
    return (1 + rng.choice(len(p), count, p=p / p.sum())).tolist()
