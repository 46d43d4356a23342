"""Which excerpts share a batch, and its shape. Padding costs time, and so does each shape."""

import heapq
import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from segjax.batching.buckets import choose_buckets, round_up
from segjax.batching.devices import kind

# Sizes in cells: one node or one component, for one duration, in one frame.
_BATCH_CELLS = {"cpu": 1 << 22, "accelerator": 1 << 27}
_COMPILATION_CELLS = 2e8
_NODE_CELLS, _FRAME_CELLS = 3, 32
_ROOM_FOR_A_FRAME = 256  # at least: its features must stay in the cache too
_ROW_FRAMES, _ROW_FILL = 256, 0.97  # of a row that holds excerpts end to end
_PACK_SIZES = (16, 8, 4, 2)
_PACK_PADDING = 1.1  # the most that packing may multiply the work by
_PACK_BATCHES = 4  # the most that one pack may exceed a batch's cells by


class BatchCost(NamedTuple):
    """What will be done with the batches, as far as it bears on their sizes."""

    components: int
    durations: int = 1
    passes: int = 1
    trains: bool = False
    extra_nodes: int = 0  # other work in each frame, as so many nodes
    joins: bool = True  # whether its training can score a pack as one utterance
    by_speaker: bool = False  # whether a pack must be of one speaker
    end_to_end: bool = False  # whether its trellis takes several excerpts in a row

    def cells(self, shapes: np.ndarray) -> np.ndarray:
        """[...] the work of one row, from shapes [..., K] that begin with frames, nodes, states."""
        frames, nodes, states = (shapes[..., axis] for axis in range(3))
        width = _NODE_CELLS * (nodes + self.extra_nodes) + self.components * states + _FRAME_CELLS
        return frames * width * self.durations

    @property
    def shape_cost(self) -> float:
        """What one more compiled shape costs each pass."""
        return _COMPILATION_CELLS / self.passes


class Planned(NamedTuple):
    """members: the number of each row, or −1 where a pack has a spare one. shape: [K]."""

    members: np.ndarray
    rows: int
    shape: np.ndarray


def _longest_first(lengths: np.ndarray, kinds: Sequence[Hashable]) -> list[list[int]]:
    """For each kind, the numbers of its members."""
    alike: dict[Hashable, list[int]] = {}
    for index in np.argsort(-lengths, kind="stable").tolist():
        alike.setdefault(kinds[index], []).append(index)
    return list(alike.values())


def make_rows(lengths: np.ndarray, kinds: Sequence[Hashable]) -> np.ndarray:
    """[n, R] the excerpts of one kind that lie end to end in each row, and then −1.

    Unless that halves the rows, each excerpt has its own.
    """
    room, rows = min(int(round_up(lengths.max())), _ROW_FRAMES), []
    for members in _longest_first(lengths, kinds):
        count = int(np.ceil(np.minimum(lengths[members], room).sum() / room / _ROW_FILL))
        emptiest: list[tuple[int, list[int]]] = [(0, []) for _ in range(count)]
        for index, length in zip(members, lengths[members].tolist(), strict=True):
            used, row = heapq.heappop(emptiest) if emptiest[0][0] + length <= room else (0, [])
            heapq.heappush(emptiest, (used + length, [*row, index]))
        rows += [row for _, row in emptiest if row]
    if 2 * len(rows) > len(lengths):
        return np.arange(len(lengths))[:, None]
    most = int(round_up(np.array(max(map(len, rows)))))
    return np.array([row + [-1] * (most - len(row)) for row in rows])


def make_packs(sizes: np.ndarray, kinds: Sequence[Hashable], cost: BatchCost) -> np.ndarray:
    """[n, pack] rows of one kind, longest first, in the largest packs that pad little."""
    alike = _longest_first(sizes[:, 0], kinds)
    cells = cost.cells(sizes)
    for size in _PACK_SIZES:
        filled = [members + [-1] * (-len(members) % size) for members in alike]
        packs = np.concatenate(filled).reshape(-1, size)
        padded = size * cells[packs[:, 0]]
        fits = padded.max() <= _PACK_BATCHES * _budget()
        if fits and padded.sum() <= _PACK_PADDING * cells.sum():
            return packs
    return np.arange(len(sizes))[:, None]


def make_plan(
    sizes: np.ndarray, packs: np.ndarray, groups: np.ndarray, cost: BatchCost
) -> list[Planned]:
    """Batches of whole packs, each from one group. sizes: [rows, K]. groups: [rows]."""
    pack, longest = packs.shape[1], packs[:, 0]
    shapes, bucket = choose_buckets(sizes[longest], cost.cells, cost.shape_cost / pack)
    queues = []
    for index, shape in enumerate(shapes):
        parts = [packs[(bucket == index) & (groups[longest] == g)] for g in np.unique(groups)]
        count = _per_batch(shape, pack, max(map(len, parts)), cost)
        cuts = [part[i : i + count] for part in parts for i in range(0, len(part), count)]
        queues.append([Planned(cut.ravel(), count * pack, shape) for cut in cuts])
    # Shapes take turns, so that the first batches compile side by side.
    return [batch for turn in itertools.zip_longest(*queues) for batch in turn if batch]


def _budget() -> int:
    return _BATCH_CELLS[kind()]


def _per_batch(shape: np.ndarray, pack: int, packs: int, cost: BatchCost) -> int:
    """Packs in a batch: a multiple of the devices that fits their budget, and leaves few spare.

    Like a shape, it is a round number unless that wastes more than a compilation costs.
    """
    cells, devices = pack * cost.cells(shape), jax.local_device_count()
    frames, nodes, states = shape[:3]
    kept = nodes if cost.trains else nodes // 8  # a search keeps a byte for a node, not floats
    room = pack * max(cost.cells(np.array([frames, kept, states])), frames * _ROOM_FOR_A_FRAME)
    batches = np.ceil(packs / (devices * max(_budget() // room, 1)))
    snug = np.ceil(packs / batches / devices).astype(int)
    spare = (round_up(snug) - snug) * devices * batches * cells
    return devices * int(snug if spare > cost.shape_cost else round_up(snug))
