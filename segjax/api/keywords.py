"""Keyword spotting, whose second stage trains models of its own."""

from collections.abc import Sequence
from typing import Any

from segjax.corpus.utterances import Corpus
from segjax.model.model import Model
from segjax.spotting.spot import Spotted, spot_keywords
from segjax.training.train import train


def spot(
    model: Model,
    corpus: Corpus,
    keywords: Sequence[str],
    *,
    second_stage: Corpus | None = None,
    **options: Any,
) -> Spotted:
    """Finds keywords. second_stage: transcribed speech of other speakers than the model's.

    options: the flags of `segjax spot`, such as `threshold`.
    """
    return spot_keywords(model, corpus, keywords, second_stage, train, options)
