"""The ARPA text format for back-off n-grams."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segjax.errors import InputError
from segjax.formats.records import END, START, Words
from segjax.formats.text import parse_number, read_lines

_LOG10_ZERO = -99.0  # the format's stand-in for log 0
_LARGEST_LOG10 = 100.0
_ROUNDING = 1e-3  # tools round a probability of 1 to slightly more
_COUNT = re.compile(r"ngram\s+([0-9]{1,9})\s*=\s*([0-9]{1,18})")
_HTK_ENDS = {"!ENTER": START, "!EXIT": END}
_BLOCK = 4096  # lines that are parsed together


class Table(NamedTuple):
    """grams: int32 [N, order] word numbers, oldest first, then −1. values: [N] natural logs."""

    grams: np.ndarray
    values: np.ndarray


def read_arpa(path: str | Path, encoding: str | None = None) -> tuple[Words, Table, Table]:
    r"""Returns the words, their n-grams' log probabilities, and the back-off
    weights that are not 1.

    Rows keep the file's order. Text outside \data\ and \end\ is commentary.
    """
    source = _Source(path, read_lines(path, encoding))
    header, *sections = source.sections()
    counts = [source.count(line, order) for order, line in enumerate(header[1:], 1)]
    width = max(len(sections), 1)
    parts = [(np.zeros((0, width), np.int32), np.zeros(0), np.zeros(0))]
    for order, lines in enumerate(sections, 1):
        expected = f"\\{order}-grams:" if order <= len(counts) else "\\end\\"
        if (title := source.text(lines[0])) != expected:
            raise source.fault(lines[0], f"expected {expected}, found {title[:40]}")
        if (found := len(lines) - 1) != counts[order - 1]:
            declared = f"declares {counts[order - 1]} {order}-grams"
            raise source.fault(header[order], f"{declared}, but the file lists {found}")
        if found:
            grams, log_probs, backoffs = source.entries(lines[1:], order)
            padded = np.pad(grams, ((0, 0), (0, width - order)), constant_values=-1)
            parts.append((padded, log_probs, backoffs))
    for order in range(len(sections) + 1, len(counts) + 1):
        if counts[order - 1]:
            raise source.fault(header[order], f"declares {order}-grams, but the file has none")
    grams, log_probs, backoffs = map(np.concatenate, zip(*parts, strict=True))
    grams = grams[:, : max((grams >= 0).any(0).sum(), 1)]
    listed = [word.decode() for word in source.numbers]
    ends = {theirs: ours for theirs, ours in _HTK_ENDS.items() if ours not in listed}
    words, weighted = tuple(ends.get(word, word) for word in listed), backoffs != 0
    return words, Table(grams, log_probs), Table(grams[weighted], backoffs[weighted])


def write_arpa(path: Path, words: Words, log_probs: Table, backoffs: Table) -> None:
    """Writes an n-gram.

    The words must hold no white space. Back-off weights of 1 are written too, as HTK needs.
    """

    def log10(value: float) -> str:
        return f"{max(value / math.log(10), _LOG10_ZERO):.8g}"

    weights = dict(named(words, backoffs))
    entries = sorted(named(words, log_probs))
    highest = max(len(gram) for gram, _ in entries)
    counts, sections = ["\\data\\"], []
    for order in range(1, highest + 1):
        rows = [entry for entry in entries if len(entry[0]) == order]
        counts.append(f"ngram {order}={len(rows)}")
        sections += ["", f"\\{order}-grams:"]
        for gram, value in rows:
            backoff = [log10(weights.get(gram, 0.0))] if order < highest or gram in weights else []
            sections.append("\t".join([log10(value), " ".join(gram), *backoff]))
    path.write_text("\n".join([*counts, *sections, "", "\\end\\", ""]), encoding="utf-8")


def named(words: Words, table: Table) -> Iterator[tuple[Words, float]]:
    """Yields a table's rows in order, as (words, value)."""
    names, orders = np.array(words, object), (table.grams >= 0).sum(1)
    edges = np.flatnonzero(np.diff(orders, prepend=-1, append=-1)).tolist()
    for first, stop in itertools.pairwise(edges):
        columns = names[table.grams[first:stop, : orders[first]]].T
        yield from zip(zip(*columns, strict=True), table.values[first:stop].tolist(), strict=True)


