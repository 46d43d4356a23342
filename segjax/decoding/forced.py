"""The frames of a forced alignment: the best path through a transcript, its states and words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.confidence import TimedWord, timed_words
from segjax.decoding.search import search
from segjax.decoding.spans import FrameSpan, word_spans
from segjax.formats.lattice import Lattice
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


def aligned_times(
    model: Model, speech: FeatureSet, found: Mapping[int, tuple[list[FrameSpan], Lattice]]
) -> dict[int, tuple[TimedWord, ...]]:
    """By the number of its utterance, the times and confidences of words that a lattice gave.

    A link includes the pause after its word, so an alignment must find the ends.
    """
    inventory, lengths = model.inventory, speech.features.lengths.tolist()
    spans = {index: own for index, (own, _) in found.items()}
    excerpts = [
        Excerpt(index, 0, lengths[index], transcript_network(inventory, [x.label for x in own]))
        for index, own in spans.items()
        if own and all(span.label in inventory.lexicon for span in own)
    ]
    paths = zip(excerpts, paths_through(model, speech, excerpts), strict=True)
    spans |= {e.utterance: word_spans(e, path) for e, path in paths if path is not None}
    return {
        index: timed_words(spans[index], lattice, speech.features, index, model.front_end)
        for index, (_, lattice) in found.items()
    }
