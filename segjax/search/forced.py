"""The frames of a forced alignment: the best path through a transcript, its states and words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from segjax.batching.blocks import Block, Blocks
from segjax.batching.rows import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.formats.lattice import Lattice
from segjax.formats.records import Words
from segjax.graphs.inventory import Inventory
from segjax.graphs.networks import Transcript, transcript_networks
from segjax.lattices.confidence import TimedWord, timed_words
from segjax.model.model import Model
from segjax.search.banded import Manner
from segjax.search.paths import best_paths
from segjax.search.spans import FrameSpan, seconds, word_spans
from segjax.trellis import Path

Aligned = list[tuple[Excerpt, Path]]


def transcript_excerpts(
    speech: FeatureSet, inventory: Inventory, transcripts: Mapping[int, Words] | None = None
) -> list[Excerpt]:
    """Whole utterances with the networks of these words, by number; or all, with their own."""
    if transcripts is None:
        transcripts = {index: u.words or () for index, u in enumerate(speech.utterances)}
    said = [Transcript(tuple(words)) for words in transcripts.values()]
    pairs = zip(transcripts, transcript_networks(inventory, said), strict=True)
    return [Excerpt(i, 0, int(speech.features.lengths[i]), network) for i, network in pairs]


def alignable(inventory: Inventory, transcripts: Mapping[int, Words | None]) -> dict[int, Words]:
    """Those that have words, and only such as the lexicon has."""
    known = inventory.lexicon.__contains__
    return {i: words for i, words in transcripts.items() if words and all(map(known, words))}


def with_paths(
    model: Model, block: Block, excerpts: Sequence[Excerpt], manner: Manner = Manner()
) -> Aligned:
    """The excerpts that have a path, each with its best one."""
    pairs = zip(excerpts, best_paths(model, block, excerpts, manner), strict=True)
    return [(excerpt, path) for excerpt, path in pairs if path is not None]


def align_block(model: Model, block: Block, transcripts: Mapping[int, Words]) -> Aligned:
    """The paths through those of the `transcripts` that are of the block's utterances."""
    own = {index: transcripts[index] for index in block.starts if index in transcripts}
    return with_paths(model, block, transcript_excerpts(block.speech, model.inventory, own))


def states_on(excerpt: Excerpt, path: Path) -> np.ndarray:
    """[T] the model's state in each frame."""
    return np.asarray(excerpt.network.graph.emission)[path.node]


def by_frame(
    block: Block, values: Iterable[tuple[Excerpt, Any]], dtype: type = np.int32
) -> np.ndarray:
    """[N] for a block's frames, from values for each step of some excerpts; −1 elsewhere."""
    found: np.ndarray = np.full(block.size, -1, dtype)
    for excerpt, own in values:
        steps = excerpt.frame_index if excerpt.at_least else slice(excerpt.first, excerpt.stop)
        found[block.rows(excerpt.utterance)][steps] = own
    return found


def states_by_frame(block: Block, aligned: Aligned) -> np.ndarray:
    return by_frame(block, ((excerpt, states_on(excerpt, path)) for excerpt, path in aligned))


def times_of(
    model: Model, speech: FeatureSet, index: int, spans: Iterable[FrameSpan], lattice: Lattice
) -> tuple[TimedWord, ...]:
    """The times of an utterance's words, and their confidences in its lattice."""
    about = (speech.features.lengths[index], speech.features.durations[index], model.front_end)
    return timed_words([(span.label, *seconds(span, *about)) for span in spans], lattice)


def aligned_times(
    model: Model, speech: FeatureSet, found: Mapping[int, tuple[list[FrameSpan], Lattice]]
) -> dict[int, tuple[TimedWord, ...]]:
    """By the number of its utterance, the times and confidences of words that a lattice gave.

    A link includes the pause after its word, so an alignment must find the ends.
    """
    spans = {index: own for index, (own, _) in found.items()}
    said = {index: tuple(span.label for span in own) for index, own in spans.items()}
    words = alignable(model.inventory, said)
    for aligned in Blocks(speech, words).map(lambda x: align_block(model, x, words), "aligning"):
        spans |= {excerpt.utterance: word_spans(excerpt, path) for excerpt, path in aligned}
    return {i: times_of(model, speech, i, spans[i], lattice) for i, (_, lattice) in found.items()}
