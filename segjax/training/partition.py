"""Dividing speech among its states by rule, where a search would divide it by likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.blocks import Block
from segjax.search.forced import Aligned
from segjax.trellis import Path
from segjax.trellis.stacking import grow

Partition = Callable[[Block, Aligned], Aligned]
"""A rule that divides the frames of a block's paths among their states anew."""


def non_linear_partition(block: Block, aligned: Aligned) -> Aligned:
    """Gives each unit's states equal shares of the distance between neighbouring frames."""
    opens = [path.entered & e.network.roles.opens_unit[path.node] for e, path in aligned]
    return _divided(block, aligned, opens, by_change=True)


def uniform_partition(block: Block, aligned: Aligned) -> Aligned:
    """Gives equal time to the states of each stretch of speech, and of each silence."""
    silent = ((path, 1 * (e.network.roles.word[path.node] < 0)) for e, path in aligned)
    opens = [path.entered & (np.diff(own, prepend=-1) != 0) for path, own in silent]
    return _divided(block, aligned, opens, by_change=False)


def _divided(block: Block, aligned: Aligned, opens: list, by_change: bool) -> Aligned:
    """Returns the paths, divided anew.

    opens: for each path, the first step of each run. The paths are recut end to end.
    """
    if not aligned:
        return []
    stops = np.cumsum([cut.length for cut, _ in aligned])
    size = devices.power_of_two(max(stops[-1], block.size))
    rows = ((x.node, x.entered, block.starts[e.utterance] + e.frame_index) for e, x in aligned)
    columns = zip(*rows, strict=True)
    node, entered, frame, runs = (
        grow(np.concatenate(column), (size,), fill)
        for column, fill in zip([*columns, opens], (-1, 0, 0, 0), strict=True)
    )
    joined = Path._make([None, node, entered, None, None])
    divided = jax.device_get(partition_step(by_change, block.frames.values, frame, joined, runs))
    parts = zip(
        aligned, np.split(divided.node, stops), np.split(divided.entered, stops), strict=False
    )
    return [(e, Path._make([x.score, *new, x.duration, x.ending])) for (e, x), *new in parts]


@jax.jit(static_argnums=0)
def partition_step(
    by_change: bool, values: Array, frame: Array, path: Path, opens_run: Array
) -> Path:
    change = jnp.linalg.norm(values[frame] - values[jnp.roll(frame, 1)], axis=1)
    return _recut(path, opens_run, change if by_change else jnp.ones(len(frame)))


def _recut(path: Path, opens_run: Array, amount: Array) -> Path:
    """Keeps a path's runs and the nodes that each visits, but give those nodes equal shares.

    opens_run: [T] the first frame of each run. amount: [T] what is shared.
    A node may get no frame.
    """
    size, real = len(amount), path.node >= 0
    run, visit = jnp.cumsum(opens_run) - 1, jnp.cumsum(path.entered) - 1
    amount = jnp.where(real & ~opens_run, amount, 0) + 1e-6 * real

    def run_total(values: Array) -> Array:
        return jax.ops.segment_sum(values, run, size)[run]

    def at_run_start(values: Array) -> Array:
        return run_total(jnp.where(opens_run, values, 0))

    def onward(earlier: tuple, later: tuple) -> tuple:
        return earlier[0] | later[0], later[1] + jnp.where(later[0], 0, earlier[1])

    # The sum restarts in each run: over a whole block float32 would lose its digits.
    so_far = jax.lax.associative_scan(onward, (jnp.asarray(opens_run), amount))[1]
    progress = (so_far - at_run_start(so_far)) / jnp.maximum(run_total(amount), 1e-6)
    visits = run_total(path.entered.astype(jnp.int32))
    new_visit = at_run_start(visit) + jnp.minimum((progress * visits).astype(jnp.int32), visits - 1)
    node_of_visit = jax.ops.segment_max(path.node, visit, size)
    entered = real & (jnp.diff(new_visit, prepend=-1) > 0)
    return path._replace(node=jnp.where(real, node_of_visit[new_visit], -1), entered=entered)
