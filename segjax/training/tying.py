"""From an alignment to new states: tied triphones, with pronunciation and silence probabilities."""

import dataclasses
import logging
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.adapt import in_steps
from segjax.emissions import gmm
from segjax.formats.records import Lexicon
from segjax.graphs.inventory import SILENCE, Inventory
from segjax.graphs.tree import BEGINNING, END, INSIDE, SINGLE
from segjax.model.acoustic import Parameters
from segjax.training import trees
from segjax.trellis import Path

logger = logging.getLogger(__name__)

Paths = Sequence[tuple[Excerpt, Path]]

_FEWEST_FRAMES = 50  # in a tied state
_PAUSE_PRIOR = 4.0  # tokens
_STEP_ROWS = 1 << 16
_POSITION = np.array([[INSIDE, END], [BEGINNING, SINGLE]])  # by opening and closing a word


def plain_phones(inventory: Inventory) -> Inventory:
    """Without the variants for positions in a word, which a tree asks about instead."""
    if not inventory.variants:
        return inventory
    units = {name: unit for name, unit in inventory.units.items() if name not in inventory.variants}
    lexicon = {
        word: tuple(tuple(map(inventory.phone, way)) for way in ways)
        for word, ways in inventory.lexicon.items()
    }
    return dataclasses.replace(inventory, units=units, lexicon=lexicon, variants={})


def tie_states(
    inventory: Inventory,
    paths: Paths,
    speech: FeatureSet,
    parameters: Parameters,
    leaves: int,
    floor: float,
    positions: bool,
) -> tuple[Inventory, list[np.ndarray]]:
    """An inventory of tied triphones, and each path's frames [T] in its states."""
    plain = plain_phones(inventory)
    number = np.array([plain.unit_ids[inventory.phone(name)] for name in inventory.units])
    units, edge = len(plain.units), plain.unit_ids.get(SILENCE, len(plain.units))
    places = [len(unit.states) for unit in plain.units.values()]
    sizes = (units, max(places), units + 1, units + 1, _POSITION.size)
    keys = [np.ravel_multi_index(_contexts(*pair, number, edge), sizes) for pair in paths]
    seen = np.unique(devices.gather({"": np.unique(np.concatenate(keys))})[""])
    index = [np.searchsorted(seen, own).astype(np.int32) for own in keys]
    sums = _sums_by_context(paths, index, len(seen), speech, parameters)
    unit, place, left, right, position = np.unravel_index(seen, sizes)
    contexts = trees.Contexts(unit, place, np.stack([left, right, position], axis=1), sums)

    asked = trees.questions(contexts, units + (edge == units), floor, positions)
    tree = trees.grow(contexts, places, asked, leaves, floor, _FEWEST_FRAMES)
    alone = {
        name: own._replace(
            states=tuple(tree.states(i, range(places[i]), edge, edge, SINGLE).tolist())
        )
        for i, (name, own) in enumerate(plain.units.items())
    }
    tied = dataclasses.replace(plain, units=alone, tree=tree)
    logger.info("%d states in context are tied to %d", len(seen), tied.num_states)
    state = tree.states(unit, place, left, right, position)
    return tied, [state[own] for own in index]


