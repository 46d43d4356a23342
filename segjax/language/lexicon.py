"""Fitting transcripts to a lexicon, and a lexicon to a model's units."""

import logging
import math
import re
from collections.abc import Collection

from segjax.errors import abridged
from segjax.formats.lexicon import collect_lexicon
from segjax.formats.records import Lexicon

logger = logging.getLogger(__name__)

_LONGEST_PHRASE = 12  # words
_LEAST_CHANCE = 1e-6
_STRESS = re.compile(r"^[ˈˌ](?=.)|(?<=\D)[012]$")


def respaced(words: tuple[str, ...], lexicon: Lexicon) -> tuple[str, ...]:
    """Returns `words`, joined or split at spaces if that puts them all in the lexicon.

    `zoom in` is one word as a folder's name, and two in a manifest.
    """
    if all(word in lexicon for word in words):
        return words
    parts = " ".join(words).split()
    # Where a last word starts, for each number of parts that the lexicon can spell.
    starts = {0: 0}
    for stop in range(1, len(parts) + 1):
        for first in range(max(0, stop - _LONGEST_PHRASE), stop):
            if first in starts and " ".join(parts[first:stop]) in lexicon:
                starts.setdefault(stop, first)
    if len(parts) not in starts:
        return words
    found, stop = [], len(parts)
    while stop:
        found.append(" ".join(parts[starts[stop] : stop]))
        stop = starts[stop]
    return tuple(reversed(found))


def spelled_with(lexicon: Lexicon, units: Collection[str], origin: str) -> Lexicon:
    """Returns the pronunciations that these units can spell. The others are reported.

    A phone that is no unit may match one but for its stress: AH0 and ˈa match AH and a.
    """
    phones = {phone for prons in lexicon.values() for pron in prons for phone in pron}
    unit_of = _matched(phones, units)
    if lacking := sorted(phones - set(unit_of)):
        logger.warning(
            "%s: pronunciations with %s are left out: the model has no such units",
            origin,
            abridged(lacking),
        )
    return collect_lexicon(
        (word, spelt)
        for word, prons in lexicon.items()
        for pron in prons
        if len(spelt := tuple(unit_of[phone] for phone in pron if phone in unit_of)) == len(pron)
    )


def given_weights(
    lexicon: Lexicon, spelled: Lexicon, units: Collection[str] | None = None
) -> dict[str, tuple[float, ...]]:
    """Returns log weights for the `spelled` pronunciations of the words that have probabilities.

    spelled: `lexicon`, perhaps as `spelled_with` these units. A word's likeliest way weighs 0.
    """
    chances = getattr(lexicon, "chances", {})
    phones = {phone for prons in lexicon.values() for pron in prons for phone in pron}
    unit_of = (
        _matched(phones, units) if chances and units else dict(zip(phones, phones, strict=True))
    )
    weights = {}
    for word in {word for word, _ in chances} & spelled.keys():
        own = dict.fromkeys(spelled[word], _LEAST_CHANCE)
        for pron in lexicon[word]:
            if (spelt := tuple(unit_of.get(phone, "") for phone in pron)) in own:
                own[spelt] = max(own[spelt], chances.get((word, pron), 1.0))
        if len(own) > 1:
            weights[word] = tuple(math.log(chance / max(own.values())) for chance in own.values())
    return dict(sorted(weights.items()))


def _matched(phones: Collection[str], units: Collection[str]) -> dict[str, str]:
    """Returns phone → unit. Case counts, as in SAMPA, unless then no phone at all would match."""
    for cased in (str, str.lower):
        # Where units differ only in stress, the plain one serves, or else the stressed one.
        ranked = sorted(units, key=lambda u: (not _STRESS.search(u), "1" in u or "ˈ" in u, u))
        plain = {cased(_STRESS.sub("", unit)): unit for unit in ranked}
        plain |= {cased(unit): unit for unit in units}
        found = {p: plain.get(cased(p)) or plain.get(cased(_STRESS.sub("", p))) for p in phones}
        if any(found.values()):
            break
    return {phone: unit for phone, unit in found.items() if unit}
