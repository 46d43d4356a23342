"""The best path through any network, under any model: exactly, or for transcripts in a band."""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import trellis
from segjax.batching import bands, devices
from segjax.batching.batches import Batches, Excerpt, PaddedExcerpt, batch_cost, over_batch
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import where
from segjax.emissions import boundaries, timing
from segjax.emissions.family import Observation
from segjax.errors import InputError
from segjax.graphs.builder import Roles
from segjax.graphs.padding import NetworkArrays
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.trellis.stacking import grow
from segjax.trellis.survivor import SegmentScore, survivor_viterbi

logger = logging.getLogger(__name__)

_SURVIVOR_CELLS = 1 << 29  # frames × nodes; survivors need the exact trellis
_WORD = 0  # the row of a survivor's marks that holds the start of its word


Cut = Callable[[trellis.Path, PaddedExcerpt], trellis.Path]
"""A rule that divides a path's frames among its states anew."""


class WordEnds(NamedTuple):
    """For each frame and word of a loop, the best path that ends the word there: [T, V + 1].

    score lacks the running sum of offsets [T]. first: the frame at which the word began.
    """

    score: Array
    first: Array
    offsets: Array


class Found(NamedTuple):
    path: trellis.Path
    word_ends: WordEnds | None


def search_one(
    density: Density,
    cut: Cut | None,
    word_ends: bool,
    parameters: Parameters,
    padded: PaddedExcerpt,
) -> Found:
    observation, length, network = padded
    local = acoustic.restrict(parameters, network.states)
    emitted = acoustic.scores_in_blocks(density, local, observation)
    scores = acoustic.with_durations(emitted, local.timing)
    graph, ends = acoustic.with_transitions(network.graph, local.timing), None
    if local.boundaries is None and not word_ends:
        path = trellis.viterbi(graph, scores, length)
    else:
        sets_mark, segment_score = _boundary_scores(local, padded, word_ends)
        observe = functools.partial(_best_word_ends, graph) if word_ends else None
        path, seen, offsets = survivor_viterbi(
            graph, scores, length, sets_mark, segment_score, observe
        )
        ends = WordEnds(*seen, offsets) if word_ends else None  # type: ignore[call-arg]
    return Found(cut(path, padded) if cut else path, ends)


def _best_word_ends(graph: trellis.Graph, leaving: Array, marks: Array) -> tuple[Array, Array]:
    source, weight = graph.junctions[-2]  # where `loop_network` gathers each word's exits
    terms = leaving[source] + weight
    return terms.max(0), marks[_WORD][jnp.take_along_axis(source, terms.argmax(0)[None], 0)[0]]


