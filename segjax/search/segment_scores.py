"""He and Leich's scores for whole units and words, as the marks that a search's survivors carry."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from segjax.batching.blocks import Frames
from segjax.batching.rows import Rows
from segjax.emissions import boundaries
from segjax.graphs.builder import Roles
from segjax.model import acoustic
from segjax.model.acoustic import Parameters
from segjax.trellis.recursion import Marking


def marking_for(parameters: Parameters, frames: Frames) -> Callable[[Roles, Rows], Marking] | None:
    """Returns (the roles of some nodes, a tile) → their `Marking`; None without segment scores."""
    models = parameters.boundaries
    if models is None:
        return None
    places = 1 if models.shapes is None else models.shapes.mean.shape[1]
    if models.shapes is not None:
        features = frames.values[:, : len(parameters.scale)]  # without a network's embeddings
        table = boundaries.sample_scores(models.shapes, acoustic.standardise(parameters, features))

    def marking(roles: Roles, tile: Rows) -> Marking:
        # Every mark costs a gather in every frame, so only those that are read are carried.
        opening = [roles.opens_unit]
        if models.shapes:
            opening = [roles.place % places == n for n in range(places)]
        unit, word = jnp.asarray(roles.unit), jnp.asarray(roles.word)
        sets = jnp.stack(opening + [roles.opens_word] * bool(models.words))
        unit_length = models.units and boundaries.length_scorer(models.units, unit)
        word_length = models.words and boundaries.length_scorer(models.words, word)

        def score(time: Array, marks: Array) -> Array:
            stop, total = jnp.full(len(roles.unit), time + 1), jnp.zeros(len(roles.unit))
            if models.shapes is not None:
                middles = tile.frame(frames, boundaries.middles(marks[:places], stop))
                total += boundaries.shape_scores(models.shapes, table, unit, middles)
            if unit_length:
                total += unit_length(stop - marks[0])
            if word_length:
                total += jnp.where(roles.closes_word, word_length(stop - marks[-1]), 0)
            return jnp.where(roles.closes_unit & (roles.word >= 0), models.weight * total, 0)

        return Marking(sets, score, tile.tiles.time)

    return marking
