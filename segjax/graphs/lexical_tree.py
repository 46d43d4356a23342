"""The beam search's graph: a lexical prefix tree of tied states, with cross-word triphones.

    boundary → head → body → (label) → tail → boundary, or a pause and then a boundary

A head is a word's first phone, with a tree for each phone that may come before it. The body holds
the inner phones. A tail is the last phone, which fans out by the phone that follows. Words share
tails, since a token carries its label through them. The n-gram is no part of the graph.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from segjax.formats.records import START, Words
from segjax.graphs import tree
from segjax.graphs.inventory import SILENCE, Inventory
from segjax.graphs.layout import distinct
from segjax.graphs.pieces import Forest, Reach
from segjax.graphs.prefixes import find_prefixes, hashed_language, unigram_mass
from segjax.language.ngram import NGram
from segjax.trellis import beam
from segjax.trellis.beam import INTO_PAUSE, INTO_WORD, NO_LABEL, SearchGraph

_PAUSE_MASS = 0.1  # for look-ahead, how likely a pause is after a word
_MOST_FOLLOWERS = 256  # for look-ahead, a state with more is taken to lead to any


@dataclass(frozen=True, eq=False)
class LexicalTree:
    """A label is a pronunciation. words: [L] each one's word."""

    graph: SearchGraph
    words: Words
    ngram: NGram


def lexical_tree(inventory: Inventory, words: Sequence[str], ngram: NGram) -> LexicalTree:
    """Returns the graph of any sequence of the words, as in `loop_network`."""
    ids = inventory.unit_ids
    prons = sorted(
        ([ids[unit] for unit in pron], word, weight)
        for word in words
        for pron, weight in inventory.weighted_prons(word)
    )
    spellings, labels, weights = zip(*prons, strict=True)
    lengths = np.array(list(map(len, spellings)))
    spelled = np.full((len(prons), lengths.max() + 1), -1)
    spelled[np.arange(spelled.shape[1]) < lengths[:, None]] = np.concatenate(spellings)
    goes_on, pauses = np.array([inventory.pause_weights(w) for w in labels]).T * (SILENCE in ids)
    numbers = np.array([ngram.number(word) for word in labels], np.int32)
    reach = Reach(
        np.arange(len(prons)), np.arange(len(prons)), unigram_mass(ngram.automaton, numbers)
    )

    forest = Forest(inventory)
    vertex, left, right = _grow(forest, spelled, lengths, reach, weights + goes_on)
    layout, prefixes = forest.lay_out(), find_prefixes(spelled)
    lacking = set(ngram.lacking(words))
    listed = np.array([word not in lacking for word in labels])
    language = hashed_language(ngram.automaton, prefixes, numbers, listed)

    ending, which = np.unique(vertex, return_inverse=True)
    accepts = np.zeros((len(ending), max(forest.context.max(), forest.silence) + 1), bool)
    accepts[which, right] = True
    lefts, number = np.zeros(len(ending), int), np.full(forest.size, -1)
    lefts[which], number[ending] = left, np.arange(len(ending))
    last = np.flatnonzero((layout.exit_weight > -np.inf) & (number[layout.vertex] >= 0))
    own, exit_ = number[layout.vertex[last]], np.full(len(layout.state), -1)
    exit_[last] = np.arange(len(last))
    weight, left = _narrowed(layout.exit_weight[last], lefts[own])
    exits = beam.Exits(weight, left, accepts[own], accepts[own, forest.silence])

    order = np.argsort(2 * layout.links.source + (layout.links.kind == INTO_WORD), kind="stable")
    source, target, weight, kind, label = (field[order] for field in layout.links)
    low, high, mass = forest.reach
    sets = prefixes.holding(low, high)
    share = np.minimum(np.log(np.maximum(mass, 1e-30)) - np.asarray(language.mass)[sets], 0)
    named, entered = label != NO_LABEL, layout.vertex[target]
    degree, inner = (
        np.bincount(x, minlength=len(exit_)) for x in (source, source[kind != INTO_WORD])
    )
    ahead = (np.where(named, prefixes.sets[-1, label], sets[entered]), share[entered] * ~named)
    graph = SearchGraph(
        beam.Nodes(*_narrowed(layout.state, np.cumsum(degree) - degree, degree, inner, exit_)),
        beam.Arcs(*_narrowed(target, layout.state[target], weight, kind, label, *ahead)),
        exits,
        beam.Labels(*_narrowed(numbers, forest.context[spelled[:, 0]], pauses - goes_on)),
        _follows(layout.state[source], layout.state[target]),
        language,
        *_narrowed(np.array(ngram.state([START])), ngram.ending(np.arange(len(language.backoff)))),
    )
    return LexicalTree(graph, labels, ngram)


