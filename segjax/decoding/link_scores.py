"""New acoustic scores for a lattice's links, each between its own times, from any model."""

import dataclasses
import functools
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from segjax.batching.batches import Excerpt
from segjax.corpus.feature_set import FeatureSet
from segjax.decoding.setup import path_scores
from segjax.formats.lattice import NON_WORDS, Lattice, Link
from segjax.formats.records import Words
from segjax.graphs.builder import Builder, Network, at_edge, weighted
from segjax.graphs.inventory import SILENCE, Inventory, Unit
from segjax.graphs.networks import frames_needed, transcript_network
from segjax.graphs.tree import word_positions
from segjax.model.model import Model

logger = logging.getLogger(__name__)

SILENT_WORDS = NON_WORDS | {"!ENTER", "!EXIT", "!SENT_START", "!SENT_END"}
_LINKS_AT_ONCE = 50_000


class Joint(NamedTuple):
    """The phones on each side of a node. After a pause, `right` is None: any may follow."""

    left: str
    right: str | None


_PAUSED = Joint(SILENCE, None)
_Planned = tuple[Link, Excerpt | float]  # what to search, or the score if that needs no search


def with_new_acoustics(
    model: Model, speech: FeatureSet, lattices: Mapping[str, Lattice]
) -> Iterator[tuple[str, Lattice]]:
    """The lattices by utterance id, without the links that the model cannot fit."""
    return ((name, lattice) for name, lattice, _ in link_scores([(model, speech)], lattices))


def link_scores(
    models: Sequence[tuple[Model, FeatureSet]], lattices: Mapping[str, Lattice]
) -> Iterator[tuple[str, Lattice, np.ndarray]]:
    """`with_new_acoustics` under the first of K models, and all their scores [K, links].

    Each comes with its own features of the speech. They have the same states, so the links'
    networks, which take as long to build as to search, are built once.
    """
    model, speech = models[0]
    words = {link.word for lattice in lattices.values() for link in lattice.links}
    for word in sorted(words - SILENT_WORDS - model.inventory.lexicon.keys()):
        logger.warning("%s is in a lattice but not in the lexicon; its links are left out", word)
    waiting = [(i, u.id) for i, u in enumerate(speech.utterances) if u.id in lattices][::-1]
    while waiting:
        planner, plans, size = _Planner(model, speech), {}, 0
        while waiting and size < _LINKS_AT_ONCE:
            index, name = waiting.pop()
            plans[name] = planner.plan(index, lattices[name])
            size += len(plans[name][1])
        wanted = (how for _, links in plans.values() for _, how in links)
        excerpts = list(dict.fromkeys(how for how in wanted if isinstance(how, Excerpt)))
        columns = [path_scores(own, heard.kept(), excerpts, False) for own, heard in models]
        found = dict(zip(excerpts, np.transpose(columns), strict=True))
        for name, (times, planned) in plans.items():
            scores = np.zeros((len(planned), len(models)))
            for row, (_, how) in zip(scores, planned, strict=True):
                row[:] = found[how] if isinstance(how, Excerpt) else how
            pairs = zip(planned, scores[:, 0].tolist(), strict=True)
            links = [link._replace(acoustic=value) for (link, _), value in pairs if value > -np.inf]
            lattice = dataclasses.replace(lattices[name], times=times, links=links, pauses=None)
            yield name, lattice, scores[scores[:, 0] > -np.inf].T


