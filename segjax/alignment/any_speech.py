"""A garbage model for unknown words and noises: two more states, which read the `Background`."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from segjax.emissions import scopes
from segjax.emissions.background import Background
from segjax.emissions.timing import Timing
from segjax.graphs.inventory import OUTSIDE, SILENCE, Unit, left_to_right
from segjax.language.text import Token
from segjax.model.acoustic import Parameters
from segjax.model.model import Model

ANY_SPEECH, ANY_SOUND = "<any speech>", "<any sound>"
_UNIT_FRAMES = 3  # the fewest, as in a phone
_MOST_UNITS = 10
MOST_NODES = _UNIT_FRAMES * _MOST_UNITS  # of an unknown word
_STANDING_FOR_ALL = 128  # states of speech
# Chosen on held-out training speakers of AN4, with music, noise and other talk around them.
_GAP_COST, _GAP_BONUS = 80.0, 1.0  # nats: for each gap, and for each of its frames
_STAY, _STAY_COST = 16, 80.0  # frames in a state of speech, and nats for each further such stay


def background_of(model: Model) -> Background:
    """Returns the sample of states that stands for any speech.

    States lie phone by phone, so those at even steps stand for all the sounds of speech.
    """
    silent = model.inventory.silent
    spoken = np.flatnonzero(~silent)
    count = min(len(spoken), _STANDING_FOR_ALL)
    states = np.append(spoken[np.arange(count) * len(spoken) // count], np.flatnonzero(silent))
    # On dev-tune, all of 320 states gain 0.7 nats a frame over these, and all of 2,500 gain 4.8.
    return Background(states, silent[states], 0.9 * float(np.log(len(spoken) / count)) ** 1.5)


def with_any_speech(model: Model, unknown: Iterable[Token], gaps: bool = False) -> Model:
    """Returns the model with the unknown words. States S and S + 1 are any speech and any sound.

    gaps: whether any sound may lie in a pause too, which is how a path says "not these words".
    Scores of whole words and units are dropped.
    """
    old, size = jax.device_get(model.parameters), model.num_states
    stickiest = int(np.argmax(old.timing.loop))  # lends its timing, since a noise may be long
    rows = [*range(size), stickiest, stickiest]
    emission, timing = scopes.per_state(lambda x: x[rows], (old.emission, old.timing))
    if gaps:
        timing = _for_gaps(timing, model.inventory.silent)
    parameters = Parameters(old.centre, old.scale, emission, timing, None, background_of(model))
    units = {
        name: left_to_right([size + index] * _UNIT_FRAMES)
        for index, name in enumerate([ANY_SPEECH, ANY_SOUND])
    }
    if gaps:
        units[SILENCE] = _with_gap(model.inventory.units[SILENCE], size + 1)
    words = {token.written: (_spelling(token),) for token in unknown}
    inventory = dataclasses.replace(
        model.inventory,
        units={**model.inventory.units, **units},
        lexicon={**model.inventory.lexicon, **words},
    )
    return dataclasses.replace(model, parameters=jax.device_put(parameters), inventory=inventory)


def _for_gaps(timing: Timing, silent: np.ndarray) -> Timing:
    """Returns the model for a search around other sound.

    Any sound gains a little in each frame, and a long stay in a word's state costs much. Some state
    always fits a steady note better than the mixture of all does, and without a cost it would draw
    its word out over the music.
    """
    bonus = np.float32(_GAP_BONUS) * (np.arange(len(timing.loop)) == len(silent) + 1)
    loop, leave = timing.loop + bonus, timing.leave + bonus
    if timing.log_duration is not None:
        return timing._replace(loop=loop, leave=leave)
    cost = np.float32(_STAY_COST) * np.append(~silent, [False, False])
    geometric = loop[:, None] * np.arange(_STAY, dtype=np.float32)
    return timing._replace(loop=loop - cost, leave=leave, log_duration=geometric)


def _with_gap(silence: Unit, state: int) -> Unit:
    """Returns the unit of silence with a state for other sound.

    The state may come wherever silence begins or ends, at a cost, and silence may follow it.
    """
    gap = len(silence.states)
    ways_in = [(a, gap, weight - _GAP_COST) for a, b, weight in silence.arcs if b == OUTSIDE]
    ways_out = [(gap, b, weight) for a, b, weight in silence.arcs if a == OUTSIDE]
    alone = [(OUTSIDE, gap, -_GAP_COST), (gap, OUTSIDE, 0.0)]
    return Unit((*silence.states, state), (*silence.arcs, *ways_in, *ways_out, *alone))


def _spelling(token: Token) -> tuple[str, ...]:
    """Returns the garbage units of an unknown word.

    A longer word needs longer, which keeps it from being squeezed out by its neighbours.
    """
    if token.is_event:
        return (ANY_SOUND,)
    return (ANY_SPEECH,) * int(np.clip(2 * len(token.written) // 3, 1, _MOST_UNITS))
