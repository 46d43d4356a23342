"""Packing cuts end to end into rows of tiles, so that a batch of one shape is full."""

import heapq
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.blocks import SLOT, Block, Frames
from segjax.corpus.utterances import where
from segjax.emissions.family import Observation
from segjax.errors import InputError
from segjax.features import mllr
from segjax.graphs.builder import Network
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.trellis.graph import AnyArray
from segjax.trellis.tiles import Tiles

R = TypeVar("R")

MAX_TRELLIS_BYTES = 8 << 30  # for one utterance
_CPU_ROW = 1 << 15  # frames
_FILL = 0.9  # of a row, on average, so that cuts of any lengths fit


class FrameRange(NamedTuple):
    """Frames [first, stop) of an utterance, read in `length` even steps."""

    utterance: int
    first: int
    stop: int
    length: int


class Cut(NamedTuple):
    """A cut, as in Lhotse: frames [first, stop) of an utterance, with the graph to search them by.

    The frames are repeated evenly if they are fewer than `at_least`.
    """

    utterance: int
    first: int
    stop: int
    network: Network
    at_least: int = 0

    @property
    def length(self) -> int:
        return max(self.stop - self.first, self.at_least)

    @property
    def stretch(self) -> FrameRange:
        return FrameRange(self.utterance, self.first, self.stop, self.length)

    @property
    def frame_index(self) -> np.ndarray:
        """[length] the utterance's frame at each step."""
        return self.first + np.arange(self.length) * (self.stop - self.first) // self.length


