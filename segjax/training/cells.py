"""The cells of a trellis whose posterior matters, sorted by state, and their statistics.

An alignment leaves a few cells in each frame. Sorted by state, they fill tiles in which one state's
components score many frames by one small product. That costs a fraction of a realignment, so the
same cells can serve several iterations.

A cell is one frame in one state. For a family that reads more than the frame, it is a stretch of
frames in one state, with their margins.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from segjax.batching import devices
from segjax.batching.blocks import SLOT, Frames
from segjax.emissions import scopes
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.trellis import slots

_CPU_ROWS, _ACCELERATOR_ROWS = 1 << 12, 1 << 18  # of the tiles that are scored together


class Layout(NamedTuple):
    """How a family needs its cells.

    margins: as `acoustic.margins`. stretches: whether a cell is a stretch of frames.
    apart: what a tile must be all of: one "utterance", one "speaker", or nothing.
    """

    margins: tuple[int, int, int]
    stretches: bool
    apart: str | None

    @property
    def tile(self) -> int:
        """The cells in a tile. One utterance has few for each state."""
        return (4 if self.stretches else 64) // (4 if self.apart == "utterance" else 1)


def layout_of(density: Density, parameters: Parameters) -> Layout:
    family, margins = density.family, acoustic.margins(density, parameters)
    apart = "speaker" if scopes.speaker_rows(parameters) else None
    return Layout(
        margins,
        family.evaluation.segments or bool(margins[0] or margins[2]),
        "utterance" if family.conditioning.names(density.options) else apart,
    )


class Cells(NamedTuple):
    """n cells in order of their states, and then spare places.

    state: [n]. frame: [n, L] in their block. posterior: [n, (D,) L], 0 on the margins.
    start: [n + 1] the first cell of each tile, and after the last tile the number of cells.
    tiles: [] how many there are.
    """

    state: Array
    frame: Array
    posterior: Array
    start: Array
    tiles: Array


@jax.jit(static_argnames=("layout", "size", "room"))
def sort_step(
    layout: Layout,
    size: int,
    room: int,
    frames: Frames,
    posterior: Array,
    state: Array,
    frame: Array,
    least: Array,
    skip: Array,
) -> tuple[Cells, Array]:
    """Returns up to `size` cells after the first `skip`, in `room` places; and how many there are
    in all.

    posterior: [K, C, (D,) W] in K tiles. state: [K, W]. frame: [K, L], the C with their margins.
    least: the posterior that a cell must exceed.
    """
    mass = posterior
    if layout.stretches:
        mass = posterior.sum(tuple(range(1, posterior.ndim - 1)))[:, None]
    index, found = slots.find((mass > least).ravel(), size, skip)
    tile, _, node = jnp.unravel_index(index, mass.shape)
    place, real = jnp.arange(size, dtype=jnp.uint32), jnp.arange(size) < found - skip
    # One array of keys that carry their places sorts five times as fast as two arrays.
    keys = jnp.where(real, state[tile, node].astype(jnp.uint32) * size + place, ~place)
    tile, time, node = jnp.unravel_index(index[lax.sort(keys, is_stable=False) % size], mass.shape)
    groups = [state[tile, node]]
    if layout.apart:  # within a state, the cells are still in the order of their utterances
        kind = frames.first if layout.apart == "utterance" else frames.speaker
        groups.append(kind[frame[tile, 0] // SLOT])

    if layout.stretches:
        own, after = jnp.moveaxis(posterior[tile, ..., node], 1, -1), layout.margins[2]
        spare = [(0, 0)] * (own.ndim - 1) + [(frame.shape[1] - after - own.shape[-1], after)]
        rows, own = frame[tile], jnp.pad(own, spare)
    else:
        rows, own = frame[tile, time, None], posterior[tile, time, node, None]
    opens = jnp.stack([jnp.diff(key, prepend=-1) != 0 for key in groups]).any(0)
    rank = jnp.arange(size) - lax.cummax(jnp.where(opens, jnp.arange(size), 0))
    opens = real & (rank % layout.tile == 0)
    (start,) = jnp.nonzero(opens, size=room + 1, fill_value=real.sum())
    padded = (
        jnp.pad(x, [(0, room - size)] + [(0, 0)] * (x.ndim - 1)) for x in (groups[0], rows, own)
    )
    return Cells._make([*padded, start, opens.sum()]), found


@jax.jit(static_argnames="density")
def accumulate_step(
    density: Density, parameters: Parameters, frames: Frames, cells: Cells, counted: Array | None
) -> tuple[Array, tuple[Any, ...]]:
    """Returns Σ posterior · log density over the cells, and the statistics of all S states.

    counted: [N, F] other features to accumulate, under the components' shares of these.
    """
    layout, ready = layout_of(density, parameters), acoustic.prepared(density, parameters)
    before, _, after = layout.margins

    def of_tile(number: Array) -> tuple[Array, Any, Array, Any]:
        start, stop = (cells.start.at[number + side].get(mode="clip") for side in (0, 1))
        start = jnp.where(start < stop, start, 0)  # a spare tile reads real frames, with no weight
        place = start + jnp.arange(layout.tile)
        real = (place < stop) & (number < cells.tiles)
        place = jnp.where(real, place, start)
        rows, state = cells.frame[place].ravel(), cells.state[start, None]
        weights = lax.collapse(jnp.moveaxis(cells.posterior[place], 0, -2) * real[:, None], -2)
        weights = weights[..., None, before : len(rows) - after]
        observation = frames.observe(rows)
        scores, mixed = acoustic.state_scores(density, acoustic.restrict(ready, state), observation)
        observation = observation if counted is None else observation._replace(frames=counted[rows])
        own = acoustic.restrict(parameters, state)
        sums = acoustic.accumulate(density, own, observation, mixed, weights)
        return jnp.where(weights > 0, weights * scores, 0).sum(), sums, state, observation.speaker

    rows = _CPU_ROWS if devices.is_cpu() else _ACCELERATOR_ROWS
    together = max(min(rows // cells.posterior[0].size, len(cells.state)) // layout.tile, 1)

    def add(step: Array, running: tuple[Array, Any]) -> tuple[Array, Any]:
        scores, *rows = jax.vmap(of_tile)(step * together + jnp.arange(together))
        return running[0] + scores.sum(), scopes.add_rows(running[1], *rows)

    add_one = jax.eval_shape(of_tile, 0)[1]
    sizes = (len(parameters.timing.loop), scopes.speaker_rows(parameters))
    nothing = (jnp.zeros(()), scopes.zeros_for(add_one, *sizes))
    return lax.fori_loop(0, -(-cells.tiles // together), add, nothing)
