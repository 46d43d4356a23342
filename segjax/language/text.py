"""Text normalisation: from words as people type them to a lexicon's words, in any script."""

import functools
import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from segjax.formats.records import Lexicon, Words
from segjax.language import numbers
from segjax.language.lexicon import respaced

_PLAIN = str.maketrans(dict.fromkeys("’‘ʼ`´′", "'") | dict.fromkeys("‐‑־", "-"))
_EVENT = r"\[[^\[\]]+\]|<[^<>]+>|\{[^{}]+\}|\+\+[^+\s]+\+\+"  # such as [noise]
_CHUNK = re.compile(rf"[^\w\s\[<{{+]*(?:{_EVENT})[^\w\s\[<{{]*|(?:(?!{_EVENT})\S)+")
_JOINT = re.compile(r"(?<=[^\W\d_])(?=\d)|(?<=\d)(?=[^\W\d_])|[-‐‑־_./:]")  # inside one word
# Accents, vowel points, and the + that marks stress in Russian.
OPTIONAL_MARKS = re.compile("[\u0300-\u036f\u0591-\u05c7\u0640\u064b-\u065f\u0670]|[+](?=\\w)")
_INSIDE_WORDS = "'·׳״"
_UNSPACED = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")  # Thai to Han
_SPOKEN_SIGNS = {"&": "and", "+": "plus", "%": "percent", "@": "at", "=": "equals"}
_SENTENCE_MARKS = '.,;:!?…"“”„‘«»‹›¿¡()—–。、，！？：；「」『』（）।॥،؛؟۔'
_LONGEST_WORD = 24  # letters, in a script without spaces
_MOST_PUNCTUATION = 3  # marks at one end that may belong to a word


class Token(NamedTuple):
    """A word as it was written, less the punctuation around it.

    readings: the ways to say it in the lexicon's words, the likeliest first; none if it is unknown.
    """

    written: str
    readings: tuple[Words, ...] = ()

    @property
    def is_event(self) -> bool:
        """Whether it names a sound, as [noise] does, and is no word."""
        return re.fullmatch(_EVENT, self.written) is not None

    @property
    def is_spelt(self) -> bool:
        """Whether its letters say how it sounds, as those of a number or an event do not."""
        return not (self.is_event or any(map(str.isdecimal, self.written)))


def folded(word: str) -> str:
    """Returns the same for spellings that differ only in case, Unicode form or the shape of a
    quote.
    """
    if word.isascii():
        return word.lower().replace("`", "'")
    word = unicodedata.normalize("NFKC", word.translate(_PLAIN))
    visible = "".join(c for c in word if unicodedata.category(c) != "Cf")
    return visible.upper().casefold().replace("i\u0307", "i")  # Turkish has two i's in each case