class Rows(NamedTuple):
    """[R, K] each. start, span: the block's frames of each tile's cut."""

    tiles: Tiles
    start: AnyArray
    span: AnyArray

    def frame(self, frames: Frames, time: AnyArray) -> Array:
        """Returns, for one tile, the block's frame at each of its cut's steps `time`."""
        length = jnp.maximum(self.tiles.length, 1)
        step = jnp.where(self.span == length, time, time * self.span // length)
        return frames.within(self.start, self.start + step)

    def around(self, frames: Frames, size: int, margins: tuple[int, int, int]) -> Array:
        """Returns, for one tile of `size` steps, its frames with those of `acoustic.margins`."""
        steps = jnp.arange(-margins[0] - margins[1], size + margins[2])
        return self.frame(frames, self.tiles.time + steps)

    def observe(self, frames: Frames, size: int, margins: tuple[int, int, int]) -> Observation:
        return frames.observe(self.around(frames, size, margins))


class Batch(NamedTuple):
    """owner: [R, K] the stretch in each tile, or −1. counts: [R] each row's tiles in use.

    members: [n] the stretches. firsts: [n] each one's first tile, counted through all the rows.
    """

    rows: Rows
    counts: np.ndarray
    owner: np.ndarray
    members: np.ndarray
    firsts: np.ndarray

    def sums(self, values: AnyArray) -> np.ndarray:
        """Returns [n] in float64, the values [R, K] of each member's tiles."""
        own = np.where(self.owner < 0, 0, np.asarray(values))
        return np.add.reduceat(own.ravel(), self.firsts, dtype=float)


def pack(
    block: Block,
    stretches: Sequence[FrameRange],
    size: int,
    room: int,
    longest_row: int = _CPU_ROW,
) -> Iterator[Batch]:
    """Yields batches of about `room` frames, in tiles of `size`.

    A longer stretch gets a larger one.

    A CPU takes the rows in turn, so they are long, and their shape does not follow the stretches.
    An accelerator takes them at once, so they are as many and as short as still fills them.
    With MLLR, a row holds one voice.
    """
    if not stretches:
        return
    utterance, first, stop, length = np.array(stretches, np.int32).T
    needed, room = -(-length // size), max(devices.power_of_two(room + 1) // 2 // size, 1)
    usual = min(longest_row // size, room)
    if not devices.is_cpu():
        usual = min(usual, devices.power_of_two(min(2 * needed.max(), needed.sum())))
    kinds = block.speech.voices[utterance] if block.speech.mean_changes else [0] * len(needed)
    start = np.array([block.starts[index] for index in utterance.tolist()], np.int32) + first

    def batch(rows: Sequence[list[int]], count: int, tiles: int) -> Batch:
        owner, members = np.full((count, tiles), -1), np.concatenate(rows)
        for number, row in enumerate(rows):
            own = np.repeat(row, needed[row])
            owner[number, : len(own)] = own
        real = owner >= 0
        firsts = np.flatnonzero(real.ravel() & (np.diff(owner.ravel(), prepend=-1) != 0))
        tile = np.arange(owner.size) - np.repeat(firsts, np.diff(firsts, append=owner.size))
        span = stop - first
        columns = (size * tile.reshape(owner.shape), length[owner], start[owner], span[owner])
        time, steps, *places = (np.where(real, x, 0).astype(np.int32) for x in columns)
        return Batch(
            Rows(Tiles(time, steps), *places), real.sum(1, np.int32), owner, members, firsts
        )

    for index in np.flatnonzero(needed > usual).tolist():
        yield batch([[index]], 1, _rounded(int(needed[index]), usual))
    most = room // usual + (room > usual) * max(room // usual // 8, 1)
    rows = _fill_rows(np.where(needed > usual, 0, needed), kinds, usual, _FILL if most > 1 else 1)
    for top in range(0, len(rows), most):
        own = rows[top : top + most]
        yield batch(own, most if devices.is_cpu() else min(_rounded(len(own)), most), usual)


def over_rows(
    function: Callable[..., R],
    density: Density,
    parameters: Parameters,
    frames: Frames,
    counts: Array,
    rows: Rows,
    *more: Any,
) -> R:
    """Returns function(parameters, count, row, *more) for each row, with prepared parameters.

    With MLLR they have the means of the row's voice.
    """
    if frames.means is None:
        ready = acoustic.prepared(density, parameters)
        return devices.over_rows(lambda *row: function(ready, *row), counts, rows, *more)

    def adapted(count: Array, row: Rows, *more: Any) -> R:
        assert frames.means is not None
        classes, changes = frames.means
        own = changes[frames.voice[row.start[0] // SLOT]]
        moved = mllr.moved_means(parameters.emission[0], own, classes)
        ready = acoustic.prepared(density, parameters._replace(emission=(moved,)))
        return function(ready, count, row, *more)

    return devices.over_rows(adapted, counts, rows, *more)


def tile_of(row: Rows, number: Array) -> Rows:
    return jax.tree.map(lambda x: x[number], row)


def _fill_rows(
    needed: np.ndarray, kinds: Sequence[Hashable], room: int, fill: float
) -> list[list[int]]:
    """Returns rows of one kind each, fullest first.

    The longest item goes next, into the emptiest row.
    """
    alike: dict[Hashable, list[int]] = {}
    for index in np.argsort(-needed, kind="stable")[: np.count_nonzero(needed)].tolist():
        alike.setdefault(kinds[index], []).append(index)
    rows = []
    for members in alike.values():
        count = int(np.ceil(needed[members].sum() / room / fill))
        emptiest: list[tuple[int, list[int]]] = [(0, []) for _ in range(count)]
        for index, tiles in zip(members, needed[members].tolist(), strict=True):
            used, row = heapq.heappop(emptiest) if emptiest[0][0] + tiles <= room else (0, [])
            row.append(index)
            heapq.heappush(emptiest, (used + tiles, row))
        rows += emptiest
    return [row for used, row in sorted(rows, key=lambda pair: -pair[0]) if used]


def _rounded(count: int, least_step: int = 1) -> int:
    """Returns up to one of four sizes in each doubling."""
    step = max(devices.power_of_two(count) // 8, least_step)
    return -(-count // step) * step


def refuse_oversized(block: Block, cuts: Sequence[Cut], nodes: int, per_node: int) -> None:
    """Refuses a trellis past the limit.

    per_node: the bytes that a pass keeps for each of its nodes in a frame.
    """
    worst = max(cuts, key=lambda cut: cut.length)
    if (needed := worst.length * nodes * per_node) > MAX_TRELLIS_BYTES:
        raise InputError(
            f"{where(block.speech.utterances[worst.utterance])}: {worst.length:,} frames by "
            f"{nodes:,} nodes need {needed / 2**30:.0f} GiB, and the limit is "
            f"{MAX_TRELLIS_BYTES >> 30}; cut it into shorter utterances"
        )
