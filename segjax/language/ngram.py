"""Back-off n-gram language models, in natural logs."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from segjax.errors import InputError
from segjax.formats.arpa import Table, named, read_arpa, write_arpa
from segjax.formats.records import END, START, UNKNOWN_WORDS, Words
from segjax.language.automaton import Automaton, make_automaton
from segjax.language.text import folded

_TABLES = ("log_probs", "backoffs")


class NGram:
    """P(w | h) is the listed value if (h, w) is listed, or else backoff(h) · P(w | h[1:]).

    A word that the model lacks is scored as its `unknown` word. Without one, it is scored as a
    unigram as rare as the rarest real word. A model without </s> lets sentences end for free.

    words: all that the tables name. tables: of log probabilities, and of back-off weights.
    """

    words: Words
    tables: tuple[Table, Table]

    def __init__(self, log_probs: Mapping[Words, float], backoffs: Mapping[Words, float]) -> None:
        """Makes the tables.

        log_probs: by (*history, word); may be −inf. backoffs: by history; 0 if absent.
        """
        self.words = tuple(dict.fromkeys(w for gram in (*log_probs, *backoffs) for w in gram))
        order = max(map(len, (*log_probs, *backoffs)), default=1)

        def table(values: Mapping[Words, float]) -> Table:
            rows = [
                [self._numbers[w] for w in gram] + [-1] * (order - len(gram)) for gram in values
            ]
            grams = np.array(rows, np.int32).reshape(-1, order)
            return Table(grams, np.array(list(values.values()), float))

        self.tables = (table(log_probs), table(backoffs))

    @staticmethod
    def from_tables(words: Words, log_probs: Table, backoffs: Table) -> "NGram":
        ngram = NGram.__new__(NGram)
        ngram.words, ngram.tables = words, (log_probs, backoffs)
        return ngram

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NGram):
            return NotImplemented
        ours, theirs = self.to_arrays().values(), other.to_arrays().values()
        return self.words == other.words and all(map(np.array_equal, ours, theirs))

    def __repr__(self) -> str:
        return f"<{self.order}-gram of {len(self.tables[0].values):,} entries>"

    @cached_property
    def log_probs(self) -> Mapping[Words, float]:
        """As a dictionary, which takes ten times the memory of the table."""
        return dict(named(self.words, self.tables[0]))

    @cached_property
    def backoffs(self) -> Mapping[Words, float]:
        return dict(named(self.words, self.tables[1]))

    @cached_property
    def order(self) -> int:
        return int((self.tables[0].grams >= 0).any(0).sum())

    @cached_property
    def vocabulary(self) -> Words:
        """The real words, sorted: no <s>, </s> or <unk>."""
        return tuple(sorted(self._unigrams.keys() - {START, END, *UNKNOWN_WORDS}))

    @cached_property
    def unknown(self) -> str | None:
        """The word that stands for all others, if the model gives one any probability."""
        return next((w for w in UNKNOWN_WORDS if self._unigrams.get(w, -np.inf) > -np.inf), None)

    def lacking(self, words: Iterable[str]) -> list[str]:
        """Returns those of `words` that the model does not list, sorted."""
        return sorted({w for w in words if w not in self._unigrams} - {START, END})

    def spelt_as(self, lexicon: Collection[str]) -> "NGram":
        """Returns the model with the lexicon's spelling of each word that differs only in case or
        form.
        """
        free = {folded(w): w for w in (*lexicon, START, END) if w not in self._numbers}
        # Of two spellings for one entry, such as `march` and `March`, the likelier takes it.
        likeliest = sorted(self._unigrams, key=self._unigrams.__getitem__, reverse=True)
        strange = (
            w for w in likeliest if w not in lexicon and w not in (START, END, *UNKNOWN_WORDS)
        )
        new = {word: free.pop(folded(word)) for word in strange if folded(word) in free}
        if not new:
            return self
        return NGram.from_tables(tuple(new.get(word, word) for word in self.words), *self.tables)

    def sharing_unknown(self, count: int) -> "NGram":
        """Returns the model in which each of `count` lacking words gets its share of <unk>, not
        all.
        """
        if self.unknown is None or count < 2:
            return self
        (grams, values), backoffs = self.tables
        last = np.take_along_axis(grams, (grams >= 0).sum(1, keepdims=True) - 1, 1)[:, 0]
        values = values - math.log(count) * (last == self._numbers[self.unknown])
        return NGram.from_tables(self.words, Table(grams, values), backoffs)

    def unigram_log_probs(self, words: Sequence[str]) -> np.ndarray:
        """Returns [W] log P(word), with no history."""
        unknown = self._unigrams.get(self.unknown or "", -math.inf)
        return np.array([self._unigrams.get(word, unknown) for word in words])

    def of_words(self, floors: Mapping[str, float]) -> "NGram":
        """Returns the n-grams of only these words, each of which is listed with at least this log
        P(word).

        Nothing is normalised again.
        """
        words = (*floors, *(word for word in (START, END) if word in self._unigrams))
        numbers = {word: number for number, word in enumerate(words)}
        # The last entry leaves the −1 that pads a row as it is.
        new = np.array([*(numbers.get(word, -2) for word in self.words), -1], np.int32)
        renumbered = (Table(new[grams], values) for grams, values in self.tables)
        (grams, values), backoffs = (
            Table(*(x[(t.grams > -2).all(1)] for x in t)) for t in renumbered
        )
        longer = (grams[:, 1:2] >= 0).any(1)
        alone = np.full((len(words), grams.shape[1]), -1, np.int32)
        alone[:, 0], least = np.arange(len(words)), [floors.get(word, -math.inf) for word in words]
        unigrams = np.maximum([self._unigrams.get(word, -math.inf) for word in words], least)
        return NGram.from_tables(
            words,
            Table(np.vstack([alone, grams[longer]]), np.append(unigrams, values[longer])),
            backoffs,
        )

    @cached_property
    def automaton(self) -> Automaton:
        """Over the numbers of `words`, and one more for any other word."""
        real = (self._unigrams[word] for word in self.vocabulary)
        rarest = min(filter(math.isfinite, real), default=-math.inf)
        unigrams = np.array([*(self._unigrams.get(word, rarest) for word in self.words), rarest])
        tables = (Table(grams[:, : self.order], values) for grams, values in self._within_order())
        return make_automaton(next(tables), next(tables), unigrams)

    def number(self, word: str) -> int:
        """Returns the automaton's number for a word, or for the one that stands for it."""
        return self._numbers.get(self._listed(word), len(self.words))

    def state(self, history: Sequence[str]) -> int:
        """Returns the automaton's state after `history`, which runs oldest first."""
        state = 0
        for word in history[max(0, len(history) - self.order + 1) :]:
            state = self.automaton.step(state, self.number(word))[1]
        return state

    def ending(self, state: np.ndarray) -> np.ndarray:
        """Returns log P(</s> | state), for any array of states."""
        if END not in self._unigrams:
            return np.zeros(np.shape(state))
        return self.automaton.advance(state, np.array(self._numbers[END]))[0]

    def log_prob(self, word: str, history: Sequence[str] = ()) -> float:
        """Returns log P(word | history).

        The history runs oldest first, from <s> in a whole sentence.
        """
        if word == END and END not in self._unigrams:
            return 0.0
        return self.automaton.step(self.state(history), self.number(word))[0]

    def shorten(self, history: Sequence[str]) -> Words:
        """Returns the end of `history` that can still change the probability of any later word."""
        length = self.automaton.length.item(self.state(history))
        return tuple(map(self._listed, history[len(history) - length :]))

    def bigram_table(self, words: Sequence[str]) -> np.ndarray:
        """Returns float32 [V+1, V+1] of log P(column | row).

        The last row is <s>, the last column </s>.
        """
        automaton = self.automaton
        rows = np.array([self.state([word]) for word in (*words, START)])
        columns = np.array([self.number(word) for word in (*words, END)])
        backoff, unigram = automaton.backoff[rows], automaton.log_prob[columns]
        table = np.add.outer(backoff.astype(np.float32), unigram.astype(np.float32))
        first, stop = np.searchsorted(automaton.key, np.array([rows, rows + 1]) * automaton.words)
        for row in np.flatnonzero((rows > 0) & (stop > first)):
            # Lacking words all stand for <unk>, so one bigram can fill several cells.
            keys = automaton.key[first[row] : stop[row]]
            wanted = rows[row] * automaton.words + columns
            arc = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            listed = keys[arc] == wanted
            table[row, listed] = automaton.log_prob[first[row] + arc[listed]]
        if END not in self._unigrams:
            table[:, -1] = 0.0
        return table

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Returns the tables as they are, for a saved model.

        With `words`, they are all of the n-gram.
        """
        return {
            f"{name}.{field}": array
            for name, table in zip(_TABLES, self.tables, strict=True)
            for field, array in table._asdict().items()
        }

    @staticmethod
    def from_arrays(words: Sequence[str], arrays: Mapping[str, np.ndarray]) -> "NGram":
        tables = [
            Table(*(arrays[f"{name}.{field}"] for field in Table._fields)) for name in _TABLES
        ]
        for grams, values in tables:
            fits = grams.ndim == 2 and grams.shape == (len(values), tables[0].grams.shape[-1])
            if not (fits and (grams < len(words)).all() and (values < math.inf).all()):
                raise InputError("the stored n-gram is damaged: its words and tables disagree")
        return _with_words(NGram.from_tables(tuple(words), *tables))

    def to_json(self) -> dict[str, Any]:
        """Returns rows of [*words, value], as in format 1. JSON has no -inf,
        so null stands for it.
        """
        return {
            name: [[*gram, None if v == -math.inf else v] for gram, v in named(self.words, table)]
            for name, table in zip(_TABLES, self.tables, strict=True)
        }

    @staticmethod
    def from_json(value: Any) -> "NGram":
        try:
            ngram = NGram(*(dict(map(_entry, value[name])) for name in _TABLES))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the stored n-gram is damaged: {error}") from None
        return _with_words(ngram)

    def _within_order(self) -> tuple[Table, Table]:
        """Returns the tables without any back-off weight of a history that no n-gram could have."""
        log_probs, (grams, values) = self.tables
        short = (grams >= 0).sum(1) < self.order
        return log_probs, Table(grams[short], values[short])

    def _listed(self, word: str) -> str:
        if word in self._unigrams or word in (START, END):
            return word
        return self.unknown or word

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.words)}

    @cached_property
    def _unigrams(self) -> dict[str, float]:
        grams, values = self.tables[0]
        alone = (grams[:, 1:2] < 0).all(1)
        words = (self.words[number] for number in grams[alone, 0].tolist())
        return dict(zip(words, values[alone].tolist(), strict=True))


def _with_words(stored: NGram) -> NGram:
    if not stored.vocabulary:
        raise InputError("the stored n-gram is damaged: it has no words")
    return stored


def read_ngram(path: str | Path, encoding: str | None = None) -> NGram:
    """Reads a plain or gzipped ARPA file."""
    ngram = NGram.from_tables(*read_arpa(path, encoding))
    if not ngram.vocabulary:
        raise InputError(f"{path}: the model has no words")
    return ngram


def write_ngram(path: Path, ngram: NGram) -> None:
    write_arpa(path, ngram.words, *ngram.tables)


def estimate_bigram(
    sentences: Iterable[Sequence[str]], vocabulary: Iterable[str] | None = None
) -> NGram:
    """Returns an interpolated Witten-Bell bigram over the sentences' words and those of
    `vocabulary`.

    P(w | v) = (c(v, w) + T(v) · P(w)) / (c(v) + T(v)), where T(v) counts the different words seen
    after v. P(w) is interpolated with the uniform distribution in the same way. Unlike
    Kneser-Ney this has no discount to estimate, so it holds on three sentences.
    """
    pairs: Counter[tuple[str, str]] = Counter()
    for sentence in sentences:
        spoken = [word for word in sentence if word not in (START, END)]
        pairs.update(zip([START, *spoken], [*spoken, END], strict=True))
    as_next: Counter[str] = Counter()
    as_previous: Counter[str] = Counter()
    for (previous, word), count in pairs.items():
        as_previous[previous] += count
        as_next[word] += count
    words = sorted({*as_next, *(vocabulary or ()), END} - {START})
    if words == [END]:
        raise InputError("cannot estimate a bigram: the transcripts hold no words")

    seen, total = max(len(as_next), 1), as_next.total()
    unigram = {word: (as_next[word] + seen / len(words)) / (total + seen) for word in words}
    followers = Counter(previous for previous, _ in pairs)
    log_probs: dict[Words, float] = {(START,): -math.inf}
    log_probs.update({(word,): math.log(p) for word, p in unigram.items()})
    for (v, w), count in sorted(pairs.items()):
        mass = count + followers[v] * unigram[w]
        log_probs[v, w] = math.log(mass / (as_previous[v] + followers[v]))
    return NGram(
        log_probs, {(v,): math.log(t / (as_previous[v] + t)) for v, t in sorted(followers.items())}
    )


def _entry(row: Sequence[Any]) -> tuple[Words, float]:
    *gram, stored = row
    value = -math.inf if stored is None else float(stored)
    if not gram or not all(isinstance(word, str) for word in gram) or not value < math.inf:
        raise ValueError(f"bad entry {str(row)[:60]}")
    return tuple(gram), value
