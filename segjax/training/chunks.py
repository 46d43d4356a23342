"""Aligned speech in chunks of one size, shuffled into the batches of training by gradient.

Every host draws the same batches of all hosts' speech, and fills in the chunks that it holds. So an
update is the same on any number of hosts and devices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segjax.batching import blocks, hosts
from segjax.batching.blocks import Labels
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.feature_store import ArrayStore
from segjax.trellis.graph import AnyArray

_LONGEST, _GRAIN = 192, 48  # frames
_MOST_ERRORS = 512  # speakers' transforms that are kept as examples of a poor adaptation
_UNADAPTED = 0.2  # the share of chunks that do without their speaker's transform


class Chunk(NamedTuple):
    """`span` frames of speech, to be read in `length` steps. A spare chunk has none.

    frames: [2 · margin + W, F] with the chunk's first in row `margin`. states: [W], and then −1.
    mismatch: [F, F + 1] what to add to the frames, as an affine function of them.
    conditions, speaker: as in an `Observation`. seed: for all that is random about it.
    """

    frames: AnyArray
    states: AnyArray
    span: AnyArray
    length: AnyArray
    mismatch: AnyArray
    conditions: AnyArray
    speaker: AnyArray
    seed: AnyArray


class Chunks:
    """The stretches of speech that have `labels`. A plan has a row for each chunk to be read.

    copies: the speech, and then any degraded copies of it. Each chunk comes from one at random.
    names: of the utterances on all hosts. context: the frames that a score needs on either side.
    speed: the most by which a chunk is read faster or slower, as a share.
    """

    def __init__(
        self,
        copies: Sequence[FeatureSet],
        labels: Labels,
        names: Sequence[str],
        context: int,
        speed: float,
    ) -> None:
        self._speech = speech = copies[0]
        self._labels, self._frames = labels, ArrayStore()
        self._conditions = np.array([copy.conditions for copy in copies])
        for copy in copies:
            for frames in blocks.arrays(copy):
                self._frames.append(frames)
        number = {name: index for index, name in enumerate(names)}
        self._local = np.full(len(names), -1)
        self._local[[number[u.id] for u in speech.utterances]] = range(len(speech.utterances))
        own = [
            (number[speech.utterances[index].id], *ends)
            for index in labels
            for ends in np.flatnonzero(np.diff(labels[index] >= 0, prepend=0, append=0)).reshape(
                -1, 2
            )
        ]
        # [n, 3] all hosts' stretches: the utterance, its first frame and the one after its last.
        self.stretches = np.unique(
            hosts.gather({"": np.reshape(own, (-1, 3)).astype(int)})[""], axis=0
        )
        usual = np.quantile(np.diff(self.stretches[:, 1:]), 0.95)
        self.size, self.speed = int(min(_GRAIN * np.ceil(usual / _GRAIN), _LONGEST)), speed
        self._window = int(np.ceil(self.size * (1 + speed)))
        self.margin = int(np.ceil((context + 1) * (1 + speed))) + 1
        self._undoing = {name: _undoing(x) for name, x in (speech.transforms or {}).items()}
        shared = sorted(
            hosts.merge(
                {k: x.tolist() for k, x in sorted(self._undoing.items())[:_MOST_ERRORS]}
            ).items()
        )
        self._errors = np.array([x for _, x in shared[:_MOST_ERRORS]], np.float32)

    def alignments(self) -> list[np.ndarray]:
        """Returns the states [T] of each of this host's stretches."""
        own = ((self._local[u], slice(first, stop)) for u, first, stop in self.stretches)
        return [self._labels[index][frames] for index, frames in own if index >= 0]

    def count(self, chosen: np.ndarray) -> int:
        """Returns the chunks in a plan of the `chosen` utterances [U]."""
        return int(self._counts(self.stretches[chosen[self.stretches[:, 0]]]).sum())

    def plan(self, chosen: np.ndarray, rng: np.random.Generator, speed: float) -> np.ndarray:
        """Returns [n, 5] in random order, each chunk's utterance, first frame, span, length and
        seed.

        A stretch gets as many chunks as cover it, and each lies at random near its own part.
        """
        stretches = self.stretches[chosen[self.stretches[:, 0]]]
        counts = self._counts(stretches)
        (utterance, first, stop), parts = (
            np.repeat(stretches, counts, 0).T,
            np.repeat(counts, counts),
        )
        part = np.arange(len(parts)) - np.repeat(np.cumsum(counts) - counts, counts)
        rate = 1 + speed * rng.uniform(-1, 1, len(parts))
        span = np.minimum((self.size * rate).astype(int), stop - first)
        middle = first + (stop - first) * (part + rng.random(len(parts))) / parts
        begin = np.clip((middle - span / 2).astype(int), first, stop - span)
        length = np.clip(np.round(span / rate), 1, self.size).astype(int)
        seed = rng.integers(1 << 31, size=len(parts))
        return rng.permutation(np.column_stack([utterance, begin, span, length, seed]))

    def own(self, plan: np.ndarray) -> np.ndarray:
        """Returns the rows that are of this host's speech."""
        return plan[self._local[plan[:, 0]] >= 0]

    def read(self, plan: np.ndarray, count: int, mismatch: float) -> Chunk:
        """Returns [count, ...] the chunks of this host's `plan`, and then spare ones.

        mismatch: how far to move adapted speech towards the speech of a speaker who is not.
        """
        speech, size = self._speech, self._speech.dimension
        frames = np.zeros((count, self._window + 2 * self.margin, size), np.float32)
        states = np.full((count, self._window), -1, np.int32)
        changes = np.zeros((count, size, size + 1), np.float32)
        columns = np.pad(plan, ((0, count - len(plan)), (0, 0))).astype(np.int32)
        index, around = self._local[columns[:, 0]], np.arange(frames.shape[1]) - self.margin
        copy = columns[:, 4] % len(self._conditions)
        for row, (own, (_, first, span, _, seed)) in enumerate(zip(index, plan, strict=False)):
            whole = self._frames[copy[row] * len(speech.utterances) + own]
            frames[row] = whole.take(first + around, 0, mode="clip")
            states[row, :span] = self._labels[own][first : first + span]
            if mismatch and len(self._errors) and not copy[row]:  # a copy has no transform
                rng = np.random.default_rng(seed)
                other = mismatch * rng.uniform(-0.5, 0.5) * rng.choice(self._errors)
                plain = rng.random() < _UNADAPTED
                changes[row] = self._undoing.get(speech.voices[own], 0) if plain else other
        attributes = (self._conditions[copy, index], speech.speakers[index], columns[:, 4])
        return Chunk(frames, states, columns[:, 2], columns[:, 3], changes, *attributes)

    def _counts(self, stretches: np.ndarray) -> np.ndarray:
        return np.maximum(np.round((stretches[:, 2] - stretches[:, 1]) / self.size), 1).astype(int)


def _undoing(transform: np.ndarray) -> np.ndarray:
    """Returns [F, F + 1] what to add to frames under the transform [A b],
    to have them without it.
    """
    inverse = np.linalg.inv(transform[:, :-1])
    return np.column_stack([inverse - np.eye(len(inverse)), -inverse @ transform[:, -1]])
