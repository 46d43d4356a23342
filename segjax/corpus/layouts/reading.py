"""The options of reading a corpus, and the error that stops it."""

from dataclasses import dataclass

from segjax.errors import InputError
from segjax.options import option


class Ambiguous(InputError):
    """Input with two readings. It stops a command, whereas a bad row or file is only left out."""


@dataclass(frozen=True)
class Reading:
    lexicon: str | None = option(None, "Pronunciation dictionary, in place of the corpus's own.")
    ngram: str | None = option(None, "ARPA language model, in place of the corpus's own.")
    transcript: str | None = option(
        None, "For a corpus of one recording: a file of its words, or the words themselves."
    )
    encoding: str | None = option(
        None,
        "Code page of text files that have no byte-order mark, such as cp1252. Default: UTF-8.",
    )
    sex: str | None = option(None, "Use only speakers of this sex.", choices=("f", "m"))
    allow_pipes: bool = option(False, "Run the shell commands in Kaldi's or Lhotse's lists.")
    kaldi_features: bool = option(False, "Read a Kaldi folder's feats.scp, not its wav.scp.")
    label_level: str = option(
        "auto",
        "What labels are. auto: sentences if a TextGrid's look like them, phones if a transcript "
        "disagrees, else words.",
        choices=("auto", "words", "phones", "sentences"),
    )
    tiers: tuple[str, ...] = option((), "The tiers of a TextGrid or ELAN file to read.")
    timit_sa: bool = option(False, "Keep TIMIT's sa1 and sa2, which every speaker reads.")
    timit_unfolded: bool = option(False, "Keep TIMIT's 61 phone labels; do not fold them to 48.")