class _Source:
    """A file's lines, by index. Fields are split as bytes: a no-break space is part of a word."""

    def __init__(self, path: str | Path, lines: Sequence[str]) -> None:
        self.path, self.lines = path, lines
        self.numbers: dict[bytes, int] = {}

    def text(self, line: int) -> str:
        return self.lines[line].strip(" \t")

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}:{line + 1}: {cause}")

    def sections(self) -> list[list[int]]:
        r"""Returns the lines of \data\ and of each later section, title first,
        without blank ones.
        """
        # Prose may mention the marks, but not on a line of their own.
        start = next((n for n, line in enumerate(self.lines) if line.strip() == "\\data\\"), None)
        if start is None:
            raise InputError(f"{self.path}: is not an ARPA language model: it has no \\data\\ line")
        if any(line.strip() in ("iARPA", "qARPA") for line in self.lines[:start]) or (
            self.lines[0].startswith("qARPA ")
        ):
            raise InputError(
                f"{self.path}: is in a format of IRSTLM's own, whose numbers are not ARPA's; "
                "convert it with `compile-lm --text=yes IN OUT`"
            )
        sections = [[start]]
        for number in range(start + 1, len(self.lines)):
            text = self.lines[number].strip(" \t")
            if text == "\\end\\":
                return sections
            if text[:1] == "\\":
                sections.append([number])
            elif text:
                sections[-1].append(number)
        raise self.fault(len(self.lines) - 1, "ends without \\end\\; the file may be truncated")

    def count(self, line: int, order: int) -> int:
        match = _COUNT.fullmatch(self.text(line))
        if not match or int(match[1]) != order:
            raise self.fault(
                line, f"expected 'ngram {order}=COUNT', found {self.text(line)[:40]!r}"
            )
        return int(match[2])

    def entries(self, lines: list[int], order: int) -> tuple[np.ndarray, ...]:
        """Returns grams [N, order], log probabilities [N] and back-off weights [N]."""
        blocks = (self._block(lines[n : n + _BLOCK], order) for n in range(0, len(lines), _BLOCK))
        grams, log_probs, backoffs = map(np.concatenate, zip(*blocks, strict=True))
        rows = np.lexsort(grams.T[::-1])
        if len(repeats := rows[1:][(grams[rows[1:]] == grams[rows[:-1]]).all(1)]):
            line = lines[repeats.min()]
            gram = b" ".join(self.lines[line].encode().split()[1 : order + 1]).decode()
            raise self.fault(line, f"{gram[:60]!r} is listed twice")
        return grams, log_probs, backoffs

    def _block(self, lines: list[int], order: int) -> tuple[np.ndarray, ...]:
        rows = [self.lines[line].encode().split() for line in lines]
        for line, row in zip(lines, rows, strict=True):
            if len(row) == order + 1:
                row.append(b"0")
            elif len(row) != order + 2:
                raise self.fault(
                    line,
                    f"expected a log probability, {order} word(s) and an optional back-off "
                    f"weight, found {self.text(line)[:60]!r}",
                )
        first, *columns, last = zip(*rows, strict=True)
        log_probs = self._natural_logs(first, "the log probability", lines)
        if (above := log_probs > _ROUNDING).any():
            at = int(above.argmax())
            raise self.fault(lines[at], f"the log probability {first[at].decode()[:40]} is above 0")
        if order == 1:
            for word in columns[0]:
                self.numbers.setdefault(word, len(self.numbers))
        number = self.numbers.get
        grams = np.array([[number(word, -1) for word in column] for column in columns], np.int32).T
        for row, place in np.argwhere(grams < 0)[:1].tolist():
            stray = columns[place][row].decode()
            raise self.fault(lines[row], f"{stray[:40]!r} is not among the 1-grams")
        return grams, log_probs, self._natural_logs(last, "the back-off weight", lines)

    def _natural_logs(self, fields: Sequence[bytes], what: str, lines: list[int]) -> np.ndarray:
        try:
            log10 = np.array(list(map(float, fields)))
        except ValueError:
            log10 = np.full(len(fields), np.nan)
        for row in np.flatnonzero(~(log10 <= _LARGEST_LOG10)).tolist():
            text, origin = fields[row].decode(), f"{self.path}:{lines[row] + 1}"
            log10[row] = -math.inf if text.lower() == "-inf" else parse_number(text, what, origin)
            if log10[row] > _LARGEST_LOG10:
                raise InputError(f"{origin}: {what} {text[:40]} is too large for a logarithm")
        return np.where(log10 <= _LOG10_ZERO, -math.inf, log10 * math.log(10))