class Normaliser:
    """Reads transcripts in the words of one lexicon. A word that is in it is never changed."""

    def __init__(self, lexicon: Lexicon) -> None:
        self.lexicon = lexicon
        self._read = functools.cache(self._read_chunk)

    def tokens(self, words: Words) -> list[Token]:
        tokens: list[Token] = []
        for known, run in itertools.groupby(
            respaced(words, self.lexicon), self.lexicon.__contains__
        ):
            if known:
                tokens += [Token(word, ((word,),)) for word in run]
            else:
                tokens += [t for chunk in _CHUNK.findall(" ".join(run)) for t in self._read(chunk)]
        return self._with_phrases(tokens)

    def words(self, words: Words, unknown: str | None = None) -> Words:
        """Returns the likeliest reading. An unknown word stays as written, or becomes `unknown`."""
        readings = (t.readings or [(unknown or t.written,)] for t in self.tokens(words))
        return tuple(word for reading in readings for word in reading[0])

    def _spellings(self, key: str) -> list[str]:
        """Returns the lexicon's words that are `folded` to `key`."""
        return [key] * (key in self.lexicon) + self._unfolded.get(key, [])

    @functools.cached_property
    def _unfolded(self) -> dict[str, list[str]]:
        index = defaultdict(list)
        for word in self.lexicon:
            if not (word.isascii() and word.islower() and "`" not in word):
                index[folded(word)].append(word)
        return dict(index)

    @functools.cached_property
    def _language(self) -> str | None:
        return numbers.language_of(lambda name: self._phrase(name) is not None)

    def entry(self, text: str) -> str | None:
        """Returns the lexicon's spelling.

        Accents and vowel points are dropped only as a last resort.
        """
        if text in self.lexicon:
            return text
        key = folded(text)
        bare = unicodedata.normalize(
            "NFC", OPTIONAL_MARKS.sub("", unicodedata.normalize("NFD", key))
        )
        found = self._spellings(key) or self._spellings(bare)
        same = unicodedata.normalize("NFC", text)
        return min(found, key=lambda word: (word != same, word != same.lower()), default=None)

    def _phrase(self, text: str) -> Words | None:
        """Returns the lexicon's words for a number's name, if it has them all."""
        words: Words = ()
        for part in text.replace(",", " ").split():
            pieces = [self.entry(part)]
            if None in pieces:
                pieces = list(map(self.entry, part.split("-")))
            if None in pieces and not (pieces := [*self._segments(part, whole=True)]):
                return None
            words += tuple(self.entry(piece or "") or "" for piece in pieces)
        return words or None

    def _readings(self, text: str) -> tuple[Words, ...]:
        """Returns the readings of one word: as an entry, as a number, or in parts, as sixty-seven
        and B12 are.
        """
        if entry := self.entry(text) or self.entry(_SPOKEN_SIGNS.get(text, text)):
            return ((entry,),)
        if any(map(str.isdecimal, text)):
            said = map(self._phrase, numbers.readings(folded(text), self._language))
            if found := tuple(dict.fromkeys(filter(None, said))):
                return found
        parts = [part for part in _JOINT.split(text) if part]
        if len(parts) < 2:
            return self._elided(text)
        if entry := self.entry("".join(parts)):  # e-mail
            return ((entry,),)
        readings = itertools.product(*map(self._readings, parts))
        return tuple(sum(reading, ()) for reading in itertools.islice(readings, 8))

    def _elided(self, text: str) -> tuple[Words, ...]:
        """Returns the readings of l'eau as l' and eau, or cat's as cat and 's."""
        head, mark, tail = text.translate(_PLAIN).partition("'")
        for pair in [(head + mark, tail), (head, mark + tail)] if head and tail else []:
            first, second = map(self.entry, pair)
            if first and second:
                return ((first, second),)
        return ()

    def _read_chunk(self, chunk: str) -> tuple[Token, ...]:
        """Returns the tokens of a stretch of text without spaces, or of a sound in brackets."""
        if entry := self.entry(chunk):
            return (Token(chunk, ((entry,),)),)
        if event := re.search(_EVENT, chunk):
            entry = self.entry(event[0])
            return (Token(event[0], ((entry,),) if entry else ()),)
        first, stop = _core(chunk)
        if first >= stop:
            readings = self._readings(chunk) if chunk in _SPOKEN_SIGNS else ()
            return (Token(chunk, readings),) if readings else ()
        # Some punctuation may belong to the word, as in 'em, Mr. and 5%: keep as much as fits.
        for start in range(max(first - _MOST_PUNCTUATION, 0), first + 1):
            for end in range(min(stop + _MOST_PUNCTUATION, len(chunk)), stop - 1, -1):
                text = chunk[start:end]
                is_amount = re.fullmatch(r"[$£€]\d.*\d|[$£€]\d|\d(.*\d)?[%$£€]", text)
                plausible = is_amount or self.entry(text) or (start, end) == (first, stop)
                if plausible and (readings := self._readings(text)):
                    return (Token(text, readings),)
        core = chunk[first:stop]
        # A + joins two words in salt+pepper, but is a mark of stress in вол+ос.
        joins = core.isascii() and all(map(self._readings, filter(None, core.split("+"))))
        pieces = list(_between_punctuation(core, _INSIDE_WORDS + "+" * (not joins)))
        if len(pieces) > 1:
            return tuple(token for piece in pieces for token in self._read(piece))
        if _UNSPACED.search(core):
            return tuple(Token(piece, self._readings(piece)) for piece in self._segments(core))
        return (Token(core),)

    def _segments(self, text: str, whole: bool = False) -> Iterator[str]:
        """Yields the words of a text that has no spaces.

        Text in a script without spaces, cut to leave the fewest letters unknown, and then into
        the fewest words. whole: give nothing unless all of it is known.
        """
        best = [(0, 0, 0, True)]  # for each prefix: unknown letters, words, last cut, last known
        for stop in range(1, len(text) + 1 if _UNSPACED.search(text) else 0):
            choices = [(best[-1][0] + 1, best[-1][1], stop - 1, False)]
            for first in range(max(stop - _LONGEST_WORD, 0), stop):
                if self._spellings(folded(text[first:stop])):
                    choices.append((best[first][0], best[first][1] + 1, first, True))
            best.append(min(choices))
        if whole and best[-1][0]:
            return
        pieces, stop = [], len(best) - 1
        while stop:
            pieces.append((best[stop][3], text[best[stop][2] : stop]))
            stop = best[stop][2]
        for known, run in itertools.groupby(reversed(pieces), lambda piece: piece[0]):
            texts = [piece for _, piece in run]
            yield from texts if known else ["".join(texts)]

    def _with_phrases(self, tokens: list[Token]) -> list[Token]:
        """Joins an unknown word with its neighbours where the lexicon has them as one entry."""
        if all(token.readings for token in tokens):
            return tokens
        joined, index = [], 0
        while index < len(tokens):
            token, size = tokens[index], 1
            for run in (tokens[index : index + n] for n in (2, 3, 4)):
                text = " ".join(t.written for t in run)
                if len(run) > 1 and not all(t.readings for t in run) and (e := self.entry(text)):
                    token, size = Token(text, ((e,),)), len(run)
            joined.append(token)
            index += size
        return joined


