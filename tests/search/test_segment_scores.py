"""He and Leich's modes against every segmentation of small cases."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest
from scipy.stats import gamma, norm

import segjax
from segjax.emissions.boundaries import KINDS
from segjax.emissions.family import Observation
from segjax.model import acoustic
from segjax.model.model import with_parameters
from tests import toy

FRAMES = 12


def exhaustive(model, frames):
    """The best score of the word "ab", with no silence, in float64."""
    p, inventory = jax.device_get(model.parameters), model.inventory
    emitted = np.asarray(
        acoustic.score_tile(model.density, p, None, Observation(frames, None)), float
    )
    states = [*inventory.units["a"].states, *inventory.units["b"].states]
    table, leave, extra = (
        np.asarray(p.timing.log_duration),
        np.asarray(p.timing.leave),
        p.boundaries,
    )
    if extra and extra.shapes:
        x = np.asarray((frames - p.centre) / p.scale)[:, None, None, None]
        samples = norm.logpdf(x, extra.shapes.mean, np.sqrt(extra.shapes.variance)).sum(-1)
        samples -= samples.max((1, 2, 3), keepdims=True)

    @functools.cache
    def length_score(kind, index, n):
        lengths = getattr(extra, kind)
        shape, scale = float(lengths.shape[index]), 1 / float(lengths.rate[index])
        return np.subtract(*gamma.logpdf([n, shape * scale], shape, scale=scale))

    def total(edges):
        spans = list(zip(states, edges, edges[1:], strict=False))
        if max(b - a for _, a, b in spans) > table.shape[1]:
            return -np.inf
        score = sum(emitted[a:b, s].sum() + table[s, b - a - 1] + leave[s] for s, a, b in spans)
        more = (
            length_score("words", inventory.word_ids["ab"], FRAMES) if extra and extra.words else 0
        )
        for phone, (a, b, c) in (("a", edges[:3]), ("b", edges[2:])):
            unit = inventory.unit_ids[phone]
            if extra and extra.units:
                more += length_score("units", unit, c - a)
            if extra and extra.shapes:
                both = samples[(a + b - 1) // 2, unit, 0] + samples[(b + c - 1) // 2, unit, 1]
                more += np.log(np.exp(both.astype(float)) @ extra.shapes.weight[unit]) - float(
                    extra.shapes.typical[unit]
                )
        return score + (float(extra.weight) * more if extra else 0)

    return max(total((0, *cuts, FRAMES)) for cuts in itertools.combinations(range(1, FRAMES), 3))


def shortfalls(kept, count):
    """How far the decoder's score lies below the optimum, on noisy tokens of "ab"."""
    model = toy.model(durations="gamma", segment_scores=KINDS)
    dropped = {name: None for name in ("shapes", "units", "words") if name not in kept}
    scores = model.parameters.boundaries._replace(**dropped) if kept else None
    timing = model.parameters.timing._replace(
        loop=np.full(model.inventory.num_states, -np.inf, "f")
    )
    units = {name.strip("<>"): unit for name, unit in model.inventory.units.items()}
    model = dataclasses.replace(
        with_parameters(model, boundaries=scores, timing=timing),
        inventory=dataclasses.replace(model.inventory, units=units),
        language=dataclasses.replace(model.language, vocabulary=("ab",)),
    )
    rng = np.random.default_rng(0)
    clean = np.repeat([toy.PHONES["a"], toy.PHONES["b"]], FRAMES // 2, axis=0)
    arrays = [(clean + rng.normal(size=clean.shape)).astype("f") for _ in range(count)]
    found = segjax.decode(
        model, segjax.corpus_from_arrays(arrays), grammar="word"
    ).hypotheses.values()
    return np.array([exhaustive(model, x) - h.score for x, h in zip(arrays, found, strict=True)])


def test_mode_one_is_exact():
    np.testing.assert_allclose(shortfalls((), 20), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("kept", "most_missed"),
    [(("shapes",), 33), (("units", "words"), 4)],
    ids=["mode II", "mode III"],
)
def test_the_other_modes_score_a_real_path_that_is_often_the_best(kept, most_missed):
    below = shortfalls(kept, 100)
    missed = below > 1e-3
    print(f"{kept}: missed {missed.sum()} of {len(below)}, by {below.max():.1f} nats at most")
    assert below.min() > -1e-3
    assert missed.sum() <= most_missed