class _Planner:
    def __init__(self, model: Model, speech: FeatureSet) -> None:
        self.model, self.speech, self.inventory = model, speech, model.inventory
        self.alone = functools.cache(self._alone)
        self.between = functools.cache(self._between)
        self._by_states: dict[tuple, Network] = {}

    def plan(self, index: int, lattice: Lattice) -> tuple[Sequence[float], list[_Planned]]:
        """The times of the new lattice's nodes, and its links."""
        length, front_end = int(self.speech.features.lengths[index]), self.model.front_end
        frames = [min(front_end.boundary_frame(time), length) for time in lattice.times]

        def how(link: Link, network: Network | None) -> Excerpt | float:
            first, stop = frames[link.source], frames[link.target]
            if stop <= first:
                return 0.0 if link.word in SILENT_WORDS else -np.inf
            return -np.inf if network is None else Excerpt(index, first, stop, network)

        if self.inventory.tree is None:
            return lattice.times, [(x, how(x, self.alone(x.word))) for x in lattice.links]
        # With triphones, a node is split by the phones that can meet there.
        outgoing, last = lattice.outgoing(), len(frames) - 1
        openers = self._openers(outgoing, frames)
        copies: list[dict[Joint, int]] = [{} for _ in frames]
        copies[0][_PAUSED], split = 0, []
        for node, links in enumerate(outgoing):
            for before, copy in copies[node].items():
                for link in links:
                    timeless = frames[link.target] <= frames[node]
                    paused = None if lattice.pauses is None else link.target in lattice.pauses
                    steps = self._steps(link, before, openers[link.target], timeless, paused)
                    for after, network in steps:
                        own = copies[link.target]
                        other = own.setdefault(_PAUSED if link.target == last else after, len(own))
                        split.append((link, copy, other, how(link, network)))
        counts = [max(len(own), 1) for own in copies]
        first = np.cumsum([0, *counts]).tolist()
        return np.repeat(lattice.times, counts).tolist(), [
            (link._replace(source=first[link.source] + a, target=first[link.target] + b), planned)
            for link, a, b, planned in split
        ]

    def _alone(self, word: str) -> Network | None:
        if word in self.inventory.lexicon:
            return transcript_network(self.inventory, [word], leading=False)
        silent = word in SILENT_WORDS and SILENCE in self.inventory.units
        return transcript_network(self.inventory, []) if silent else None

    def _between(self, word: str, before: Joint, after: Joint) -> Network:
        """Many neighbours give a word the same tied states, and those share one network."""
        ways = [
            way
            for way in self.inventory.lexicon[word]
            if before.right in (None, way[0]) and (after.right is None or after.left == way[-1])
        ]
        sides = (before.left, after.right or SILENCE)
        units = tuple(unit for way in ways for unit in _in_context(self.inventory, way, *sides))
        key = (word, tuple(ways), units, after.right is None)
        if key not in self._by_states:
            self._by_states[key] = _word_between(self.inventory, word, ways, sides, key[-1])
        return self._by_states[key]

    def _openers(self, outgoing: list[list[Link]], frames: list[int]) -> list[set[str]]:
        """For each node, the phones that can come next."""
        openers: list[set[str]] = [set() for _ in frames[1:]] + [{SILENCE}]
        for link in (link for links in reversed(outgoing) for link in links):
            if link.word in self.inventory.lexicon:
                openers[link.source] |= {way[0] for way in self.inventory.lexicon[link.word]}
            elif frames[link.target] <= frames[link.source]:
                openers[link.source] |= openers[link.target]
            else:
                openers[link.source].add(SILENCE)
        return openers

    def _steps(
        self, link: Link, before: Joint, openers: set[str], timeless: bool, paused: bool | None
    ) -> Iterator[tuple[Joint, Network | None]]:
        """The joints that a link can lead to from `before`, each with the network that does it.

        paused: whether the link ends in a silence; None tries both.
        """
        if link.word in self.inventory.lexicon:
            ways = self.inventory.lexicon[link.word]
            lasts = sorted({way[-1] for way in ways if before.right in (None, way[0])})
            joints = [
                Joint(last, right) for last in lasts for right in sorted(openers) if not paused
            ]
            may_pause = paused is not False and lasts and SILENCE in self.inventory.units
            for after in joints + [_PAUSED] * bool(may_pause):
                yield after, self.between(link.word, before, after)
        elif timeless and (before.right is None or before.right in openers):
            yield before, None
        elif not timeless and before.right in (None, SILENCE):
            yield _PAUSED, self.alone(link.word)


def _in_context(inventory: Inventory, way: Words, left: str, right: str) -> Iterator[Unit]:
    around = (left, *way, right)
    return map(inventory.in_context, way, around, around[2:], word_positions(len(way)))


def _word_between(
    inventory: Inventory, word: str, ways: Sequence[Words], sides: tuple[str, str], paused: bool
) -> Network:
    """The pronunciations that begin and end as `ways` do, between two phones, and any pause."""
    builder = Builder(inventory)
    entries, exits = builder.word(word, 0, *(frozenset({side}) for side in sides))
    firsts, lasts = ({way[end] for way in ways} for end in (0, -1))
    entries = [port for port in entries if port.unit in firsts]
    exits = [port for port in exits if port.unit in lasts]
    goes_on, pauses = inventory.pause_weights(word) if SILENCE in inventory.units else (0.0, 0.0)
    if paused:
        pause = builder.silence(0, True)
        builder.connect(exits, weighted(pause.entries, pauses))
        final = at_edge(pause.exits)
    else:
        final = [(port.node, port.weight + goes_on) for port in exits]
    start = [(port.node, port.weight) for port in entries]
    return builder.finish(start, final, [word], frames_needed(inventory, word))
