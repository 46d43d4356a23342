"""The defaults of training that follow the kind of corpus, or the amount of its speech.

All were chosen on held-out training speakers of AN4 and Speech Commands, and on LibriSpeech's
dev-tune. `train` logs what they come to.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from segjax.corpus.utterances import Corpus, Utterance
from segjax.emissions import BASELINE, FAMILIES
from segjax.emissions.network import NetworkOptions
from segjax.errors import InputError
from segjax.formats.htk_features import HtkFile
from segjax.model.model import Model
from segjax.options import names

_FIVE_HOURS_OF_WORDS, _FIVE_HOURS_OF_FRAMES = 50_000, 1.9e6
_WORDS_FOR_C0 = 10_000  # about an hour; C0 helps on LibriSpeech, but not on AN4's 40 minutes
_MOST_UTTERANCES = 1000
_EXPLAINED = 0.5  # of the variance of the utterances' means, by their labels
_FEWEST = 3  # utterances for each label, on average


def for_training(
    given: Mapping[str, Any], corpus: Corpus | None, start: Model | None
) -> dict[str, Any]:
    """Returns defaults for the options: the family's, else those of `start`, else the corpus's."""
    if corpus is not None and not corpus.utterances:
        raise InputError("the corpus has no utterances")
    defaults: dict[str, Any] = {}
    is_of_sentences = corpus is not None and _is_of_sentences(corpus)
    if corpus is not None:
        defaults |= _for_sentences(corpus, given) if is_of_sentences else {}
        defaults |= _for_ready_features(corpus.utterances)
    if start and given.get("recipe", "mono") == "mono":
        defaults |= _of_model(start)
    estimation = FAMILIES[given.get("model", BASELINE)].estimation
    return {**defaults, **estimation.defaults, **estimation.defaults_for(given, is_of_sentences)}


def tied_states(frames: int) -> int:
    """Returns the most leaves of the trees: 370 for 40 minutes, and 2,500 for five hours."""
    share = frames / _FIVE_HOURS_OF_FRAMES
    return round(2500 * min(share**0.95, share**0.3))


def network_size(frames: int) -> tuple[int, int]:
    """Returns a network's width and epochs. With less speech it is narrower, and trains longer."""
    share = frames / _FIVE_HOURS_OF_FRAMES
    width = 48 * int(np.clip(np.round(240 * share**0.25 / 48), 2, 16))
    return width, int(np.clip(np.round(14 * share**-0.3), 4, 40))


def _is_of_sentences(corpus: Corpus) -> bool:
    return bool(np.median([len(u.words or u.phone_marks) for u in corpus.utterances]) > 2)


def _for_sentences(corpus: Corpus, given: Mapping[str, Any]) -> dict[str, Any]:
    defaults: dict[str, Any] = {"variance_floor": 0.05, "word_positions": True}
    # A lone word's mean is far from its speaker's, but a sentence's is not: so this model still
    # works on a single file.
    if "normalise" not in given and all(u.speaker for u in corpus.utterances):
        defaults |= {"normalise": "speaker", "normalise_variance": True}
    has_phones = corpus.lexicon or given.get("units") == "letters"
    if given.get("recipe", "mono") == "mono" or not has_phones:
        return defaults

    words = sum(len(u.words or ()) for u in corpus.utterances)
    share = words / _FIVE_HOURS_OF_WORDS
    mixtures = int(np.clip(np.round(8 * share**0.3), 8, 24))
    defaults |= {"variance_floor": 0.01, "mixtures": mixtures, "silence_states": 5}
    if words >= _WORDS_FOR_C0:
        defaults["energy"] = "c0"
    if given.get("model", BASELINE) == BASELINE:  # the last stage has trained it already
        defaults["iterations"] = 3
    if "lm_weight" not in given:  # 13 for 40 minutes of speech, and 16 from five hours on
        weight = float(np.clip(np.round(16 * share**0.1), 13, 16))
        defaults |= {"lm_weight": weight, "word_penalty": 10.0}
    return defaults


def _of_model(start: Model) -> dict[str, Any]:
    """Returns the options that were chosen for its states and features, and so still suit them."""
    chosen = {"mixtures": start.options.mixtures, "variance_floor": start.options.variance_floor}
    weights = {"lm_weight": start.language.lm_weight, "word_penalty": start.language.word_penalty}
    if start.density.family.architecture is None:
        return chosen | (weights if start.family == BASELINE else {})
    shape = names(start.options) - names(NetworkOptions) | {"width", "inputs"}
    return chosen | weights | {name: getattr(start.options, name) for name in shape}


def _for_ready_features(utterances: Sequence[Utterance]) -> dict[str, Any]:
    """Returns their frame period, and no mean subtraction if their level tells the labels apart.

    Audio is left alone, since its mean is mostly the microphone's.
    """
    defaults: dict[str, Any] = {}
    if any(utterance.features is None for utterance in utterances):
        return defaults
    with suppress(InputError, ValueError):  # reading the corpus will name any bad file
        if isinstance(first := utterances[0].features, HtkFile) and first.hop_seconds >= 0.001:
            defaults["hop_ms"] = min(round(1000 * first.hop_seconds, 4), 500.0)
        if _level_tells([u for u in utterances if len(u.words or ()) == 1]):
            defaults["normalise"] = "none"
    return defaults


def _level_tells(utterances: Sequence[Utterance]) -> bool:
    """Returns whether an utterance's mean tells its one label, by ω² in a one-way analysis of
    variance.
    """
    order = np.random.default_rng(0).permutation(len(utterances))[:_MOST_UTTERANCES]
    arrays = ((utterances[i].words, np.asarray(utterances[i].ready_features())) for i in order)
    pairs = [(words, x.mean(0, float)) for words, x in arrays if x.ndim == 2 and len(x)]
    names, label = np.unique([words for words, _ in pairs], return_inverse=True)
    if len(names) < 2 or len(pairs) < _FEWEST * len(names):
        return False
    levels, label = np.array([mean for _, mean in pairs]), label.ravel()
    means = np.array([levels[label == index].mean(0) for index in range(len(names))])
    within = np.square(levels - means[label]).sum(0) / (len(pairs) - len(names))
    return bool((within < (1 - _EXPLAINED) * levels.var(0)).any())
