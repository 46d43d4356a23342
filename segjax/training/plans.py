"""Which trials share a batch, and its padded shape. Padding costs time, and so does each shape."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from segjax.data.buckets import choose_buckets, round_up

# Sizes in cells: one node or one component, for one duration, in one frame.
_BATCH_CELLS = {"cpu": 1 << 22, "accelerator": 1 << 27}
_COMPILATION_CELLS = 2e8
_NODE_CELLS, _FRAME_CELLS = 3, 32
_ROOM_FOR_A_FRAME = 256  # at least: its features must stay in the cache too
_BUNDLE_SIZES = (16, 8, 4, 2)
_BUNDLE_PADDING = 1.1  # the most that bundling may multiply the work by
_BUNDLE_BATCHES = 4  # the most that one bundle may exceed a batch's cells by


class Workload(NamedTuple):
    """What will be done with the batches, as far as it bears on their sizes."""

    components: int
    durations: int = 1
    passes: int = 1
    trains: bool = False
    extra_nodes: int = 0  # other work in each frame, as so many nodes
    joins: bool = True  # whether its training can score a bundle as one utterance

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
    """members: the trial in each row, or −1 where a bundle has a spare row. shape: [K]."""

    members: np.ndarray
    rows: int
    shape: np.ndarray


def make_bundles(sizes: np.ndarray, kinds: Sequence[Hashable], workload: Workload) -> np.ndarray:
    """[n, bundle] trials of one kind, longest first, in the largest bundles that pad little."""
    alike: dict[Hashable, list[int]] = {}
    for index in np.argsort(-sizes[:, 0], kind="stable").tolist():
        alike.setdefault(kinds[index], []).append(index)
    cells = workload.cells(sizes)
    for size in _BUNDLE_SIZES:
        filled = [members + [-1] * (-len(members) % size) for members in alike.values()]
        bundles = np.concatenate(filled).reshape(-1, size)
        padded = size * cells[bundles[:, 0]]
        fits = padded.max() <= _BUNDLE_BATCHES * _budget()
        if fits and padded.sum() <= _BUNDLE_PADDING * cells.sum():
            return bundles
    return np.arange(len(sizes))[:, None]


def make_plan(
    sizes: np.ndarray, bundles: np.ndarray, groups: np.ndarray, workload: Workload
) -> list[Planned]:
    """Batches of whole bundles, each from one group. sizes: [trials, K]. groups: [trials]."""
    bundle, longest = bundles.shape[1], bundles[:, 0]
    shapes, bucket = choose_buckets(sizes[longest], workload.cells, workload.shape_cost / bundle)
    queues = []
    for index, shape in enumerate(shapes):
        parts = [bundles[(bucket == index) & (groups[longest] == g)] for g in np.unique(groups)]
        count = _per_batch(shape, bundle, max(map(len, parts)), workload)
        cuts = [part[i : i + count] for part in parts for i in range(0, len(part), count)]
        queues.append([Planned(cut.ravel(), count * bundle, shape) for cut in cuts])
    # Shapes take turns, so that the first batches compile side by side.
    return [batch for turn in itertools.zip_longest(*queues) for batch in turn if batch]


def _budget() -> int:
    return _BATCH_CELLS["cpu" if jax.default_backend() == "cpu" else "accelerator"]


def _per_batch(shape: np.ndarray, bundle: int, bundles: int, workload: Workload) -> int:
    """Bundles in a batch: a multiple of the devices that fits their budget, and leaves few spare.

    Like a shape, it is a round number unless that wastes more than a compilation costs.
    """
    cells, devices = bundle * workload.cells(shape), jax.local_device_count()
    frames, nodes, states = shape[:3]
    kept = nodes if workload.trains else nodes // 8  # a search keeps a byte for a node, not floats
    room = bundle * max(
        workload.cells(np.array([frames, kept, states])), frames * _ROOM_FOR_A_FRAME
    )
    batches = np.ceil(bundles / (devices * max(_budget() // room, 1)))
    snug = np.ceil(bundles / batches / devices).astype(int)
    spare = (round_up(snug) - snug) * devices * batches * cells
    return devices * int(snug if spare > workload.shape_cost else round_up(snug))
