"""The command that guesses pronunciations from a lexicon's spelling."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from segjax.cli.common import Output, Process, set_up
from segjax.cli.flags import parse
from segjax.cli.resuming import refuse_success
from segjax.corpus.load import Reading
from segjax.errors import InputError
from segjax.files import new_folder, write_table
from segjax.formats.lexicon import read_lexicon, write_lexicon
from segjax.formats.records import Lexicon
from segjax.formats.text import read_lines
from segjax.g2p.joint import learn, pronounce
from segjax.language.cmudict import cmudict
from segjax.language.text import Normaliser
from segjax.options import option, same_as, select
from segjax.paths import as_path

logger = logging.getLogger(__name__)

_GUESSES, _FAILED = "guesses.tsv", "failed.tsv"


@dataclass(frozen=True)
class Guessing:
    words: str = option("", "A text file with a word on each line.")
    lexicon: str | None = option(None, "The lexicon to learn from. Default: CMUdict, for English.")
    pronunciations: int = option(1, "The most guesses for a word.", minimum=1, maximum=16)
    encoding: str | None = same_as(Reading, "encoding")


def g2p(arguments: Sequence[str]) -> None:
    given = parse("g2p", arguments, [Guessing, Output, Process], ("words", "out"))
    options, out = select(Guessing, given), as_path(given["out"])
    set_up(given)
    with new_folder(out, given.get("overwrite", False), [_FAILED]) as folder:
        words = _read_words(options)
        source = read_lexicon(options.lexicon, options.encoding) if options.lexicon else cmudict()
        entries = zip(words, map(Normaliser(source).entry, words), strict=True)
        listed = {word: source[entry] for word, entry in entries if entry}
        guesses = _guesses(source, [word for word in words if word not in listed], options)
        found = {
            **listed,
            **{word: tuple(pron for pron, _ in x) for word, x in guesses.items() if x},
        }
        write_lexicon(folder / "lexicon.txt", {w: found[w] for w in words if w in found})
        rows = ((w, " ".join(pron), f"{p:.3f}") for w, own in guesses.items() for pron, p in own)
        write_table(folder / _GUESSES, ("word", "pronunciation", "probability"), rows)
        cause = "it has a digit, is too long, or has no letter that the lexicon has"
        if failed := {word: cause for word in words if word not in found}:
            write_table(folder / _FAILED, ("word", "cause"), failed.items())
    print(
        f"{out / 'lexicon.txt'}: {len(found) - len(listed)} guessed, {len(listed)} from the lexicon"
    )
    refuse_success(failed, out / _FAILED)


def _read_words(options: Guessing) -> list[str]:
    """Returns the words of a list.

    A table such as unknown_words.tsv serves too: its first column, without its heading.
    """
    lines = read_lines(options.words, options.encoding)
    rows = [line.split("\t") for line in lines if line.strip()]
    rows = rows[1:] if rows and rows[0][1:] and rows[0][0] == "word" else rows
    if not (words := list(dict.fromkeys(word for row in rows for word in row[0].split()))):
        raise InputError(f"{options.words}: holds no words")
    return words


def _guesses(source: Lexicon, words: Sequence[str], options: Guessing) -> dict[str, list]:
    if not (words := [word for word in words if not any(map(str.isdecimal, word))]):
        return {}
    logger.info("learning the spelling of %d words", len(source))
    found = pronounce(learn(source, with_network=True), words)
    return {word: own[: options.pronunciations] for word, own in zip(words, found, strict=True)}
