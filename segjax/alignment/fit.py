"""How well each frame fits its state on a path, and how well it fits the model's other states."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.alignment.any_speech import background_of
from segjax.batching import devices
from segjax.batching.blocks import SLOT, Block, Frames
from segjax.batching.rows import Cut
from segjax.emissions import mixtures
from segjax.emissions.background import Background
from segjax.model import acoustic
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.search.forced import by_frame, states_on
from segjax.trellis import Path
from segjax.trellis.tiles import scan_tiles

_SLOTS_AT_ONCE = 1024  # on an accelerator


class Fit(NamedTuple):
    """Log densities [T]; a segment's is shared evenly among its frames.

    own: of the path's state. best: of the best state among that and the `Background`'s.
    sound: of the model of any sound.
    winners: [T, streams] the winning components of the path's state, if asked for.
    """

    own: np.ndarray
    best: np.ndarray
    sound: np.ndarray
    winners: np.ndarray


def fits(
    model: Model, block: Block, aligned: Sequence[tuple[Cut, Path]], components: bool
) -> Iterator[Fit]:
    """Yields the fit of each path. Its states may be those of `with_any_speech`."""
    state = by_frame(block, ((cut, states_on(cut, path)) for cut, path in aligned))
    duration = by_frame(block, ((cut, path.duration) for cut, path in aligned))
    given = (model.parameters, background_of(model), block.frames, state, duration, block.stop)
    columns = jax.device_get(fit_step(model.density, components, *given))
    for cut, path in aligned:
        own = (column[block.rows(cut.utterance)] for column in columns)
        segments = model.density.family.evaluation.segments
        yield Fit(*(np.repeat(x, path.duration, axis=0) if segments else x for x in own))


@jax.jit(static_argnames=("density", "components"))
def fit_step(
    density: Density,
    components: bool,
    parameters: Parameters,
    background: Background,
    frames: Frames,
    state: Array,
    duration: Array,
    stop: Array,
) -> tuple[Array, ...]:
    """Returns the fields of `Fit` for a block's frames as far as `stop`.

    state, duration: [N] of the paths.

    The winners are Figure 1 of Zheng and others: the single densities that the path runs through.
    """
    ready = acoustic.prepared(density, parameters)
    before, earlier, after = acoustic.margins(density, parameters)
    sample, place = acoustic.restrict(ready, background.states), jnp.arange(SLOT)

    def fit(first: Array) -> tuple[Array, ...]:
        around = first + jnp.arange(-before - earlier, SLOT + after)
        observation = frames.observe(frames.within(first, around))
        states, segments = state[first + place], density.family.evaluation.segments
        length = jnp.maximum(duration[first + place] * segments, 1)
        lag = [length - 1] * segments
        own, mixed = acoustic.state_scores(density, acoustic.restrict(ready, states), observation)
        others = acoustic.state_scores(density, sample, observation)[0]
        speech, sound, best = (
            x[(*lag, earlier + place)] for x in (*background.scores(others), others.max(-2))
        )
        beyond, cell = states - len(parameters.timing.loop), (*lag, place, earlier + place)
        own = jnp.select([beyond == 0, beyond == 1], [speech, sound], own[cell])
        rule, streams = density.options.scoring, mixed if components else []
        winners = [mixtures.competing(x.components, rule).argmax(-3)[cell] for x in streams if x]
        columns = (x / length for x in (own, jnp.maximum(own, best), sound))
        return *columns, jnp.array(winners, jnp.int32).reshape(-1, SLOT).T

    together = 1 if devices.is_cpu() else min(_SLOTS_AT_ONCE, len(state) // SLOT)
    firsts = jnp.arange(0, len(state), SLOT).reshape(-1, together)
    steps = -(-stop // (together * SLOT))
    _, found = scan_tiles(lambda _, own: (None, jax.vmap(fit)(own)), None, firsts, steps)
    return tuple(jax.lax.collapse(x, 0, 3) for x in found)
