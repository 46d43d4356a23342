"""From an alignment to new states: tied triphones, with pronunciation and silence probabilities."""

import dataclasses
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from segjax.batching import devices, hosts
from segjax.batching.blocks import Block, Blocks, Labels
from segjax.batching.rows import Cut
from segjax.emissions import gmm
from segjax.formats.records import Lexicon
from segjax.graphs.inventory import SILENCE, Inventory
from segjax.graphs.tree import POSITIONS, SINGLE
from segjax.model.acoustic import Parameters
from segjax.model.model import Model
from segjax.search.banded import BandMode
from segjax.search.forced import by_frame, states_by_frame, with_paths
from segjax.training import trees
from segjax.training.posteriors import visits_of

logger = logging.getLogger(__name__)

_FEWEST_FRAMES = 50  # in a tied state
_PAUSE_PRIOR = 4.0  # tokens


class ForcedAlignment(NamedTuple):
    """For each frame its state, whether it opens a visit, and its place among the `contexts`.

    contexts: by a block's first utterance, the keys of the states in context that it holds.
    words: how often each word had each pronunciation, with and without a pause after it.
    """

    states: Labels
    entered: Labels
    context: Labels
    contexts: dict[int, np.ndarray]
    words: Counter[tuple[str, int, bool | None]]

    def visits(self, block: Block) -> tuple[np.ndarray, float]:
        return visits_of(self.states.of(block), self.entered.of(block)), np.nan


def align(
    model: Model, blocks: Blocks, cuts_of: Callable[[Block], list[Cut]], band_mode: BandMode
) -> ForcedAlignment:
    """Returns what the best paths say, without the paths and their networks."""
    found, inventory = ForcedAlignment(Labels(), Labels(), Labels(), {}, Counter()), model.inventory
    plain = plain_phones(inventory)
    number = np.array([plain.unit_ids[inventory.phone(name)] for name in inventory.units])
    edge, sizes = _edge(plain), _key_sizes(plain)

    def of_block(block: Block) -> Counter:
        aligned = with_paths(model, block, cuts_of(block), band_mode)
        found.states.add(block, states_by_frame(block, aligned))
        found.entered.add(
            block, by_frame(block, ((e, path.entered) for e, path in aligned), np.int8)
        )
        keys = ((e, np.ravel_multi_index(_contexts(e, x, number, edge), sizes)) for e, x in aligned)
        seen, place = np.unique(np.append(by_frame(block, keys, np.int64), -1), return_inverse=True)
        found.contexts[min(block.starts)] = seen[1:]
        found.context.add(block, place[:-1].astype(np.int32) - 1)
        return Counter(key for pair in aligned for key in _word_tokens(inventory, *pair))

    for words in blocks.map(of_block, "aligning"):
        found.words.update(words)
    return found


def plain_phones(inventory: Inventory) -> Inventory:
    """Returns the inventory without the variants for positions in a word, which a tree asks about
    instead.
    """
    if not inventory.variants:
        return inventory
    units = {name: unit for name, unit in inventory.units.items() if name not in inventory.variants}
    lexicon = {
        word: tuple(tuple(map(inventory.phone, pron)) for pron in prons)
        for word, prons in inventory.lexicon.items()
    }
    return dataclasses.replace(inventory, units=units, lexicon=lexicon, variants={})


def _edge(inventory: Inventory) -> int:
    """Returns the context of silence, and of an utterance's ends."""
    return inventory.unit_ids.get(SILENCE, len(inventory.units))


def _key_sizes(inventory: Inventory) -> tuple[int, ...]:
    """Returns the values of a unit, a place in it, its two neighbours, and its position in its
    word.
    """
    units, places = len(inventory.units), max(len(u.states) for u in inventory.units.values())
    return units, places, units + 1, units + 1, POSITIONS.size


