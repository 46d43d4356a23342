"""Likelihood, posteriors and best path for one utterance. Use `jax.vmap` for a padded batch.

Every function takes the same arguments:

graph: a `Graph`, whose emission ids are all below E.
scores: [T, E] log scores of frames, or [T, D, E] log scores of segments, where scores[t, d, e] is
    for the d + 1 frames that end at frame t. Segments that would start before frame 0 are ignored.
length: the number of real frames, T by default. Later ones may hold anything, even NaN.
band: W, for a graph whose arcs lead only forwards or loop, such as a transcript's. A window of W
    nodes then follows the best path, and the cost is T × W. Paths that leave the window are lost.
"""

import functools
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from segjax.trellis import band as banded
from segjax.trellis.backtrace import Path, backtrace
from segjax.trellis.graph import Graph
from segjax.trellis.recursion import masked, sweep, take
from segjax.trellis.semirings import LOG, MAX, Semiring, finite_or_zero
from segjax.trellis.tiles import Terms, Tiles


@functools.partial(jax.jit, static_argnames=("semiring", "band"))
def forward(
    graph: Graph,
    scores: Array,
    length: ArrayLike | None = None,
    semiring: Semiring = LOG,
    band: int | None = None,
) -> Array:
    """Returns ⊕ over paths of the sum of their weights and scores; −inf if there is no path.

    Under LOG this is the log-likelihood. It is differentiable in the scores and the weights.
    """
    length = len(scores) if length is None else length
    if _is_narrow(band, graph):
        total = _Row(graph, masked(scores, length), length, band).forward(semiring)
    else:
        swept = sweep(semiring, graph, masked(scores, length), length)
        total = semiring.sum(swept.ending) + swept.offset
    return total + _nan_if_invalid(graph, scores, length)


@functools.partial(jax.jit, static_argnames="band")
def posteriors(
    graph: Graph, scores: Array, length: ArrayLike | None = None, band: int | None = None
) -> Array:
    """Returns [T, E] or [T, D, E]: the probability that the path uses each score, ∂ forward / ∂
    scores.

    All zero if there is no path.
    """
    total, gradient = jax.value_and_grad(forward, argnums=1)(graph, scores, length, LOG, band)
    return jnp.where(jnp.isnan(total), jnp.nan, gradient)


@functools.partial(jax.jit, static_argnames="band")
def viterbi(
    graph: Graph, scores: Array, length: ArrayLike | None = None, band: int | None = None
) -> Path:
    """Returns the best path. Among equals it is always the same one."""
    length = len(scores) if length is None else length
    if _is_narrow(band, graph):
        path = _Row(graph, masked(scores, length), length, band).viterbi()
    else:
        path = backtrace(graph, sweep(MAX, graph, masked(scores, length), length), length)
    return path._replace(score=path.score + _nan_if_invalid(graph, scores, length))


def segment_sums(scores: Array, max_duration: int) -> Array:
    """Returns [T, D, E] segment scores that are sums of the frame scores [T, E].

    Each is summed over its own window: differences of a running sum would cancel in float32.
    Narrower scores, such as bfloat16, are added in float32.
    """

    scores = jnp.asarray(scores, jnp.promote_types(scores.dtype, jnp.float32))

    def lengthen(shorter: Array, _: None) -> tuple[Array, Array]:
        longer = scores + jnp.concatenate([jnp.zeros_like(shorter[:1]), shorter[:-1]])
        return longer, longer

    _, sums = jax.lax.scan(lengthen, jnp.zeros_like(scores), length=max_duration)
    return sums.swapaxes(0, 1)


def _is_narrow(band: int | None, graph: Graph) -> TypeGuard[int]:
    if band is not None and band < 4:
        raise ValueError(f"band={band}: a window needs at least 4 nodes")
    return band is not None and band < len(graph.source)


class _Row:
    """One utterance as a row of tiles in a band."""

    def __init__(self, graph: Graph, scores: Array, length: ArrayLike, width: int) -> None:
        if len(graph.junctions) > 1:
            raise ValueError("band: is not for a loop of words, whose arcs lead backwards")
        size, self.frames = banded.tile_size(width), len(scores)
        time = jnp.arange(0, len(scores), size, dtype=jnp.int32)
        spare = [(0, -len(scores) % size)] + [(0, 0)] * (scores.ndim - 1)
        self.scores = jnp.pad(scores, spare).reshape(-1, size, *scores.shape[1:])
        self.tiles = Tiles(time, jnp.full_like(time, length))
        self.extents = banded.Extents(0 * time, jnp.full_like(time, len(graph.source)))
        self.band = banded.Band(
            graph, banded.frames_to_go(graph), banded.furthest_nodes(graph), width, width
        )

    def terms(self, scores: Array, window: Graph) -> Terms:
        return Terms(window, take(scores, window.emission))

    def follow(self, semiring: Semiring, band: banded.Band, scores: Array) -> banded.Trail:
        def terms_of(number: Array, first: Array, window: Graph) -> tuple[Terms, None]:
            return self.terms(scores[number], window), None

        return banded.follow(semiring, band, self.tiles, self.extents, terms_of)

    def forward(self, semiring: Semiring) -> Array:
        first = self.follow(semiring, *jax.lax.stop_gradient((self.band, self.scores))).first
        terms = jax.vmap(self.terms)(
            self.scores, jax.vmap(self.band.window)(first, self.extents.stop)
        )
        total = banded.totals(semiring, self.tiles, first, terms, lambda own: own).sum()
        return jnp.where(self.tiles.length[0] > 0, total, -jnp.inf)

    def viterbi(self) -> Path:
        trail = self.follow(MAX, self.band, self.scores)
        traced = banded.best_paths(self.band, self.tiles, self.extents, trail)
        closes = self.tiles.closes(self.scores.shape[1])
        score, last = jnp.where(closes.any(), trail.part.sum(), -jnp.inf), closes.argmax()
        found = score > -jnp.inf
        node, leaves, duration = (x.ravel()[: self.frames] for x in traced)
        behind = trail.ending[last] - finite_or_zero(trail.ending[last].max())
        ending = jnp.full(len(self.band.to_go), -jnp.inf, score.dtype)
        return Path(
            score,
            jnp.where(found, node, -1),
            found & jnp.append(True, leaves[:-1]),
            found * duration.astype(jnp.int32),
            ending.at[self.band.nodes(trail.first[last])].max(score + behind),
        )


def _nan_if_invalid(graph: Graph, scores: Array, length: ArrayLike) -> Array:
    """Returns NaN if an index is out of range.

    Compiled code cannot raise, and an index out of range would read some other score.
    """
    ids = graph.emission
    valid = (ids.min() >= 0) & (ids.max() < scores.shape[-1]) & jnp.less_equal(length, len(scores))
    return jnp.where(valid, 0.0, jnp.nan)
