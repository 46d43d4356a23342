"""Pronunciation dictionaries in the styles of CMUdict, Sphinx, Kaldi and HTK."""

import csv
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

from segjax.errors import InputError
from segjax.formats.htk_strings import escape
from segjax.formats.labels import htk_string
from segjax.formats.records import END, START, Lexicon
from segjax.formats.text import read_lines

# CMUdict has words such as ;SEMI-COLON and #HASH-MARK, and TIMIT has the phone h#.
_COMMENT = re.compile(r"^(?:[;#](?![A-Z]+-?(?:COLON|MARK|SIGN)\b)|//).*|\s#.*")
_VARIANT = re.compile(r"(?<=.)\(\d+\)(?=\"?$)")
_QUOTED_WORD = re.compile(r'("(?:\\.|[^"\\])+(?<!\s)")\s(.*)')
_FIRST_CELL = re.compile(r"[^\s;,]+(;|,(?!\d))")
_FRACTION = re.compile(r"\d*[.,]\d+(e[-+]?\d+)?|\d+e-\d+", re.IGNORECASE)
_INTEGER = re.compile(r"[0-9]+")
_STARTS_AS_NUMBER = re.compile(r"\s*[-+]?(\.?[0-9]|inf|nan)", re.IGNORECASE)  # to C's strtod


class _Entry(NamedTuple):
    word: str
    output: str | None
    fields: list[str]
    origin: str


class WeightedLexicon(dict):
    """A lexicon with `chances`: by word and phones, the probability of a pronunciation."""

    chances: Mapping[tuple[str, tuple[str, ...]], float]


def read_lexicon(path: str | Path, encoding: str | None = None) -> Lexicon:
    """Reads lines of `word [output] probability phone ...`; output and probability are optional.

    The output is left out, as is HTK's closing `sp`: silence between words is always optional. So
    is a word with neither output nor phones, such as `<s> []`.
    """
    entries = [entry for entry in _entries(path, encoding) if entry.fields]
    weighted = all(e.fields[0] == "1" or _FRACTION.fullmatch(e.fields[0]) for e in entries)
    weighted &= any(len(entry.fields) > 1 for entry in entries)
    # Phones may be named by numbers, as in X-SAMPA. A leading 1 is then a probability only if all
    # lines have one, or if some have a fraction and no phone elsewhere is named 1.
    named = {name for e in entries for name in e.fields[_probabilities(e.fields, True, False) :]}
    numbered = any(map(_INTEGER.fullmatch, named))
    mixed = "1" not in named and any(_FRACTION.fullmatch(entry.fields[0]) for entry in entries)
    pronunciations, chances = [], {}
    for word, _, fields, origin in entries:
        count = _probabilities(fields, weighted or mixed or not numbered, numbered)
        if not (phones := tuple(fields[count:])):
            raise InputError(f"{origin}: {word[:40]!r} has no phones")
        pronunciations.append((word, phones[:-1] if phones[1:] and phones[-1] == "sp" else phones))
        if count:
            chances[pronunciations[-1]] = float(fields[0].replace(",", "."))
    lexicon = WeightedLexicon(collect_lexicon(pronunciations))
    lexicon.chances = chances
    return lexicon


def read_unprinted(path: str | Path, encoding: str | None = None) -> frozenset[str]:
    """Returns the words of an HTK dictionary whose output symbol is `[]` on every
    line of theirs.
    """
    entries = _entries(path, encoding)
    return frozenset({e.word for e in entries} - {e.word for e in entries if e.output != "[]"})


