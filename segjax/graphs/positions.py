"""Phones that depend on their place in the word: T at the beginning of one becomes T_B.

Without them, "eighty" and "eight E" would be the same sounds.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from segjax.graphs.inventory import SILENCE, Pronunciations

_FEWEST_TOKENS = 20


def _placed(phones: Sequence[str]) -> list[str]:
    """Returns the phones, marked as Beginning, Inside, End, or Single."""
    places = "S" if len(phones) == 1 else "B" + "I" * (len(phones) - 2) + "E"
    return [f"{phone}_{place}" for phone, place in zip(phones, places, strict=True)]


def choose_variants(lexicon: Mapping[str, Pronunciations], words: Iterable[str]) -> dict[str, str]:
    """Returns variant → phone, for the places that the spoken `words` fill often enough.

    A phone's commonest place gets no variant. It trains the phone itself, which rare places use.
    """
    counts: Counter[tuple[str, str]] = Counter()
    for word, tokens in Counter(words).items():
        for pron in lexicon[word]:
            for pair in zip(_placed(pron), pron, strict=True):
                counts[pair] += tokens
    phones = {phone for prons in lexicon.values() for pron in prons for phone in pron}
    variants, seen = {}, set()
    for variant, phone in sorted(counts, key=lambda pair: (-counts[pair], pair)):
        common = counts[variant, phone] >= _FEWEST_TOKENS
        if phone in seen and common and phone != SILENCE and variant not in phones:
            variants[variant] = phone
        seen.add(phone)
    return variants


def respell(
    lexicon: Mapping[str, Pronunciations], variants: Collection[str]
) -> dict[str, Pronunciations]:
    return {
        word: tuple(
            tuple(v if v in variants else p for v, p in zip(_placed(pron), pron, strict=True))
            for pron in prons
        )
        for word, prons in lexicon.items()
    }
