"""Aligning the training set: all of it for its states, or a sample for whole segments."""

import logging
import zlib
from collections.abc import Callable

import numpy as np

from segjax.batching import hosts
from segjax.batching.blocks import Block, Blocks, Labels
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import FeatureSet
from segjax.emissions.family import Alignment
from segjax.model.acoustic import Parameters
from segjax.model.model import Model
from segjax.search.banded import BandMode
from segjax.search.forced import states_by_frame, states_on, with_paths
from segjax.training.partition import Partition
from segjax.trellis import Path

logger = logging.getLogger(__name__)

SAMPLE_FRAMES = 500_000  # 83 minutes: bounds the memory of initialisation


def stable_hash(text: str) -> int:
    return zlib.crc32(text.encode())


def aligned_states(
    model: Model,
    speech: FeatureSet,
    cuts_of: Callable[[Block], list[Cut]],
    band_mode: BandMode = BandMode(),
) -> Labels:
    """Returns the state of each frame of this host's speech, on the best paths."""
    labels = Labels()

    def align(block: Block) -> None:
        aligned = with_paths(model, block, cuts_of(block), band_mode)
        labels.add(block, states_by_frame(block, aligned))

    list(Blocks(speech).map(align, "aligning"))
    return labels


def align_sample(
    model: Model,
    speech: FeatureSet,
    cuts_of: Callable[[Block], list[Cut]],
    band_mode: BandMode,
    partition: Partition | None = None,
    kept: tuple[Parameters, FeatureSet] | None = None,
) -> Alignment:
    """Returns the same alignment on every host, whatever their number.

    partition: a rule that redivides it.

    kept: the standardising and the features of its frames, if not those that are aligned.
    """
    share = SAMPLE_FRAMES / hosts.total(speech.features.lengths.sum())
    if share < 1:
        logger.info("this step aligns, and learns from, %.0f%% of the speech", 100 * share)
    keys = [stable_hash(utterance.id) for utterance in speech.utterances]
    parameters, scored = kept or (model.parameters, speech)
    centre, scale = np.asarray(parameters.centre), np.asarray(parameters.scale)

    def read(cut: Cut, path: Path, frames: np.ndarray) -> dict[str, np.ndarray]:
        network, node, entered = cut.network, path.node, path.entered
        return {
            "frames": (frames[cut.frame_index] - centre) / scale,
            "conditions": np.tile(speech.conditions[cut.utterance], (cut.length, 1)),
            "state": states_on(cut, path),
            "unit": network.roles.unit[node],
            "speaker": np.full(cut.length, speech.speakers[cut.utterance]),
            "word": network.roles.word[node],
            "opens_state": entered,
            "opens_unit": entered & network.roles.opens_unit[node],
            "opens_word": entered & network.roles.opens_word[node],
            "key": np.full(cut.length, keys[cut.utterance]),
        }

    def of_block(block: Block) -> list[dict[str, np.ndarray]]:
        aligned = with_paths(model, block, cuts_of(block), band_mode)
        values = np.asarray(Block(scored, block.starts, block.size).frames.values)
        pairs = partition(block, aligned) if partition else aligned
        return [
            read(cut, path, values[block.rows(cut.utterance), : len(scale)]) for cut, path in pairs
        ]

    sample = [index for index, key in enumerate(keys) if key < share * 2**32] or [0]
    parts = [part for own in Blocks(speech, sample).map(of_block, "aligning") for part in own]
    joined = hosts.gather({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
    order = np.argsort(joined.pop("key"), kind="stable")
    columns = {name: values[order] for name, values in joined.items()}
    return Alignment(**columns, owners=model.inventory.owners, speakers=len(model.speakers))
