import gzip
import math
import random

import numpy as np
import pytest

from segjax.errors import InputError
from segjax.language.ngram import NGram, read_ngram, write_ngram
from tests.mutation import survivors
from tests.random_lattices import random_ngram

LN10 = math.log(10)
MODEL = """Prose that mentions \\data\\
\\1-grams:
\\data\\
ngram 1=4
ngram 2 = 1

\\1-grams:
-99\t<s>\t -0.5
-1 </s> -99.0000
-0.5 a -0.25
-2 b

\\2-grams:
-0.125 a b
\\end\\
"""


def test_a_model_by_hand(tmp_path):
    (tmp_path / "lm").write_text(MODEL)
    ngram = read_ngram(tmp_path / "lm")
    assert (ngram.order, ngram.vocabulary, ngram.log_prob("<s>")) == (2, ("a", "b"), -math.inf)
    expected = [[-0.75, -0.125, -1.25], [-0.5, -2, -1], [-1, -2.5, -1.5]]
    np.testing.assert_allclose(ngram.bigram_table("ab") / LN10, expected, rtol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_random_gzipped_models_round_trip(tmp_path, order):
    ngram = random_ngram(random.Random(order), order, ["007", "é\xa0è", "\\x"])
    levels = [[gram for gram in ngram.log_probs if len(gram) == n + 1] for n in range(order)]
    lines = ["\\data\\", *(f"ngram {n}={len(grams)}" for n, grams in enumerate(levels, 1))]
    for n, grams in enumerate(levels, 1):
        lines.append(f"\\{n}-grams:")
        for gram in grams:
            backoff = ngram.backoffs.get(gram, 0) / LN10 or ""
            lines.append(f"{ngram.log_probs[gram] / LN10}\t{' '.join(gram)}\t{backoff}")
    (tmp_path / "lm").write_bytes(gzip.compress("\r\n".join([*lines, "\\end\\"]).encode()))
    write_ngram(tmp_path / "ours", ngram)
    for again in (read_ngram(tmp_path / "lm"), read_ngram(tmp_path / "ours")):
        assert again.log_probs == pytest.approx(ngram.log_probs)
        assert again.backoffs == pytest.approx(ngram.backoffs)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1=4", "1=99999999999999", "lm:4: declares 99999999999999 1-grams.*lists 4"),
        ("-2 b", "x b", "lm:11: the log probability"),
        ("-2 b", "2 b", "lm:11: .*above 0"),
        ("-2 b", "-2 a", "lm:11: .*twice"),
        ("a b", "a", "lm:14: expected"),
        ("a b", "a c", "lm:14: 'c' is not among"),
        ("\\2-grams:\n-0.125 a b\n", "", "lm:5: declares 2-grams"),
        ("\\end\\", "", "truncated"),
        ("\n\\data\\", "", "not an ARPA"),
    ],
)
def test_faults_are_located(tmp_path, old, new, message):
    (tmp_path / "lm").write_text(MODEL.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_ngram(tmp_path / "lm")


def test_damage_gives_a_usable_model_or_an_input_error(tmp_path):
    for ngram in survivors(read_ngram, MODEL, tmp_path / "lm"):
        assert (ngram.bigram_table(["a", "x"]) < math.inf).all()


def test_an4_model(real_data):
    ngram = read_ngram(real_data / "an4/etc/an4.lm")
    assert (ngram.order, len(ngram.vocabulary), ngram.unknown) == (2, 104, "<UNK>")
    assert ngram.lacking(["A", "NOVEMBER"]) == ["NOVEMBER"]
    assert ngram.log_prob("NOVEMBER", ["<s>", "A"]) == pytest.approx(-2.0253 * LN10)


def test_a_closed_vocabulary_model(real_data):
    ngram = read_ngram(real_data / "formats/sphinx/turtle.lm")
    assert (ngram.order, len(ngram.log_probs), ngram.unknown) == (3, 91 + 212 + 177, None)


def test_real_trigrams_sum_to_one_after_backing_off(real_data):
    ngram = read_ngram(real_data / "formats/sphinx/100.lm.gz")
    words = [gram[0] for gram in ngram.log_probs if len(gram) == 1]
    histories = [gram[:2] for gram in ngram.log_probs if len(gram) == 3]
    for history in histories[:: len(histories) // 20]:
        total = sum(math.exp(ngram.log_prob(word, history)) for word in words)
        assert total == pytest.approx(1, abs=0.01), history


def test_htks_sentence_ends_are_ours(tmp_path):
    (tmp_path / "ours").write_text(MODEL)
    (tmp_path / "htk").write_text(MODEL.replace("</s>", "!EXIT").replace("<s>", "!ENTER"))
    assert read_ngram(tmp_path / "htk") == read_ngram(tmp_path / "ours")


@pytest.mark.parametrize("first", ["iARPA", "qARPA 2 256 256"])
def test_irstlms_own_formats_are_refused(tmp_path, first):
    (tmp_path / "lm").write_text(f"{first}\n{MODEL}")
    with pytest.raises(InputError, match="compile-lm"):
        read_ngram(tmp_path / "lm")


def test_every_history_is_written_with_a_weight(tmp_path):
    write_ngram(tmp_path / "lm", NGram({("a",): -1.0, ("b",): -1.0, ("a", "b"): 0.0}, {}))
    assert "\ta\t0\n" in (tmp_path / "lm").read_text()


def test_fingerprints_see_the_files_order_and_digits(tmp_path):
    (tmp_path / "lm").write_text(MODEL)
    unigrams = [["<s>", None], ["</s>", -LN10], ["a", -0.5 * LN10], ["b", -2 * LN10]]
    assert read_ngram(tmp_path / "lm").to_json() == {
        "log_probs": [*unigrams, ["a", "b", -0.125 * LN10]],
        "backoffs": [["<s>", -0.5 * LN10], ["</s>", None], ["a", -0.25 * LN10]],
    }
