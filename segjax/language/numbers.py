"""The ways in which a number in digits may be read aloud."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal

_MOST_DIGITS = 15  # a longer number is read digit by digit
_PROBES = (*range(13), 20, 30, 100)
_NUMBER = re.compile(r"([$£€]?)([0-9]+(?:[.,:'][0-9]+)*)(st|nd|rd|th|'?s|er|re|e|o|a|[%$£€])?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,'])[0-9]{3}(\1[0-9]{3})*")
_SIGNS = {"%": ("percent", "per cent"), "$": ("dollars", "dollar"), "£": ("pounds", "pound")}
_SIGNS |= {"€": ("euros", "euro")}


def language_of(known: Callable[[str], bool]) -> str | None:
    """Returns the language whose numerals a lexicon knows best; None if it knows none."""
    from num2words import CONVERTER_CLASSES

    counts = {
        language: sum(known(name) for n in _PROBES for name in _names(n, language))
        for language in ["en", *CONVERTER_CLASSES]
    }
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] else None


def readings(text: str, language: str | None) -> Iterator[str]:
    """Yields how `text`, in lower case and in any script's digits, may be said; the likeliest
    first.

    1967 is a year, a cardinal, or four digits. Signs, times and plurals are read only in English.
    """
    plain = "".join(str(unicodedata.decimal(c, c)) for c in text)
    if not (match := _NUMBER.fullmatch(plain)):
        return
    sign, number, suffix = match.groups("")
    if language is None:
        pass
    elif sign or suffix in _SIGNS:
        for amount in _bare(number, language):
            yield from (f"{amount} {name}" for name in _SIGNS.get(sign or suffix, ()))
    elif suffix in ("s", "'s"):
        yield from (re.sub("y$", "ie", name) + "s" for name in _bare(number, language))
    elif suffix and number.isdigit():
        yield from _names(int(number[-_MOST_DIGITS:]), language, "ordinal")
    else:
        yield from _bare(number, language)
    if plain.isdigit():
        yield " ".join(plain)  # for a lexicon whose words are the digits themselves


def _bare(number: str, language: str) -> Iterator[str]:
    if number.isdigit():
        if len(number) <= _MOST_DIGITS and (number[0] != "0" or number == "0"):
            yield from _whole(int(number), language)
        digits = " ".join(name for digit in number for name in _names(int(digit), language))
        yield from (digits, digits.replace("zero", "oh"))
    elif len(number) > _MOST_DIGITS:
        return
    elif time := re.fullmatch(r"([0-9]{1,2}):([0-9]{2})", number):
        for hour in _names(int(time[1]), language):
            for minute in _names(int(time[2]), language) if int(time[2]) else ("", "o'clock"):
                yield f"{hour} {'oh ' * (0 < int(time[2]) < 10 and language == 'en')}{minute}"
    else:
        if _GROUPED.fullmatch(number):
            yield from _whole(int(re.sub(r"\D", "", number)), language, year=False)
        if parts := re.fullmatch(r"(.*)[.,]([0-9]+)", number):
            yield from _names(Decimal(re.sub(r"\D", "", parts[1]) + "." + parts[2]), language)


def _whole(value: int, language: str, year: bool = True) -> Iterator[str]:
    names = _names(value, language)
    if year and 1100 <= value < 2100:
        names = _names(value, language, "year") + names
    for name in names:
        yield from (name, name.replace(" and ", " "))
        if name.startswith("one ") and language == "en":
            yield "a" + name[3:]


def _names(value: int | Decimal, language: str, kind: str = "cardinal") -> list[str]:
    """Returns one name, or none where num2words has none: its languages fail in many different
    ways.
    """
    from num2words import num2words

    with suppress(Exception):
        return [str(num2words(value, lang=language, to=kind))]
    return []
