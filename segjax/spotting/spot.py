"""Keyword spotting: the two stages together, and how well they did."""

import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from segjax.alignment.align import align_speech
from segjax.corpus.channels import whole_id
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import Corpus, where
from segjax.errors import InputError
from segjax.language.text import Normaliser, folded
from segjax.metrics.detection import Hit, Occurrence, figure_of_merit, mark_hits, roc
from segjax.model.model import Model
from segjax.spotting.first_stage import Spotting, putative_hits, spotting_features
from segjax.spotting.second_stage import rescore_hits, train_second_stage, with_frames
from segjax.tasks.options import configure

logger = logging.getLogger(__name__)


class Spotted(NamedTuple):
    """hits: those at or above the threshold. metrics: empty unless all speech has a transcript."""

    hits: list[Hit]
    metrics: Mapping[str, Any]


class Searched(NamedTuple):
    """reported: [hits] whether each is. said, durations: as from `occurrences`."""

    hits: list[Hit]
    reported: list[bool]
    said: list[Occurrence]
    durations: dict[str, float]


def spot_keywords(
    model: Model,
    corpus: Corpus,
    keywords: Sequence[str],
    second_stage: Corpus | None,
    train: Callable[..., Model],
    options: Mapping[str, Any],
    in_parts: Callable[..., list[Searched]] = lambda search, corpus: [search(corpus)],
) -> Spotted:
    """Returns `segjax.spot`, given the second stage's trainer, and any way to share the work."""
    model, spotting = configure(model, Spotting, options)
    keywords = _as_spelled(model, keywords.split(",") if isinstance(keywords, str) else keywords)
    stage, trained_on = None, set()
    if second_stage is not None:
        _refuse_seen_speakers(model, second_stage)
        other = spotting_features(model, second_stage.utterances, spotting)
        (said, known), trained_on = occurrences(model, other, keywords), set(other.features.digests)
        marked = [
            h for h in putative_hits(model, other, keywords, spotting) if h.utterance in known
        ]
        stage = train_second_stage(
            train, with_frames(other, model.front_end, marked), mark_hits(marked, said), keywords
        )
    untranscribed = [u for u in corpus.utterances if u.words is None]

    def search(share: Corpus) -> Searched:
        speech = spotting_features(model, share.utterances, spotting)
        if shared := trained_on.intersection(speech.features.digests):
            logger.warning(
                "the second stage trains on %d of the recordings that it is to search, "
                "so its figures on them say nothing of new speech",
                len(shared),
            )
        found = putative_hits(model, speech, keywords, spotting)
        hits = rescore_hits(stage, with_frames(speech, model.front_end, found)) if stage else found
        reported = [hit.score >= spotting.threshold for hit in hits]
        return Searched(
            hits, reported, *(([], {}) if untranscribed else occurrences(model, speech, keywords))
        )

    parts, order = in_parts(search, corpus), {u.id: n for n, u in enumerate(corpus.utterances)}
    reported = [hit for part in parts for hit in itertools.compress(part.hits, part.reported)]
    reported.sort(key=lambda hit: order.get(hit.utterance, len(order)))
    if 0 < len(untranscribed) < len(corpus):
        logger.warning("the hits are not scored: %s has no transcript", where(untranscribed[0]))
    return Spotted(reported, {} if untranscribed else _metrics(parts, reported))


def _as_spelled(model: Model, keywords: Sequence[str]) -> list[str]:
    """Returns keywords in the lexicon's spelling, where they were typed in another."""
    lexicon = model.inventory.lexicon
    normaliser, spelled = Normaliser(lexicon), []
    for keyword in keywords:
        words = () if keyword in lexicon else normaliser.words(tuple(keyword.split()))
        spelled.append(" ".join(words) if words and lexicon.keys() >= set(words) else keyword)
    return spelled


def _refuse_seen_speakers(model: Model, corpus: Corpus) -> None:
    seen = {u.speaker for u in corpus.utterances} & set(model.speakers)
    if seen:
        raise InputError(
            f"the second stage needs speakers that the model was not trained on, but it was "
            f"trained on {len(seen)} of these, such as {min(map(str, seen))}"
        )


def occurrences(
    model: Model, speech: FeatureSet, keywords: Sequence[str]
) -> tuple[list[Occurrence], dict[str, float]]:
    """Returns where the keywords were said, by time marks or else by alignment; and the seconds of
    each utterance for which that is known.
    """
    utterances = speech.utterances
    whole = [index for index, u in enumerate(utterances) if whole_id(u) == u.id]
    marks: dict[str, Sequence[Any]] = {
        u.id: u.word_marks
        for u in (utterances[index] for index in whole)
        if u.word_marks
        or not (u.words is None or any(folded(k) in folded(" ".join(u.words)) for k in keywords))
    }
    if unmarked := [index for index in whole if utterances[index].id not in marks]:
        marks |= {name: a.words for name, a in align_speech(model, speech, chosen=unmarked).items()}
    said = [
        Occurrence(name, keyword, spans[first].start, spans[stop - 1].end)
        for name, spans in marks.items()
        for keyword in dict.fromkeys(keywords)
        for first in range(len(spans))
        for stop in range(first + 1, min(first + len(keyword.split()), len(spans)) + 1)
        if _is_said(keyword, " ".join(span.label for span in spans[first:stop]), model)
    ]
    durations = zip(utterances, speech.features.durations.tolist(), strict=True)
    return said, {u.id: seconds for u, seconds in durations if u.id in marks}


def _is_said(keyword: str, said: str, model: Model) -> bool:
    """Returns whether these words are the keyword.

    A word that the lexicon lacks has no one spelling, so its case does not count.
    """
    return said == keyword or (
        folded(said) == folded(keyword) and said not in model.inventory.lexicon
    )


def _metrics(parts: Sequence[Searched], reported: list[Hit]) -> dict[str, Any]:
    if not (said := [occurrence for part in parts for occurrence in part.said]):
        logger.warning(
            "the hits are not scored: no keyword is in a transcript that could be aligned"
        )
        return {}
    durations = {name: seconds for part in parts for name, seconds in part.durations.items()}
    hits = [hit for part in parts for hit in part.hits if hit.utterance in durations]
    true = mark_hits([hit for hit in reported if hit.utterance in durations], said)
    return {
        "hours": math.fsum(durations.values()) / 3600,
        "occurrences": len(said),
        "true_hits": int(true.sum()),
        "false_alarms": int((~true).sum()),
        "figure_of_merit": figure_of_merit(hits, said, durations),
        "roc": {name: x.tolist() for name, x in roc(hits, said, durations)._asdict().items()},
    }
