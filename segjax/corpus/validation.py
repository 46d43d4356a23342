"""What is wrong with a corpus, as far as its files and transcripts tell."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segjax.corpus import waveforms
from segjax.corpus.channels import SeveralChannels
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.formats.records import Lexicon, checked_features
from segjax.language.text import Normaliser, Token
from segjax.progress import progress

_CLIPPED = 0.01  # of the samples at full scale
_FEWEST_WORDS_A_MINUTE, _SHORTEST_FOR_A_RATE = 15, 20.0  # and seconds


class Problem(NamedTuple):
    """is_fatal: whether the utterance cannot be used. kind: the cause without its particulars."""

    id: str
    is_fatal: bool
    kind: str
    detail: str


class Findings(NamedTuple):
    """unknown: the words that the lexicon lacks. rates: how many utterances have each."""

    problems: list[Problem]
    unknown: Counter[str]
    rates: Counter[int]


def validate(
    corpus: Corpus, lexicon: Lexicon | None, seconds_needed: Callable[[str], float], hop: float
) -> Findings:
    """Reads every file to its end, since one that is cut short may have a good header.

    Args:
      lexicon: None to check no words.
      seconds_needed: a word of the lexicon → the shortest time in which a model can say it.
      hop: the seconds from one ready-made frame to the next.
    """
    lost = [Problem(name, True, "left out", cause) for name, cause in corpus.unpaired.items()]
    findings, reader = Findings(lost, Counter(), Counter()), Normaliser(lexicon or {})
    for u in progress(corpus.utterances, "reading"):
        tokens = reader.tokens(u.words or ())
        findings.unknown.update(t.written for t in tokens if lexicon and not t.readings)
        needed = sum(
            min((sum(map(seconds_needed, x)) for x in t.readings), default=0) for t in tokens
        )
        try:
            seconds, faults = _of_signal(u, hop, findings.rates)
            faults += _of_transcript(u, tokens, seconds, needed)
        except InputError as error:
            faults = [(True, "cannot be read", str(error))]
        findings.problems.extend(Problem(u.id, *fault) for fault in faults)
    return findings


def _of_signal(u: Utterance, hop: float, rates: Counter[int]) -> tuple[float, list[tuple]]:
    """Returns the utterance's seconds, and what is amiss with its audio or features."""
    if u.features is not None:
        return len(checked_features(np.asarray(u.ready_features()), u.origin)) * hop, []
    faults: list[tuple] = []
    try:
        values, rate = waveforms.source_samples(u)
    except SeveralChannels as error:
        faults.append((False, "channels differ, which `train` refuses", str(error)))
        values, rate = waveforms.source_samples(replace(u, channel=error.channels[0]))
    rates[rate] += 1
    place = str(u.audio) if isinstance(u.audio, Path | str) else u.origin
    if not len(values) or not np.ptp(values):
        faults.append((bool(u.words), "silent", place))
    elif (share := np.mean(np.abs(values) > 0.999)) > _CLIPPED:
        faults.append((False, "clipped", f"{place}: {share:.0%} of its samples"))
    return len(values) / rate, faults


def _of_transcript(
    u: Utterance, tokens: list[Token], seconds: float, needed: float
) -> Iterator[tuple]:
    if u.words is None and not u.phone_marks:
        yield True, "no transcript", u.origin
    elif not (tokens or u.phone_marks):
        yield False, "empty transcript", u.origin
    elif needed > seconds:
        yield True, "too short for its words", f"{u.origin}: {seconds:.2f} s, for {needed:.2f} s"
    elif seconds > _SHORTEST_FOR_A_RATE and 0 < 60 * len(tokens) < _FEWEST_WORDS_A_MINUTE * seconds:
        yield False, "few words for its length", f"{u.origin}: {len(tokens)} in {seconds:.0f} s"
    if (marks := u.word_marks + u.phone_marks) and max(mark.start for mark in marks) > seconds:
        yield True, "marked after its end", u.origin
