import random

import pytest

from segjax.errors import InputError
from segjax.formats.labels import htk_string
from segjax.formats.lexicon import read_lexicon, read_unprinted, write_lexicon
from segjax.language.lexicon import respaced, spelled_with

EXPECTED = {"'EM": (("AH", "M"),), "READ": (("R", "IY", "D"), ("R", "EH", "D"))}
STYLES = {
    "cmudict": ";;; a comment\n'EM  AH M\nREAD  R IY D\nREAD(1)  R EH D # past\n",
    "sphinx": "## a comment\n'EM     AH M\nREAD\tR IY D\n\nREAD(2) R EH D\nREAD(3) R EH D",
    "windows": "\ufeff'EM\tAH M \r\n#a comment\r\nREAD\tR IY D\r\nREAD\tR EH D\r\n",
    "lexiconp": "'EM 1 AH M\nREAD 1.0 R IY D\nREAD 5e-2 R EH D\n",
    "silprob": "'EM\t1\t0.2\t1.0\t1.1\tAH M\nREAD\t1.0\t.1\t1.0\t1.0\tR IY D\nREAD 0.4 R EH D\n",
    "semicolons": "'EM;1;AH M\n;;\nREAD;0,6;R;IY;D\nREAD(2);0,4; R EH D\n",
    "commas": '\'EM,AH M,\n,,\n"READ",R IY D,\nREAD,"R EH D",\n',
    "decimal commas": "'EM 1,0 AH M\nREAD 0,6 R IY D\nREAD 0,4 R EH D\n",
    "htk": '\\\'EM [] AH M sp\nREAD [read] 0.6 R IY D sp\n"READ" [read] R EH D\n',
}


def parse(tmp_path, text):
    (tmp_path / "dict").write_bytes(text.encode())
    return read_lexicon(tmp_path / "dict")


@pytest.mark.parametrize("style", STYLES)
def test_styles_white_space_and_comments_read_alike(tmp_path, style):
    assert parse(tmp_path, STYLES[style]) == EXPECTED


def test_odd_words_stay_as_written(tmp_path):
    words = ["#HASH-MARK", ";SEMI-COLON", '"QUOTE', "(PAREN", "007", "NA", "نعم", "zoom in"]
    lexicon = parse(tmp_path, "".join(f"{word}\th# 2\n" for word in words))
    assert lexicon == dict.fromkeys(words, (("h#", "2"),))


def test_a_word_without_phones_is_named_with_its_line(tmp_path):
    with pytest.raises(InputError, match="dict:3: 'B' has no phones"):
        parse(tmp_path, "A AH\n\nB\n")


@pytest.mark.parametrize("seed", range(5))
def test_random_lexicons_round_trip(tmp_path, seed):
    rng = random.Random(seed)
    ways = [tuple(rng.choices(["a", "ə", "EH1", "@"], k=length)) for length in range(1, 6)]
    lexicon = {
        "".join(rng.choices("aBé0-'ن", k=4)): tuple(rng.sample(ways, rng.randint(1, 3)))
        for _ in range(30)
    }
    lines = [
        rng.choice([" ", "\t", "  "]).join([word + f"({index + 1})" * (index > 0), *phones])
        for word, pronunciations in lexicon.items()
        for index, phones in enumerate(pronunciations)
    ]
    assert parse(tmp_path, "\n".join(lines)) == lexicon


def test_quotes_keep_a_word_whole(tmp_path):
    lexicon = parse(tmp_path, '"zoom in" z u m\n"#1" w n\n1,000 t\n')
    assert list(lexicon) == ["zoom in", "#1", "1,000"]


@pytest.mark.parametrize("seed", range(30))
def test_any_names_survive_writing(tmp_path, seed):
    rng = random.Random(seed)
    scraps = ["#", ";", ",", "//", "(2)", "[a]", "1", "0.5", "sp", '"', "'", "\\", " ", "a", "ن"]

    def name():
        return "".join(rng.choices(scraps, k=rng.randint(1, 3)))

    lexicon = {name(): ((name(), name()), (name(),)) for _ in range(rng.randint(1, 8))}
    write_lexicon(tmp_path / "dict", lexicon)
    assert {
        word: tuple(tuple(map(htk_string, way)) for way in ways)
        for word, ways in read_lexicon(tmp_path / "dict").items()
    } == lexicon


