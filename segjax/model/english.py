"""When the English model serves, and how it is lent to another language."""

import dataclasses
import re
from collections.abc import Iterable

from anyascii import anyascii

from segjax.formats.records import Words
from segjax.language.cmudict import cmudict
from segjax.language.letters import spelling_lexicon
from segjax.language.text import Normaliser
from segjax.model.model import Model, with_lexicon

# CMUdict has so many foreign names that it knows over half the words of a German or Spanish text.
_LEAST_KNOWN, _BENEFIT_OF_DOUBT = 0.8, 4  # a share of the words; and words that count as known
_LETTERS = "a AA, b B, c K, d D, e EH, f F, g G, h HH, i IY, j Y, k K, l L, m M, n N, o AO, p P, "
_LETTERS += "q K, r R, s S, t T, u UW, v V, w W, x K S, y IY, z Z"
_GROUPS = "shch SH, sch SH, ch CH, ck K, kh HH, ph F, sh SH, th T, zh ZH"
_SOUNDS = {x.split()[0]: tuple(x.split()[1:]) for x in f"{_GROUPS}, {_LETTERS}".split(", ")}


def is_english(transcripts: Iterable[Words | None]) -> bool:
    """Returns whether CMUdict knows most of the words, leaving out names that it lacks."""
    reader = Normaliser(cmudict())
    spelt = (t for own in transcripts for t in reader.tokens(own or ()) if t.is_spelt)
    words = [t for t in spelt if t.readings or not (t.written.istitle() and t.written.isascii())]
    known = sum(bool(token.readings) for token in words)
    doubt = _BENEFIT_OF_DOUBT * all(token.readings or token.written.isascii() for token in words)
    return known + doubt >= _LEAST_KNOWN * (len(words) + doubt)


def borrowed(english: Model, transcripts: Iterable[Words | None]) -> Model:
    """Returns the model with only the transcripts' words, said as their romanised letters."""
    spelled = spelling_lexicon(transcripts).items()
    said = {word: (pron,) for word, (own,) in spelled if (pron := _sounds(anyascii("".join(own))))}
    inventory = dataclasses.replace(
        english.inventory, lexicon=said, pronunciation_weights={}, pause_chances={}
    )
    return with_lexicon(english, inventory)


def _sounds(roman: str) -> tuple[str, ...]:
    """Returns English phones, for the values that the letters have in most languages other than
    English.
    """
    roman = re.sub(r"(.)\1", r"\1", roman.lower())
    roman = re.sub("c(?=[eiy])", "s", re.sub("y(?=[aeiou])", "j", roman))
    return tuple(phone for part in re.findall("|".join(_SOUNDS), roman) for phone in _SOUNDS[part])
