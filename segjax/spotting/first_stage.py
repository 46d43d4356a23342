"""Keyword spotting, first stage: a parallel network of keywords and fillers.

A putative hit's score is the log-likelihood ratio between the keyword and the filler network over
the hit's frames. The fillers are the model's units, other than the keywords themselves, and each
of its states alone: those absorb steady noise, and sounds that no unit has met.

With triphones, a keyword's inner phones have their contexts and its outer ones may have any. A
phone as a filler may pass through any of its tied states.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.adapt import by_adaptation
from segjax.decoding.search import Found, search
from segjax.decoding.setup import DecoderOptions, path_scores, whole_utterances, with_lexicon
from segjax.decoding.spans import FrameSpan, seconds, word_spans
from segjax.errors import InputError
from segjax.graphs.builder import Builder
from segjax.graphs.inventory import OUTSIDE, SILENCE, Inventory, Unit, left_to_right
from segjax.graphs.networks import loop_network, transcript_network
from segjax.metrics.detection import Hit
from segjax.model.model import Model, with_parameters
from segjax.options import option

_MOST_PRONUNCIATIONS = 32  # of a keyword that is a phrase
_TIE_BREAK = 1e-3  # for each second


@dataclass(frozen=True)
class Spotting(DecoderOptions):
    threshold: float = option(0.0, "The lowest score of a hit that is reported.")
    background_threshold: float = option(
        2.5,
        "The lowest score, in language weights, of a hit hardly louder than the background.",
    )
    filler_penalty: float = option(1.0, "What each filler costs, in language weights.", minimum=0)
    keyword_bonus: float = option(
        3.0,
        "What a keyword gains in the search, in language weights. More gives more putative hits.",
    )


class Putative(NamedTuple):
    """A hit, with its frames [T, F] for a second stage."""

    hit: Hit
    frames: np.ndarray


def putative_hits(
    model: Model, speech: FeatureSet, keywords: Sequence[str], options: Spotting
) -> list[Putative]:
    """Every keyword on each utterance's best path, whatever its score."""
    order = {utterance.id: index for index, utterance in enumerate(speech.utterances)}
    keywords = list(dict.fromkeys(keywords))
    hits = (hit for part in by_adaptation(model, speech) for hit in _hits(*part, keywords, options))
    return sorted(hits, key=lambda putative: order[putative.hit.utterance])


def _hits(
    model: Model, speech: FeatureSet, keywords: list[str], options: Spotting
) -> list[Putative]:
    inventory, fillers = _spotting_inventory(model.inventory, keywords)
    # Fillers of one state have no shape or duration, so segment scores would favour one side.
    model = with_parameters(with_lexicon(model, inventory), boundaries=None)
    scale = model.language.lm_weight

    def loop(words: list[str]) -> np.ndarray:
        gains = [options.keyword_bonus if w in keywords else -options.filler_penalty for w in words]
        return np.tile([*(scale * gain for gain in gains), 0.0], (len(words) + 1, 1))

    def read(excerpt: Excerpt, found: Found) -> list[tuple[int, FrameSpan]]:
        return [
            (excerpt.utterance, s) for s in word_spans(excerpt, found.path) if s.label in keywords
        ]

    both = loop_network(inventory, keywords + fillers, loop(keywords + fillers), silence=False)
    found = [
        x for row in search(model, speech, whole_utterances(speech, both), read) for x in row or ()
    ]
    alone = {word: transcript_network(inventory, [word], silence=False) for word in keywords}
    rest = loop_network(inventory, fillers, loop(fillers), silence=False)
    as_keyword = path_scores(
        model, speech, [Excerpt(i, s.first, s.stop, alone[s.label]) for i, s in found]
    )
    as_filler = path_scores(model, speech, [Excerpt(i, s.first, s.stop, rest) for i, s in found])

    hits, features = [], speech.features
    for (index, span), ratio in zip(found, as_keyword - as_filler, strict=True):
        times = seconds(span, features.lengths[index], features.durations[index], model.front_end)
        # Where the fillers spell the keyword, the ratio is just their penalty. Rounding noise must
        # not rank those ties, so the longer hit comes first.
        score = round(float(ratio), 2) + _TIE_BREAK * (times[1] - times[0])
        hit = Hit(speech.utterances[index].id, span.label, *times, score)
        hits.append(Putative(hit, features[index][span.first : span.stop].copy()))
    return hits


def _spotting_inventory(
    inventory: Inventory, keywords: Sequence[str]
) -> tuple[Inventory, list[str]]:
    """Keywords and fillers as words. Fillers' names start with a tab, which no keyword has."""
    if not keywords:
        raise InputError("keywords: give at least one")
    lexicon = {}
    for keyword in keywords:
        words = [keyword] if keyword in inventory.lexicon else keyword.split()
        if not words or any(word not in inventory.lexicon for word in words):
            raise InputError(f"keyword {keyword}: is not in the model's lexicon; see --lexicon")
        ways = itertools.product(*(inventory.lexicon[word] for word in words))
        lexicon[keyword] = tuple(
            sum(way, ()) for way in itertools.islice(ways, _MOST_PRONUNCIATIONS)
        )
    states: Iterable[int] = range(inventory.num_states)
    units = dict(inventory.units)
    taken = set(keywords) if inventory.whole_words else set()
    if inventory.tree:
        states = sorted({state for unit in units.values() for state in unit.states})
        units = {name: _in_any_context(inventory, name) for name in units}
    units = {**{f"\t{state}": left_to_right([state]) for state in states}, **units}
    fillers = {f"\t{name}": ((name,),) for name in units if name not in taken}
    if inventory.tree:
        spelled = replace(inventory, lexicon=lexicon)
        units |= {f"\n{keyword}": _as_one_unit(spelled, keyword) for keyword in keywords}
        lexicon = {keyword: ((f"\n{keyword}",),) for keyword in keywords}
    return Inventory(units, {**lexicon, **fillers}), list(fillers)


def _as_one_unit(inventory: Inventory, word: str) -> Unit:
    """A word's triphones, with a copy of its first and last for each neighbour they may have."""
    builder, anything = Builder(inventory), frozenset({*inventory.units, SILENCE})
    entries, exits = builder.word(word, 0, anything, anything)
    best = max(port.weight for port in entries)  # a keyword has no homophone to lose to
    ways_in = [(OUTSIDE, port.node, port.weight - best) for port in entries]
    ways_out = [(port.node, OUTSIDE, port.weight) for port in exits]
    return Unit(tuple(builder.states), (*ways_in, *builder.arcs, *ways_out))


def _in_any_context(inventory: Inventory, name: str) -> Unit:
    """A phone with all of its tied states side by side at each place."""
    unit, tree, index = inventory.units[name], inventory.tree, inventory.unit_ids[name]
    if tree is None or name == SILENCE or index >= len(tree.root):
        return unit
    sides, positions = np.arange(len(tree.root)), np.arange(4)
    places = len(unit.states) // inventory.lanes
    states: list[int] = []
    nodes: dict[int, Sequence[int]] = {OUTSIDE: [OUTSIDE]}
    for place, own in enumerate(unit.states):
        tied = np.unique(tree.states(index, place % places, *np.ix_(sides, sides, positions)))
        nodes[place] = range(len(states), len(states) + len(tied))
        states += (tied + own - unit.states[place % places]).tolist()
    arcs = ((a, b, w) for origin, to, w in unit.arcs for a in nodes[origin] for b in nodes[to])
    return Unit(tuple(states), tuple(arcs))
