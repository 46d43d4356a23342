"""Aligning a sample of the training set, for the estimates that need whole segments."""

import logging
import zlib
from collections.abc import Sequence

import numpy as np

from segjax.models.family import Alignment
from segjax.training import devices
from segjax.training.batches import Trial
from segjax.training.model import Model
from segjax.training.partition import non_linear_partition, uniform_partition
from segjax.training.search import Found, Report, Searched, search
from segjax.training.speech import Speech
from segjax.trellis import Path

logger = logging.getLogger(__name__)

SAMPLE_FRAMES = 500_000  # 83 minutes: bounds the memory of initialisation


def partitioned(searched: Searched) -> Path:
    return non_linear_partition(searched.path, searched.example)


def uniform(searched: Searched) -> Path:
    return uniform_partition(searched.path, searched.example)


def stable_hash(text: str) -> int:
    return zlib.crc32(text.encode())


def align_sample(
    model: Model, speech: Speech, trials: Sequence[Trial], cut: Report | None = None
) -> Alignment:
    """The same alignment on every host, whatever their number. cut: a rule that redivides it."""
    share = SAMPLE_FRAMES / devices.total(np.float64(sum(trial.length for trial in trials)))
    if share < 1:
        logger.info("this step aligns, and learns from, %.0f%% of the speech", 100 * share)
    keys = [stable_hash(utterance.id) for utterance in speech.utterances]
    centre, scale = np.asarray(model.parameters.centre), np.asarray(model.parameters.scale)

    def read(trial: Trial, found: Found) -> dict[str, np.ndarray]:
        path, network = found.report if cut else found.path, trial.network
        node, entered = path.node[: trial.length], path.entered[: trial.length]
        return {
            "frames": (speech.features[trial.utterance][trial.frame_index] - centre) / scale,
            "conditions": np.tile(speech.conditions[trial.utterance], (trial.length, 1)),
            "state": network.states[network.graph.emission[node]],
            "word": network.roles.word[node],
            "opens_state": entered,
            "opens_unit": entered & network.roles.opens_unit[node],
            "opens_word": entered & network.roles.opens_word[node],
            "key": np.full(trial.length, keys[trial.utterance]),
        }

    sample = [trial for trial in trials if keys[trial.utterance] < share * 2**32] or trials[:1]
    parts = list(filter(None, search(model, speech, sample, read, report=cut)))
    joined = devices.gather({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
    order = np.argsort(joined.pop("key"), kind="stable")
    columns = {name: values[order] for name, values in joined.items()}
    return Alignment(**columns, unit_of_state=model.inventory.unit_of_state)
