"""Sums over a regular sample of a block's frames of speech, for all its voices or for each."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from segjax.batching import devices
from segjax.batching.blocks import Block, Blocks, Frames, Labels
from segjax.corpus.feature_set import FeatureSet
from segjax.trellis.graph import AnyArray

R = TypeVar("R")

MOST_FRAMES = 30_000  # of a voice; a transform gains nothing from more
_SAMPLED = 15_000  # of those frames, at most; neighbours say much the same
_ROWS = 256  # frames that are summed by one product
_VOICES = {True: 16, False: 256}  # in a call, on a CPU and on an accelerator


class Sample(NamedTuple):
    """Every `stride`-th of a block's frames [first, stop). For V voices those three are [V].

    state: [N] each frame's, or −1. spoken: [S]; silence says nothing of a voice or a phone.
    """

    state: AnyArray
    spoken: AnyArray
    first: Any
    stop: Any
    stride: Any


def sum_over(statistics: Callable[[Array, Array, Array], R], sample: Sample) -> R:
    """Returns Σ statistics(rows of the block [n], their states [n], weights of 0 or 1 [n])."""

    def of_step(step: ArrayLike) -> R:
        rows = sample.first + sample.stride * (step * _ROWS + jnp.arange(_ROWS))
        real, rows = rows < sample.stop, jnp.clip(rows, 0, sample.stop - 1)
        state = jnp.maximum(sample.state[rows], 0)
        weight = real & (sample.state[rows] >= 0) & sample.spoken[state]
        return statistics(rows, state, weight.astype(jnp.float32))

    steps = -((sample.first - sample.stop) // (sample.stride * _ROWS))
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_step, 0))
    return jax.lax.fori_loop(
        0, steps, lambda n, sums: jax.tree.map(jnp.add, sums, of_step(n)), nothing
    )


def over_voices(function: Callable[..., R], samples: Sample, *more: Any) -> R:
    """Returns function(sample, *more) for each of V voices."""

    def of_voice(_: Array, bounds: tuple, *more: Any) -> R:
        return function(Sample(*samples[:2], *bounds), *more)

    return devices.over_rows(of_voice, samples.stop, samples[2:], *more)


def openings(speech: FeatureSet, frames: int) -> np.ndarray:
    """Returns [U] whether each utterance begins within its voice's first `frames`."""
    so_far: Counter[str] = Counter()
    chosen = []
    for name, length in zip(speech.voices, speech.features.lengths.tolist(), strict=True):
        chosen.append(so_far[name] < frames)
        so_far[name] += length
    return np.array(chosen)


def each_voice(
    step: Callable[[Frames, Sample, Sequence[tuple[str, int]]], Array],
    speech: FeatureSet,
    labels: Labels,
    silent: np.ndarray,
    fewest: int,
) -> dict[str, tuple[np.ndarray, int]]:
    """Returns, for each voice with `fewest` labelled frames of speech, its row of `step`, and those
    frames.

    step: (a block's frames, the samples of V voices, each one's name and frames) → [V, ...].
    """
    by_voice: dict[str, list[int]] = {}
    for index in labels:
        by_voice.setdefault(speech.voices[index], []).append(index)
    # Of a long voice, utterances from all through its speech.
    lengths = speech.features.lengths
    chosen = [i for x in by_voice.values() for i in x[:: max(lengths[x].sum() // MOST_FRAMES, 1)]]
    size = _VOICES[devices.is_cpu()]

    def of_block(block: Block) -> dict[str, tuple[np.ndarray, int]]:
        state = labels.of(block)
        bounds: dict[str, tuple[int, int]] = {}
        for utterance in block.starts:
            rows, name = block.rows(utterance), speech.voices[utterance]
            bounds[name] = (bounds.get(name, (rows.start,))[0], rows.stop)
        so_far = np.append(0, np.cumsum(np.append(~silent, False)[state]))
        counts = {name: int(so_far[stop] - so_far[first]) for name, (first, stop) in bounds.items()}
        voices = [pair for pair in counts.items() if pair[1] >= fewest]
        found: dict[str, tuple[np.ndarray, int]] = {}
        for top in range(0, len(voices), size):
            own = voices[top : top + size]
            spare = size - len(own)
            columns = [(*bounds[name], -(-count // _SAMPLED)) for name, count in own]
            columns += [(0, 0, 1)] * spare
            sample = Sample(state, ~silent, *np.array(columns, np.int32).T)
            results = np.asarray(step(block.frames, sample, own + own[:1] * spare))
            found |= {name: (row, count) for (name, count), row in zip(own, results, strict=False)}
        return found

    parts = Blocks(speech, chosen, by_voice=True).map(of_block, "adapting")
    return functools.reduce(dict.__or__, parts, {})
