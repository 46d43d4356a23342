"""Pronunciation dictionaries in the styles of CMUdict, Sphinx, Kaldi and HTK."""

import re
from collections.abc import Iterable
from pathlib import Path

from segjax.data.corpus import Lexicon
from segjax.data.labels import htk_string
from segjax.data.text import read_lines
from segjax.errors import InputError

# CMUdict has words such as ;SEMI-COLON and #HASH-MARK, and TIMIT has the phone h#.
_COMMENT = re.compile(r"^(?:[;#](?![A-Z]+-?(?:COLON|MARK|SIGN)\b)|//).*|\s#.*")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_FRACTION = re.compile(r"\d*[.,]\d+(e[-+]?\d+)?|\d+e-\d+", re.IGNORECASE)


def read_lexicon(path: str | Path, encoding: str | None = None) -> Lexicon:
    """Read lines of `word [output] probability phone ...`; output and probability are optional.

    Both are ignored, as is HTK's closing `sp`: silence between words is always optional.
    """
    lines = (_COMMENT.sub("", line.strip()).strip() for line in read_lines(path, encoding))
    entries = {number: line for number, line in enumerate(lines, 1) if line}
    if not entries:
        raise InputError(f"{path}: holds no pronunciations")
    # Only where one tab ends every word can a word hold a space.
    separator = "\t" if all(line.count("\t") == 1 for line in entries.values()) else None
    rows = {number: _fields(line, separator) for number, line in entries.items()}
    weighted = all(row[1:2] == ["1"] or _has_probability(row[1:]) for row in rows.values())
    pronunciations = []
    for number, (word, *fields) in rows.items():
        phones = _phones(fields[1:] if weighted else fields)
        if not phones:
            raise InputError(f"{path}:{number}: {word[:40]!r} has no phones")
        pronunciations.append((without_variant(htk_string(word)), phones))
    return collect_lexicon(pronunciations)


def collect_lexicon(pronunciations: Iterable[tuple[str, tuple[str, ...]]]) -> Lexicon:
    """Group (word, phones) pairs by word, in order and without repeats."""
    lexicon: dict[str, tuple[tuple[str, ...], ...]] = {}
    for word, phones in pronunciations:
        if phones not in lexicon.setdefault(word, ()):
            lexicon[word] += (phones,)
    return lexicon


def without_variant(word: str) -> str:
    """`READ(2)` is the second pronunciation of `READ`."""
    return _VARIANT.sub("", word)


def _fields(line: str, separator: str | None) -> list[str]:
    word, *rest = line.split(separator, 1)
    return [word.strip(), *"".join(rest).split()]


def _has_probability(fields: list[str]) -> bool:
    return bool(fields and _FRACTION.fullmatch(fields[0]))


def _phones(fields: list[str]) -> tuple[str, ...]:
    if len(fields) > 1 and fields[0].startswith("[") and fields[0].endswith("]"):
        fields = fields[1:]
    while _has_probability(fields):  # Kaldi may add three silence probabilities
        fields = fields[1:]
    return tuple(fields[:-1] if len(fields) > 1 and fields[-1] == "sp" else fields)
