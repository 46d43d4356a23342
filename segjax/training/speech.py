"""Utterances once they are read: features, and the conditions that a model asks for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from segjax.data.corpus import Utterance, where
from segjax.data.features import Features, extract
from segjax.errors import InputError
from segjax.frontend.settings import FrontEnd


@dataclass(frozen=True, eq=False)
class Speech:
    """conditions: [U, C]."""

    utterances: Sequence[Utterance]
    features: Features
    conditions: np.ndarray


def has_snr(utterances: Sequence[Utterance]) -> bool:
    return all("snr" in utterance.conditions for utterance in utterances)


def read_speech(
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    names: Sequence[str],
    snr_source: str,
    cache_dir: str | None,
) -> Speech:
    """names: the conditions. The SNR is "given", "blind", or left at 0 for a search to find."""
    for name in names:
        lacking = [u for u in utterances if name not in u.conditions]
        if lacking and (name != "snr" or snr_source == "given"):
            raise InputError(f"{where(lacking[0])}: has no {name}, which the model needs")
    blind = "snr" in names and snr_source == "blind"
    features = extract(utterances, front_end, measure_snr=blind, cache_dir=cache_dir)
    conditions = np.array([[u.conditions.get(n, 0) for n in names] for u in utterances], np.float32)
    if blind:
        conditions[:, names.index("snr")] = features.estimated_snr
    return Speech(utterances, features, conditions)
