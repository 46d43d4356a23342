"""The best path through any network, under any model: in a band for a transcript, or exactly."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from segjax.batching.blocks import Block, Blocks
from segjax.batching.rows import Batch, Cut
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import where
from segjax.emissions import timing
from segjax.errors import InputError
from segjax.graphs.builder import Network
from segjax.model.model import Model, with_parameters
from segjax.search import banded, exact
from segjax.search.banded import BandMode, Pass
from segjax.trellis import Path
from segjax.trellis.tiles import Traced

logger = logging.getLogger(__name__)

Attempt = Callable[[Model, list[int]], np.ndarray]
"""Searches some cuts, by their numbers, and gives their scores."""


def best_paths(
    model: Model,
    block: Block,
    cuts: Sequence[Cut],
    band_mode: BandMode = BandMode(),
    fallback: bool = True,
) -> list[Path | None]:
    """Returns, for each cut of a block, its best path as host arrays; None where there is none.

    Only a network that is no transcript gives the path's `ending`.
    fallback: whether a cut that no bounded path fits is searched again without the bounds.
    """
    paths: list[Path | None] = [None] * len(cuts)

    def in_band(model: Model, own: Sequence[Cut]) -> Iterator[tuple[int, Path]]:
        return (
            x for one in banded.passes(model, block, own, band_mode) for x in paths_of(one, own)
        )

    def attempt(model: Model, chosen: list[int]) -> np.ndarray:
        groups: dict[Network | None, list[int]] = {}
        for index in chosen:
            network = cuts[index].network
            groups.setdefault(network if network.to_go is None else None, []).append(index)
        for shared, members in groups.items():
            own = [cuts[index] for index in members]
            found = _exactly(model, block, shared, own) if shared else in_band(model, own)
            for member, own_path in found:
                paths[members[member]] = None if own_path.score == -np.inf else own_path
        return np.array([path.score if (path := paths[index]) else -np.inf for index in chosen])

    with_fallback(attempt, model, block, cuts, fallback)
    return paths


def search(
    model: Model,
    speech: FeatureSet,
    cuts: Sequence[Cut],
    read: Callable[[Cut, Path], Any],
    fallback: bool = True,
) -> list[Any]:
    """Returns read(cut, its best path) for cuts of any utterances; None where there is no path."""
    results: list[Any] = [None] * len(cuts)
    numbers: dict[int, list[int]] = {}
    for index, cut in enumerate(cuts):
        numbers.setdefault(cut.utterance, []).append(index)

    def of_block(block: Block) -> dict[int, Any]:
        own = [index for utterance in block.starts for index in numbers[utterance]]
        paths = best_paths(model, block, [cuts[index] for index in own], fallback=fallback)
        return {i: read(cuts[i], path) for i, path in zip(own, paths, strict=True) if path}

    for found in Blocks(speech, numbers).map(of_block, "search"):
        for index, result in found.items():
            results[index] = result
    return results


def path_scores(
    model: Model, speech: FeatureSet, cuts: Sequence[Cut], fallback: bool = True
) -> np.ndarray:
    """Returns the best path's score for each cut; −inf where there is none."""
    scores = search(model, speech, cuts, lambda _, path: path.score, fallback)
    return np.array([-np.inf if score is None else score for score in scores])


def whole_utterances(speech: FeatureSet, network: Network, at_least: int = 0) -> list[Cut]:
    return [Cut(i, 0, int(n), network, at_least) for i, n in enumerate(speech.features.lengths)]


def with_fallback(
    attempt: Attempt, model: Model, block: Block, cuts: Sequence[Cut], wanted: bool = True
) -> np.ndarray:
    """Returns the cuts' scores.

    Those that bounded durations leave without a path get a second try.
    """

    def name(index: int) -> str:
        return where(block.speech.utterances[cuts[index].utterance])

    scores = np.full(len(cuts), -np.inf)
    chosen = [index for index, cut in enumerate(cuts) if cut.stop > cut.first]
    scores[chosen] = attempt(model, chosen)
    if not (scores < np.inf).all():
        raise InputError(f"{name(int(np.argmin(scores < np.inf)))}: its score is not a number")
    long_enough = (i for i in chosen if cuts[i].length >= cuts[i].network.shortest)
    lost = [index for index in long_enough if scores[index] == -np.inf]
    if wanted and lost and np.isneginf(model.parameters.timing.loop).any():
        logger.warning(
            "no path within the duration bounds fits %d of %d, the first being %s; "
            "for these the bounds are penalties",
            len(lost),
            len(scores),
            name(lost[0]),
        )
        relaxed = with_parameters(model, timing=timing.relaxed(model.parameters.timing))
        scores[lost] = attempt(relaxed, lost)
    return scores


def paths_of(one: Pass, cuts: Sequence[Cut]) -> Iterator[tuple[int, Path]]:
    """Yields the numbers and the paths of those that are final in a pass."""
    assert one.traced is not None
    lengths = [cuts[index].length for index in one.cuts]
    for member, path in enumerate(_read(one.batch, one.total, one.traced, lengths)):
        if one.final[member]:
            yield one.cuts[member], path._replace(node=path.node - one.first_node[member])


def _exactly(
    model: Model, block: Block, network: Network, cuts: Sequence[Cut]
) -> Iterator[tuple[int, Path]]:
    for batch, totals, traced, behind in exact.passes(model, block, network, cuts):
        lengths = np.array([cuts[index].length for index in batch.members])
        last = batch.firsts + (lengths - 1) // exact.TILE
        endings = np.asarray(behind).reshape(batch.owner.size, -1)[last] + totals[:, None]
        paths = _read(batch, totals, traced, lengths.tolist())
        for member, path, ending in zip(batch.members, paths, endings, strict=True):
            yield member, path._replace(ending=ending)


def _read(batch: Batch, totals: np.ndarray, traced: Traced, lengths: list[int]) -> Iterator[Path]:
    node, leaves, duration = (x.ravel() for x in jax.device_get(traced))
    firsts, entered = batch.firsts * traced.node.shape[-1], np.roll(leaves, 1)
    entered[firsts] = True
    for total, first, length in zip(totals.tolist(), firsts.tolist(), lengths, strict=True):
        yield Path._make(
            [total, *(x[first : first + length] for x in (node, entered, duration)), None]
        )
