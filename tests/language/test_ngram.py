import json
import math
import random

import numpy as np
import pytest

from segjax.errors import InputError
from segjax.language.ngram import NGram, estimate_bigram
from tests.random_lattices import backed_off, random_ngram


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_shortened_histories_score_as_whole_ones(order):
    rng = random.Random(order)
    for _ in range(30):
        ngram = random_ngram(rng, order)
        whole, short = ("<s>",), ngram.shorten(["<s>"])
        for word in [*rng.choices("abc", k=8), "</s>"]:
            expected = pytest.approx(backed_off(ngram, whole, word))
            assert ngram.log_prob(word, whole) == expected
            assert ngram.log_prob(word, short) == expected
            whole, short = (*whole, word), ngram.shorten((*short, word))
            assert len(short) < order


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_table_backs_off_and_scores_lacking_words_as_unknown(order):
    ngram = random_ngram(random.Random(order), order, ["a", "b", "<UNK>"])
    words, listed = ["b", "x", "a", "y"], ["b", "<UNK>", "a", "<UNK>"]
    expected = [[backed_off(ngram, [v], w) for w in [*listed, "</s>"]] for v in [*listed, "<s>"]]
    table = ngram.bigram_table(words)
    assert table.dtype == np.float32
    np.testing.assert_allclose(table, expected, atol=1e-6)
    assert (ngram.vocabulary, ngram.unknown) == (("a", "b"), "<UNK>")
    assert ngram.lacking(words) == ["x", "y"]


def test_without_unknown_a_lacking_word_is_as_rare_as_the_rarest():
    ngram = NGram({("<s>",): -50.0, ("a",): -1.0, ("b",): -3.0, ("c",): -math.inf}, {})
    assert ngram.unknown is None
    assert ngram.bigram_table(["a", "x"]).tolist() == [[-1, -3, 0]] * 3


def test_witten_bell_by_hand():
    ngram = estimate_bigram([["a", "b"], ["<s>", "a", "</s>"]], vocabulary=["c"])
    unigram = (np.array([2, 1, 0, 2]) + 3 / 4) / (5 + 3)  # a, b, c, </s>
    table = np.exp(ngram.bigram_table("abc"))
    np.testing.assert_allclose(table[0], ([0, 1, 0, 1] + 2 * unigram) / 4, rtol=1e-6)
    np.testing.assert_allclose(table[2], unigram, rtol=1e-6)


@pytest.mark.parametrize("count", [0, 1, 3, 50])
def test_estimated_rows_are_distributions(count):
    rng = random.Random(count)
    ngram = estimate_bigram([rng.choices("abcd", k=rng.randint(0, 4)) for _ in range(count)], "az")
    table = np.exp(ngram.bigram_table(ngram.vocabulary))
    assert table.min() > 0
    np.testing.assert_allclose(table.sum(1), 1, rtol=1e-6)


def test_no_words_is_refused():
    with pytest.raises(InputError, match="no words"):
        estimate_bigram([[]])


def test_json_round_trip():
    ngram = estimate_bigram([["a", "zoom in"]])
    assert NGram.from_json(json.loads(json.dumps(ngram.to_json(), allow_nan=False))) == ngram


@pytest.mark.parametrize("rows", [None, [], [[]], [[1, 2]], [["a", "nan"]], [["a", {}]]])
def test_damaged_json_is_refused(rows):
    with pytest.raises(InputError, match="damaged"):
        NGram.from_json({"log_probs": rows, "backoffs": []})


def test_arrays_hold_the_whole_model_and_damage_is_refused():
    ngram = random_ngram(random.Random(0), 3)
    assert NGram.from_arrays(ngram.words, ngram.to_arrays()).log_probs == ngram.log_probs
    with pytest.raises(InputError, match="damaged"):
        NGram.from_arrays(ngram.words[:-1], ngram.to_arrays())


def test_lacking_words_can_share_the_unknown_words_probability():
    ngram = random_ngram(random.Random(1), 3, ["a", "b", "<unk>"])
    shared = ngram.sharing_unknown(4)
    for history in ([], ["a"], ["x", "b"], ["b", "x"]):
        assert shared.log_prob("a", history) == ngram.log_prob("a", history)
        whole = backed_off(ngram, [w.replace("x", "<unk>") for w in history], "<unk>")
        assert shared.log_prob("y", history) == pytest.approx(whole - math.log(4))
