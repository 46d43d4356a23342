"""Keyword spotting, second stage (Xiang and Berger, section 3.2).

Each keyword has a segmental model of its true hits and one of its false alarms. Their
log-likelihood ratio and the first stage's are each divided by their spread, then summed.
"""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from segjax.batching import blocks
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import FeatureSet, frames_of
from segjax.corpus.load import corpus_from_arrays
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.formats.records import Span
from segjax.graphs.networks import transcript_network
from segjax.metrics.detection import Hit
from segjax.model.model import Model
from segjax.search.paths import path_scores
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions

logger = logging.getLogger(__name__)

FEWEST_EXAMPLES = 10
_POOLED = "false alarms of any keyword"
_TRAINING = {
    "model": "segmental",
    "states": 6,
    "silence_states": 0,
    "normalise": "none",
    "init": "kmeans",
    "split_iterations": 2,
    "iterations": 5,
    "variance_floor": 0.3,
    "min_frames": 60.0,
}


class Putative(NamedTuple):
    """A hit of the first stage, with its frames [T, F]."""

    hit: Hit
    frames: np.ndarray


class SecondStage(NamedTuple):
    """hypotheses: each keyword's two words in `model`. spreads: of the two scores."""

    model: Model
    hypotheses: Mapping[str, tuple[str, str]]
    spreads: tuple[float, float]


def with_frames(speech: FeatureSet, front_end: FrontEnd, hits: Sequence[Hit]) -> list[Putative]:
    """Returns the hits with their frames. hits: in the order of their utterances."""
    own = {name: list(group) for name, group in itertools.groupby(hits, lambda hit: hit.utterance)}
    return [
        Putative(hit, frames[slice(*frames_of(Span(*hit[1:4]), len(frames), front_end))].copy())
        for utterance, frames in zip(speech.utterances, blocks.arrays(speech), strict=True)
        for hit in own.get(utterance.id, ())
    ]


def train_second_stage(
    train: Callable[..., Model],
    examples: Sequence[Putative],
    true: np.ndarray,
    keywords: Sequence[str],
    **options: Any,
) -> SecondStage:
    """Returns each keyword's two models.

    train: the trainer. true: [examples] which are true hits. options: the trainer's.

    With too few false alarms, a keyword gets the model of all keywords' false alarms. With too
    few true hits, or too few false alarms in all, it keeps its first-stage score alone.
    """
    labels = [
        f"{'true' if ok else 'false'} {p.hit.keyword}" for p, ok in zip(examples, true, strict=True)
    ]
    counts = Counter(labels)
    counts[_POOLED] = int((~true).sum())
    hypotheses = {}
    for keyword in keywords:
        own = counts[f"false {keyword}"] >= FEWEST_EXAMPLES
        pair = (f"true {keyword}", f"false {keyword}" if own else _POOLED)
        if min(counts[name] for name in pair) < FEWEST_EXAMPLES:
            logger.warning(
                "keyword %s: too few examples for a second stage, so it has none", keyword
            )
            continue
        if not own:
            logger.warning(
                "keyword %s: too few false alarms, so it uses those of all keywords", keyword
            )
        hypotheses[keyword] = pair
    if not hypotheses:
        raise InputError(
            f"no keyword has the {FEWEST_EXAMPLES} true and false hits that a second stage needs"
        )

    wanted = {name for pair in hypotheses.values() for name in pair}
    tokens = [
        *zip(examples, labels, strict=True),
        *((p, _POOLED) for p, ok in zip(examples, true, strict=True) if not ok),
    ]
    tokens = [(p, label) for p, label in tokens if label in wanted]
    settings: dict[str, Any] = {**_TRAINING, **options}
    settings["states"] = min(settings["states"], *(len(p.frames) for p, _ in tokens))
    corpus = corpus_from_arrays([p.frames for p, _ in tokens], [[label] for _, label in tokens])
    stage = SecondStage(train(corpus, **settings), hypotheses, (1.0, 1.0))
    scored = [p for p in examples if p.hit.keyword in hypotheses]
    spreads = (np.std([p.hit.score for p in scored]), _ratios(stage, scored).std())
    return stage._replace(spreads=(float(spreads[0]) or 1.0, float(spreads[1]) or 1.0))


def _ratios(stage: SecondStage, found: Sequence[Putative]) -> np.ndarray:
    """Returns the log-likelihood ratio; 0 for a keyword that has no second stage."""
    model = stage.model
    speech = model_features(
        model, corpus_from_arrays([p.frames for p in found]).utterances, DecoderOptions()
    )
    networks = {
        name: transcript_network(model.inventory, [name]) for name in model.inventory.lexicon
    }
    chosen = [index for index, p in enumerate(found) if p.hit.keyword in stage.hypotheses]
    cuts = [
        Cut(index, 0, len(found[index].frames), networks[name], networks[name].shortest)
        for index in chosen
        for name in stage.hypotheses[found[index].hit.keyword]
    ]
    scores = path_scores(model, speech, cuts)
    ratios = np.zeros(len(found))
    ratios[chosen] = scores[::2] - scores[1::2]
    return ratios


def rescore_hits(stage: SecondStage, found: Sequence[Putative]) -> list[Hit]:
    if not found:
        return []
    first, second = stage.spreads
    pairs = zip(found, _ratios(stage, found).tolist(), strict=True)
    return [p.hit._replace(score=p.hit.score / first + ratio / second) for p, ratio in pairs]