def _grow(
    forest: Forest, spelled: np.ndarray, lengths: np.ndarray, reach: Reach, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Grows the whole graph. Gives rows of a vertex that ends a word, its context, and the next."""
    context, silence, label = forest.context, forest.silence, np.arange(len(spelled))
    first, last = spelled[:, 0], spelled[label, lengths - 1]
    lefts, rights = (np.union1d(context[units], silence) for units in (last, first))
    size = max(lefts.max(), rights.max()) + 1
    boundary = forest.junctions(np.arange(size**2)).reshape(size, size)  # by left and right context

    longer = np.flatnonzero(lengths > 1)
    examples, diphone = distinct(first[longer], spelled[longer, 1])
    left, pair = _pairs(lefts, np.arange(len(examples)))
    unit, second = spelled[longer[examples[pair]], :2].T
    pooled = reach.of(longer).pooled(diphone, len(examples)).of(pair)
    triphones = (unit, left, context[second], tree.BEGINNING)
    heads = forest.grow(boundary[left, context[unit]], triphones, pooled)
    bodies = forest.junctions(np.arange(len(examples)))
    forest.link(heads, bodies[pair])

    reached = np.zeros(len(spelled), int)
    reached[longer] = bodies[diphone]
    for place in range(1, lengths.max() - 1):
        rows = np.flatnonzero(lengths > place + 1)
        before, unit, after = spelled[rows, place - 1 : place + 2].T
        triphones = (unit, context[before], context[after], tree.INSIDE)
        reached[rows] = forest.grow(reached[rows], triphones, reach.of(rows))

    # A word of one phone is all tail, and has one after each context.
    alone, single = _pairs(lefts, np.flatnonzero(lengths == 1))
    label = np.append(longer, single)
    left = np.append(context[spelled[longer, lengths[longer] - 2]], alone)
    position = np.where(lengths[label] > 1, tree.END, tree.SINGLE)
    tails = forest.junctions(left, last[label], position)
    source = np.append(reached[longer], boundary[alone, context[first[single]]])
    forest.link(source, tails, label=label, weight=weights[label])
    row, right = _pairs(distinct(tails)[0], rights)
    following = reach.pooled(context[first], size)
    following.low[silence], following.high[silence] = 0, len(spelled) - 1
    following.mass[silence] += _PAUSE_MASS * reach.mass.sum()
    triphones = (last[label[row]], left[row], right, position[row])
    ends = forest.grow(tails[row], triphones, following.of(right))
    left = context[last[label[row]]]

    free = [0]  # the vertices that any word may follow
    if SILENCE in forest.inventory.units:
        entry, everything = forest.junctions([0]), reach.pooled(np.zeros(len(spelled), int), 1)
        pause = (forest.inventory.unit_ids[SILENCE], silence, silence, tree.SINGLE)
        free += forest.grow(entry, pause, everything).tolist()
        forest.link(np.append(ends[right == silence], 0), entry, INTO_PAUSE)
    vertex, after = _pairs(np.array(free), rights)
    ends, right = np.append(ends, vertex), np.append(right, after)
    left = np.append(left, np.full(len(vertex), silence))
    forest.link(ends, boundary[left, right], INTO_WORD)
    return ends, left, right


def _follows(source: np.ndarray, target: np.ndarray) -> beam.Follows:
    once = distinct(source, target)[0]
    source, target = source[once], target[once]
    target = np.where(np.bincount(source)[source] > _MOST_FOLLOWERS, -1, target)
    once = distinct(source, target + 1)[0]
    return beam.Follows(*_narrowed(source[once], target[once]))


def _pairs(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(one, len(other)), np.tile(other, len(one))


def _narrowed(*arrays: np.ndarray) -> list[np.ndarray]:
    return [x.astype(np.float32 if x.dtype.kind == "f" else np.int32) for x in arrays]
