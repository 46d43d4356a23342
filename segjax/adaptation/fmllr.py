"""One fMLLR transform of the features for each voice, from frames whose states are known."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from segjax.adaptation.sampling import Sample, each_voice, over_voices, sum_over
from segjax.batching.blocks import Frames, Labels
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions.gmm import Gaussians
from segjax.features import mllr
from segjax.features.projection import transformed

logger = logging.getLogger(__name__)

FULL_FRAMES, DIAGONAL_FRAMES = 400, 100  # of speech: the fewest that earn each kind of transform
_PRIOR_FRAMES = 100.0


def estimate(
    target: Gaussians,
    speech: FeatureSet,
    labels: Labels,
    silent: np.ndarray,
    aligner: Gaussians | None = None,
    rounds: int = 1,
) -> tuple[dict[str, np.ndarray], Counter[str]]:
    """Returns, for each voice with enough speech, the transform that best fits `target`; and how
    many are of each kind.

    Each round is a step of EM, from the transforms that the speech has.
    aligner: other Gaussians that suit those, and give the components' shares in the first round.
    """
    size, old = target.mean.shape[-1], speech.transforms or {}
    prior = mllr.expected_statistics(target, np.ones(len(target.weight), "f"))

    def step(frames: Frames, samples: Sample, voices: Sequence[tuple[str, int]]) -> Array:
        start = np.array([old.get(name, np.eye(size, size + 1)) for name, _ in voices], np.float32)
        full = np.array([count >= FULL_FRAMES for _, count in voices])
        return fmllr_step(aligner or target, target, prior, rounds, frames, samples, start, full)

    plain = dataclasses.replace(speech, transforms=None)
    found = each_voice(step, plain, labels, silent, DIAGONAL_FRAMES)
    kinds = Counter("full" if count >= FULL_FRAMES else "diagonal" for _, count in found.values())
    return {name: transform for name, (transform, _) in found.items()}, kinds


@jax.jit
def fmllr_step(
    aligner: Gaussians,
    target: Gaussians,
    prior: mllr.Statistics,
    rounds: Array,
    frames: Frames,
    samples: Sample,
    start: Array,
    full: Array,
) -> Array:
    """Returns [V, F, F + 1] from the transforms `start`.

    full: [V] whether each is more than diagonal.
    """
    size = target.mean.shape[-1]
    diagonal = np.eye(size, size + 1, dtype=bool) | (np.arange(size + 1) == size)

    def of_voice(sample: Sample, start: Array, full: Array) -> Array:
        def improve(turn: Array, transform: Array) -> Array:
            own = jax.lax.cond(turn == 0, lambda: aligner, lambda: target)
            shares_of = mllr.component_shares(own)

            def statistics(rows: Array, state: Array, weight: Array) -> mllr.Statistics:
                plain = frames.values[rows, :size]
                shares = weight[:, None] * shares_of(transformed(plain, transform), state)
                return mllr.fmllr_statistics(target, plain, state, shares)

            sums = sum_over(statistics, sample)
            sums = jax.tree.map(lambda own, usual: own + _PRIOR_FRAMES * usual, sums, prior)
            return mllr.estimate(sums, diagonal | full)

        return jax.lax.fori_loop(0, rounds * (sample.stop > 0), improve, start)

    return over_voices(of_voice, samples, start, full)


def report_fallbacks(kinds: Counter[str], voices: int) -> None:
    if kinds["full"] < voices:
        logger.warning(
            "%d of %d speakers have too little speech to adapt to in full: %d get a diagonal "
            "transform, and %d none; an utterance with no speaker's name counts as a speaker",
            voices - kinds["full"],
            voices,
            kinds["diagonal"],
            voices - kinds["full"] - kinds["diagonal"],
        )
