"""Blocks of speech on a device: whole utterances end to end, normalised and projected there.

A block is the unit of work. Searches and statistics read their frames from it by index, so an
utterance is uploaded once, however many stretches of it they read.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.feature_store import ArrayStore
from segjax.emissions.family import Observation
from segjax.features.projection import Projection, project
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.progress import progress
from segjax.trellis.graph import AnyArray

R = TypeVar("R")

SLOT = 32  # frames; each utterance begins a new slot
_FEWEST_FRAMES = 1 << 12
_MOST_FRAMES = 1 << 21  # a block's sums are in float32
_MOST_ON_A_CPU = 1 << 17  # the allocator gives larger arrays back, and must map them again
_FRAME_BYTES = 2048  # that forward-backward in a band takes
_FEWEST_VOICES = 16
_ENCODED = {True: (256, 1), False: (256, 128)}  # frames in a tile, and tiles at once; by `is_cpu`
_SLOTS_AT_ONCE = 32  # on a CPU, whose cache holds their spliced frames


class Frames(NamedTuple):
    """A block's N frames, and for each of its N / SLOT slots what is known of the utterance there.

    values: [N, F], and then any network's embeddings. first, last: the utterance's outermost
    frames. conditions: [N / SLOT, C]. speaker: as in an `Observation`.
    voice: its number among the block's voices.
    means: for MLLR, each state's class [S] and each voice's changes [V, classes, F, F + 1].
    """

    values: Array
    first: AnyArray
    last: AnyArray
    conditions: AnyArray
    speaker: AnyArray
    voice: AnyArray
    means: tuple[AnyArray, AnyArray] | None = None

    def within(self, frame: AnyArray, rows: AnyArray) -> Array:
        """Returns the `rows`, with those beyond the utterance that holds `frame`
        moved to its ends.
        """
        return jnp.clip(rows, self.first[frame // SLOT], self.last[frame // SLOT])

    def observe(self, rows: Array) -> Observation:
        """Returns the frames `rows` [T], with the conditions and the speaker of the first."""
        slot = rows[0] // SLOT
        values = self.values.at[rows].get(mode="clip")
        return Observation(values, jnp.asarray(self.conditions)[slot], self.speaker[slot])


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """starts: by the number of each of its utterances, its first frame among the block's `size`."""

    speech: FeatureSet
    starts: Mapping[int, int]
    size: int
    kept: Frames | None = None

    @functools.cached_property
    def frames(self) -> Frames:
        return self.kept or _upload(self)

    @functools.cached_property
    def voices(self) -> list[str]:
        return list(dict.fromkeys(self.speech.voices[list(self.starts)]))

    @property
    def stop(self) -> int:
        """The frames in use."""
        return self.rows(next(reversed(list(self.starts)))).stop

    def rows(self, utterance: int) -> slice:
        start = self.starts[utterance]
        return slice(start, start + int(self.speech.features.lengths[utterance]))


class Blocks:
    """Some utterances, or all that have frames, in blocks that are sized by a device's memory.

    by_voice: whether each voice's utterances must lie together in one block.
    keep: whether blocks stay on their devices for later passes, as far as there is room.
    """

    def __init__(
        self,
        speech: FeatureSet,
        utterances: Iterable[int] | None = None,
        by_voice: bool = False,
        keep: bool = False,
    ) -> None:
        lengths = speech.features.lengths
        groups: dict[str | int, list[int]] = {}
        for index in map(int, range(len(lengths)) if utterances is None else utterances):
            if lengths[index]:
                groups.setdefault(speech.voices[index] if by_voice else index, []).append(index)
        self.speech, self._plan, self._keep = speech, _plan(speech, [*groups.values()]), keep
        self._kept: dict[int, Frames] = {}

    def of(self, speech: FeatureSet) -> "Blocks":
        """Returns the same places for other features of the same utterances."""
        if speech is self.speech:
            return self
        other = Blocks(speech, (), keep=self._keep)
        other._plan = self._plan
        return other

    def __len__(self) -> int:
        return len(self._plan)

    def __getitem__(self, number: int) -> Block:
        block = Block(self.speech, *self._plan[number], self._kept.get(number))
        earlier = sum(size for _, size in self._plan[: number + 1]) // jax.local_device_count()
        if self._keep and 4 * self.speech.dimension * earlier <= devices.memory():
            self._kept[number] = block.frames
        return block

    def map(self, function: Callable[[Block], R], title: str) -> Iterator[R]:
        """Yields function(block) for each block, on its device."""
        results = devices.run_all(lambda number: function(self[number]), range(len(self)))
        return progress(results, title, len(self))