def tie_states(
    inventory: Inventory,
    aligned: ForcedAlignment,
    blocks: Blocks,
    parameters: Parameters,
    leaves: int,
    floor: float,
    positions: bool,
) -> tuple[Inventory, Callable[[Block], tuple[np.ndarray, float]]]:
    """Returns an inventory of tied triphones, and `ForcedAlignment.visits` in its states.

    blocks: in the same places as those that were `aligned`.
    """
    plain = plain_phones(inventory)
    units, edge, sizes = len(plain.units), _edge(plain), _key_sizes(plain)
    places = [len(unit.states) for unit in plain.units.values()]
    seen = np.unique(
        hosts.gather({"": np.unique(np.concatenate([*aligned.contexts.values()]))})[""]
    )

    def rows(block: Block) -> np.ndarray:
        return np.searchsorted(seen, aligned.contexts[min(block.starts)])

    def of_block(block: Block) -> tuple[np.ndarray, np.ndarray]:
        own, scaling = rows(block), (parameters.centre, parameters.scale)
        size = max(devices.power_of_two(len(own)), block.size // 8)
        return own, np.asarray(
            context_step(block.frames.values, *scaling, aligned.context.of(block), size)
        )

    sums = np.zeros((len(seen), 2 * len(parameters.centre) + 1))
    for own, part in blocks.map(of_block, "contexts"):
        sums[own] += part[: len(own)]
    sums = hosts.total(sums)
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

    def visits(block: Block) -> tuple[np.ndarray, float]:
        own = np.append(state[rows(block)], [-1])[aligned.context.of(block)]
        return visits_of(own, aligned.entered.of(block)), np.nan

    return tied, visits


def _tokens(cut: Cut, path: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first and the last frame of each unit along a path."""
    firsts = np.flatnonzero(path.entered & cut.network.roles.opens_unit[path.node])
    return firsts, np.append(firsts[1:], cut.length) - 1


def _contexts(cut: Cut, path: Any, number: np.ndarray, edge: int) -> list[np.ndarray]:
    """Returns [T] each: the unit, the place in it, its two neighbours, and its position in its
    word.
    """
    roles, (firsts, lasts) = cut.network.roles, _tokens(cut, path)
    unit = number[roles.unit[path.node[firsts]]]
    ends = (roles.opens_word[path.node[firsts]], roles.closes_word[path.node[lasts]])
    around = (
        np.append(edge, unit[:-1]),
        np.append(unit[1:], edge),
        POSITIONS[ends[0] * 1, ends[1] * 1],
    )
    # Silence has no context, so no question can divide it.
    columns = [unit, *(np.where(unit == edge, 0, x) for x in around)]
    unit, *rest = (np.repeat(x, lasts - firsts + 1) for x in columns)
    return [unit, np.asarray(roles.place[path.node]), *rest]


@jax.jit(static_argnums=4)
def context_step(
    values: Array, centre: Array, scale: Array, context: Array, contexts: int
) -> Array:
    """Returns [contexts, 2F + 1] Σ [x, x², 1] over the standardised frames [N, F] of each context
    [N].
    """
    return jax.ops.segment_sum(gmm.powers((values - centre) / scale), context, contexts)


def with_learnt_pronunciations(
    inventory: Inventory, spoken: Counter, given: Mapping[str, tuple[float, ...]] | None = None
) -> Inventory:
    """Returns weights for pronunciations, unless they are `given`, and each word's chance of a
    pause.
    """
    counted = hosts.merge({str(jax.process_index()): list(spoken.items())})
    prons: Counter[tuple[str, int]] = Counter()
    inside: Counter[tuple[str, bool | None]] = Counter()
    for (word, pron, paused), count in (item for host in counted.values() for item in host):
        prons[word, pron] += count
        inside[word, paused] += count
    words, chances = sorted({word for word, _ in prons}), {}
    pauses, direct = (sum(inside[word, paused] for word in words) for paused in (True, False))
    usual = (pauses + 1) / (pauses + direct + 2)
    for word in words:
        tokens = inside[word, True] + inside[word, False]
        chances[word] = (inside[word, True] + _PAUSE_PRIOR * usual) / (tokens + _PAUSE_PRIOR)
    weights = {**_pronunciation_weights(inventory.lexicon, prons), **(given or {})}
    return dataclasses.replace(
        inventory, pronunciation_weights=weights, pause_chances=chances, usual_pause_chance=usual
    )


def _pronunciation_weights(
    lexicon: Lexicon, tokens: Counter[tuple[str, int]]
) -> dict[str, tuple[float, ...]]:
    """Returns the log weight of each pronunciation.

    log n/n_word + log n/n_sound, where n is 1 + the tokens of a word in one pronunciation.

    n_word is the word's largest n, as in Chen and others (2015). n_sound is the largest among its
    homophones: where the n-gram has no preference, the chances of a pause alone would choose.
    """
    commonest: Counter[tuple[str, ...]] = Counter()
    for (word, pron), count in tokens.items():
        commonest[lexicon[word][pron]] = max(commonest[lexicon[word][pron]], count)
    weights = {}
    for word, prons in lexicon.items():
        counts = [1 + tokens[word, pron] for pron in range(len(prons))]
        weights[word] = tuple(
            math.log(count / max(counts) * count / (1 + commonest[units]))
            for count, units in zip(counts, prons, strict=True)
        )
    return {word: own for word, own in weights.items() if any(own)}


def _word_tokens(
    inventory: Inventory, cut: Cut, path: Any
) -> Iterable[tuple[str, int, bool | None]]:
    """Returns each word, its pronunciation, and whether a pause follows; None for the last word."""
    network, names = cut.network, list(inventory.units)
    node = path.node[_tokens(cut, path)[0]]
    spoken: list[list[str]] = [[] for _ in network.words]
    paused = set()
    columns = (network.roles.unit, network.roles.slot, network.roles.word)
    for unit, slot, word in zip(*(np.asarray(x)[node].tolist() for x in columns), strict=True):
        if word < 0:
            paused.add(slot)
        else:
            spoken[slot].append(names[unit])
    for slot, (word, units) in enumerate(zip(network.words, spoken, strict=True)):
        if tuple(units) in inventory.lexicon.get(word, ()):
            pron = inventory.lexicon[word].index(tuple(units))
            yield word, pron, slot in paused if slot + 1 < len(spoken) else None
