import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import segjax
from segjax.corpus.synthetic import synthetic_corpus
from segjax.emissions import gmm, mixtures, variable
from segjax.emissions.family import Alignment, Observation
from segjax.emissions.variable import Options, shrinkage
from segjax.training.settings import read_settings


def trained(frames, conditions, states, options, rounds):
    """EM on utterances [U, T, F] that each lie in one of two known states. Also the likelihoods."""
    start = gmm.Gaussians(jnp.ones((2, 1)), jnp.zeros((2, 1, 1)), jnp.ones((2, 1, 1)))
    aligned = Alignment(None, conditions, *[None] * 7, np.ones((1, 2), bool), 0)
    occupancy = np.eye(2, dtype="f")[states]

    def expect(parameters, frames, conditions, occupancy):
        observation = Observation(frames, conditions)
        mixed = mixtures.mix(variable.score(parameters, observation, options), "mix")
        scores, shares = mixed.score, mixtures.shares(mixed, "mix")
        sums = variable.accumulate(parameters, observation, shares * occupancy[:, None], options)
        return (scores * occupancy[:, None]).mean(), sums

    def step(parameters, _):
        parts = jax.vmap(functools.partial(expect, parameters))(frames, conditions, occupancy)
        total, sums = jax.tree.map(lambda x: x.sum(0), parts)
        return variable.update(parameters, sums, options), total / len(frames)

    return jax.lax.scan(step, variable.initialise(start, aligned, options, None), length=rounds)


def data(mean, deviation=lambda v, s: 0.5, variables=1, seed=0):
    rng = np.random.default_rng(seed)
    conditions, states = rng.uniform(-5, 40, (400, variables)).astype("f"), np.arange(400) % 2
    noise = rng.normal(size=(40, 400))
    frames = mean(conditions.T, states) + deviation(conditions.T, states) * noise
    return frames.T[..., None].astype("f"), conditions, states


@pytest.mark.parametrize("variables", [1, 2])
def test_polynomial_means_and_variances_are_recovered_and_the_likelihood_never_falls(variables):
    def mean(v, state):
        return state + 0.05 * v[0] - 0.002 * (1 + state) * v[0] * v[-1]

    def deviation(v, state):
        return np.exp(0.2 - 0.03 * v[-1])

    options = Options(variables=("snr", "wind")[:variables], variance_degree=1, variance_floor=1e-3)
    parameters, totals = trained(*data(mean, deviation, variables), options, 40)
    assert np.diff(totals).min() > -1e-5
    for value in (0.0, 15.0, 35.0):
        point = np.array([value, 35 - value][:variables])
        found = variable.instantiate(parameters, point, options)
        np.testing.assert_allclose(found.mean.ravel(), mean(point, np.arange(2)), atol=0.1)
        np.testing.assert_allclose(np.sqrt(found.variance.ravel()), deviation(point, 0), rtol=0.06)


def test_tied_states_share_the_least_squares_slope_and_keep_their_constants():
    frames, conditions, states = data(lambda v, s: 2 * s + 0.02 * (1 + s) * v[0])
    options = Options(degree=1, tie="all", damping=1e-3, variance_floor=4.0)  # equal variances
    parameters, _ = trained(frames, conditions, states, options, 4)
    design = np.column_stack([states == 0, states == 1, conditions])
    *constants, slope = np.linalg.lstsq(design, frames.mean((1, 2)))[0]
    found = variable.instantiate(parameters, np.array([10.0]), options).mean.ravel()
    np.testing.assert_allclose(found, np.add(constants, 10 * slope), atol=1e-3)
    assert parameters.mean[0, 0, 0, 1] == parameters.mean[1, 0, 0, 1]


def test_one_snr_in_training_gives_constant_means_and_a_warning():
    frames, conditions, states = data(lambda v, s: 1.0 + s)
    parameters, _ = trained(frames, np.full_like(conditions, 10), states, Options(), 3)
    found = variable.instantiate(parameters, np.array([30.0]), Options())
    np.testing.assert_allclose(found.mean.ravel(), [1, 2], atol=0.02)
    assert "snr is 10 throughout" in variable.diagnose(parameters, Options())[0]


