"""A model of any speech and of any sound, made from a few states of a model of any family.

Any speech is the even mixture of the states of speech, and any sound gives half of its weight to
silence. A word's own states fit it better than these do, and another word's worse. So they stand in
for unknown words and noises, and they are the yardstick for an alignment's quality.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from segjax.trellis.graph import AnyArray


class Background(NamedTuple):
    """states: [K] those that stand for all. silent: [K] which of them are silence.

    allowance: what the mixture of all the states of speech would gain in a frame over these.
    """

    states: AnyArray
    silent: AnyArray
    allowance: float

    def scores(self, sample: Array) -> tuple[Array, Array]:
        """Returns [T] or [D, T] any speech and any sound, from the `states`' scores [K, T] or [D,
        K, T].
        """
        frames = jnp.arange(1, len(sample) + 1)[:, None] if sample.ndim > 2 else 1
        speech, pause = (  # each frame pays for the choice of a state, in a segment too
            jax.nn.logsumexp(sample, -2, where=kind[:, None]) - frames * jnp.log(kind.sum().clip(1))
            for kind in (~self.silent, self.silent)
        )
        speech += frames * self.allowance
        return speech, jnp.logaddexp(speech, pause) - jnp.log(1.0 + self.silent.any())
