"""A Gaussian-mixture model from HTK's `hmmdefs`."""

import functools
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from segjax.emissions import BASELINE
from segjax.emissions.family import ModelOptions
from segjax.emissions.gmm import Gaussians
from segjax.emissions.timing import frame_timing
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.formats.hmmdefs import HtkModels, HtkState
from segjax.formats.hmmlist import Triphone
from segjax.formats.labels import htk_string
from segjax.formats.records import END, START, Lexicon
from segjax.graphs.inventory import OUTSIDE, SILENCE, Inventory, Unit, fewest_frames
from segjax.graphs.tree import LEAF
from segjax.language.lexicon import spelled_with
from segjax.language.ngram import estimate_bigram
from segjax.model import htk_triphones
from segjax.model.acoustic import Parameters
from segjax.model.language import LM_WEIGHT, WORD_PENALTY, Language
from segjax.model.model import Model

logger = logging.getLogger(__name__)


def from_htk(
    htk: HtkModels,
    silence: str,
    lexicon: Lexicon | None,
    hop_ms: float,
    listed: Mapping[str, str] | None = None,
    contexts: str = "auto",
) -> Model:
    """Returns a model of ready-made features of the same kind.

    Without a lexicon each unit is a word.

    listed: the physical model of each logical one. contexts: as the flag of `import_htk`.
    """
    physical = dict(listed or {name: name for name in htk.models})
    lexicon = lexicon and _in_models_names(lexicon, physical, silence)
    phones = {phone for prons in (lexicon or {}).values() for pron in prons for phone in pron}
    if contexts == "auto":
        contexts = htk_triphones.detect_contexts(physical, phones, silence, listed is not None)
    physical = _without_tees(physical, htk, contexts)

    # HTK keeps a state's loop in the unit, so a tied state is copied if its loop differs.
    numbers: dict[tuple[int, float], int] = {}

    @functools.cache
    def unit_of(name: str) -> Unit:
        states, matrix = htk.models[name]
        keys = zip(states, np.diag(matrix)[1:-1].tolist(), strict=True)
        own = tuple(numbers.setdefault(key, len(numbers)) for key in keys)
        return _unit(name, own, matrix, name == physical.get(silence))

    tree = None
    if contexts == "none":
        # A list may name a hundred thousand triphones, of which a lexicon spells few.
        wanted = phones | {silence, *htk.models} if phones else physical
        units = {name: unit_of(model) for name, model in physical.items() if name in wanted}
    else:
        units, tree = htk_triphones.tie(physical, unit_of, silence, contexts == "cross_word")

    def renamed(name: str) -> str:
        return SILENCE if name == silence else name

    units = {renamed(name): unit for name, unit in units.items()}
    spoken = [name for name in units if name != SILENCE]
    if not spoken:
        raise InputError("hmmdefs: holds no model of speech")
    if SILENCE not in units:
        logger.warning("no model is named %s, so there is no optional silence", silence)
    words: Lexicon = {name: ((name,),) for name in spoken}
    if lexicon is not None:
        words = {w: tuple(tuple(map(renamed, pron)) for pron in lexicon[w]) for w in lexicon}
        words = spelled_with(words, units, "the lexicon")
    if tree is not None:
        prons = (
            [silence if u == SILENCE else u for u in pron] for w in words.values() for pron in w
        )
        htk_triphones.warn_of_unlisted(prons, physical, silence, contexts == "cross_word")
    inventory, used = _renumbered(Inventory(units, words, tree=tree))
    keys = list(numbers)
    states, stay = zip(*(keys[number] for number in used), strict=True)
    parameters = _parameters([htk.states[state] for state in states], stay)
    flat, flat_units = estimate_bigram([], words), estimate_bigram([], spoken)
    return Model(
        BASELINE,
        ModelOptions(mixtures=parameters.emission[0].weight.shape[1]),
        FrontEnd(hop_ms=hop_ms, normalise="none"),
        inventory,
        parameters,
        Language("loop", tuple(words), flat, flat_units, LM_WEIGHT, WORD_PENALTY),
        history={"imported": f"HTK {htk.kind}"},
    )


def _in_models_names(lexicon: Lexicon, names: Collection[str], silence: str) -> Lexicon:
    """Returns the lexicon in the names of the models.

    Without the entries by which an HTK dictionary allows silence, which is always optional.
    """
    spelled = {
        word: [tuple(p if p in names else htk_string(p) for p in pron) for pron in prons]
        for word, prons in lexicon.items()
        if word not in (START, END)
    }
    return {
        word: tuple(pron for pron in prons if not (pron[-1] == silence and pron[:-1] in prons))
        for word, prons in spelled.items()
    }


def _without_tees(physical: Mapping[str, str], htk: HtkModels, contexts: str) -> dict[str, str]:
    def phone(name: str) -> str:
        return name if contexts == "none" else Triphone.named(name).phone

    tees = {phone(n) for n, model in physical.items() if htk.models[model].transitions[0, -1] > 0}
    for name in sorted(tees):
        logger.warning("%s is a tee model, and is left out: optional silence takes its place", name)
    return {name: model for name, model in physical.items() if phone(name) not in tees}


def _renumbered(inventory: Inventory) -> tuple[Inventory, list[int]]:
    """Returns the inventory without the states that no context reaches, and the old numbers of the
    others.
    """
    used, tree = inventory.owners.any(0), inventory.tree
    new = np.cumsum(used) - 1
    units = {
        name: unit._replace(states=tuple(new[list(unit.states)].tolist()))
        for name, unit in inventory.units.items()
    }
    if tree is not None:
        leaf, yes, no = tree.asks == LEAF, tree.yes.copy(), tree.no.copy()
        yes[leaf] = no[leaf] = new[yes[leaf]]
        tree = replace(tree, yes=yes, no=no)
    return replace(inventory, units=units, tree=tree), np.flatnonzero(used).tolist()


def _parameters(states: Sequence[HtkState], stay: Sequence[float]) -> Parameters:
    weight = np.zeros((len(states), max(len(state.weights) for state in states)))
    mean = np.zeros((*weight.shape, states[0].means.shape[1]))
    variance = np.ones_like(mean)
    for row, state in enumerate(states):
        count = len(state.weights)
        weight[row, :count], mean[row, :count], variance[row, :count] = state
    centre = mean[weight > 0].mean(0)
    scale = np.sqrt(mean[weight > 0].var(0) + variance[weight > 0].mean(0))
    arrays = (centre, scale, weight, (mean - centre) / scale, variance / scale**2)
    placed = jax.device_put([array.astype(np.float32) for array in arrays])
    timing = frame_timing(np.maximum(stay, 1e-30))
    return Parameters(placed[0], placed[1], (Gaussians(*placed[2:]),), timing)


def _unit(name: str, states: tuple[int, ...], matrix: np.ndarray, is_silence: bool) -> Unit:
    arcs = [
        (
            a - 1,
            OUTSIDE if b == len(matrix) - 1 else b - 1,
            float(np.log(matrix[a, b] / (1 - matrix[a, a]))),
        )
        for a, b in np.argwhere(matrix[:-1] > 0).tolist()
        if a != b
    ]
    entries = {b for a, b, _ in arcs if a == OUTSIDE}
    if not is_silence and any(a != OUTSIDE and b in entries for a, b, _ in arcs):
        raise InputError(
            f"model {name}: only silence may have an arc into one of its own entry states"
        )
    unit = Unit(states, tuple(arcs))
    try:
        fewest_frames(unit)
    except ValueError as error:
        raise InputError(f"model {name}: {error}") from None
    return unit