def test_two_snrs_cannot_fix_a_cubic_yet_it_stays_between_them():
    frames, conditions, states = data(lambda v, s: 1.0 * (v[0] > 17))
    options = Options(degree=3)
    parameters, _ = trained(frames, 30.0 * (conditions > 17), states, options, 8)
    means = [
        variable.instantiate(parameters, np.array([v]), options).mean[0, 0, 0]
        for v in (-50.0, 0, 15, 30, 90)
    ]
    np.testing.assert_allclose(means, [0, 0, 0.5, 1, 1], atol=0.05)


@pytest.mark.parametrize("share", [1.0, 0.05])
def test_shrinking_solves_for_the_coefficients_and_their_rule_together(share):
    rng, (count, terms, kinds) = np.random.default_rng(0), (5, 2, 3)
    roots = rng.normal(size=(count, terms, 4)) * (np.arange(count) > 0)[:, None, None]
    matrix, target = roots @ roots.mT, roots @ rng.normal(size=4)  # the first has no data
    strength, traits = rng.uniform(1, 3, (count, terms)), rng.normal(size=(count, kinds))
    # One dense system in all the coefficients, and then the rule.
    gaps = np.hstack([np.eye(count * terms), -np.kron(traits, np.eye(terms))])
    system = gaps.T @ (strength.reshape(-1, 1) * gaps)
    system += block_diag(*matrix, *[np.diag(share * strength.mean(0))] * kinds)
    expected = np.linalg.solve(system, np.append(target, np.zeros(kinds * terms)))
    found = shrinkage.shrunk(*(x[:, None, None] for x in (matrix, target, strength, traits)), share)
    np.testing.assert_allclose(found.ravel(), expected[: count * terms], atol=1e-4)


def test_under_the_prior_a_state_follows_conditions_that_only_the_other_has_heard():
    def deviation(v, state):
        return np.exp(0.2 - 0.03 * v[0])

    rng = np.random.default_rng(0)
    states = np.arange(400) % 2
    conditions = np.where(states, 17.5, rng.uniform(-5, 40, 400)).astype("f")[:, None]
    frames = 0.05 * conditions + deviation(conditions.T, 0)[:, None] * rng.normal(size=(400, 40))
    options = Options(degree=1, variance_degree=1, prior=20.0, variance_floor=1e-3)
    parameters, _ = trained(frames[..., None].astype("f"), conditions, states, options, 20)
    found = variable.instantiate(parameters, np.array([35.0]), options)
    mean, spread = found.mean.ravel(), np.sqrt(found.variance.ravel())
    np.testing.assert_allclose([mean[0], spread[0]], [1.75, deviation([35], 0)], rtol=0.05)
    # The second state goes over half of the way from its own values to the first one's.
    assert (0.875 + 1.75) / 2 < mean[1] < 1.75
    assert deviation([35], 0) < spread[1] < deviation([(17.5 + 35) / 2], 0)


def test_a_strong_prior_ties_the_curves_together_but_does_not_flatten_them():
    frames, conditions, states = data(lambda v, s: 0.05 * v[0])
    options = Options(degree=1, prior=1e7, variance_floor=1.0)
    parameters, _ = trained(frames, conditions, states, options, 10)
    low, high = (variable.instantiate(parameters, np.array([v]), options).mean for v in (0.0, 30.0))
    np.testing.assert_allclose((high - low).ravel(), 1.5, rtol=0.15)