def _tokens(excerpt: Excerpt, path: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last frame of each unit along a path."""
    firsts = np.flatnonzero(path.entered & excerpt.network.roles.opens_unit[path.node])
    return firsts, np.append(firsts[1:], excerpt.length) - 1


def _contexts(excerpt: Excerpt, path: Any, number: np.ndarray, edge: int) -> list[np.ndarray]:
    """[T] each: the unit, the place in it, its two neighbours, and its position in its word."""
    roles, (firsts, lasts) = excerpt.network.roles, _tokens(excerpt, path)
    unit = number[roles.unit[path.node[firsts]]]
    ends = (roles.opens_word[path.node[firsts]], roles.closes_word[path.node[lasts]])
    around = (
        np.append(edge, unit[:-1]),
        np.append(unit[1:], edge),
        _POSITION[ends[0] * 1, ends[1] * 1],
    )
    # Silence has no context, so no question can divide it.
    columns = [unit, *(np.where(unit == edge, 0, x) for x in around)]
    unit, *rest = (np.repeat(x, lasts - firsts + 1) for x in columns)
    return [unit, np.asarray(roles.place[path.node]), *rest]


def _sums_by_context(
    paths: Paths, index: list[np.ndarray], contexts: int, speech: FeatureSet, parameters: Parameters
) -> np.ndarray:
    centre, scale = np.asarray(parameters.centre), np.asarray(parameters.scale)
    size = 1 << contexts.bit_length()  # round, so that later trees find the code compiled
    running = np.zeros((size, 2 * len(centre) + 1))
    part = np.cumsum([len(own) for own in index]) // (4 * _STEP_ROWS)
    for members in (np.flatnonzero(part == number).tolist() for number in np.unique(part)):
        frames = np.concatenate([(paths[i][0].frames(speech) - centre) / scale for i in members])
        context = np.concatenate([index[i] for i in members])
        for batch in in_steps([frames, context, np.ones(len(frames), np.float32)], _STEP_ROWS):
            running += np.asarray(context_step(*batch, size))
    return devices.total(running[:contexts])


@jax.jit(static_argnums=3)
def context_step(frames: Array, context: Array, weight: Array, contexts: int) -> Array:
    """[contexts, 2F + 1] Σ [x, x², 1] over the frames [N, F] of each context [N]."""
    return jax.ops.segment_sum(weight[:, None] * gmm.powers(frames), context, contexts)


def with_learnt_pronunciations(inventory: Inventory, paths: Paths) -> Inventory:
    """Weights for the pronunciations that were heard, and the chance of a pause after each word."""
    own = Counter(key for pair in paths for key in _words_heard(inventory, *pair))
    hosts = devices.merge({str(jax.process_index()): list(own.items())})
    ways: Counter[tuple[str, int]] = Counter()
    inside: Counter[tuple[str, bool | None]] = Counter()
    for (word, way, paused), count in (item for host in hosts.values() for item in host):
        ways[word, way] += count
        inside[word, paused] += count
    words, chances = sorted({word for word, _ in ways}), {}
    pauses, direct = (sum(inside[word, paused] for word in words) for paused in (True, False))
    usual = (pauses + 1) / (pauses + direct + 2)
    for word in words:
        tokens = inside[word, True] + inside[word, False]
        chances[word] = (inside[word, True] + _PAUSE_PRIOR * usual) / (tokens + _PAUSE_PRIOR)
    weights = _pronunciation_weights(inventory.lexicon, ways)
    return dataclasses.replace(
        inventory, pronunciation_weights=weights, pause_chances=chances, usual_pause_chance=usual
    )


def _pronunciation_weights(
    lexicon: Lexicon, heard: Counter[tuple[str, int]]
) -> dict[str, tuple[float, ...]]:
    """log n/n_word + log n/n_sound, where n is 1 + the tokens of a word in one pronunciation.

    n_word is the word's largest n, as in Chen and others (2015). n_sound is the largest among its
    homophones: where the n-gram has no preference, the chances of a pause alone would choose.
    """
    commonest: Counter[tuple[str, ...]] = Counter()
    for (word, way), count in heard.items():
        commonest[lexicon[word][way]] = max(commonest[lexicon[word][way]], count)
    weights = {}
    for word, ways in lexicon.items():
        counts = [1 + heard[word, way] for way in range(len(ways))]
        weights[word] = tuple(
            math.log(count / max(counts) * count / (1 + commonest[units]))
            for count, units in zip(counts, ways, strict=True)
        )
    return {word: own for word, own in weights.items() if any(own)}


def _words_heard(
    inventory: Inventory, excerpt: Excerpt, path: Any
) -> Iterable[tuple[str, int, bool | None]]:
    """Each word, its pronunciation, and whether a pause follows; None for the last word."""
    network, names = excerpt.network, list(inventory.units)
    node = path.node[_tokens(excerpt, path)[0]]
    spoken: list[list[str]] = [[] for _ in network.words]
    paused = set()
    columns = (network.roles.unit, network.roles.slot, network.roles.word)
    for unit, slot, word in zip(*(np.asarray(x)[node].tolist() for x in columns), strict=True):
        if word < 0:
            paused.add(slot)
        else:
            spoken[slot].append(names[unit])
    for slot, (word, units) in enumerate(zip(network.words, spoken, strict=True)):
        if tuple(units) in inventory.lexicon[word]:
            way = inventory.lexicon[word].index(tuple(units))
            yield word, way, slot in paused if slot + 1 < len(spoken) else None
