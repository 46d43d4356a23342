import random
import unicodedata

import pytest

from segjax.corpus.load import corpus_from_arrays
from segjax.corpus.transcripts import for_training
from segjax.language.text import Normaliser, merged_spellings

ENGLISH = (
    "MARCH ZERO OH ONE TWO THREE FIVE SIX SEVEN NINE TEN TWELVE NINETEEN TWENTY THIRTY SIXTY "
    "SIXTIES SEVENTH HUNDRED THOUSAND AND POINT PERCENT DOLLARS DON'T 'EM MR. B NOISE EMAIL CAFE"
)


def reader(words):
    return Normaliser(dict.fromkeys(words.split() if isinstance(words, str) else words, (("x",),)))


@pytest.mark.parametrize(
    ("lexicon", "text", "written", "words"),
    [
        (
            ENGLISH,
            "“March seven, nineteen sixty-seven.”",
            "March seven nineteen sixty-seven",
            "MARCH SEVEN NINETEEN SIXTY SEVEN",
        ),
        (ENGLISH, "Don’t — ‘one’ ’em, (Mr. B)!", "Don’t one ’em Mr. B", "DON'T ONE 'EM MR. B"),
        (ENGLISH, "one—two,three… & e-mail", "one two three & e-mail", "ONE TWO THREE AND EMAIL"),
        (
            ENGLISH,
            "27, 27th 1967.",
            "27 27th 1967",
            "TWENTY SEVEN TWENTY SEVENTH NINETEEN SIXTY SEVEN",
        ),
        (
            ENGLISH,
            "2.5% $10 1,000",
            "2.5% $10 1,000",
            "TWO POINT FIVE PERCENT TEN DOLLARS ONE THOUSAND",
        ),
        (
            ENGLISH,
            "007 ٢٧ B12 6:30",
            "007 ٢٧ B12 6:30",
            "ZERO ZERO SEVEN TWENTY SEVEN B TWELVE SIX THIRTY",
        ),
        (ENGLISH, "1960s ＭＡＲＣＨ Café", "1960s ＭＡＲＣＨ Café", "NINETEEN SIXTIES MARCH CAFE"),
        ("eins zwei drei straße", "3 STRASSE", "3 STRASSE", "drei straße"),
        ("l' eau été", "« L’eau » E\u0301te\u0301", "L’eau E\u0301te\u0301", "l' eau été"),
        ("ışık istanbul", "Işık İSTANBUL", "Işık İSTANBUL", "ışık istanbul"),
        ("привет λόγος", "«Привет», ΛΌΓΟΣ;", "Привет ΛΌΓΟΣ", "привет λόγος"),
        ("नमस्ते نعم", "नमस्ते। نَعَم؟", "नमस्ते نَعَم", "नमस्ते نعم"),
        ("我 们 我们 去 北京", "我们去北京。", "我们 去 北京", "我们 去 北京"),
        ("US us One. one", "US us One. One", "US us One. One", "US us One. one"),
        ("2 7", "27", "27", "2 7"),
    ],
)
def test_typed_text_is_read_in_the_lexicons_words(lexicon, text, written, words):
    normaliser = reader(lexicon)
    tokens = normaliser.tokens(tuple(text.split()))
    assert [token.written for token in tokens] == written.split()
    assert normaliser.words(tuple(text.split())) == tuple(words.split())
    assert all(token.readings for token in tokens)


def test_unknown_words_and_sounds_keep_their_place():
    text = "[noise] “Martsch,” one[door slams]. six-sevn <unk> 我"
    tokens = reader(ENGLISH).tokens(tuple(text.split()))
    assert [(t.written, bool(t.readings), t.is_event) for t in tokens] == [
        ("[noise]", False, True),
        ("Martsch", False, False),
        ("one", True, False),
        ("[door slams]", False, True),
        ("six", True, False),
        ("sevn", False, False),
        ("<unk>", False, True),
        ("我", False, False),
    ]
    assert reader(["[NOISE]", "zoom in"]).words(("[noise],", "Zoom", "in!")) == (
        "[NOISE]",
        "zoom in",
    )


def test_a_number_has_each_of_its_readings():
    (token,) = reader(ENGLISH).tokens(("1967",))
    assert {" ".join(reading) for reading in token.readings} == {
        "NINETEEN SIXTY SEVEN",
        "ONE THOUSAND NINE HUNDRED AND SIXTY SEVEN",
        "ONE THOUSAND NINE HUNDRED SIXTY SEVEN",
        "ONE NINE SIX SEVEN",
    }


def test_any_text_is_read_without_losing_a_letter():

    rng, normaliser = random.Random(0), reader(ENGLISH + " 北京")
    scraps = [*"[]<>{}+-.,:'’“$% \u200b\u0301北京٢", "one", "27", "0", "th", "x", "9" * 20]

    def letters(text):
        return [c for c in text if unicodedata.category(c)[0] in "LN"]

    for _ in range(2000):
        text = "".join(rng.choices(scraps, k=rng.randint(1, 8)))
        tokens = normaliser.tokens(tuple(text.split()))
        assert letters("".join(token.written for token in tokens)) == letters(text)
        assert all(w in normaliser.lexicon for t in tokens for way in t.readings for w in way)


def test_without_a_lexicon_spellings_of_one_word_are_merged():
    merged = merged_spellings([("One",), ("One.",), ("one", "—", "“two”"), ("‘One’",)])
    assert merged == {"One.": "One", "one": "One", "—": "", "“two”": "two", "‘One’": "One"}
    assert merged_spellings([("yes!",), ("C++",), ("zoom in",)]) == {}
    assert merged_spellings([("s", "S", "a:", "a", "tS", "ts", "@")]) == {}


def test_unknown_words_can_be_learnt_as_one():
    lexicon = {"GO": (("g", "o"),)}
    corpus = corpus_from_arrays([[[0.0]]], ["Go, [noise] stop."], lexicon=lexicon)
    assert for_training(corpus, lexicon).utterances[0].words == ("GO", "[noise]", "stop")
    learnt = for_training(corpus, lexicon, learn_unknown=True)
    assert learnt.utterances[0].words == ("GO", "<unk>", "<unk>")
    assert learnt.lexicon == {**lexicon, "<unk>": (("spn",),)}
