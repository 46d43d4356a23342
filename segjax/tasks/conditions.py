"""The conditions that are measured through a model: an utterance's background and its SNR."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from segjax.batching import blocks
from segjax.corpus.feature_set import FeatureSet, has_snr
from segjax.corpus.utterances import Utterance
from segjax.graphs.networks import loop_network
from segjax.model.model import Model, with_lexicon
from segjax.search.paths import path_scores, whole_utterances

logger = logging.getLogger(__name__)

_SNR_GRID = 10
_BACKGROUND_SHARE = 0.25  # of an utterance's frames


def snr_source_for(model: Model, utterances: Sequence[Utterance], asked: str) -> str:
    """Returns where the SNR comes from: "given", "blind" or "likelihood"."""
    if asked != "auto":
        return asked
    is_absent = model.snr_source == "given" and not has_snr(utterances)
    return "likelihood" if is_absent else model.snr_source


def with_conditions(model: Model, speech: FeatureSet, snr_source: str) -> FeatureSet:
    """Returns the speech with all the conditions that the model reads."""
    if model.density.family.conditioning.reads_background(model.options):
        speech = with_background(model, speech)
    if snr_source == "likelihood" and "snr" in model.condition_ranges:
        speech = _with_likeliest_snr(model, speech)
    for (name, (low, high)), values in zip(
        model.condition_ranges.items(), speech.conditions.T, strict=False
    ):
        margin = 0.02 * (high - low)
        if outside := int(((values < low - margin) | (values > high + margin)).sum()):
            logger.warning(
                "%d utterances have %s outside the trained range, %.3g to %.3g; its ends are used",
                outside,
                name,
                low,
                high,
            )
    return speech


def with_background(model: Model, speech: FeatureSet) -> FeatureSet:
    """Returns the speech with the mean of each utterance's quietest frames as conditions.

    That is their normalised log energy, and then their features. Deltas count as 0.
    """
    if model.front_end.sample_rate is None:
        return speech
    statics = None if model.projection else model.front_end.cepstra
    rows = np.zeros((len(speech.utterances), 1 + speech.dimension), np.float32)
    for index, frames in enumerate(blocks.arrays(speech)):
        if len(frames):
            energy = speech.features[index][:, 0]
            quiet = np.argsort(energy, kind="stable")[
                : max(int(_BACKGROUND_SHARE * len(energy)), 1)
            ]
            rows[index, 0] = energy[quiet].mean()
            rows[index, 1:][:statics] = frames[quiet, :statics].mean(0)
    return dataclasses.replace(speech, conditions=np.hstack([speech.conditions, rows]))


def _with_likeliest_snr(model: Model, speech: FeatureSet) -> FeatureSet:
    """Returns the SNR on a grid under which a free loop of units fits each utterance best."""
    # With triphones such a loop is huge, and context hardly bears on the level of the noise.
    free = with_lexicon(model, dataclasses.replace(model.inventory.units_as_words(), tree=None))
    units = list(free.inventory.lexicon)
    network = loop_network(free.inventory, units, np.zeros((len(units) + 1,) * 2), silence=False)
    cuts = whole_utterances(speech, network)
    column = list(model.condition_ranges).index("snr")
    grid = np.unique(np.linspace(*model.condition_ranges["snr"], _SNR_GRID))

    def at(snr: np.ndarray) -> FeatureSet:
        conditions = speech.conditions.copy()
        conditions[:, column] = snr
        return dataclasses.replace(speech, conditions=conditions)

    return at(grid[np.argmax([path_scores(free, at(snr), cuts) for snr in grid], axis=0)])
