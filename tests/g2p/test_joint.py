"""Pronunciations from spelling, on an invented language whose rules are known."""

import functools
import itertools
import math
import re
from collections import Counter, defaultdict

import jax.numpy as jnp
import numpy as np
import pytest

from segjax.cli.main import main
from segjax.formats.lexicon import read_lexicon, write_lexicon
from segjax.g2p import graphones, joint
from segjax.language.kneser_ney import BOUNDARY, START_STATE, _discounts, kneser_ney
from segjax.language.letters import letters, spelling_lexicon
from segjax.language.text import Normaliser

SYLLABLES = [c + v for c in ("б", "c", "sh", "t", "x", "m") for v in "aeio"]


def said(word):
    """c is soft before e and i, sh is one sound, x is two, and a last e is silent."""
    for rule in [("c(?=[ei])", "s"), ("c", "k"), ("sh", "S"), ("x", "ks"), ("e$", ""), ("б", "b")]:
        word = re.sub(*rule, word)
    return tuple(word)


@functools.cache
def language():
    rng = np.random.default_rng(0)
    words = ("".join(rng.choice(SYLLABLES, rng.integers(2, 4))) for _ in range(700))
    words = [word for word in dict.fromkeys(words) if len(word) <= 8]
    return {word: (said(word),) for word in words[50:]}, words[:50]


def test_the_rules_of_a_spelling_are_recovered():
    lexicon, unseen = language()
    model = joint.learn(lexicon)
    found = joint.pronounce(model, [*unseen, "Tàxi's", "???", "a" * 65])
    assert [guesses[0][0] for guesses in found[:50]] == list(map(said, unseen))
    assert found[50][0][0][:5] == said("taxi") and found[51:] == [[], []]
    assert all(0.99 < sum(chance for _, chance in guesses) < 1.01 for guesses in found[:50])


def test_expected_counts_are_those_of_every_way_to_cut_an_entry():
    log_probs = np.random.default_rng(1).normal(size=(3, 4, 4)).astype(np.float32)
    spelling, phones, expected, total = [1, 2, 1], [3, 1, 2], np.zeros((3, 4, 4)), 0
    for sizes in itertools.product(range(3), repeat=3):
        if sum(sizes) == len(phones):
            cuts = itertools.pairwise(np.cumsum([0, *sizes]))
            own = [(x, *[*phones[a:b], 0, 0][:2]) for x, (a, b) in zip(spelling, cuts, strict=True)]
            total += (weight := math.exp(sum(log_probs[g] for g in own)))
            for graphone in own:
                expected[graphone] += weight
    entries = graphones._Entries(
        jnp.array([[*spelling, 0], [0] * 4]), jnp.array([[*phones, 0]] * 2)
    )
    np.testing.assert_allclose(
        graphones.counts_step(log_probs, entries), expected / total, atol=1e-5
    )


def test_kneser_ney_agrees_with_its_formula():
    rng, order = np.random.default_rng(2), 4
    rows = [[*rng.integers(1, 5, rng.integers(1, 6)).tolist(), BOUNDARY] for _ in range(80)]
    grams = Counter(
        tuple(row[first:stop])
        for row in (["start", *row] for row in rows)
        for stop in range(2, len(row) + 1)
        for first in range(max(stop - order, 0), stop)
    )
    preceded = Counter(gram[1:] for gram in grams)
    counts = {gram: preceded[gram] or count for gram, count in grams.items()}
    sizes = {n: np.array([c for g, c in counts.items() if len(g) == n]) for n in range(1, 5)}
    following = defaultdict(dict)
    for gram, count in counts.items():
        following[gram[:-1]][gram[-1]] = count

    def chance(history, token):
        own = following.get(history)
        if not history:
            return own[token] / sum(own.values())
        lower = chance(history[1:], token)
        if not own:
            return lower
        cut = {w: _discounts(sizes[len(history) + 1])[min(c, 3) - 1] for w, c in own.items()}
        return (own.get(token, 0) - cut.get(token, 0) + sum(cut.values()) * lower) / sum(
            own.values()
        )

    automaton = kneser_ney(np.concatenate(rows), order)
    for _ in range(30):
        state, history = START_STATE, ("start",)
        for token in rng.integers(1, 5, 6).tolist():
            found = np.exp(automaton.advance(np.array(state), np.arange(5))[0])
            np.testing.assert_allclose(found, [chance(history[-3:], x) for x in range(5)])
            assert found.sum() == pytest.approx(1)
            state, history = automaton.step(state, token)[1], (*history, token)


def test_the_command_writes_a_lexicon_and_names_what_it_cannot_guess(tmp_path, capsys):
    lexicon, unseen = language()
    listed = next(iter(lexicon))
    write_lexicon(tmp_path / "L", {**lexicon, listed: (("m",), ("t",))})
    lines = ["word\tcount", *(f"{word}\t1" for word in unseen), "", f" {listed.upper()}", "b52"]
    (tmp_path / "words").write_text("\r\n".join(lines), encoding="utf-16")
    flags = [
        f"--lexicon={tmp_path / 'L'}",
        f"--words={tmp_path / 'words'}",
        f"--out={tmp_path / 'o'}",
    ]
    assert main(["g2p", *flags]) == 3
    assert "b52" in capsys.readouterr().err
    expected = {word: (said(word),) for word in unseen} | {listed.upper(): (("m",), ("t",))}
    assert read_lexicon(tmp_path / "o" / "lexicon.txt") == expected


@pytest.mark.parametrize(
    ("text", "spelt"),
    [
        ("Вол+ос, воло\u0301с +окна", ["волос", "волос", "окна"]),
        ("м’ята й и\u0306од", ["мята", "й", "йод"]),
        ("col·lecció l'eau", ["collecció", "leau"]),
        ("नमस्ते", ["नमस्ते"]),
        ("北京", ["bei", "jing"]),
    ],
)
def test_marks_inside_a_word_neither_split_it_nor_count_as_letters(text, spelt):
    lexicon = spelling_lexicon([tuple(text.split())])
    words = Normaliser(lexicon).words(tuple(text.split()))
    assert ["".join(lexicon[word][0]) for word in words] == spelt


def test_a_plus_still_joins_two_words_and_hangul_comes_apart():
    assert Normaliser(dict.fromkeys(["salt", "pepper"])).words(("salt+pepper",)) == (
        "salt",
        "pepper",
    )
    assert len(letters("한글")) == 6
    assert spelling_lexicon([("[шум]", "12", "да")]).keys() == {"да"}
