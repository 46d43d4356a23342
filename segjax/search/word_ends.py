"""Reading an utterance's best words, and its lattice, from the word ends that pruning has left."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from segjax.batching.rows import Batch
from segjax.corpus.utterances import Utterance, where
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.formats.lattice import Lattice, Link
from segjax.formats.records import END, START
from segjax.graphs.lexical_tree import LexicalTree
from segjax.lattices.sweep import trimmed
from segjax.search.spans import FrameSpan
from segjax.trellis.beam import Weights, WordEnds
from segjax.trellis.lattice import ROUNDING, Pruned


class Part(NamedTuple):
    """What one call leaves of R rows, from step `first` on. offsets: [R, K, C]."""

    first: int
    pruned: Pruned
    offsets: np.ndarray


class Survivors(NamedTuple):
    """An utterance's n word ends, in order of their `number` [n], and m links between them.

    frame: [n] before which each ended. ends: `WordEnds` [n], with whole scores in float64.
    source, target: [m] numbers of ends. offset: the sum of what was taken out of the scores.
    in_parts: whether it took several calls. Ends were then kept for tokens that died later.
    """

    number: np.ndarray
    frame: np.ndarray
    ends: Any
    source: np.ndarray
    target: np.ndarray
    offset: float
    in_parts: bool


class Result(NamedTuple):
    """complete: whether the path reached the last frame, and a final state there."""

    words: list[FrameSpan]
    score: float
    complete: bool
    lattice: Lattice | None


def survivors(
    batch: Batch, tile: int, size: int, parts: Sequence[Part]
) -> Iterator[tuple[int, Survivors]]:
    """Yields each member of a batch, with tiles of `tile` steps and `size` word ends in a step."""
    width, offsets = batch.owner.shape[1] * tile, np.concatenate([x.offsets for x in parts], 1)
    for row, owners in enumerate(batch.owner):
        kept, links = [], []
        for first, pruned, _ in parts:
            count, linked = pruned.counts[row]
            place = first * size + np.asarray(pruned.place[row, :count], np.int64)
            kept.append((place, *(x[row, :count] for x in pruned.ends)))
            links.append((pruned.source[row, :linked], place[pruned.target[row, :linked]]))
        # Each part is in reverse, and within a frame in any order.
        place, *fields = map(np.concatenate, zip(*kept, strict=True))
        source, target = map(np.concatenate, zip(*links, strict=True))
        order, by_target = np.argsort(place), np.argsort(target, kind="stable")
        place, source, target = place[order], source[by_target], target[by_target]
        for first in batch.firsts[batch.firsts * tile // width == row] * tile % width:
            stop = first + batch.rows.tiles.length[row, first // tile]
            so_far = np.cumsum(np.append([0.0], offsets[row].ravel()[first : stop - 1]))
            own, into = (
                slice(*x.searchsorted([first * size, stop * size])) for x in (place, target)
            )
            number, ends = place[own] - first * size, WordEnds._make(x[order[own]] for x in fields)
            ends = ends._replace(score=ends.score + so_far[number // size])
            arcs = (source[into], target[into] - first * size)
            found = Survivors(number, number // size, ends, *arcs, so_far[-1], len(parts) > 1)
            yield owners[first // tile], found


class Reader(NamedTuple):
    """lattice_beam: None for no lattices."""

    tree: LexicalTree
    weights: Weights
    front_end: FrontEnd
    lattice_beam: float | None

    def result(self, utterance: Utterance, frames: int, found: Survivors) -> Result | None:
        """Returns an utterance's result; None if no word or pause ended at all."""
        frame, ends = found.frame, found.ends
        if not np.isfinite(found.offset):
            raise InputError(f"{where(utterance)}: its score is not a number")
        if not len(frame) or frame[-1] == 0:
            return None
        last = np.flatnonzero(frame == frame[-1])
        closing = np.asarray(self.tree.graph.ending[ends.state[last]], float)
        final = self.tree.graph.exits.final[ends.exit[last]] & (closing > -np.inf)
        complete = bool(frame[-1] == frames and final.any())
        last, closing = (last[final], closing[final]) if complete else (last, np.zeros(len(last)))
        totals = ends.score[last] + self.weights.lm_weight * closing
        origin, words, index = np.searchsorted(found.number, ends.origin), [], last[totals.argmax()]
        while ends.origin[index] >= 0:
            first, stop = (
                frame[origin[index]],
                frame[index] if ends.paused[index] < 0 else ends.paused[index],
            )
            words.append(FrameSpan(self.tree.words[ends.label[index]], int(first), int(stop)))
            index = origin[index]
        lattice = None
        if self.lattice_beam is not None:
            lattice = self._lattice(utterance.id, found, origin, last, closing)
            lattice = trimmed(lattice, self.lattice_beam + ROUNDING) if found.in_parts else lattice
        return Result(words[::-1], float(totals.max()), complete, lattice)

    def _lattice(
        self, name: str, found: Survivors, origin: np.ndarray, last: np.ndarray, closing: np.ndarray
    ) -> Lattice:
        """Returns the lattice of some word ends.

        End i is node i + 1. origin: [n] each end's. last: the ends that close it.
        """
        ends, (weight, penalty) = found.ends, map(float, self.weights[:2])
        source, target = (np.searchsorted(found.number, x) for x in (found.source, found.target))
        word = np.asarray(self.tree.graph.labels.word)[ends.label[target]]
        language = self.tree.ngram.automaton.advance(ends.state[source], word)[0]
        # Every link into an end has the acoustic score of the one that the search took.
        taken, acoustic = source == origin[target], np.zeros(len(origin))
        gain = ends.score[target] - ends.score[source] - weight * language + penalty
        acoustic[target[taken]] = gain[taken]
        words = np.array([self.tree.words[label] for label in ends.label[target].tolist()], object)
        columns = (source + 1, target + 1, words, acoustic[target], language)
        opening, stop = np.flatnonzero(ends.origin < 0).tolist(), len(origin) + 1
        links = [Link(0, i + 1, START, float(ends.score[i]), 0.0) for i in opening]
        links += map(Link, *(column.tolist() for column in columns))
        links += (
            Link(int(i) + 1, stop, END, 0.0, float(p)) for i, p in zip(last, closing, strict=True)
        )
        seconds = self.front_end.boundary_times(int(found.frame[-1]) + 1)
        paused = np.flatnonzero((ends.paused >= 0) | (ends.origin < 0))
        began = seconds[np.maximum(ends.paused[paused], 0)].tolist()
        pauses = dict(zip((paused + 1).tolist(), began, strict=True))
        times = seconds[[0, *found.frame, found.frame[-1]]].tolist()
        return Lattice(name, times, links, weight, penalty, pauses)
