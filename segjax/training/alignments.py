"""Aligning a sample of the training set, for the estimates that need whole segments."""

import logging
import zlib
from collections.abc import Sequence

import numpy as np

from segjax.batching import devices
from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.search import Cut, Found, search
from segjax.emissions.family import Alignment
from segjax.model.acoustic import Parameters
from segjax.model.model import Model

logger = logging.getLogger(__name__)

SAMPLE_FRAMES = 500_000  # 83 minutes: bounds the memory of initialisation


def stable_hash(text: str) -> int:
    return zlib.crc32(text.encode())


def align_sample(
    model: Model,
    speech: FeatureSet,
    excerpts: Sequence[Excerpt],
    cut: Cut | None = None,
    kept: tuple[Parameters, FeatureSet] | None = None,
    *,
    band: bool,
) -> Alignment:
    """The same alignment on every host, whatever their number. cut: a rule that redivides it.

    kept: the standardising and the features of its frames, if not those that are aligned.
    band: as in `search`.
    """
    share = SAMPLE_FRAMES / devices.total(np.float64(sum(excerpt.length for excerpt in excerpts)))
    if share < 1:
        logger.info("this step aligns, and learns from, %.0f%% of the speech", 100 * share)
    keys = [stable_hash(utterance.id) for utterance in speech.utterances]
    parameters, heard = kept or (model.parameters, speech)
    centre, scale = np.asarray(parameters.centre), np.asarray(parameters.scale)

    def read(excerpt: Excerpt, found: Found) -> dict[str, np.ndarray]:
        path, network = found.path, excerpt.network
        node, entered = path.node[: excerpt.length], path.entered[: excerpt.length]
        return {
            "frames": (excerpt.frames(heard) - centre) / scale,
            "conditions": np.tile(speech.conditions[excerpt.utterance], (excerpt.length, 1)),
            "state": network.states[network.graph.emission[node]],
            "unit": network.roles.unit[node],
            "speaker": np.full(excerpt.length, speech.speakers[excerpt.utterance]),
            "word": network.roles.word[node],
            "opens_state": entered,
            "opens_unit": entered & network.roles.opens_unit[node],
            "opens_word": entered & network.roles.opens_word[node],
            "key": np.full(excerpt.length, keys[excerpt.utterance]),
        }

    sample = [
        excerpt for excerpt in excerpts if keys[excerpt.utterance] < share * 2**32
    ] or excerpts[:1]
    parts = list(filter(None, search(model, speech, sample, read, cut=cut, band=band)))
    joined = devices.gather({name: np.concatenate([p[name] for p in parts]) for name in parts[0]})
    order = np.argsort(joined.pop("key"), kind="stable")
    columns = {name: values[order] for name, values in joined.items()}
    return Alignment(**columns, owners=model.inventory.owners, speakers=len(model.speakers))
