"""New acoustic scores for a lattice's links, each between its own times, from any model."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from segjax.batching.blocks import Block, Blocks
from segjax.batching.rows import Cut
from segjax.corpus.feature_set import FeatureSet
from segjax.formats.lattice import NON_WORDS, Lattice, Link
from segjax.graphs.builder import Network
from segjax.graphs.inventory import SILENCE, Inventory
from segjax.graphs.networks import Transcript, transcript_networks
from segjax.model.model import Model
from segjax.search.paths import best_paths

logger = logging.getLogger(__name__)

SILENT_WORDS = NON_WORDS | {"!ENTER", "!EXIT", "!SENT_START", "!SENT_END"}
_LINKS_AT_ONCE = 50_000
_SHORT = 32  # nodes; most words have fewer, and are searched apart in a narrower window


class Joint(NamedTuple):
    """The phones on each side of a node. After a pause, `right` is None: any may follow."""

    left: str
    right: str | None


_PAUSED = Joint(SILENCE, None)
_Search = tuple[int, int, int, Transcript]  # an utterance, the frames [first, stop), and the word
_Planned = tuple[Link, _Search | float]  # or the score, if that needs no search


def with_new_acoustics(
    model: Model, speech: FeatureSet, lattices: Mapping[str, Lattice]
) -> Iterator[tuple[str, Lattice]]:
    """Yields the lattices by utterance id, without the links that the model cannot fit."""
    return ((name, lattice) for name, lattice, _ in link_scores([(model, speech)], lattices))


def link_scores(
    models: Sequence[tuple[Model, FeatureSet]], lattices: Mapping[str, Lattice]
) -> Iterator[tuple[str, Lattice, np.ndarray]]:
    """Yields `with_new_acoustics` under the first of K models, and all their scores [K, links].

    Each comes with its own features of the speech. They have the same states, so the links'
    networks, which take as long to build as to search, are built once.
    """
    model, speech = models[0]
    words = {link.word for lattice in lattices.values() for link in lattice.links}
    for word in sorted(words - SILENT_WORDS - model.inventory.lexicon.keys()):
        logger.warning("%s is in a lattice but not in the lexicon; its links are left out", word)
    planner = _Planner(model, speech)

    def of_block(block: Block) -> list[tuple[str, Lattice, np.ndarray]]:
        blocks = [
            block if own is speech else Block(own, block.starts, block.size) for _, own in models
        ]
        waiting, results = list(block.starts)[::-1], []
        while waiting:
            plans, size = {}, 0
            while waiting and size < _LINKS_AT_ONCE:
                name = speech.utterances[index := waiting.pop()].id
                plans[name] = planner.plan(index, lattices[name])
                size += len(plans[name][1])
            wanted = (how for _, links in plans.values() for _, how in links)
            cuts = _cuts(
                model.inventory, [x for x in dict.fromkeys(wanted) if isinstance(x, tuple)]
            )
            distinct = list(dict.fromkeys(cuts.values()))
            columns = [
                _scores(own, x, distinct) for (own, _), x in zip(models, blocks, strict=True)
            ]
            found = dict(zip(distinct, np.transpose(columns), strict=True))
            for name, (times, planned) in plans.items():
                scores = np.zeros((len(planned), len(models)))
                for row, (_, how) in zip(scores, planned, strict=True):
                    row[:] = found[cuts[how]] if isinstance(how, tuple) else how
                pairs = zip(planned, scores[:, 0].tolist(), strict=True)
                links = [
                    link._replace(acoustic=value) for (link, _), value in pairs if value > -np.inf
                ]
                lattice = dataclasses.replace(lattices[name], times=times, links=links, pauses=None)
                results.append((name, lattice, scores[scores[:, 0] > -np.inf].T))
        return results

    chosen = [
        index for index, utterance in enumerate(speech.utterances) if utterance.id in lattices
    ]
    for results in Blocks(speech, chosen).map(of_block, "rescoring"):
        yield from results


def _cuts(inventory: Inventory, searches: Sequence[_Search]) -> dict[_Search, Cut]:
    """Returns the cut of each search.

    Many neighbours give a word the same tied states, and those share one network.
    """
    said = list(dict.fromkeys(search[-1] for search in searches))
    alike: dict[tuple, Network] = {}
    networks = {
        one: alike.setdefault((one.words, *(x.tobytes() for x in network.graph[:7])), network)
        for one, network in zip(said, transcript_networks(inventory, said), strict=True)
    }
    return {search: Cut(*search[:3], networks[search[-1]]) for search in searches}


def _scores(model: Model, block: Block, cuts: Sequence[Cut]) -> np.ndarray:
    scores = np.full(len(cuts), -np.inf)
    short = np.array([len(cut.network.graph.source) <= _SHORT for cut in cuts], bool)
    for chosen in map(np.flatnonzero, (short, ~short)):
        paths = best_paths(model, block, [cuts[i] for i in chosen.tolist()], fallback=False)
        scores[chosen] = [path.score if path else -np.inf for path in paths]
    return scores


class _Planner:
    def __init__(self, model: Model, speech: FeatureSet) -> None:
        self.model, self.speech, self.inventory = model, speech, model.inventory

    def plan(self, index: int, lattice: Lattice) -> tuple[Sequence[float], list[_Planned]]:
        """Returns the times of the new lattice's nodes, and its links."""
        length, front_end = int(self.speech.features.lengths[index]), self.model.front_end
        frames = [min(front_end.boundary_frame(time), length) for time in lattice.times]

        def how(link: Link, said: Transcript | None) -> _Search | float:
            first, stop = frames[link.source], frames[link.target]
            if stop <= first:
                return 0.0 if link.word in SILENT_WORDS else -np.inf
            return -np.inf if said is None else (index, first, stop, said)

        if self.inventory.tree is None:
            return lattice.times, [(x, how(x, self._alone(x.word))) for x in lattice.links]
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
                    for after, said in steps:
                        own = copies[link.target]
                        other = own.setdefault(_PAUSED if link.target == last else after, len(own))
                        split.append((link, copy, other, how(link, said)))
        counts = [max(len(own), 1) for own in copies]
        first = np.cumsum([0, *counts]).tolist()
        return np.repeat(lattice.times, counts).tolist(), [
            (link._replace(source=first[link.source] + a, target=first[link.target] + b), planned)
            for link, a, b, planned in split
        ]

    def _alone(self, word: str) -> Transcript | None:
        if word in self.inventory.lexicon:
            return Transcript((word,), opening_pause=False)
        return Transcript(()) if word in SILENT_WORDS and SILENCE in self.inventory.units else None

    def _openers(self, outgoing: list[list[Link]], frames: list[int]) -> list[set[str]]:
        """Returns, for each node, the phones that can come next."""
        openers: list[set[str]] = [set() for _ in frames[1:]] + [{SILENCE}]
        for link in (link for links in reversed(outgoing) for link in links):
            if link.word in self.inventory.lexicon:
                openers[link.source] |= {pron[0] for pron in self.inventory.lexicon[link.word]}
            elif frames[link.target] <= frames[link.source]:
                openers[link.source] |= openers[link.target]
            else:
                openers[link.source].add(SILENCE)
        return openers

    def _steps(
        self, link: Link, before: Joint, openers: set[str], timeless: bool, paused: bool | None
    ) -> Iterator[tuple[Joint, Transcript | None]]:
        """Yields the joints that a link can lead to from `before`, each with what is said on the
        way.

        paused: whether the link ends in a silence; None tries both.
        """
        if link.word in self.inventory.lexicon:
            prons = self.inventory.lexicon[link.word]
            lasts = sorted({pron[-1] for pron in prons if before.right in (None, pron[0])})
            joints = [
                Joint(last, right) for last in lasts for right in sorted(openers) if not paused
            ]
            may_pause = paused is not False and lasts and SILENCE in self.inventory.units
            for after in joints + [_PAUSED] * bool(may_pause):
                sides = (
                    before.left,
                    after.right or SILENCE,
                    before.right,
                    after.right and after.left,
                )
                yield after, Transcript((link.word,), True, False, after.right is None, *sides)
        elif timeless and (before.right is None or before.right in openers):
            yield before, None
        elif not timeless and before.right in (None, SILENCE):
            yield _PAUSED, self._alone(link.word)