class Labels:
    """Integers for each frame of some utterances, such as its state; −1 where there is none."""

    def __init__(self) -> None:
        self._store = ArrayStore(64 << 20)
        self._places: dict[int, int] = {}

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._places))

    def __getitem__(self, utterance: int) -> np.ndarray:
        return self._store[self._places[utterance]]

    def add(self, block: Block, values: np.ndarray) -> None:
        """Keeps the values [N] of a block's frames."""
        for utterance in block.starts:
            if (own := values[block.rows(utterance)]).max() >= 0:
                self._places[utterance] = self._store.append(own)

    def of(self, block: Block, dtype: type = np.int32) -> np.ndarray:
        """Returns [N] for the block's frames."""
        values: np.ndarray = np.full(block.size, -1, dtype)
        for utterance in block.starts.keys() & self._places.keys():
            values[block.rows(utterance)] = self[utterance]
        return values


def arrays(speech: FeatureSet) -> Iterator[np.ndarray]:
    """Yields each utterance's features [T, F] in turn, on the host."""
    speech = dataclasses.replace(speech, encoder=None)

    def fetch(block: Block) -> list[np.ndarray]:
        values = np.asarray(block.frames.values)
        return [values[block.rows(utterance)].copy() for utterance in block.starts]

    found = (own for block in Blocks(speech).map(fetch, "features") for own in block)
    for length in speech.features.lengths:
        yield next(found) if length else np.zeros((0, speech.dimension), np.float32)