def test_a_background_that_the_snr_does_not_predict_is_followed():
    frames, snr, states = data(lambda v, s: s + 0.02 * v[0], lambda v, s: 1.0)
    level, colour = np.random.default_rng(1).uniform(-1, 1, (2, 400, 1)).astype("f")
    centre = (states + 0.02 * snr[:, 0])[:, None, None]
    frames = centre + 0.6 * colour[..., None] + np.exp(-0.4 * level[..., None]) * (frames - centre)
    conditions = np.hstack([snr, level - 0.1 * snr, colour + 0.05 * snr])
    options = Options(degree=1, variance_degree=1, prior=5.0, background=True, variance_floor=1e-3)
    parameters, _ = trained(frames.astype("f"), conditions, states, options, 20)
    unusual, usual = (
        variable.instantiate(parameters, np.array(given, "f"), options)
        for given in ([10, 0.8 - 1, -0.7 + 0.5], [10])
    )
    np.testing.assert_allclose(unusual.mean.ravel(), np.array([0.2, 1.2]) - 0.42, atol=0.06)
    np.testing.assert_allclose(np.sqrt(unusual.variance.ravel()), np.exp(-0.32), rtol=0.05)
    np.testing.assert_allclose(usual.mean.ravel(), [0.2, 1.2], atol=0.08)
    np.testing.assert_allclose(np.sqrt(usual.variance.ravel()), 1, rtol=0.06)


def test_the_paper_is_asked_for_by_its_own_options():
    def resolved(**given):
        options = read_settings({"model": "variable", **given}).model
        return options.prior > 0, options.variance_degree

    assert resolved() == (True, 2) and resolved(degree=0) == (True, 0)
    assert resolved(prior=0) == resolved(damping=300) == resolved(tie="all") == (False, 0)


@pytest.mark.parametrize("background", [False, True])
def test_the_means_follow_the_pitch_in_octaves_within_the_trained_range(background):
    frames, snr, states = data(lambda v, s: s)
    rng = np.random.default_rng(1)
    octaves = rng.permutation(np.linspace(-0.5, 0.5, 400))[:, None]
    frames = frames + ((1 - 2 * states[:, None]) * octaves)[..., None]  # each state in its own way
    conditions = np.hstack([snr, 150 * 2**octaves, rng.normal(size=(400, 2 * background))])
    options = Options(degree=1, prior=20_000.0, pitch=True, background=background)
    parameters, _ = trained(frames.astype("f"), conditions.astype("f"), states, options, 10)

    def means(*pitch):
        given = np.array([10, *pitch, *[0, 0] * (background and bool(pitch))], "f")
        return variable.instantiate(parameters, given, options).mean.ravel()

    np.testing.assert_allclose(means(), [0, 1], atol=0.04)
    np.testing.assert_allclose(means(150 * 2**0.4) - means(), [0.4, -0.4], atol=0.05)
    np.testing.assert_allclose(means(0), means(), atol=0.01)  # no pitch was found
    np.testing.assert_allclose(means(1000), means(150 * 2**0.5), atol=0.01)


def test_a_model_of_single_words_learns_that_higher_voices_have_higher_formants(tmp_path):
    corpus = synthetic_corpus(voices=16, takes=2, snrs=(25, 35))
    quick = {"states": 5, "mixtures": 1, "deltas": 0, "normalise": "none", "flat_iterations": 6}
    segjax.save_model(segjax.train(corpus, model="variable", **quick), tmp_path / "model")
    model = segjax.load_model(tmp_path / "model")
    low, usual, high = model.parameters.emission[0].voices.value
    assert 70 < low < 120 < usual < 180 < high < 250  # the voices are drawn from 95 to 205 Hz

    def total(speech):
        return sum(found.score for found in segjax.decode(model, speech).hypotheses.values())

    # Ready-made features have no pitch, so they count as usual.
    frames = segjax.corpus_features(model, corpus)
    unheard = [dataclasses.replace(u, audio=None, features=frames[u.id]) for u in corpus.utterances]
    assert total(corpus) > total(segjax.Corpus(tuple(unheard))) + 5 * len(corpus)
    assert segjax.instantiate(model, {"snr": 30}).family == "gmm"
