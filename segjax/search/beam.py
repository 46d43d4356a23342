"""The beam search over a block of utterances: tokens forwards, and then word ends backwards.

Utterances lie end to end in rows. The word ends of a row stay on the device, and only those on good
paths come back. A longer utterance takes several calls, between which its tokens wait there.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.blocks import Block, Blocks, Frames
from segjax.batching.rows import Batch, FrameRange, Rows, over_rows, pack
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions.timing import Timing
from segjax.graphs.lexical_tree import LexicalTree
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.search.word_ends import Part, Reader, Result, survivors
from segjax.trellis import beam, lattice, slots
from segjax.trellis.beam import SearchGraph, Sizes, Tokens, Weights, WordEnds
from segjax.trellis.lattice import Pruned
from segjax.trellis.tiles import Tiles, scan_tiles

TILE = 64  # frames; fewer would hardly pay for reading the parameters
ROW = 1 << 13  # frames whose word ends are on the device together
_ARCS_PER_TOKEN, _TOKENS_PER_END, _ENDS = 3, 8, (256, 2048)
_END_BYTES = 32
_FEWER_TOKENS = (256, 512, 1024)
_LARGE_GRAPH = 20_000  # nodes; a smaller one does not pay for compiling those sizes too
_ROOM = (2, 16)  # for the word ends and the links of a frame's lattice, at first
_SHORT_SEGMENT = 3  # frames


class Pruning(NamedTuple):
    """A word scores lm_weight · log P − word_penalty. lattice_beam: None for no lattice.

    skips_frames: whether two frames may share their scores, which then take half the time.
    """

    lm_weight: float
    word_penalty: float
    beam: float
    max_active: int
    lattice_beam: float | None = None
    skips_frames: bool = False


@jax.jit(static_argnames=("density", "sizes"))
def tokens_step(
    density: Density,
    sizes: Sizes,
    parameters: Parameters,
    graph: SearchGraph,
    weights: Weights,
    frames: Frames,
    counts: Array,
    rows: Rows,
    tokens: Tokens,
) -> tuple[Tokens, tuple[WordEnds, Array]]:
    """Returns `pass_tokens` through R rows of K tiles, from `tokens` [R, ...] on."""
    before, earlier, after = acoustic.margins(density, parameters)
    # A segment model's score for a frame is its mean over the short segment around it.
    length = min(_SHORT_SEGMENT, earlier + 1) if density.family.evaluation.segments else 1
    margins = (before, (length - 1) // 2, after + length // 2)

    def search(parameters: Parameters, count: Array, row: Rows, tokens: Tokens) -> Any:
        def step(tokens: Tokens, tile: Rows) -> Any:
            seen = tile.observe(frames, TILE, margins)
            seen = seen._replace(frames=seen.frames[:: sizes.stride])
            scores = acoustic.score_tile(density, parameters, None, seen)
            scores = scores if scores.ndim == 2 else scores[-TILE:, length - 1] / length
            return beam.pass_tokens(graph, weights, sizes, tokens, scores, tile.tiles)

        return scan_tiles(step, tokens, row, count)

    return over_rows(search, density, parameters, frames, counts, rows, tokens)


@jax.jit(static_argnames="room")
def lattice_step(
    room: tuple[int, int],
    graph: SearchGraph,
    weights: Weights,
    margin: Array,
    tiles: Tiles,
    ends: WordEnds,
    tokens: Tokens,
) -> Pruned:
    """Returns `prune` for each of R rows."""

    def prune(_: Array, tiles: Tiles, ends: WordEnds, tokens: Tokens) -> Pruned:
        times = tiles.time[:, None] + jnp.arange(TILE)
        steps = Tiles(times.ravel(), jnp.repeat(tiles.length, TILE))
        ends = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), ends)
        return lattice.prune(graph, weights, margin, room, ends, steps, tokens, devices.in_any_row)

    return devices.over_rows(prune, jnp.zeros(len(tiles.time)), tiles, ends, tokens)


def beam_paths(
    model: Model,
    speech: FeatureSet,
    tree: LexicalTree,
    pruning: Pruning,
    chosen: Iterable[int] | None = None,
    read: Callable[[int, Result], Any] = lambda index, result: result,
) -> dict[int, Any]:
    """Returns read(index, result) for each utterance, of any `chosen`, in which a word ended."""
    weights = Weights._make([*pruning[:3], *_transitions(model.parameters.timing)])
    reader = Reader(tree, weights, model.front_end, pruning.lattice_beam)
    sizes, margin = _sizes(tree.graph, pruning.max_active), float(pruning.lattice_beam or 0)
    if pruning.skips_frames and not any(acoustic.margins(model.density, model.parameters)):
        sizes = sizes._replace(stride=2)
    graph, lengths = _on_each_device(tree), speech.features.lengths
    weights, tiles = jax.tree.map(np.float32, weights), ROW // TILE
    room = ROW if devices.is_cpu() else devices.memory() // (_END_BYTES * sizes.ends)

    def parts(block: Block, batch: Batch) -> Iterator[Part]:
        tokens = beam.no_tokens(len(batch.counts), sizes.tokens)
        for top in range(0, batch.counts.max(), tiles):
            rows = jax.tree.map(lambda x, top=top: x[:, top : top + tiles], batch.rows)
            given = (model.parameters, graph(), weights, block.frames, batch.counts - top, rows)
            tokens, (ends, offsets) = tokens_step(model.density, sizes, *given, tokens)
            pruned = _pruned(graph(), weights, margin, rows.tiles, ends, tokens)
            yield Part(top * TILE, pruned, np.asarray(offsets))

    def of_block(block: Block) -> Iterator[tuple[int, Any]]:
        steps = [FrameRange(i, 0, lengths[i] + 1, lengths[i] + 1) for i in block.starts]
        for batch in pack(block, steps, TILE, min(block.size, room), ROW):
            for member, found in survivors(batch, TILE, sizes.ends, list(parts(block, batch))):
                index = steps[member].utterance
                if result := reader.result(speech.utterances[index], int(lengths[index]), found):
                    yield index, read(index, result)

    found = Blocks(speech, chosen).map(lambda block: list(of_block(block)), "beam search")
    return dict(itertools.chain.from_iterable(found))


def _pruned(
    graph: SearchGraph, weights: Weights, margin: float, tiles: Tiles, *found: Any
) -> Pruned:
    """Returns `lattice_step` on the host, run again with more room until nothing is missing."""
    needed = np.multiply(_ROOM, tiles.time.shape[1] * TILE)
    while True:
        room = tuple(map(devices.power_of_two, needed))
        pruned = jax.device_get(lattice_step(room, graph, weights, margin, tiles, *found))
        if (pruned.counts <= np.array(room)).all():
            return pruned
        needed = np.maximum(pruned.counts.max(0), room)


def _sizes(graph: SearchGraph, max_active: int) -> Sizes:
    tokens = -(-max_active // slots.WORD) * slots.WORD
    arcs = max(_ARCS_PER_TOKEN * tokens, devices.power_of_two(2 * int(graph.nodes.degree.max())))
    ends = min(tokens, int(np.clip(devices.power_of_two(tokens // _TOKENS_PER_END), *_ENDS)))
    # Rows that run together on an accelerator would each pay for every size.
    steps_down = devices.is_cpu() and len(graph.nodes.degree) > _LARGE_GRAPH
    fewer = tuple(size for size in _FEWER_TOKENS if steps_down and 2 * size <= tokens)
    return Sizes(tokens, arcs, ends, fewer)


@functools.lru_cache(maxsize=2)  # all the passes of a `sat` model search one graph
def _on_each_device(tree: LexicalTree) -> Callable[[], SearchGraph]:
    return devices.on_each_device(tree.graph)


def _transitions(timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """Returns [S] loop and leave. Explicit durations become geometric ones of the same mean."""
    loop, leave = np.asarray(timing.loop), np.asarray(timing.leave)
    if timing.log_duration is None:
        return loop, leave
    chances = np.asarray(jax.nn.softmax(jnp.asarray(timing.log_duration)))
    mean = chances @ np.arange(1, chances.shape[1] + 1) / np.exp(leave)
    stay = np.clip(1 - 1 / mean, 0.01, 0.99).astype(np.float32)
    return np.log(stay), np.log1p(-stay)
