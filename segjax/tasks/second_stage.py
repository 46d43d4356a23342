"""Keyword spotting, second stage (Xiang and Berger, section 3.2).

Each keyword has a segmental model of its true hits and one of its false alarms. Their
log-likelihood ratio and the first stage's are each divided by their spread, then summed.
"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from segjax.data.load import corpus_from_arrays
from segjax.errors import InputError
from segjax.graphs.networks import transcript_network
from segjax.tasks.detection import Hit
from segjax.tasks.first_stage import Putative
from segjax.tasks.listening import Listening, listen, path_scores
from segjax.tasks.train import train
from segjax.training.batches import Trial
from segjax.training.model import Model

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


class SecondStage(NamedTuple):
    """rivals: each keyword's two models, by their words in `model`. spreads: of the two scores."""

    model: Model
    rivals: Mapping[str, tuple[str, str]]
    spreads: tuple[float, float]


def train_second_stage(
    examples: Sequence[Putative], true: np.ndarray, keywords: Sequence[str], **options: Any
) -> SecondStage:
    """true: [examples] which are true hits. options: of training, such as `mixtures`.

    With too few false alarms, a keyword gets the model of all keywords' false alarms. With too
    few true hits, or too few false alarms in all, it keeps its first-stage score alone.
    """
    labels = [
        f"{'true' if ok else 'false'} {p.hit.keyword}" for p, ok in zip(examples, true, strict=True)
    ]
    counts = Counter(labels)
    counts[_POOLED] = int((~true).sum())
    rivals = {}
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
        rivals[keyword] = pair
    if not rivals:
        raise InputError(
            f"no keyword has the {FEWEST_EXAMPLES} true and false hits that a second stage needs"
        )

    wanted = {name for pair in rivals.values() for name in pair}
    tokens = [
        *zip(examples, labels, strict=True),
        *((p, _POOLED) for p, ok in zip(examples, true, strict=True) if not ok),
    ]
    tokens = [(p, label) for p, label in tokens if label in wanted]
    settings: dict[str, Any] = {**_TRAINING, **options}
    settings["states"] = min(settings["states"], *(len(p.frames) for p, _ in tokens))
    corpus = corpus_from_arrays([p.frames for p, _ in tokens], [[label] for _, label in tokens])
    stage = SecondStage(train(corpus, **settings), rivals, (1.0, 1.0))
    scored = [p for p in examples if p.hit.keyword in rivals]
    spreads = (np.std([p.hit.score for p in scored]), _ratios(stage, scored).std())
    return stage._replace(spreads=(float(spreads[0]) or 1.0, float(spreads[1]) or 1.0))


def _ratios(stage: SecondStage, found: Sequence[Putative]) -> np.ndarray:
    """The log-likelihood ratio; 0 for a keyword that has no second stage."""
    model = stage.model
    speech = listen(model, corpus_from_arrays([p.frames for p in found]).utterances, Listening())
    networks = {
        name: transcript_network(model.inventory, [name]) for name in model.inventory.lexicon
    }
    chosen = [index for index, p in enumerate(found) if p.hit.keyword in stage.rivals]
    trials = [
        Trial(index, 0, len(found[index].frames), networks[name], networks[name].shortest)
        for index in chosen
        for name in stage.rivals[found[index].hit.keyword]
    ]
    scores = path_scores(model, speech, trials)
    ratios = np.zeros(len(found))
    ratios[chosen] = scores[::2] - scores[1::2]
    return ratios


def rescore_hits(stage: SecondStage, found: Sequence[Putative]) -> list[Hit]:
    if not found:
        return []
    first, second = stage.spreads
    pairs = zip(found, _ratios(stage, found).tolist(), strict=True)
    return [p.hit._replace(score=p.hit.score / first + ratio / second) for p, ratio in pairs]
