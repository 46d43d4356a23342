"""The frames of a forced alignment: the best path through a transcript, its states and words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from segjax.batching.blocks import Block, Blocks
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import FeatureSet
from segjax.formats.lattice import Lattice
from segjax.formats.records import Words
from segjax.graphs.inventory import Inventory
from segjax.graphs.networks import Transcript, transcript_networks
from segjax.lattices.confidence import TimedWord, timed_words
from segjax.model.model import Model
from segjax.search.banded import BandMode
from segjax.search.paths import best_paths
from segjax.search.spans import FrameSpan, seconds, word_spans
from segjax.trellis import Path

Aligned = list[tuple[Cut, Path]]


def transcript_cuts(
    speech: FeatureSet, inventory: Inventory, transcripts: Mapping[int, Words] | None = None
) -> list[Cut]:
    """Returns whole utterances with the networks of these words, or else of their own."""
    if transcripts is None:
        transcripts = {index: u.words or () for index, u in enumerate(speech.utterances)}
    said = [Transcript(tuple(words)) for words in transcripts.values()]
    pairs = zip(transcripts, transcript_networks(inventory, said), strict=True)
    return [Cut(i, 0, int(speech.features.lengths[i]), network) for i, network in pairs]


def alignable(inventory: Inventory, transcripts: Mapping[int, Words | None]) -> dict[int, Words]:
    """Returns those that have words, and only such as the lexicon has."""
    known = inventory.lexicon.__contains__
    return {i: words for i, words in transcripts.items() if words and all(map(known, words))}


def with_paths(
    model: Model, block: Block, cuts: Sequence[Cut], band_mode: BandMode = BandMode()
) -> Aligned:
    """Returns the cuts that have a path, each with its best one."""
    pairs = zip(cuts, best_paths(model, block, cuts, band_mode), strict=True)
    return [(cut, path) for cut, path in pairs if path is not None]


def align_block(model: Model, block: Block, transcripts: Mapping[int, Words]) -> Aligned:
    """Returns the paths through those of the `transcripts` that are of the block's utterances."""
    own = {index: transcripts[index] for index in block.starts if index in transcripts}
    return with_paths(model, block, transcript_cuts(block.speech, model.inventory, own))


def states_on(cut: Cut, path: Path) -> np.ndarray:
    """Returns [T] the model's state in each frame."""
    return np.asarray(cut.network.graph.emission)[path.node]


def by_frame(block: Block, values: Iterable[tuple[Cut, Any]], dtype: type = np.int32) -> np.ndarray:
    """Returns [N] for a block's frames, from values for each step of some cuts; −1 elsewhere."""
    found: np.ndarray = np.full(block.size, -1, dtype)
    for cut, own in values:
        steps = cut.frame_index if cut.at_least else slice(cut.first, cut.stop)
        found[block.rows(cut.utterance)][steps] = own
    return found


def states_by_frame(block: Block, aligned: Aligned) -> np.ndarray:
    return by_frame(block, ((cut, states_on(cut, path)) for cut, path in aligned))


def times_of(
    model: Model, speech: FeatureSet, index: int, spans: Iterable[FrameSpan], lattice: Lattice
) -> tuple[TimedWord, ...]:
    """Returns the times of an utterance's words, and their confidences in its lattice."""
    timing = (speech.features.lengths[index], speech.features.durations[index], model.front_end)
    return timed_words([(span.label, *seconds(span, *timing)) for span in spans], lattice)


def aligned_times(
    model: Model, speech: FeatureSet, found: Mapping[int, tuple[list[FrameSpan], Lattice]]
) -> dict[int, tuple[TimedWord, ...]]:
    """Returns, by the number of its utterance, the times and confidences of words that a lattice
    gave.

    A link includes the pause after its word, so an alignment must find the ends.
    """
    spans = {index: own for index, (own, _) in found.items()}
    said = {index: tuple(span.label for span in own) for index, own in spans.items()}
    words = alignable(model.inventory, said)
    for aligned in Blocks(speech, words).map(lambda x: align_block(model, x, words), "aligning"):
        spans |= {cut.utterance: word_spans(cut, path) for cut, path in aligned}
    return {i: times_of(model, speech, i, spans[i], lattice) for i, (_, lattice) in found.items()}
