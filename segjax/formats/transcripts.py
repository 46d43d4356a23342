"""Transcripts in NIST's trn and Kaldi's text formats, and time-marked words in NIST's CTM."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

from segjax.errors import InputError
from segjax.formats.text import read_lines
from segjax.paths import as_path

_TRN_LINE = re.compile(r"(.*)\(([^()]+)\)\s*")
# Brackets and line ends would break a trn id, so they are written as in a URL.
_BREAKS_TRN = re.compile(r"[()\r\n]| (?=-\d+$)|%(?=20|28|29|0D|0A|25)")
_TRN_ESCAPE = re.compile(r"%(?:20|28|29|0D|0A|25)")
_BREAKS_CTM = re.compile(r"\s|^;|%(?=[0-9A-Fa-f]{2})")


class Transcript(NamedTuple):
    words: tuple[str, ...]
    origin: str


def read_transcripts(path: str | Path, encoding: str | None = None) -> dict[str, tuple[str, ...]]:
    """Returns each utterance's words, from lines of `words (id)` or of `id words`."""
    return {name: found.words for name, found in locate_transcripts(path, encoding).items()}


def locate_transcripts(path: str | Path, encoding: str | None = None) -> dict[str, Transcript]:
    """Returns what `read_transcripts` does, with the file and line of each."""
    lines = {
        f"{path}:{number}": line
        for number, line in enumerate(read_lines(path, encoding), 1)
        if line.strip() and not line.startswith(";;")
    }
    parse = _parse_trn if _is_trn(as_path(path), list(lines.values())) else _parse_kaldi
    transcripts: dict[str, Transcript] = {}
    for origin, line in lines.items():
        name, words = parse(line, origin)
        if name in transcripts:
            raise InputError(f"{origin}: the id {name} is also at {transcripts[name].origin}")
        transcripts[name] = Transcript(tuple(words), origin)
    return transcripts


def read_to_score(
    reference: str | Path, hypothesis: str | Path, encoding: str | None = None
) -> list[dict[str, tuple[str, ...]]]:
    """Returns the transcripts of both files by id. Lines without ids are paired by their number."""
    paths = [as_path(reference), as_path(hypothesis)]
    texts = [read_lines(path, encoding) for path in paths]
    filled = [[line for line in lines if line.strip()] for lines in texts]
    if any(map(_is_trn, paths, filled)) or _start_with_ids(paths[0], *filled):
        return [read_transcripts(path, encoding) for path in paths]
    if any(line.strip() for lines in texts for line in lines[min(map(len, texts)) :]):
        raise InputError(
            f"{reference} has {len(texts[0])} lines and {hypothesis} has {len(texts[1])}; "
            "without ids, they need a line for each utterance"
        )
    rows = [
        (n, pair) for n, pair in enumerate(zip(*texts, strict=False), 1) if "".join(pair).strip()
    ]
    return [{f"line {n}": tuple(pair[side].split()) for n, pair in rows} for side in (0, 1)]


def write_trn(path: str | Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    """Writes one line of `words (id)` for each utterance, in UTF-8."""
    lines = []
    for name, words in transcripts.items():
        line = " ".join([*" ".join(words).split(), f"({_escape(_BREAKS_TRN, name)})"])
        lines.append(" " + line if line.startswith(";;") else line)  # else it is a comment
    _write_lines(path, lines)


def write_ctm(
    path: str | Path,
    rows: Iterable[tuple[str, str, float, float, float]],
    channels: Mapping[str, str] | None = None,
) -> None:
    """Writes rows of (utterance id, label, start, end, score) as `id 1 start duration label score`.

    channels: what to write in place of the 1, by id.
    Lines are sorted by id, channel and time, as sclite requires. White space in an id or label is
    written as in a URL, so every line has six fields.
    """
    lines, escaped = [], functools.cache(functools.partial(_escape, _BREAKS_CTM))
    for name, label, start, end, score in rows:
        # Rounding the ends, not the duration, keeps adjacent labels adjacent.
        start, end = round(float(start), 3), round(float(end), 3)
        place = (escaped(name), (channels or {}).get(name, "1"))
        fields = f"{start:.3f} {end - start:.3f} {escaped(label)} {score:.4f}"
        lines.append(((*place, start), " ".join([*place, fields])))
    _write_lines(path, [line for _, line in sorted(lines, key=lambda pair: pair[0])])


def _is_trn(path: Path, lines: list[str]) -> bool:
    if path.name == "text":  # Kaldi's name; its lines may end in a word such as (laughs)
        return False
    bracketed = sum(_TRN_LINE.fullmatch(line) is not None for line in lines)
    return path.suffix.lower() in (".trn", ".transcription") or 2 * bracketed > len(lines)


def _start_with_ids(path: Path, references: list[str], hypotheses: list[str]) -> bool:
    """Returns whether the first field of each line is an id, as in Kaldi's files,
    and not a word.
    """
    firsts, others = ([line.split()[0] for line in lines] for lines in (references, hypotheses))
    rest = " ".join(word for line in references for word in line.split()[1:])
    if path.name == "text" or all("\t" in line for line in references):
        return True
    if all(map(str.isdecimal, firsts)) and re.search(r"\b\d+\b", rest):
        if len(set(firsts)) == len(firsts) and set(others) <= set(firsts):
            raise InputError(
                f"{path}: the number that starts each line may be an id or a word; write the "
                "lines as `words (id)`"
            )
        return False
    if all(re.search(r"[\d_/]", first) for first in firsts):
        return True
    # Names that look like words are ids if they stand out by their case, or by another order.
    are_keys = len(set(firsts)) == len(firsts) and set(others) <= set(firsts)
    stand_out = "".join(firsts).islower() and rest.isupper()
    return are_keys and (stand_out or (others != firsts and len(set(others)) == len(others) > 1))


def _parse_trn(line: str, origin: str) -> tuple[str, list[str]]:
    match = _TRN_LINE.fullmatch(line)
    if match is None or not match[2].strip():
        raise InputError(f"{origin}: expected `words (id)`")
    name = re.sub(r"^(\S+) -\d+$", r"\1", match[2].strip())  # Sphinx adds the path's score
    return _TRN_ESCAPE.sub(lambda code: unquote(code[0]), name), match[1].split()


def _parse_kaldi(line: str, origin: str) -> tuple[str, list[str]]:
    name, *words = line.split()
    return name, words


def _escape(unsafe: re.Pattern[str], text: str) -> str:
    return unsafe.sub(lambda match: quote(match[0]), text)


def _write_lines(path: str | Path, lines: list[str]) -> None:
    Path(path).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", newline="\n")
