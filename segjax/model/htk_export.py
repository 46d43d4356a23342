"""A Gaussian-mixture model as HTK's models, list, dictionary and n-gram."""

import logging
import math
from typing import NamedTuple

import jax
import numpy as np

from segjax.emissions.gmm import Gaussians
from segjax.errors import InputError
from segjax.formats.hmmdefs import HtkModel, HtkModels, HtkState
from segjax.formats.records import END, START, Lexicon, Words
from segjax.graphs.inventory import OUTSIDE, SILENCE, Unit
from segjax.language.ngram import NGram
from segjax.model.htk_triphones import Spelling, logical_units
from segjax.model.model import Model

logger = logging.getLogger(__name__)


class Exported(NamedTuple):
    """listed: the physical model of each logical one. log_weights: of each pronunciation."""

    definitions: HtkModels
    listed: dict[str, str]
    lexicon: Lexicon
    log_weights: dict[str, tuple[float, ...]]


def to_htk(model: Model, silence: str) -> Exported:
    """Returns the model in HTK's terms.

    silence: HTK's name for the silence unit. The standardising is undone.
    """
    _refuse_what_htk_lacks(model, silence)
    inventory, parameters = model.inventory, jax.device_get(model.parameters)
    weight, mean, variance = parameters.emission[0]
    mean, variance = mean * parameters.scale + parameters.centre, variance * parameters.scale**2
    states = [
        HtkState(w[w > 0], m[w > 0], v[w > 0])
        for w, m, v in zip(weight, mean, variance, strict=True)
    ]
    spelling = Spelling(inventory, silence)
    if inventory.tree is None:
        units = {name: inventory.units[unit] for name, (unit, _) in spelling.meanings.items()}
        listed = {name: name for name in units}
    else:
        units, first = logical_units(spelling, inventory.tree), dict[Unit, str]()
        listed = {name: first.setdefault(unit, name) for name, unit in units.items()}
    stay = np.exp(parameters.timing.loop.astype(np.float64))
    models = {
        name: HtkModel(units[name].states, _transitions(units[name], stay))
        for name in dict.fromkeys(listed.values())
    }
    definitions = HtkModels("USER", len(parameters.scale), states, models)
    return Exported(definitions, listed, *_dictionary(spelling))


def _refuse_what_htk_lacks(model: Model, silence: str) -> None:
    options, parameters = model.options, model.parameters
    refused = {
        f"the {model.family} family": not isinstance(parameters.emission[0], Gaussians),
        "streams": options.streams > 1,
        f"durations={options.durations}": options.durations != "geometric",
        f"scoring={options.scoring}": options.scoring != "mix",
        "segment scores": parameters.boundaries is not None,
        "the LDA and MLLT projection of spliced frames (use --recipe=triphone)": (
            model.projection is not None
        ),
        "adaptation to each speaker by fMLLR": model.adaptation is not None,
        f"a second unit named {silence} (see --silence)": silence in model.inventory.units,
    }
    if causes := [name for name, present in refused.items() if present]:
        raise InputError(f"hmmdefs cannot hold {' or '.join(causes)}")


def _transitions(unit: Unit, stay: np.ndarray) -> np.ndarray:
    matrix = np.diag([0, *stay[list(unit.states)], 0])
    for origin, target, log_share in unit.arcs:
        row, column = origin + 1, -1 if target == OUTSIDE else target + 1
        matrix[row, column] = (1 - matrix[row, row]) * np.exp(log_share)
    return matrix


def _dictionary(spelling: Spelling) -> tuple[Lexicon, dict[str, tuple[float, ...]]]:
    """Returns HTK's dictionary and its weights.

    HVite has no optional silence, so <s> and each word are listed with and without it.

    Its cross-word networks lose paths at a word without phones, so there both ends are silence.
    """
    inventory, pause = spelling.inventory, (spelling.silence,)
    endings = ((), pause) if SILENCE in inventory.units else ((),)
    lexicon: dict[str, tuple[tuple[str, ...], ...]] = {START: endings, END: ((),)}
    if inventory.tree is not None:
        lexicon = {START: (pause,), END: (pause,)}
    log_weights = {}
    for word in inventory.lexicon:
        pauses = inventory.pause_weights(word) if len(endings) > 1 else (0.0,)
        prons = {
            spelling.spell(pron) + ending: weight + more
            for pron, weight in inventory.weighted_prons(word)
            for ending, more in zip(endings, pauses, strict=True)
        }
        lexicon[word] = tuple(prons)
        if any(prons.values()):
            log_weights[word] = tuple(prons.values())
    return lexicon, log_weights


def ngram_for_htk(model: Model) -> NGram | None:
    """Returns the n-gram of a word loop, over just the model's vocabulary, <s> and </s>."""
    ngram, words = model.language.ngram, model.language.vocabulary
    if ngram is None or model.language.grammar != "loop":
        return None
    if spaced := [word for word in words if " " in word or "\t" in word]:
        logger.warning("the n-gram is not written: ARPA cannot hold the word %r", spaced[0])
        return None
    known = {*words, START, END}
    unigrams: dict[Words, float] = {(word,): ngram.log_prob(word) for word in (*words, END)}
    log_probs, backoffs = (
        {gram: value for gram, value in table.items() if known.issuperset(gram)}
        for table in (ngram.log_probs, ngram.backoffs)
    )
    return NGram({(START,): -math.inf, **unigrams, **log_probs}, backoffs)


def bigram_of(ngram: NGram) -> NGram:
    """Returns a bigram, since HBuild takes no other order.

    A unigram gets one bigram, which changes no probability.
    """
    log_probs = {gram: value for gram, value in ngram.log_probs.items() if len(gram) <= 2}
    log_probs[START, END] = ngram.log_prob(END, [START])
    return NGram(log_probs, {h: value for h, value in ngram.backoffs.items() if len(h) == 1})