def _plan(speech: FeatureSet, groups: Sequence[Sequence[int]]) -> list[tuple[dict[int, int], int]]:
    """Returns each block's `starts` and `size`.

    Blocks are evenly full, and each device gets as many.
    """
    room = -(-speech.features.lengths // SLOT) * SLOT
    sizes, count = [int(room[group].sum()) for group in groups], jax.local_device_count()
    fitting = devices.memory() // max(_FRAME_BYTES, 16 * speech.features.dimension)
    limit = _MOST_ON_A_CPU if devices.is_cpu() else _MOST_FRAMES
    most = min(devices.power_of_two(fitting + 1) // 2, limit)
    spare = min(max(sizes, default=0), most // 8)
    share = sum(sizes) / max(count * np.ceil(sum(sizes) / count / (most - spare)), 1)
    wanted = max(share + spare * (share < sum(sizes)), _FEWEST_FRAMES)
    size = min(devices.power_of_two(wanted), most)
    plan: list[tuple[dict[int, int], int]] = []
    used = 0
    for group, needed in zip(groups, sizes, strict=True):
        if not plan or used >= share or used + needed > size:
            plan.append(({}, max(size, devices.power_of_two(needed))))
            used = 0
        for utterance in group:
            plan[-1][0][utterance], used = used, used + int(room[utterance])
    return plan


def _upload(block: Block) -> Frames:
    speech, features = block.speech, block.speech.features
    values = np.zeros((block.size, features.dimension), np.float32)
    for utterance in block.starts:
        values[block.rows(utterance)] = features.stored[utterance]
    utterances, starts = np.array(list(block.starts.items())).T
    owner = np.searchsorted(starts, np.arange(0, block.size, SLOT), "right") - 1
    first, utterance = starts[owner].astype(np.int32), utterances[owner]
    number = {name: index for index, name in enumerate(block.voices)}
    voice = np.array([number[name] for name in speech.voices[utterances]], np.int32)[owner]

    def table(by_voice: Mapping[str, np.ndarray], usual: np.ndarray) -> np.ndarray:
        size = max(devices.power_of_two(len(number)), _FEWEST_VOICES)
        rows = [by_voice.get(name, usual) for name in number]
        return np.array(rows + [usual] * (size - len(rows)), np.float32)

    last = first + features.lengths[utterance].astype(np.int32) - 1
    attributes = (first, last, speech.conditions[utterance], speech.speakers[utterance], voice)
    frames, transforms = jax.device_put(Frames._make([values, *attributes, None])), None
    if speech.projection and speech.transforms is not None:
        size = len(speech.projection.offset)
        transforms = table(speech.transforms, np.eye(size, size + 1))
    normalising = (features.shift[utterance], features.scale[utterance])
    values = transform_step(frames, *normalising, speech.projection, transforms)
    frames = frames._replace(values=values)
    if speech.encoder is not None:
        frames = frames._replace(values=encode_step(*speech.encoder, frames, *_tiles(block)))
    if not speech.mean_changes:
        return frames
    changes = table(speech.mean_changes, 0 * next(iter(speech.mean_changes.values())))
    return frames._replace(means=jax.device_put((speech.mean_classes, changes)))


def _tiles(block: Block) -> tuple[np.ndarray, int]:
    """Returns the first frames [K, B] of tiles that cover the utterances, and the rows that are in
    use.
    """
    size, together = _ENCODED[devices.is_cpu()]
    firsts = [x for i in block.starts for x in range(*block.rows(i).indices(block.size)[:2], size)]
    room = -(-block.size // SLOT // together) * together
    return np.resize(np.array(firsts, np.int32), room).reshape(-1, together), -(
        -len(firsts) // together
    )


@jax.jit(static_argnums=0)
def encode_step(
    density: Density, parameters: Parameters, frames: Frames, firsts: Array, count: Array
) -> Array:
    """Returns [N, F + H] `acoustic.encoded` for a block, in the first `count` rows
    of its `_tiles`.
    """
    (before, after), size = acoustic.context(density), _ENCODED[devices.is_cpu()][0]

    def of_tile(first: Array) -> tuple[Array, Array]:
        seen = frames.observe(frames.within(first, first + jnp.arange(-before, size + after)))
        rows = first + jnp.arange(size)
        rows = jnp.where(rows == frames.within(first, rows), rows, len(frames.values))
        return rows, acoustic.encoded(density, parameters, seen)

    def fill(number: Array, values: Array) -> Array:
        rows, own = jax.vmap(of_tile)(firsts[number])
        return values.at[rows].set(own, mode="drop")

    width = jax.eval_shape(of_tile, firsts[0, 0])[1].shape[1]
    return jax.lax.fori_loop(0, count, fill, jnp.zeros((len(frames.values), width)))


@jax.jit
def transform_step(
    frames: Frames,
    shift: Array,
    scale: Array,
    projection: Projection | None,
    transforms: Array | None,
) -> Array:
    """Returns [N, F] the frames after CMVN, the projection and their voices' `transforms` [V, F, F
    + 1].

    shift, scale: [N / SLOT, F_x].
    """
    reach = projection.reach if projection else 0

    def of_slot(slot: Array) -> Array:
        rows = frames.within(slot * SLOT, slot * SLOT + jnp.arange(-reach, SLOT + reach))
        values = (frames.values[rows] - shift[slot]) / scale[slot]
        own = None if transforms is None else transforms[frames.voice[slot]]
        return project(projection, values, own) if projection else values

    at_once = _SLOTS_AT_ONCE if devices.is_cpu() else len(shift)
    return jax.lax.collapse(jax.lax.map(of_slot, jnp.arange(len(shift)), batch_size=at_once), 0, 2)
