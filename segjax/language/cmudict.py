"""The CMU Pronouncing Dictionary, as its makers ship it in their `pocketsphinx` package (BSD)."""

import functools
import importlib.metadata
from pathlib import Path

from segjax.formats.records import Lexicon

_FILE = "pocketsphinx/model/en-us/cmudict-en-us.dict"


@functools.cache
def cmudict() -> Lexicon:
    """Returns 126,000 words in lower case, spelled with ARPAbet's 39 phones and no stress.

    The file has one plain form, so this is ten times as fast as `read_lexicon`.
    """
    path = importlib.metadata.distribution("pocketsphinx").locate_file(_FILE)
    lexicon: dict[str, tuple[tuple[str, ...], ...]] = {}
    for line in Path(str(path)).read_text(encoding="utf-8").splitlines():
        word, *phones = line.split()
        word = word.partition("(")[0]  # read(2) is the second pronunciation of read
        lexicon[word] = (*lexicon.get(word, ()), tuple(phones))
    return lexicon