def test_words_are_joined_or_split_to_fit_the_lexicon():
    lexicon = dict.fromkeys(["a", "b", "a b", "b c"], (("x",),))
    assert respaced(("a", "b"), lexicon) == ("a", "b")
    assert respaced(("a", "b", "c"), lexicon) == respaced(("a b c",), lexicon) == ("a", "b c")
    assert respaced(("b a",), lexicon) == ("b", "a")
    assert respaced(("b c", "d"), lexicon) == ("b c", "d")


@pytest.mark.parametrize("numbers", ["1", "1\t0.0\t0.0\t0.0", "1 0 1 1", "0.99 0.1 2 1", "[m] 1"])
def test_only_some_lines_may_have_probabilities(tmp_path, numbers):
    lexicon = parse(tmp_path, f"MARSH\t{numbers}\tM AA\nSUN\tS AH\n")
    assert lexicon == {"MARSH": (("M", "AA"),), "SUN": (("S", "AH"),)}


def test_phones_may_be_numbers(tmp_path):
    expected = {"a": (("1", "2"),), "b": (("3", "1", "4", "1", "5"),)}
    assert parse(tmp_path, "a 1 2\nb 3 1 4 1 5\n") == expected
    assert parse(tmp_path, "a 1 1 2\nb 0.5 3 1 4 1 5\n") == expected


def test_htk_gets_a_probability_before_a_phone_that_starts_like_a_number(tmp_path):
    lexicon = {"0": (("0",),), "1": (("1",),), "nan": (("nan",),), "<s>": (("sil",),)}
    write_lexicon(tmp_path / "dict", lexicon)
    assert (tmp_path / "dict").read_text() == "0 1.0 0\n1 1.0 1\nnan 1.0 nan\n<s> [] sil\n"
    assert read_lexicon(tmp_path / "dict") == lexicon
    assert read_unprinted(tmp_path / "dict") == {"<s>"}
    write_lexicon(tmp_path / "dict", {"<s>": ((),), "a": (("b",), ("c",))}, {"a": (0, -1)})
    assert (tmp_path / "dict").read_text() == "<s> []\na 1.0 b\na 0.367879 c\n"
    assert read_lexicon(tmp_path / "dict") == {"a": (("b",), ("c",))}


def test_stress_matches_a_model_without_it_and_the_reverse(caplog):
    lexicon = {"a": (("M", "AA1"), ("M", "AA0")), "b": (("ˈAA", "Q"),), "c": (("ˈAA",),)}
    assert spelled_with(lexicon, ["M", "AA"], "x") == {"a": (("M", "AA"),), "c": (("AA",),)}
    assert "with Q are left out" in caplog.text
    stressed = ["AA0", "AA1", "AA2"]
    assert spelled_with({"a": (("AA", "AA2"),)}, stressed, "x") == {"a": (("AA1", "AA2"),)}
    assert spelled_with({"a": (("m", "aa1"),)}, ["M", "AA"], "x") == {"a": (("M", "AA"),)}


@pytest.mark.parametrize("digit", "1249")
def test_a_phone_named_by_a_digit_is_no_probability(tmp_path, digit):
    other = "sol s o l" if digit != "1" else "cara k a 1 a"  # a lone leading 1 is a probability
    assert parse(tmp_path, f"rosa {digit} o s a\n{other}\n")["rosa"] == ((digit, "o", "s", "a"),)
    weighted = parse(tmp_path, f"rosa 0.5 {digit} o s a\nrosa 1 r o s a\ncara 1.0 k a {digit} a\n")
    assert weighted["rosa"] == ((digit, "o", "s", "a"), ("r", "o", "s", "a"))
    assert weighted.chances["rosa", (digit, "o", "s", "a")] == 0.5
