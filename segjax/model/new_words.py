"""Pronunciations for the words of a transcript that a model's lexicon lacks."""

import dataclasses
import functools
import unicodedata
from collections.abc import Iterable, Sequence

from segjax.formats.records import Lexicon, Words
from segjax.g2p.joint import JointModel, learn, pronounce
from segjax.graphs.inventory import Inventory, Pronunciations
from segjax.graphs.positions import respell
from segjax.language.letters import letters, spelling_lexicon
from segjax.language.text import Normaliser
from segjax.model.model import Model, with_lexicon

_FEWEST_ENTRIES = 500  # a smaller lexicon says too little about spelling
_RIVAL = 0.3  # a second guess is kept if it is at least so likely, beside the first
_LONGEST_ACRONYM = 5


def with_new_words(model: Model, transcripts: Iterable[Words | None]) -> tuple[Model, Lexicon]:
    """Returns the model with guesses for the transcripts' unknown words; and those guesses.

    A model of letters spells them. One of phones learns from its own lexicon how to say them.
    """
    inventory, reader = model.inventory, Normaliser(model.inventory.lexicon)
    tokens = (token for words in transcripts for token in reader.tokens(words or ()))
    unknown = sorted({t.written for t in tokens if not t.readings and t.is_spelt})
    guessed: Lexicon = {}
    if model.history.get("letters"):
        spelled = spelling_lexicon((word,) for word in unknown).items()
        guessed = {
            word: prons for word, prons in spelled if set(prons[0]) <= inventory.units.keys()
        }
    elif unknown and len(inventory.lexicon) >= _FEWEST_ENTRIES and not inventory.whole_words:
        guessed = _guesses(inventory, unknown)
    if not guessed:
        return model, guessed
    words = {**inventory.lexicon, **respell(guessed, inventory.variants)}
    return with_lexicon(model, dataclasses.replace(inventory, lexicon=words)), guessed


def _guesses(inventory: Inventory, words: Sequence[str]) -> Lexicon:
    guessed: dict[str, Pronunciations] = {}
    for word, found in zip(words, pronounce(_spelling_model(inventory), words), strict=True):
        prons = [pron for pron, chance in found[:2] if chance >= _RIVAL * found[0][1]]
        entry = unicodedata.normalize("NFC", word.lower())
        if prons := [*guessed.get(entry, ()), *prons, *_letter_by_letter(inventory, word)]:
            guessed[entry] = tuple(dict.fromkeys(prons))
    return guessed


@functools.lru_cache(maxsize=1)  # the parts of a corpus share it
def _spelling_model(inventory: Inventory) -> JointModel:
    if not inventory.variants:
        return learn(inventory.lexicon)
    entries = inventory.lexicon.items()
    return learn({w: tuple(tuple(map(inventory.phone, x)) for x in prons) for w, prons in entries})


def _letter_by_letter(inventory: Inventory, word: str) -> list[tuple[str, ...]]:
    """Returns how a short word in capitals is said as an acronym,
    if the lexicon names its letters.
    """
    if not (word.isupper() and len(word) <= _LONGEST_ACRONYM):
        return []
    forms = ([f"{x}.", f"{x.upper()}.", x, x.upper()] for x in letters(word))
    names = [next(filter(inventory.lexicon.__contains__, own), "") for own in forms]
    return [tuple(p for x in names for p in inventory.spelling(x))] if names and all(names) else []
