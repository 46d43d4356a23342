"""Drawing features from a model."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from segjax.emissions import scopes
from segjax.emissions.timing import sample_visit
from segjax.errors import InputError
from segjax.graphs.inventory import OUTSIDE, SILENCE, Unit
from segjax.graphs.tree import word_positions
from segjax.model.instantiate import condition_values
from segjax.model.model import Model


def sample(
    model: Model,
    words: str | Sequence[str],
    seed: int = 0,
    conditions: Mapping[str, float] | None = None,
) -> np.ndarray:
    """Returns [T, F] features of the words, without silence. conditions: such as {"snr": 10}."""
    draw, parameters = model.density.family.evaluation.sample, model.parameters
    if draw is None:
        raise InputError(f"a {model.family} model cannot be sampled")
    words = words.split() if isinstance(words, str) else words
    unknown = [word for word in words if word not in model.inventory.lexicon]
    if unknown or not words:
        raise InputError(f"words: must be one or more of the model's, not {unknown}")
    given = condition_values(model, conditions or {})
    rng, timing, segments = np.random.default_rng(seed), jax.device_get(parameters.timing), []
    lexicon = model.inventory.lexicon
    prons = [lexicon[word][rng.integers(len(lexicon[word]))] for word in words]
    units = [SILENCE, *(unit for pron in prons for unit in pron), SILENCE]
    positions = [position for pron in prons for position in word_positions(len(pron))]
    for left, unit, right, position in zip(units, units[1:], units[2:], positions, strict=False):
        for state in _walk(model.inventory.in_context(unit, left, right, position), rng):
            segments += [(state, length) for length in sample_visit(timing, state, rng)]

    def emit(state: int, length: int, stream: object) -> jax.Array:
        own = scopes.of_speaker(scopes.per_state(lambda values: values[state], stream), -1)
        key = jax.random.key(rng.integers(2**31))
        return jax.jit(draw, static_argnums=(2, 4))(key, own, length, given, model.options)

    frames = np.block(
        [[np.asarray(emit(*part, s)) for s in parameters.emission] for part in segments]
    )
    return frames * np.asarray(parameters.scale) + np.asarray(parameters.centre)


def _walk(unit: Unit, rng: np.random.Generator) -> list[int]:
    """Returns the states of one random path through a unit."""
    place = OUTSIDE
    states: list[int] = []
    while True:
        targets, weights = zip(*((b, w) for a, b, w in unit.arcs if a == place), strict=True)
        place = targets[int(np.argmax(np.array(weights) + rng.gumbel(size=len(weights))))]
        if place == OUTSIDE:
            return states
        states.append(unit.states[place])
