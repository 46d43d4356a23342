"""The beam search over whole utterances, one tile of frames after another.

The compiled code sees only a tile, so one shape serves speech of any length. Utterances run side by
side in lanes on an accelerator, and one to a thread on a CPU.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices, memory
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import where
from segjax.decoding.traceback import Result, Traceback
from segjax.emissions.family import Observation
from segjax.emissions.timing import Timing
from segjax.errors import InputError
from segjax.graphs.lexical_tree import LexicalTree, with_transitions
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.progress import progress
from segjax.trellis import beam
from segjax.trellis.beam import SearchGraph, Tokens, Trail, Weights

_TILE = 32  # frames
_SCORED = 2 * _TILE  # together, as fewer would hardly pay for reading the parameters
_ARCS_PER_TOKEN = 3
_LANES = {"cpu": 1, "accelerator": 32}  # on each device
_SHORT_SEGMENT = 3  # frames


class Pruning(NamedTuple):
    """lattice_beam: None for no lattice."""

    weights: Weights
    max_active: int
    lattice_beam: float | None = None


def beam_paths(
    model: Model, speech: FeatureSet, tree: LexicalTree, pruning: Pruning, chosen: Sequence[int]
) -> Iterator[tuple[int, Result | None]]:
    """Each of the `chosen` utterances' index and result, in any order."""
    tree = with_transitions(tree, *_transitions(model.parameters.timing))
    graph = devices.replicate(memory.in_one_block(tree.graph))
    parameters = devices.replicate(acoustic.prepared(model.density, model.parameters))
    weights = devices.replicate(Weights(*map(np.float32, pruning.weights)))  # type: ignore[arg-type]
    arcs = max(_ARCS_PER_TOKEN * pruning.max_active, 2 * int(tree.graph.nodes.degree.max()))
    lanes, lengths = _LANES[devices.kind()] * jax.local_device_count(), speech.features.lengths
    margin = _margin(model.density)

    def run(group: Sequence[int]) -> list[tuple[int, Result | None]]:
        longest, filled = int(lengths[group[0]]), [*group, *[group[-1]] * (lanes - len(group))]
        frames = np.zeros((lanes, longest + _SCORED + 2 * margin, speech.features.dimension), "f")
        for row, index in zip(frames, group, strict=False):
            row[:] = np.pad(
                speech.features[index],
                ((margin, len(row) - margin - lengths[index]), (0, 0)),
                "edge",
            )
        about = devices.shard((speech.conditions[filled], speech.speakers[filled]))
        first = beam.first_tokens(pruning.max_active, tree.first_state)
        tokens = devices.shard(jax.tree.map(lambda x: np.tile(x, (lanes, 1)), first))
        traces = [
            Traceback(tree, pruning.weights, int(lengths[i]), pruning.lattice_beam) for i in group
        ]

        def scored() -> Iterator[Array]:
            for time in range(0, longest + 1, _SCORED):
                heard = devices.spread(frames[:, time : time + _SCORED + 2 * margin])
                yield from score_tiles(
                    model.density, parameters, Observation._make([heard, *about])
                )

        for time, scores in zip(range(0, longest + 1, _TILE), scored(), strict=False):
            tokens, trail = search_tile(graph, weights, tokens, scores, np.int32(time), arcs)
            fields, ends, offsets = jax.tree.map(np.asarray, trail)
            for lane, trace in enumerate(traces):
                trace.extend(
                    time, Trail(Tokens(*(x[lane] for x in fields)), ends[lane], offsets[lane])
                )
                if not np.isfinite(trace.offset):
                    name = where(speech.utterances[group[lane]])
                    raise InputError(f"{name}: its score is not a number")
        return [
            (index, trace.result(speech.utterances[index].id, model.front_end))
            for index, trace in zip(group, traces, strict=True)
        ]

    yield from ((index, None) for index in chosen if not lengths[index])
    order = sorted((index for index in chosen if lengths[index]), key=lambda i: -lengths[i])
    groups = [order[first : first + lanes] for first in range(0, len(order), lanes)]
    for results in progress(devices.run_all(run, groups, False), "beam search", len(groups)):
        yield from results


@jax.jit(static_argnames="density")
def score_tiles(density: Density, parameters: Parameters, observations: Observation) -> list[Array]:
    """Each tile's scores [B, T, S]. A segment model's are its means over short segments."""

    def score(observation: Observation) -> Array:
        scores = acoustic.emission_scores(density, parameters, observation)[0]
        if scores.ndim == 2:
            return scores
        length, margin = min(_SHORT_SEGMENT, scores.shape[1]), _margin(density)
        return scores[margin + length // 2 :][:_SCORED, length - 1] / length

    return jnp.split(devices.over_lanes(score, observations), _SCORED // _TILE, axis=1)


@jax.jit(static_argnames="arcs")
def search_tile(
    graph: SearchGraph, weights: Weights, tokens: Tokens, scores: Array, time: Array, arcs: int
) -> tuple[Tokens, Trail]:
    search = functools.partial(beam.beam_search, graph, weights, time=time, arcs=arcs)
    return devices.over_lanes(search, tokens, scores)


def _margin(density: Density) -> int:
    """The frames that scoring needs on each side of a tile."""
    return _SHORT_SEGMENT // 2 if density.family.evaluation.segments else 0


def _transitions(timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """[S] loop and leave. Explicit durations become geometric ones of the same mean."""
    loop, leave = np.asarray(timing.loop), np.asarray(timing.leave)
    if timing.log_duration is None:
        return loop, leave
    chances = np.asarray(jax.nn.softmax(jnp.asarray(timing.log_duration)))
    mean = chances @ np.arange(1, chances.shape[1] + 1) / np.exp(leave)
    stay = np.clip(1 - 1 / mean, 0.01, 0.99).astype(np.float32)
    return np.log(stay), np.log1p(-stay)
