"""From the beam search's tokens to words: the best path, and a lattice of the paths near it.

Every token that could end a word is noted, with the one that its word began from. A word could
as well have begun from any other that ended in that frame, gives it the same context, and leads to
the same state of the n-gram. Those are the paths that recombination dropped, and they make the
lattice. So each of its paths has exactly the score that the search would have given it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from segjax.decoding.spans import FrameSpan
from segjax.features.settings import FrontEnd
from segjax.formats.lattice import Lattice, Link
from segjax.formats.records import END, START
from segjax.graphs.lexical_tree import LexicalTree
from segjax.trellis.beam import NO_LABEL, Tokens, Trail, Weights

_SLOT_BITS = 24
_MOST_FRESH = 1 << 20  # word ends that may gather before the useless ones are dropped
_WINDOW = 60  # frames whose word ends are traced back together
_ROUNDING = 0.01


class Ends(NamedTuple):
    """[n] word ends, in order of `key`: the frames consumed, then the slot.

    origin: the key of the end that its word or pause began from. score: of the whole path.
    """

    key: np.ndarray
    origin: np.ndarray
    node: np.ndarray
    state: np.ndarray
    label: np.ndarray
    score: np.ndarray


class Ways(NamedTuple):
    """[n] words between two ends. slack: how much worse than the best way to its target it is."""

    source: np.ndarray
    target: np.ndarray
    acoustic: np.ndarray
    language: np.ndarray
    slack: np.ndarray


class Result(NamedTuple):
    """complete: whether the path reached the last frame, and a final state there."""

    words: list[FrameSpan]
    score: float
    complete: bool
    lattice: Lattice | None


class Traceback:
    """One utterance's word ends. margin: the lattice's beam, or None for just the best path."""

    def __init__(self, tree: LexicalTree, weights: Weights, frames: int, margin: float | None):
        self.tree, self.weights, self.frames, self.margin = tree, weights, frames, margin
        self.offset, self.fresh, self.settled, self.checked = 0.0, 0, 0, 0
        self.parts: list[Ends] = []

    def extend(self, time: int, trail: Trail) -> None:
        """Take the trail of the frames from `time` on, as host arrays."""
        count = min(self.frames + 1 - time, len(trail.offsets))
        if count <= 0:
            return
        offsets = self.offset + np.cumsum(np.append(0.0, trail.offsets[: self.frames - time]))
        self.offset, cells = offsets[-1], np.flatnonzero(trail.ends[:count])
        frame, slot = np.divmod(cells, trail.ends.shape[1])
        node, state, label, began, origin, score = (np.take(x, cells) for x in trail.tokens[:-1])
        score = score + offsets[frame] + self.tree.exits.weight[node]
        self.parts.append(
            Ends(_key(time + frame, slot), _key(began, origin), node, state, label, score)
        )
        self.fresh += len(cells)
        if self.fresh > _MOST_FRESH and time + count <= self.frames:
            self._collect(Tokens(*(x[count - 1] for x in trail.tokens)), time + count - 1)

    def result(self, name: str, front_end: FrontEnd) -> Result | None:
        """None if no word or pause ended at all."""
        ends, exits = self._gathered(), self.tree.exits
        frame = ends.key >> _SLOT_BITS
        last = np.arange(np.searchsorted(frame, frame[-1]), len(frame))
        closing = self.tree.ngram.ending(ends.state[last])
        final = exits.accepts[exits.number[ends.node[last]], exits.silence] & (closing > -np.inf)
        complete = frame[-1] == self.frames and final.any()
        if frame[-1] == 0:
            return None
        last, closing = (last[final], closing[final]) if complete else (last, np.zeros(len(last)))
        totals = ends.score[last] + self.weights.lm_weight * closing
        words = self._path(ends, int(last[totals.argmax()]))
        if self.margin is None:
            return Result(words, float(totals.max()), complete, None)

        loss = np.full(len(frame), np.inf)
        loss[last] = totals.max() - totals
        kept = self._trace(ends, loss, 0)
        number = np.cumsum(kept) * kept  # 0 is the start
        opening = ends.label == NO_LABEL
        ways = self._ways(ends, np.flatnonzero(kept & ~opening))
        near = loss[ways.target] + ways.slack <= self.margin + _ROUNDING
        source, target, acoustic, language, _ = (field[near] for field in ways)
        starts = np.flatnonzero(kept & opening)
        names = [self.tree.words[label] for label in ends.label[target].tolist()]
        stop = int(number.max()) + 1
        links = [
            *(Link(0, int(number[i]), START, float(ends.score[i]), 0.0) for i in starts),
            *map(
                Link,
                number[source].tolist(),
                number[target].tolist(),
                names,
                acoustic.tolist(),
                language.tolist(),
            ),
            *(
                Link(int(number[i]), stop, END, 0.0, float(p))
                for i, p in zip(last, closing, strict=True)
                if kept[i]
            ),
        ]
        times = [front_end.boundary_time(t) for t in [0, *frame[kept].tolist(), int(frame[-1])]]
        paused = kept & (opening | exits.is_pause[exits.number[ends.node]])
        began = map(front_end.boundary_time, (ends.origin[paused] >> _SLOT_BITS).tolist())
        pauses = dict(zip(number[paused].tolist(), began, strict=True))
        weight, penalty = map(float, self.weights[:2])
        lattice = Lattice(name, times, links, weight, penalty, pauses)
        return Result(words, float(totals.max()), complete, lattice)

    def _gathered(self) -> Ends:
        self.parts = [Ends(*map(np.concatenate, zip(*self.parts, strict=True)))]
        return self.parts[0]

    def _spoken(self, ends: Ends, index: np.ndarray) -> np.ndarray:
        """The end of each one's word: itself, or the end that its pause began from."""
        exits = self.tree.exits
        before = np.searchsorted(ends.key, ends.origin[index])
        return np.where(exits.is_pause[exits.number[ends.node[index]]], before, index)

    def _path(self, ends: Ends, index: int) -> list[FrameSpan]:
        words = []
        while ends.label[index] != NO_LABEL:
            index = int(self._spoken(ends, np.array(index)))
            span = (int(key[index]) >> _SLOT_BITS for key in (ends.origin, ends.key))
            words.append(FrameSpan(self.tree.words[ends.label[index]], *span))
            index = int(np.searchsorted(ends.key, ends.origin[index]))
        return words[::-1]

    def _ways(self, ends: Ends, targets: np.ndarray) -> Ways:
        """All the ways into these ends, each of which has a word."""
        tree, exits = self.tree, self.tree.exits
        origin = ends.origin[self._spoken(ends, targets)]
        taken, frame = np.searchsorted(ends.key, origin), origin >> _SLOT_BITS
        first, stop = np.searchsorted(ends.key, [_key(frame, 0), _key(frame + 1, 0)])
        if self.margin is None:
            first, stop = taken, taken + 1
        row = np.repeat(np.arange(len(targets)), stop - first)
        source = np.arange(len(row)) + (stop - np.cumsum(stop - first))[row]
        exit_, label = exits.number[ends.node[source]], ends.label[targets]
        fits = exits.left[exit_] == exits.left[exits.number[ends.node[taken]]][row]
        fits &= exits.accepts[exit_, tree.opening[label][row]]
        row, source = row[fits], source[fits]

        word = np.asarray(tree.graph.word)[label[row]]
        language, state = tree.ngram.automaton.advance(ends.state[source], word)
        fits = (state == ends.state[targets][row]) & (language > -np.inf)
        row, source, language = row[fits], source[fits], language[fits]
        entering = (
            ends.score[source] + self.weights.lm_weight * language - self.weights.word_penalty
        )
        best = entering[source == taken[row]][row]
        # A way that beats the one taken was lost to pruning, and the best path must stay the best.
        ways = Ways(
            source, targets[row], ends.score[targets[row]] - best, language, best - entering
        )
        return Ways(*(field[ways.slack >= -_ROUNDING] for field in ways))

    def _trace(self, ends: Ends, loss: np.ndarray, since: int) -> np.ndarray:
        """[n] which ends lie on a path within the margin. It goes back as far as frame `since`.

        loss: [n] how far below the best the best path through each is. It is filled in from those
        that are given.
        """
        limit = (self.margin or 0) + _ROUNDING
        waiting = np.flatnonzero(loss <= limit)
        while len(
            waiting := waiting[
                (ends.label[waiting] != NO_LABEL) & (ends.key[waiting] >= _key(since, 0))
            ]
        ):
            now = ends.key[waiting] >= ends.key[waiting[-1]] - _key(_WINDOW, 0)
            ways = self._ways(ends, waiting[now])
            through = loss[ways.target] + np.maximum(ways.slack, 0)
            better = (through < loss[ways.source]) & (through <= limit)
            np.minimum.at(loss, ways.source[better], through[better])
            waiting = np.union1d(waiting[~now], ways.source[better])
        return loss <= limit

    def _collect(self, tokens: Tokens, frame: int) -> None:
        """Drop the ends that no living token can use, so memory grows only with the lattice."""
        ends, alive = self._gathered(), tokens.score > -np.inf
        if not alive.any():
            return
        # A token in mid-word needs every end of the frame at which its word began.
        origins = np.searchsorted(ends.key, _key(tokens.began[alive], tokens.origin[alive]))
        began = np.append(tokens.began[alive], ends.origin[origins] >> _SLOT_BITS)
        loss = np.where(np.isin(ends.key >> _SLOT_BITS, [*began, frame]), 0, np.inf)
        kept = self._trace(ends, loss, self.settled)
        kept[self._spoken(ends, np.flatnonzero(kept))] = True
        kept |= ends.key < _key(self.settled, 0)
        self.parts = [Ends(*(field[kept] for field in ends))]
        self.fresh, self.settled, self.checked = 0, self.checked, frame


def _key(frame: ArrayLike, slot: ArrayLike) -> np.ndarray:
    return (np.asarray(frame, np.int64) << _SLOT_BITS) + np.asarray(slot)
