import dataclasses
import math
import random

import numpy as np
import pytest

import segjax
from segjax.formats.lattice import Lattice, Link
from segjax.lattices.minimum_risk import least_risky_links, support
from segjax.lattices.sweep import best_links
from tests import toy
from tests.random_lattices import all_paths, random_lattice


def test_support_equals_the_sum_over_all_paths():
    rng = random.Random(0)
    for _ in range(20):
        lattice = dataclasses.replace(random_lattice(rng), lm_weight=2.0)
        paths, times = all_paths(lattice), lattice.times
        odds = np.exp(
            [
                0.7
                * sum(
                    x.acoustic + 2 * x.language - lattice.word_penalty * (x.word in "abc")
                    for x in path
                )
                / 2
                for path in paths
            ]
        )

        def share(link, other, whole, times=times):
            common = min(times[link.target], times[other.target])
            common -= max(times[link.source], times[other.source])
            return (link.word == other.word) * max(common, 0) / (times[whole[1]] - times[whole[0]])

        expected = [
            min(
                odds @ [sum(share(link, x, link) for x in path) for path in paths],
                odds @ [sum(share(link, x, x) for x in path) for path in paths],
            )
            for link in lattice.links
        ]
        np.testing.assert_allclose(support(lattice, 0.7), expected / odds.sum(), atol=1e-6)


def test_a_word_on_many_paths_beats_one_on_the_single_best_path():
    links = [Link(0, 1, "rare", math.log(0.3), 0), Link(1, 5, "end", 0, 0)]
    for node in (2, 3, 4):
        links += [Link(0, node, "common", math.log(0.7 / 3), 0), Link(node, 5, "end", 0, 0)]
    lattice = Lattice("u", [0, 1, 1, 1.01, 1.02, 2], links)
    (best,) = best_links(lattice, lattice.scores()[:, None])
    assert [links[index].word for index in best] == ["rare", "end"]
    assert [links[index].word for index in least_risky_links(lattice)] == ["common", "end"]


def test_on_clear_speech_both_decisions_give_the_same_words_and_times():
    best, risk = (
        segjax.decode(toy.model(), toy.unseen(), search="beam", decision=decision, timed=True)
        for decision in ("best_path", "minimum_risk")
    )
    for name, words in best.timed.items():
        assert [word.word for word in risk.timed[name]] == [word.word for word in words]
        ours, theirs = (np.array([word[1:3] for word in x]) for x in (risk.timed[name], words))
        assert ours == pytest.approx(theirs, abs=0.021)