def write_lexicon(
    path: Path,
    lexicon: Lexicon,
    log_weights: Mapping[str, Sequence[float]] | None = None,
    unprinted: Collection[str] = (),
) -> None:
    """Writes an HTK dictionary.

    `<s>`, `</s>` and the `unprinted` words get the output symbol `[]`.

    What would be read as a comment or the like is in octal. HTK takes a first phone that starts
    like a number for a probability, even in octal, so there a real probability comes first.
    """

    def field(name: str) -> str:
        text = escape(name)
        if text[0] in "#;/[" or text == "sp" or _FRACTION.fullmatch(text):
            text = f"\\{ord(text[0]):03o}{text[1:]}"
        return re.sub(r"[;,]|(?<=\d)\)$", lambda mark: f"\\{ord(mark[0]):03o}", text)

    def line(word: str, pron: Sequence[str], log_weight: float | None) -> str:
        before = ["[]"] * (word in (START, END) or word in unprinted)
        if log_weight is not None or _STARTS_AS_NUMBER.match("".join(pron[:1])):
            before.append(repr(max(round(math.exp(log_weight or 0), 6), 1e-4)))
        return " ".join([field(word), *before, *map(field, pron)]) + "\n"

    lines = [
        line(word, pron, log_weight)
        for word, prons in lexicon.items()
        for pron, log_weight in zip_longest(prons, (log_weights or {}).get(word, ())[: len(prons)])
    ]
    path.write_text("".join(lines), encoding="utf-8")


def collect_lexicon(pronunciations: Iterable[tuple[str, tuple[str, ...]]]) -> Lexicon:
    """Groups (word, phones) pairs by word, in order and without repeats."""
    lexicon: dict[str, tuple[tuple[str, ...], ...]] = {}
    for word, phones in pronunciations:
        if phones not in lexicon.setdefault(word, ()):
            lexicon[word] += (phones,)
    return lexicon


def without_variant(word: str) -> str:
    """Returns the word without its number. `READ(2)` is the second pronunciation of `READ`."""
    return _VARIANT.sub("", word)


def _entries(path: str | Path, encoding: str | None) -> list[_Entry]:
    lines = (_COMMENT.sub("", line.strip()).strip() for line in read_lines(path, encoding))
    filled = {number: line for number, line in enumerate(lines, 1) if line.strip(",")}
    if not filled:
        raise InputError(f"{path}: holds no pronunciations")
    separator, entries = _separator(list(filled.values())), []
    for number, line in filled.items():
        try:
            word, *fields = _fields(line, separator)
        except csv.Error as error:
            raise InputError(f"{path}:{number}: {error}") from None
        if not fields:
            raise InputError(f"{path}:{number}: {word[:40]!r} has no phones")
        has_output = fields[0] == "[]" or (len(fields) > 1 and fields[0][0] + fields[0][-1] == "[]")
        output = fields.pop(0) if has_output else None
        entries.append(
            _Entry(htk_string(without_variant(word)), output, fields, f"{path}:{number}")
        )
    return entries


def _separator(lines: Sequence[str]) -> str | None:
    """Returns what ends the words, if not white space: a tab, or the delimiter of a spreadsheet."""
    if all(line.count("\t") == 1 for line in lines):
        return "\t"
    marks = [match[1] for match in map(_FIRST_CELL.match, lines) if match]
    return next((mark for mark in ";," if 2 * marks.count(mark) > len(lines)), None)


def _fields(line: str, separator: str | None) -> list[str]:
    if separator in (";", ","):
        word, *rest = next(csv.reader([line], delimiter=separator))
    elif quoted := _QUOTED_WORD.fullmatch(line):
        word, *rest = quoted.groups()
    else:
        word, *rest = line.split(separator, 1)
    return [word.strip(), *" ".join(rest).split()]


def _probabilities(fields: Sequence[str], leading_one: bool, numbered: bool) -> int:
    """Returns how many fields come before the phones. Kaldi may add three numbers about silence.

    leading_one: whether a 1 at the start is a probability. No other whole number is one.
    numbered: whether some phones are named by numbers.
    """
    fractions = [bool(_FRACTION.fullmatch(field)) for field in fields[:4]]
    if not (fractions[0] or (fields[0] == "1" and (leading_one or any(fractions[1:])))):
        return 0
    numbers = all(x or _INTEGER.fullmatch(f) for x, f in zip(fractions, fields, strict=False))
    if numbers and len(fields) > 4 and (any(fractions[1:]) or not numbered):
        return 4
    return 1 + len(list(takewhile(bool, fractions[1:])))
