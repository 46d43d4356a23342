"""A block's transcripts through the band. One whose path may be lost goes through a wider one."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.blocks import Block, Frames
from segjax.batching.rows import Batch, Cut, Rows, over_rows, pack, refuse_oversized, tile_of
from segjax.corpus.utterances import where
from segjax.errors import abridged
from segjax.graphs.builder import Network, Roles
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.search.segment_scores import marking_for
from segjax.trellis import LOG, MAX, Graph, band, stacking
from segjax.trellis.band import TILE, Band, Extents, Trail
from segjax.trellis.tiles import Terms, Tiles, Traced

logger = logging.getLogger(__name__)

NARROWEST, _CROWDED = 64, 96  # nodes; the second where a phone has several copies side by side
_WIDER, _WIDENING = 192, 4  # the second band, and the factor from each to the next
_LONG = 6000  # frames; a longer cut starts wider, since it would hardly get through otherwise
_MOST_BYTES = 1 << 30  # that one cut may take in a widened band
# A narrow band is doubted if its best path came from this far behind: where one path could, so
# could a better one that was dropped. Both were chosen on training speech and dev-tune.
_COMEBACK, _NARROW = 75.0, 128
_FEW_NODES, _FAN_IN = 1024, 8


class BandMode(NamedTuple):
    """How the band is used.

    sums: whether the paths are to be summed too, which needs the windows' scores again.
    flat: whether the model is too young to have a best path. The window then follows their sum.
    whole: whether the window is the whole graph, as in the exact trellis.
    rough: whether a doubtful path will do, so that only a lost one is searched again.
    """

    sums: bool = False
    flat: bool = False
    whole: bool = False
    rough: bool = False


class Pass(NamedTuple):
    """One batch through the band. By member: total, its log score; and final, whether that stands.

    trail: on the device; it keeps the windows' log densities if paths are to be summed.
    traced: the best paths, unless the model is flat.
    cuts: [n] the members' numbers. first_node: [n] of each one's graph in the band's.
    """

    batch: Batch
    band: Band
    extents: Extents
    trail: Trail
    traced: Traced | None
    cuts: np.ndarray
    first_node: np.ndarray
    total: np.ndarray
    final: np.ndarray


def terms(window: Graph, scores: Array, log_duration: Array | None) -> Terms:
    """Returns a tile's terms for the recursion.

    From a window's `score_tile`, which begins with the earlier frames of its segments.
    """
    return Terms(window, acoustic.with_durations(scores, log_duration)[-TILE:])


@jax.jit(static_argnames=("density", "mode", "width", "junctions"))
def follow_step(
    density: Density,
    mode: BandMode,
    width: int,
    junctions: int,
    parameters: Parameters,
    frames: Frames,
    graphs: tuple[Graph, Array, Roles | None],
    counts: Array,
    rows: Rows,
    extents: Extents,
) -> tuple[Band, Trail]:
    """Returns the band of a batch, and the trail of its window.

    graphs: all the cuts' end to end, with `Band.to_go` and any roles that are needed.
    """
    graph, to_go, roles = graphs
    graph = acoustic.with_transitions(graph, parameters.timing)
    joined = Band(graph, to_go, band.furthest_nodes(graph), width, junctions)
    margins, marking = acoustic.margins(density, parameters), marking_for(parameters, frames)

    def follow(parameters: Parameters, count: Array, row: Rows, extents: Extents) -> Trail:
        def terms_of(number: Array, first: Array, window: Graph) -> tuple[Terms, Array | None]:
            tile, states = tile_of(row, number), jnp.asarray(window.emission)
            observation = tile.observe(frames, TILE, margins)
            scores = acoustic.score_tile(density, parameters, states, observation)
            own = terms(window, scores, acoustic.restrict(parameters, states).timing.log_duration)
            if marking:
                in_window = jax.tree.map(lambda x: x[joined.nodes(first)], roles)
                own = own._replace(marking=marking(in_window, tile))
            return own, (scores[-TILE:] if scores.ndim == 3 else scores) if mode.sums else None

        return band.follow(LOG if mode.flat else MAX, joined, row.tiles, extents, terms_of, count)

    return joined, over_rows(follow, density, parameters, frames, counts, rows, extents)


@jax.jit
def trace_step(
    joined: Band, counts: Array, tiles: Tiles, extents: Extents, trail: Trail
) -> tuple[Traced, Array]:
    """Returns the best paths, and whether one may have been lost in each tile [R, K].

    It is compiled apart from the scores, and so serves every model.
    """

    def trace(count: Array, tiles: Tiles, extents: Extents, trail: Trail) -> tuple[Traced, Array]:
        traced = band.best_paths(joined, tiles, extents, trail, count)
        place = jnp.maximum(traced.node - trail.first[:, None], 0)
        at_edge = (jnp.take_along_axis(trail.at_edge, place, 1) & (traced.node >= 0)).any(1)
        came_back = jnp.take_along_axis(trail.behind, place[:, :1], 1)[:, 0] > _COMEBACK
        return traced, trail.near_miss | at_edge | came_back & (joined.width < _NARROW)

    return devices.over_rows(trace, counts, tiles, extents, trail)


def passes(model: Model, block: Block, cuts: Sequence[Cut], mode: BandMode) -> Iterator[Pass]:
    """Yields each batch's pass through the band.

    Each cut that is long enough for its words is final in exactly one of these.
    """
    lengths = np.array([e.length for e in cuts])
    possible = [e.stop > e.first and e.length >= e.network.shortest for e in cuts]
    if not len(waiting := np.flatnonzero(possible)):
        return
    networks = list(dict.fromkeys(cut.network for cut in cuts))
    graphs = _end_to_end(networks, block.size, model.parameters.boundaries is not None)
    firsts = dict(zip(networks, np.cumsum([0, *map(_size, networks)]).tolist(), strict=False))
    first_node, nodes = np.array([(firsts[e.network], _size(e.network)) for e in cuts]).T
    joined = np.append(0, np.cumsum(graphs[0].source >= len(graphs[1])))
    placed = jax.device_put(graphs)
    durations = 1 + acoustic.margins(model.density, model.parameters)[1]
    per_node, unsure = 20 * durations if mode.sums else 2, []
    usual = _CROWDED if model.inventory.tree or model.inventory.lanes > 1 else NARROWEST
    width = -(-nodes.max() // 8) * 8
    width = int(width if mode.whole else min(width, usual))

    for turn in itertools.count(1):
        held_back = (lengths[waiting] > _LONG) & (nodes[waiting] > width) & (turn == 1)
        now = waiting[~held_back]
        again = [waiting[held_back]]
        wider = _WIDER * _WIDENING ** (turn - 1)
        if len(now):
            refuse_oversized(block, [cuts[i] for i in now], width, per_node)
        # Few cuts need a wider band, so their batches are smaller.
        room = min(block.size // (8 if turn > 1 else 1), devices.memory() // (width * per_node))
        most = (
            int((joined[width:] - joined[:-width]).max(initial=0)) if width < len(joined) else width
        )
        junctions = min(-(-max(most, 1) // (width // 8 * 3)) * (width // 8 * 3), width)
        for batch in pack(block, [cuts[i].stretch for i in now], TILE, room):
            start = np.where(batch.owner < 0, 0, first_node[now][batch.owner]).astype(np.int32)
            sizes = nodes[now][batch.owner] * (batch.owner >= 0)
            extents = Extents(start, start + sizes.astype(np.int32))
            static = (model.density, BandMode(mode.sums, mode.flat), width, junctions)
            arrays = (model.parameters, block.frames, placed, batch.counts, batch.rows, extents)
            own_band, trail = follow_step(*static, *arrays)
            members, total, traced = now[batch.members], batch.sums(trail.part), None
            doubted = total == -np.inf
            if not mode.flat:
                given = (batch.counts, batch.rows.tiles, extents, trail._replace(kept=None))
                traced, doubtful = trace_step(own_band, *given)
                doubted |= (batch.sums(doubtful) > 0) & (not mode.rough)
            doubted &= nodes[members] > width
            retried = doubted & (lengths[members] * wider * per_node <= _MOST_BYTES)
            again.append(members[retried])
            unsure += members[doubted & ~retried].tolist()
            placing = (members, first_node[members])
            yield Pass(batch, own_band, extents, trail, traced, *placing, total, ~retried)
        waiting = np.concatenate(again)
        logger.debug("a band of %d nodes left %d of %d", width, len(waiting), len(now))
        if not len(waiting):
            break
        width = wider
    if unsure:
        logger.warning(
            "even the widest band that fits in memory may have missed the best path; the "
            "transcript may not match the speech: %s",
            abridged([where(block.speech.utterances[cuts[i].utterance]) for i in unsure]),
        )


def _size(network: Network) -> int:
    return len(network.graph.source)


def _end_to_end(
    networks: Sequence[Network], frames: int, with_roles: bool
) -> tuple[Graph, np.ndarray, Roles | None]:
    """Returns the networks as one graph.

    In one of few shapes: those of a few short transcripts, or of a block of so many `frames`.
    """
    count = sum(map(_size, networks))
    nodes = _FEW_NODES if count <= _FEW_NODES else devices.power_of_two(max(count, 2 * frames))
    shapes = [layer.weight.shape for network in networks for layer in network.graph.junctions]
    junctions = None
    if shapes:
        fan_in, width = max(k for k, _ in shapes), sum(j for _, j in shapes)
        junctions = (-(-fan_in // _FAN_IN) * _FAN_IN, devices.power_of_two(max(width, nodes // 4)))

    def joined(*arrays: Any) -> np.ndarray:
        return stacking.grow(np.concatenate(arrays), (nodes,), 0)

    graph = stacking.end_to_end([network.graph for network in networks], nodes, junctions)
    roles = jax.tree.map(joined, *(network.roles for network in networks)) if with_roles else None
    return graph, joined(*(network.to_go for network in networks)), roles