def _boundary_scores(
    local: Parameters, padded: PaddedExcerpt, word_ends: bool
) -> tuple[Array, SegmentScore | None]:
    """The marks that survivors must carry, and the W of He and Leich that reads them."""
    roles, models = jax.tree.map(jnp.asarray, padded.network.roles), local.boundaries
    if models is None:
        return roles.opens_word[None], None
    # Every mark costs a gather in every frame, so only those that are read are carried.
    rows, size = [roles.opens_word] * bool(word_ends or models.words), len(roles.unit)
    unit_row = len(rows)  # a unit starts with its first state
    closes, places = roles.closes_unit & (roles.word >= 0), 1
    if models.shapes is not None:
        places = models.shapes.mean.shape[1]
        rows += [roles.place % places == place for place in range(places)]
        table = boundaries.sample_scores(
            models.shapes, acoustic.standardise(local, padded.observation.frames)
        )
    else:
        rows.append(roles.opens_unit)
    # Only these nodes need a score.
    (last,) = jnp.nonzero(closes, size=max(size // places, 1), fill_value=size)
    unit, closes_word = roles.unit[last], roles.closes_word[last]
    unit_length = models.units and boundaries.length_scorer(models.units, unit)
    word_length = models.words and boundaries.length_scorer(models.words, roles.word[last])

    def segment_score(time: Array, marks: Array) -> Array:
        marks, stop = marks.at[:, last].get(mode="clip"), jnp.full(len(last), time + 1)
        score = jnp.zeros(len(last))
        if models.shapes is not None:
            frames = boundaries.middles(marks[unit_row:], stop)
            score += boundaries.shape_scores(models.shapes, table, unit, frames)
        if unit_length:
            score += unit_length(stop - marks[unit_row])
        if word_length:
            score += jnp.where(closes_word, word_length(stop - marks[_WORD]), 0)
        return jnp.zeros(size).at[last].set(models.weight * score, mode="drop")

    return jnp.stack(rows), segment_score


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def search_step(
    density: Density,
    cut: Cut | None,
    word_ends: bool,
    parameters: Parameters,
    batch: PaddedExcerpt,
) -> Found:
    return over_batch(functools.partial(search_one, density, cut, word_ends, parameters), batch)


def search(
    model: Model,
    speech: FeatureSet,
    excerpts: Sequence[Excerpt],
    read: Callable[[Excerpt, Found], Any],
    *,
    cut: Cut | None = None,
    word_ends: bool = False,
    fallback: bool = True,
    band: bool = True,
    wary: bool = False,
) -> list[Any]:
    """read(excerpt, found) for each excerpt, or None where there is no path.

    `found` holds host arrays that may still be padded.
    fallback: whether an excerpt that no bounded path fits is searched again without the bounds.
    band: whether long transcripts may take one. wary: as in `bands.best_paths`.
    """
    results: list[Any] = [None] * len(excerpts)

    def attempt(parameters: Parameters, indices: Sequence[int]) -> list[int]:
        chosen, scores = [excerpts[i] for i in indices], np.full(len(indices), -np.inf)
        if band and _takes_a_band(chosen, parameters):
            paths = bands.best_paths(model.density, parameters, speech, chosen, wary)
            found = _as_found(paths, speech, chosen, cut)
        else:
            found = _exactly(model.density, parameters, speech, chosen, cut, word_ends)
        for member, own in found:
            scores[member] = own.path.score
            if scores[member] > -np.inf:
                results[indices[member]] = read(chosen[member], own)
        return [indices[i] for i in pathless(scores, speech, chosen, parameters, fallback)]

    parameters = model.parameters
    failed = attempt(parameters, [i for i, e in enumerate(excerpts) if e.stop > e.first])
    if failed:
        attempt(parameters._replace(timing=timing.relaxed(parameters.timing)), failed)
    return results


def _takes_a_band(excerpts: Sequence[Excerpt], parameters: Parameters) -> bool:
    networks = {excerpt.network for excerpt in excerpts}
    if not any(map(bands.fits_a_band, networks)) or any(n.progress is None for n in networks):
        return False
    if parameters.boundaries is None:
        return True
    too_large = max(e.length * len(e.network.graph.source) for e in excerpts) > _SURVIVOR_CELLS
    if too_large:
        logger.warning("the speech is too long for segment scores, so it is aligned without them")
    return too_large


def _exactly(
    density: Density,
    parameters: Parameters,
    speech: FeatureSet,
    excerpts: Sequence[Excerpt],
    cut: Cut | None,
    word_ends: bool,
) -> Iterator[tuple[int, Found]]:
    step = functools.partial(search_step, density, cut, word_ends, devices.replicate(parameters))
    for members, found in Batches(speech, excerpts, batch_cost(parameters)).run(step, "search"):
        leaves, structure = jax.tree.flatten(found)
        for row, member in enumerate(members):
            yield member, jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])


def _as_found(
    paths: Sequence[trellis.Path | None],
    speech: FeatureSet,
    excerpts: Sequence[Excerpt],
    cut: Cut | None,
) -> Iterator[tuple[int, Found]]:
    for member, path in enumerate(paths):
        if path is not None:
            yield (
                member,
                Found(_cut_alone(cut, path, excerpts[member], speech) if cut else path, None),
            )


def _cut_alone(cut: Cut, path: Any, excerpt: Excerpt, speech: FeatureSet) -> trellis.Path:
    """Padded to a power of two, and with a node's roles for each frame, so few shapes compile."""
    size = 1 << max(excerpt.length - 1, 1023).bit_length()
    roles = Roles(*(grow(role[path.node], (size,), 0) for role in excerpt.network.roles))
    frames = grow(excerpt.frames(speech), (size, speech.features.dimension), 0)
    by_frame = path._replace(
        node=grow(np.arange(excerpt.length), (size,), -1),
        entered=grow(path.entered, (size,), False),
        duration=None,
    )
    padded: Any = (Observation(frames, None), excerpt.length, NetworkArrays(None, None, roles))  # type: ignore[arg-type]
    new = jax.device_get(jax.jit(cut)(by_frame, PaddedExcerpt(*padded)))
    return path._replace(node=path.node[new.node], entered=new.entered)


def pathless(
    scores: np.ndarray,
    speech: FeatureSet,
    excerpts: Sequence[Excerpt],
    parameters: Parameters,
    wanted: bool = True,
) -> list[int]:
    """The excerpts that are long enough, but that bounded durations leave without a path."""

    def name(index: int) -> str:
        return where(speech.utterances[excerpts[index].utterance])

    if not (scores < np.inf).all():
        raise InputError(f"{name(int(np.argmin(scores < np.inf)))}: its score is not a number")
    if not wanted or not np.isneginf(parameters.timing.loop).any():
        return []
    lost = np.flatnonzero(scores == -np.inf).tolist()
    failed = [i for i in lost if excerpts[i].length >= excerpts[i].network.shortest]
    if failed:
        logger.warning(
            "no path within the duration bounds fits %d of %d, the first being %s; "
            "for these the bounds are penalties",
            len(failed),
            len(scores),
            name(failed[0]),
        )
    return failed
