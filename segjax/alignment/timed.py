"""An alignment in seconds: its sentences, words and phones."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from segjax.alignment.attempts import Attempt
from segjax.alignment.boundaries import Posterior
from segjax.alignment.quality import Quality
from segjax.alignment.refinement import refined
from segjax.corpus.feature_set import FeatureSet
from segjax.features.settings import FrontEnd
from segjax.formats.records import Words
from segjax.language.text import Normaliser
from segjax.search.spans import FrameSpan

_ENDS_A_SENTENCE = re.compile(r"[.!?…。！？।؟۔]['\"”’»)\]]*$")
_ABBREVIATION = re.compile(r"\W*((\w\.)+|(Mr|Mrs|Ms|Dr|Prof|St|Jr|Sr|vs)\.)")


class AlignedLabel(NamedTuple):
    """Times are in seconds. score: up to 1, when no other state fits any frame better."""

    label: str
    start: float
    end: float
    score: float


class Aligned(NamedTuple):
    """phones: every unit, silence included. components: [T, 1 + streams] if asked for, each
    frame's state and its winning component in each stream. channel: the one that was named, or
    that fitted best.

    unknown: the words that the lexicon lacks. They have a guessed pronunciation, or are aligned as
    any speech. uncertainty: by tier, [intervals, 2] seconds for each start and end.
    """

    words: tuple[AlignedLabel, ...]
    phones: tuple[AlignedLabel, ...]
    duration: float
    components: np.ndarray | None = None
    quality: Quality | None = None
    unknown: Words = ()
    channel: int | None = None
    sentences: tuple[AlignedLabel, ...] = ()
    uncertainty: Mapping[str, Sequence[Sequence[float]]] = {}


def timed(
    found: Attempt,
    speech: FeatureSet,
    index: int,
    front_end: FrontEnd,
    reader: Normaliser,
    of_audio: bool,
) -> Aligned:
    """Returns the times of an attempt at the utterance `index`."""
    utterance, frames = speech.utterances[index], found.frames
    duration, count = float(speech.features.durations[index]), len(frames.state)
    spans = {"words": found.words, "phones": found.phones}
    spans["sentences"] = [*_sentences(utterance.words or (), found.words, reader)]
    bounds = {
        tier: np.array([x[1:] for x in own], int).reshape(-1, 2) for tier, own in spans.items()
    }
    edges = np.setdiff1d(np.concatenate([*bounds.values()]), [0, count])
    cepstra = speech.features.stored[index] if of_audio else None
    posterior = Posterior(frames.shift, frames.spread)
    times, doubts = np.append(np.zeros(count), duration), np.zeros(count + 1)
    times[edges], doubts[edges] = refined(edges, posterior, frames.paused, cepstra, front_end)
    shortfall = np.append(0, np.cumsum(frames.shortfall, dtype=float))

    def intervals(tier: str) -> tuple[AlignedLabel, ...]:
        first, stop = bounds[tier].T
        scores = np.exp(np.minimum(shortfall[stop] - shortfall[first], 0) / (stop - first))
        columns = (x.tolist() for x in (times[first], times[stop], scores))
        return tuple(map(AlignedLabel, (span.label for span in spans[tier]), *columns))

    return Aligned(
        intervals("words"),
        intervals("phones"),
        duration,
        channel=utterance.channel,
        sentences=intervals("sentences"),
        uncertainty={tier: doubts[own].tolist() for tier, own in bounds.items()},
    )


def _sentences(text: Words, words: Sequence[FrameSpan], reader: Normaliser) -> Iterator[FrameSpan]:
    """Yields the text as it was written, divided at its full stops. words: one for each token."""
    stops = [
        place
        for place, (word, following) in enumerate(itertools.pairwise(text), 1)
        if _ENDS_A_SENTENCE.search(word)
        and not (_ABBREVIATION.fullmatch(word) or following[0].islower())
    ]
    parts = [text[first:stop] for first, stop in itertools.pairwise([0, *stops, len(text)])]
    sizes = [len(reader.tokens(part)) for part in parts] if stops else []
    if sum(sizes) != len(words):  # there is one, or an entry of the lexicon spans a full stop
        parts, sizes = [text], [len(words)]
    for part, size, stop in zip(parts, sizes, itertools.accumulate(sizes), strict=True):
        if size:
            yield FrameSpan(" ".join(part), words[stop - size].first, words[stop - 1].stop)
