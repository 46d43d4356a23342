import dataclasses
import math
import random

import pytest

from segjax.errors import InputError
from segjax.formats.lattice import Lattice, Link
from segjax.lattices import paths
from segjax.lattices.paths import apply_ngram, best_paths
from tests.random_lattices import enumerated, random_lattice, random_ngram


def assert_same(found, expected):
    assert [score for _, score in found] == pytest.approx([score for _, score in expected])
    assert dict(found) == pytest.approx(dict(expected))


@pytest.mark.parametrize("marks", [True, False])
@pytest.mark.parametrize("order", [0, 1, 2, 3, 4])
def test_n_best_equals_enumeration(order, marks):
    rng = random.Random(order)
    for _ in range(25):
        lattice = random_lattice(rng, marks=marks)
        ngram = random_ngram(rng, order) if order else None
        expected = enumerated(lattice, ngram)
        for count in (1, 4, 1000):
            assert_same(best_paths(lattice, count, ngram=ngram), expected[:count])
        if ngram:
            assert_same(enumerated(apply_ngram(lattice, ngram)), expected)


def test_weights_can_be_replaced_even_by_zero():
    lattice = random_lattice(random.Random(0))
    expected = enumerated(dataclasses.replace(lattice, lm_weight=0, word_penalty=0))
    assert_same(best_paths(lattice, 1000, lm_weight=0, word_penalty=0), expected)


def test_countless_tied_paths_are_not_all_visited():
    links = [
        Link(node, node + span, word, -0.1 * span, 0.0)
        for node in range(300)
        for span in (1, 2)
        for word in "abcde"
        if node + span <= 300
    ]
    found = best_paths(Lattice("u", range(301), links), 10)
    assert list(dict(found).values()) == pytest.approx([-30] * 10)


def test_impossible_links_and_dead_ends_are_never_taken():
    links = [Link(0, 1, "dead", 0, 0), Link(0, 2, "never", 0, -math.inf), Link(0, 2, "a", -5, 0)]
    assert best_paths(Lattice("u", [0, 1, 2], links, lm_weight=0), 9) == [(("a",), -5)]
    blocked = Lattice("u", [0, 1, 2], links[:1])
    assert best_paths(blocked) == best_paths(blocked, ngram=random_ngram(random.Random(0), 2)) == []


def test_too_large_an_expansion_is_refused(monkeypatch):
    monkeypatch.setattr(paths, "MOST_EXPANDED_LINKS", 10)
    rng = random.Random(0)
    with pytest.raises(InputError, match="past 10 links"):
        apply_ngram(random_lattice(rng), random_ngram(rng, 3))
