"""The two sides of MMI: the paths that agree with the transcript, and all that compete with them.

Sentences are cut into chunks along an alignment. A chunk's numerator is its chain of states with
free boundaries, and the denominator is a bigram of states. Neither grows with the length of a
recording or with the vocabulary, and neither knows whether the states are tied.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segjax.batching import hosts
from segjax.batching.blocks import Labels
from segjax.batching.rows import Excerpt
from segjax.graphs import networks
from segjax.graphs.builder import Network, Roles
from segjax.model import acoustic
from segjax.model.model import Model
from segjax.trellis.graph import Graph, Shortcuts, graph_of_arcs, layered_by_fan_in, make_graph

CHUNK_FRAMES = 256
MOST_WORDS = 300  # in a denominator of words
_MOST_ARCS = 20_000
_LARGEST_WORD_LOOP = 100_000  # nodes × durations²


class Stretch(NamedTuple):
    """The aligned state of each frame of an utterance, from frame `first` on."""

    utterance: int
    first: int
    state: np.ndarray


def stretches(labels: Labels) -> Iterator[Stretch]:
    """The runs of frames that have states. Time marks that touch make one."""
    for utterance in labels:
        state = labels[utterance]
        for first, stop in np.flatnonzero(np.diff(state >= 0, prepend=0, append=0)).reshape(-1, 2):
            yield Stretch(utterance, int(first), state[first:stop])


def chunks(aligned: Iterable[Stretch]) -> list[Excerpt]:
    """Each stretch in equal parts of at most CHUNK_FRAMES, each with the chain of its states."""
    found = []
    for utterance, first, state in aligned:
        for part in np.array_split(state, -(-len(state) // CHUNK_FRAMES)):
            visits = _visits(part)
            chain = _network(_chain(len(visits))._replace(emission=visits), len(visits))
            found.append(Excerpt(utterance, first, first + len(part), chain))
            first += len(part)
    return found


def state_bigram(aligned: Sequence[Stretch], size: int) -> Network:
    """A node for each of `size` states, with P(next state | state) from all hosts' alignments.

    A chunk may begin and end anywhere. Of very many arcs the rarest go, but never a state's best
    way in or out.
    """
    visits = [_visits(stretch.state).astype(np.int64) for stretch in aligned]
    pairs = np.concatenate([np.zeros(0, np.int64), *(v[:-1] * size + v[1:] for v in visits)])
    pairs, counts = np.unique(hosts.gather({"": pairs})[""], return_counts=True)
    order = np.argsort(-counts, kind="stable")
    (origin, target), counts = np.divmod(pairs[order], size), counts[order]
    kept = np.arange(len(counts)) < _MOST_ARCS
    for end in (origin, target):
        kept[np.unique(end, return_index=True)[1]] = True
    leaving = np.bincount(origin, counts, size)
    columns = (origin, target, np.log(counts / leaving[origin]))
    ends = (np.log((leaving + 1) / (leaving + 1).sum()), np.zeros(size))
    graph = graph_of_arcs(np.arange(size), *(column[kept] for column in columns), *ends)  # type: ignore[call-arg]
    return _network(layered_by_fan_in(graph), 1)


def word_network(model: Model) -> Network:
    """What the decoder will search, or a bigram of units if that is too large to sum over."""
    inventory, language = model.inventory, model.language
    words, ngram = language.vocabulary, language.ngram
    if language.grammar == "word":
        return networks.choice_network(inventory, words)
    nodes = sum(map(inventory.frames_needed, words))
    cells = nodes * (1 + acoustic.margins(model.density, model.parameters)[1]) ** 2
    if cells > _LARGEST_WORD_LOOP or len(words) > MOST_WORDS:
        inventory, ngram = inventory.units_as_words(), language.unit_ngram
        words = inventory.phones
    assert ngram is not None
    return networks.loop_network(inventory, words, ngram.bigram_table(words))


def _visits(state: np.ndarray) -> np.ndarray:
    return state[np.diff(state, prepend=-1) != 0]


@functools.cache
def _chain(size: int) -> Graph:
    arcs = [(node - 1, node, 0.0) for node in range(1, size)]
    return make_graph(range(size), arcs, {0: 0.0}, {size - 1: 0.0})._replace(shortcuts=Shortcuts())


def _network(graph: Graph, shortest: int) -> Network:
    """Of nodes that stand for nothing but their states."""
    nothing = np.zeros(len(graph.source), np.int32)
    return Network(graph, Roles._make([nothing] * 8), (), shortest)
