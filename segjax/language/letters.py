"""Words as sequences of letters: for a language with no lexicon, and for guessing their sounds."""

import functools
import re
import unicodedata
from collections.abc import Iterable

from anyascii import anyascii

from segjax.formats.records import Lexicon, Words
from segjax.language.text import OPTIONAL_MARKS, Normaliser, folded

_SYLLABIC = re.compile("[\u3040-\u30ff\u3400-\u9fff]")  # kana and Han
_HAN = re.compile("([\u3400-\u9fff])")
_HANGUL = re.compile("[\uac00-\ud7a3]+")


def letters(word: str) -> tuple[str, ...]:
    """Returns the word's letters in lower case, without apostrophes or marks of stress.

    A vowel sign of an Indic script is a letter. Hangul comes apart into its letters, and Chinese
    and Japanese, whose signs are too many to learn, are romanised.
    """
    word = anyascii(word) if _SYLLABIC.search(word) else word
    word = OPTIONAL_MARKS.sub("", unicodedata.normalize("NFC", folded(word)))
    word = _HANGUL.sub(lambda match: unicodedata.normalize("NFD", match[0]), word)
    return tuple(filter(_is_letter, word))


@functools.cache
def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LM"


def spelling_lexicon(transcripts: Iterable[Words | None]) -> Lexicon:
    """Returns each word of the transcripts with its letters as its one pronunciation.

    A Han character counts as a word. Numbers and marks such as [noise] are left out.
    """
    reader, lexicon = Normaliser({}), {}
    chunks = dict.fromkeys(token for words in transcripts for token in reader.tokens(words or ()))
    for token in (token for token in chunks if token.is_spelt):
        for word in _HAN.split(unicodedata.normalize("NFC", token.written.lower())):
            if own := letters(word):
                lexicon[word] = (own,)
    return lexicon
