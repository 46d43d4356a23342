"""A garbage model for unknown words and noises: two more states, which read the `Background`."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from segjax.emissions import scopes
from segjax.emissions.background import Background
from segjax.graphs.inventory import left_to_right
from segjax.language.text import Token
from segjax.model.acoustic import Parameters
from segjax.model.model import Model

ANY_SPEECH, ANY_SOUND = "<any speech>", "<any sound>"
_UNIT_FRAMES = 3  # the fewest, as in a phone
_MOST_UNITS = 10
_STANDING_FOR_ALL = 128  # states of speech


def background_of(model: Model) -> Background:
    """States lie phone by phone, so those at even steps stand for all the sounds of speech."""
    silent = model.inventory.silent
    spoken = np.flatnonzero(~silent)
    count = min(len(spoken), _STANDING_FOR_ALL)
    states = np.append(spoken[np.arange(count) * len(spoken) // count], np.flatnonzero(silent))
    # On dev-tune, all of 320 states gain 0.7 nats a frame over these, and all of 2,500 gain 4.8.
    return Background(states, silent[states], 0.9 * float(np.log(len(spoken) / count)) ** 1.5)


def with_any_speech(model: Model, unknown: Iterable[Token]) -> Model:
    """The model with the unknown words. States S and S + 1 are any speech and any sound.

    Scores of whole words and units are dropped.
    """
    old, size = jax.device_get(model.parameters), model.num_states
    stickiest = int(np.argmax(old.timing.loop))  # lends its timing, since a noise may be long
    rows = [*range(size), stickiest, stickiest]
    emission, timing = scopes.per_state(lambda x: x[rows], (old.emission, old.timing))
    parameters = Parameters(old.centre, old.scale, emission, timing, None, background_of(model))
    units = {
        name: left_to_right([size + index] * _UNIT_FRAMES)
        for index, name in enumerate([ANY_SPEECH, ANY_SOUND])
    }
    words = {token.written: (_spelling(token),) for token in unknown}
    inventory = dataclasses.replace(
        model.inventory,
        units={**model.inventory.units, **units},
        lexicon={**model.inventory.lexicon, **words},
    )
    return dataclasses.replace(model, parameters=jax.device_put(parameters), inventory=inventory)


def _spelling(token: Token) -> tuple[str, ...]:
    """A longer word needs longer, which keeps it from being squeezed out by its neighbours."""
    if token.is_event:
        return (ANY_SOUND,)
    return (ANY_SPEECH,) * int(np.clip(2 * len(token.written) // 3, 1, _MOST_UNITS))
