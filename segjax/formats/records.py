"""What the readers of several formats give: audio, features, time marks and lexicons."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from segjax.errors import InputError

START, END = "<s>", "</s>"


UNKNOWN_WORDS = ("<unk>", "<UNK>")


Words = tuple[str, ...]


Lexicon = Mapping[str, tuple[tuple[str, ...], ...]]
"""Each word's pronunciations, as sequences of phones."""


class Span(NamedTuple):
    """A labelled stretch of an utterance, in seconds from the utterance's start."""

    label: str
    start: float
    end: float


class Samples(NamedTuple):
    """Mono audio in memory: float32 values with full scale at 1, and their rate in Hz."""

    values: np.ndarray
    rate: int


def checked_features(values: np.ndarray, origin: object, fewest_frames: int = 1) -> np.ndarray:
    """Returns `values` as a new, finite float32 array [T, F]."""
    is_matrix = values.ndim == 2 and len(values) >= fewest_frames and values.shape[1] > 0
    if not is_matrix or values.dtype.kind not in "fiu":
        raise InputError(
            f"{origin}: features must be numbers of shape [frames, dimension], "
            f"not {values.dtype} of shape {list(values.shape)}"
        )
    with np.errstate(all="ignore"):
        features = np.array(values, np.float32, order="C")
    if not (finite := np.isfinite(features).all(axis=1)).all():
        raise InputError(f"{origin}: frame {finite.argmin()} holds values that are not finite")
    return features
