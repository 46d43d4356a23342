"""The frames of a forced alignment: the best path through a transcript, its states and words."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.confidence import TimedWord, timed_words
from segjax.decoding.search import search
from segjax.decoding.spans import FrameSpan, word_spans
from segjax.formats.lattice import Lattice
from segjax.formats.records import Words
from segjax.graphs.inventory import Inventory
from segjax.graphs.networks import transcript_network
from segjax.model.model import Model
from segjax.trellis import Path


def transcript_excerpts(
    speech: FeatureSet, inventory: Inventory, transcripts: Mapping[int, Words] | None = None
) -> list[Excerpt]:
    """Whole utterances with the networks of these words, by number; or all, with their own."""
    if transcripts is None:
        transcripts = {index: u.words or () for index, u in enumerate(speech.utterances)}
    network = functools.cache(functools.partial(transcript_network, inventory))
    lengths = speech.features.lengths.tolist()
    return [Excerpt(i, 0, lengths[i], network(tuple(words))) for i, words in transcripts.items()]


def alignable(inventory: Inventory, transcripts: Mapping[int, Words | None]) -> dict[int, Words]:
    """Those that have words, and only such as the lexicon has."""
    known = inventory.lexicon.__contains__
    return {i: words for i, words in transcripts.items() if words and all(map(known, words))}


def paths_through(
    model: Model, speech: FeatureSet, excerpts: Sequence[Excerpt], wary: bool = False
) -> list[Any]:
    """For each excerpt its best path over its real frames, or None if it has none."""

    def read(excerpt: Excerpt, found: Any) -> Path:
        score, *frames, _ = found.path
        return Path._make([score, *(x[: excerpt.length] for x in frames), None])

    return search(model, speech, excerpts, read, wary=wary)


def with_paths(
    model: Model, speech: FeatureSet, excerpts: Sequence[Excerpt]
) -> list[tuple[Excerpt, Path]]:
    """The excerpts that have a path, each with its best one."""
    pairs = zip(excerpts, paths_through(model, speech, excerpts), strict=True)
    return [(excerpt, path) for excerpt, path in pairs if path is not None]


def states_on(excerpt: Excerpt, path: Path) -> np.ndarray:
    """[T] the model's state in each frame."""
    return excerpt.network.states[excerpt.network.graph.emission[np.asarray(path.node)]]


def aligned_times(
    model: Model, speech: FeatureSet, found: Mapping[int, tuple[list[FrameSpan], Lattice]]
) -> dict[int, tuple[TimedWord, ...]]:
    """By the number of its utterance, the times and confidences of words that a lattice gave.

    A link includes the pause after its word, so an alignment must find the ends.
    """
    spans = {index: own for index, (own, _) in found.items()}
    words = {index: tuple(span.label for span in own) for index, own in spans.items()}
    excerpts = transcript_excerpts(speech, model.inventory, alignable(model.inventory, words))
    spans |= {e.utterance: word_spans(e, path) for e, path in with_paths(model, speech, excerpts)}
    return {
        index: timed_words(spans[index], lattice, speech.features, index, model.front_end)
        for index, (_, lattice) in found.items()
    }