def merged_spellings(transcripts: Iterable[Sequence[str]]) -> dict[str, str]:
    """Returns each word's commonest spelling, so that `One`, `one` and `One.` are one word.

    Bare punctuation becomes "". Labels of whole recordings stay as they are unless two of them
    are one word. So do the case and colon of a single letter, which tell phones apart in SAMPA.
    """
    transcripts = list(transcripts)
    counts = Counter(word for words in transcripts for word in words)

    def bare(word: str) -> str:
        stripped = word.strip(_SENTENCE_MARKS)
        if word.lstrip('"“(')[:1] in "‘'" and stripped[-1:] in ("’", "'"):
            stripped = stripped[:-1].lstrip("'").strip(_SENTENCE_MARKS)
        return word if len(word) == 2 and word[1] == ":" else stripped

    def key(word: str) -> str:
        cased = word.islower() or word.isupper() or word[1:].islower() or not word.isascii()
        return folded(word) if cased and len(word) > 1 else word

    groups: dict[str, Counter[str]] = defaultdict(Counter)
    for word, count in counts.items():
        groups[key(bare(word))][bare(word)] += count
    if len(groups) == len(counts) and all(len(words) <= 1 for words in transcripts):
        return {}
    chosen = {word: groups[key(bare(word))].most_common(1)[0][0] for word in counts}
    return {word: spelling for word, spelling in chosen.items() if spelling != word}


def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN"


def _core(text: str) -> tuple[int, int]:
    """Returns the span from the first letter or digit to the last."""
    letters = [index for index, character in enumerate(text) if _is_letter(character)]
    return (letters[0], letters[-1] + 1) if letters else (0, 0)


def _between_punctuation(text: str, kept: str) -> Iterator[str]:
    """Yields the words that marks other than the `kept` divide, as in one—two, or well-mispelt."""

    def inside(character: str) -> bool:
        invisible = unicodedata.category(character) == "Cf" and character != "\u200b"
        return _is_letter(character) or invisible or character.translate(_PLAIN) in kept

    return ("".join(run) for is_word, run in itertools.groupby(text, inside) if is_word)
