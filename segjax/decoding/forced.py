"""The frames of a forced alignment: the best path through a transcript, its states and words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.search import search
from segjax.decoding.spans import FrameSpan, word_spans
from segjax.formats.records import Words
from segjax.graphs.networks import transcript_network
from segjax.model.model import Model
from segjax.trellis import Path


def paths_through(model: Model, speech: FeatureSet, excerpts: Sequence[Excerpt]) -> list[Any]:
    """For each excerpt its best path over its real frames, or None if it has none."""

    def read(excerpt: Excerpt, found: Any) -> Path:
        score, *frames, _ = found.path
        return Path._make([score, *(x[: excerpt.length] for x in frames), None])

    return search(model, speech, excerpts, read)


def states_on(excerpt: Excerpt, path: Path) -> np.ndarray:
    """[T] the model's state in each frame."""
    return excerpt.network.states[excerpt.network.graph.emission[np.asarray(path.node)]]


def aligned_words(
    model: Model, speech: FeatureSet, sentences: Mapping[int, Words]
) -> dict[int, list[FrameSpan]]:
    """By the number of its utterance, the words of each sentence that has a path."""
    inventory, lengths = model.inventory, speech.features.lengths.tolist()
    excerpts = [
        Excerpt(index, 0, lengths[index], transcript_network(inventory, words))
        for index, words in sentences.items()
        if words and all(word in inventory.lexicon for word in words)
    ]
    paths = zip(excerpts, paths_through(model, speech, excerpts), strict=True)
    return {e.utterance: word_spans(e, path) for e, path in paths if path is not None}
