"""A warning for when normalisation takes away what tells the labels apart."""

import logging
from collections.abc import Sequence

import numpy as np

from segjax.corpus.extraction import Features
from segjax.corpus.utterances import Utterance
from segjax.features.settings import FrontEnd

logger = logging.getLogger(__name__)

_MOST_UTTERANCES = 2000
_EXPLAINED = 0.5  # of the variance of the utterances' means, by their labels
_FEWEST = 3  # utterances for each label, on average


def warn_if_level_tells(
    utterances: Sequence[Utterance], features: Features, front_end: FrontEnd
) -> None:
    """For ready-made features with one label each: does a mean that is subtracted tell the label?

    This is a one-way analysis of variance of what was subtracted, by ω². Audio is left alone,
    since its mean is mostly the microphone's.
    """
    if front_end.normalise == "none" or front_end.sample_rate is not None:
        return
    single = [
        i for i, u in enumerate(utterances) if len(u.words or ()) == 1 and features.lengths[i]
    ]
    chosen = np.random.default_rng(0).permutation(single)[:_MOST_UTTERANCES]
    names, label = np.unique([utterances[i].words for i in chosen], return_inverse=True)
    if len(names) < 2 or len(chosen) < _FEWEST * len(names):
        return
    shifts, label = features.shift[chosen].astype(float), label.ravel()
    means = np.array([shifts[label == index].mean(0) for index in range(len(names))])
    total = shifts.var(0)
    within = np.square(shifts - means[label]).sum(0) / (len(chosen) - len(names))
    explained = np.where(total > 0, 1 - within / np.where(total > 0, total, 1), 0)
    if explained.max() > _EXPLAINED:
        logger.warning(
            "the mean of feature %d tells the labels apart, but normalise=%s subtracts it; "
            "if the level matters, pass normalise=none",
            explained.argmax(),
            front_end.normalise,
        )
