"""From graphs of words to graphs of HMM states, for many utterances at once.

    words → the phones of each pronunciation → a copy of each phone for its contexts → states

With triphones, a phone gets a copy for each distinct set of tied states that its possible
neighbours give it, and a copy meets only those neighbours.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segjax.errors import InputError
from segjax.graphs import tree
from segjax.graphs.inventory import SILENCE, Inventory, left_to_right
from segjax.graphs.layout import distinct, lay_out, matches
from segjax.trellis.graph import AnyArray, Graph, Junctions, graph_of_arcs

MAX_NODES = 2_000_000
_PAUSE, _EDGE = -1, -2  # in place of a word's index in the lexicon


class Roles(NamedTuple):
    """[N] each: what the nodes of a graph stand for."""

    unit: AnyArray  # index among the inventory's units
    place: AnyArray  # position within the unit
    word: AnyArray  # index in the lexicon; −1 in optional silence
    slot: AnyArray  # index in `Network.words` of the word, or of the word before a silence
    opens_unit: AnyArray
    closes_unit: AnyArray
    opens_word: AnyArray
    closes_word: AnyArray


@dataclass(frozen=True, eq=False)
class Network:
    """A graph whose emission ids are the model's states. Its loops are the model's to set.

    shortest: the fewest frames that a path through a word, or through the transcript, can have.
    to_go: [N] for a transcript, about the fewest frames after each node. Its nodes are in the order
        that paths meet them, so a band can search it.
    """

    graph: Graph
    roles: Roles
    words: tuple[str, ...]
    shortest: int
    to_go: np.ndarray | None = None


class _Phones(NamedTuple):
    """[n] each, pronunciation after pronunciation. place: in one of `length` phones."""

    spelling: np.ndarray
    word: np.ndarray
    unit: np.ndarray
    place: np.ndarray
    length: np.ndarray
    weight: np.ndarray


class Builder:
    """Collects the tokens of some networks, and the arcs between them, and then expands them all.

    A token is a word in all its pronunciations, a pause, or an edge at which paths begin or end.
    """

    def __init__(self, inventory: Inventory) -> None:
        self.inventory, self.has_silence = inventory, SILENCE in inventory.units
        self._spellings: dict[tuple[int, str], int] = {}
        self._phones: list[tuple] = []
        self._nodes: list[int] = []  # of each spelling, before any copies
        self._tokens: list[tuple] = []  # spelling, network, slot, frames in it and after it, only
        self._arcs: list[tuple[int, int, float]] = []
        self._networks: list[tuple[tuple[str, ...], int, bool]] = []

    def begin(self, words: Sequence[str], shortest: int, in_order: bool = False) -> None:
        """Opens a network. in_order: whether its tokens follow one another, as in a transcript."""
        self._networks.append((tuple(words), shortest, in_order))

    def word(self, word: str, slot: int, after: int = 0) -> int:
        """Adds a word, and returns its token. after: the fewest frames that follow it."""
        spelling = self._spelling(self.inventory.word_ids[word], word)
        return self._token(spelling, slot, self.inventory.frames_needed(word), after)

    def pause(self, slot: int, after: int = 0) -> int:
        return self._token(self._spelling(_PAUSE, SILENCE), slot, 0, after)

    def edge(self, context: str = SILENCE, only: str | None = None) -> int:
        """Adds an end of the network, and returns its token.

        context: the unit beyond it. only: the one unit that may meet it.
        """
        return self._token(self._spelling(_EDGE, context), -1, 0, 0, only)

    def connect(self, exits: Sequence[tuple[int, float]], token: int, weight: float = 0.0) -> None:
        """Adds arcs into a token. exits: tokens, each with the log weight of leaving it."""
        self._arcs += [(source, token, own + weight) for source, own in exits]

    def networks(self) -> list[Network]:
        if not self._networks:
            return []
        spelling, network, slot, frames, after, only = np.array(self._tokens, np.int32).T
        self._refuse_large(np.bincount(network, np.array(self._nodes)[spelling]))
        table = _Phones(*map(np.array, zip(*self._phones, strict=True)))
        token, row = matches(spelling, table.spelling)
        phones = _Phones(*(column[row] for column in table))
        source, target, weight = self._between_phones(phones, token, only[token])
        phone, states, source, target, arc = _in_context(self.inventory, phones, source, target)

        units = [*self.inventory.units.values(), left_to_right([0])]
        shape = np.where(phones.word == _EDGE, len(units) - 1, phones.unit)[phone]
        nodes, arcs = lay_out(units, shape, source, target)
        weight = arcs.weight + np.append(weight[arc], 0)[arcs.link]
        phone = phone[nodes.vertex]
        own, token = _Phones(*(column[phone] for column in phones)), token[phone]
        places = np.array([max(len(unit.states) // self.inventory.lanes, 1) for unit in units])
        progress = (own.place + nodes.place / places[shape[nodes.vertex]] % 1) / own.length
        to_go = after[token] + np.maximum(frames[token] * (1 - progress) - 1, 0)
        opens, closes = nodes.opens, nodes.exit_weight > -np.inf
        numbers = (x.astype(np.int32) for x in (own.unit, nodes.place, own.word, slot[token]))
        opens_word = opens & (own.word >= 0) & (own.place == 0)
        closes_word = closes & (own.word >= 0) & (own.place == own.length - 1)
        roles = Roles._make([*numbers, opens, closes, opens_word, closes_word])

        # A transcript's alternatives lie side by side. Edges are no nodes, but starts and ends.
        in_order = np.array([ordered for *_, ordered in self._networks])[network[token]]
        real = np.flatnonzero(own.word != _EDGE)
        order = real[np.argsort((token + in_order * progress)[real], kind="stable")]
        number = np.full(len(token), -1)
        number[order] = np.arange(len(order))
        source, target = number[arcs.source], number[arcs.target]
        start, final = np.full((2, len(order) + 1), -np.inf)
        np.maximum.at(start, target[source < 0], weight[source < 0])
        np.maximum.at(final, source[target < 0], weight[target < 0])
        inner, emission = (source >= 0) & (target >= 0), states[nodes.vertex, nodes.place][order]
        arrays = (source[inner], target[inner], weight[inner])
        graph = graph_of_arcs(emission, *arrays, start[:-1], final[:-1])
        stops = np.cumsum(np.bincount(network[token[order]], minlength=len(self._networks)))
        ordered = Roles(*(role[order] for role in roles))
        return list(self._apart(graph, ordered, to_go[order].astype(np.float32), stops))

    def _spelling(self, word: int, name: str) -> int:
        if (word, name) not in self._spellings:
            number = self._spellings[word, name] = len(self._spellings)
            ids, units = self.inventory.unit_ids, self.inventory.units
            prons = self.inventory.weighted_prons(name) if word >= 0 else [((name,), 0.0)]
            self._phones += [
                (number, word, ids.get(unit, -1), place, len(pron), weight)
                for pron, weight in prons
                for place, unit in enumerate(pron)
            ]
            spoken = (unit for pron, _ in prons for unit in pron if word != _EDGE)
            self._nodes.append(sum(len(units[unit].states) for unit in spoken))
        return self._spellings[word, name]

    def _token(
        self, spelling: int, slot: int, frames: int, after: int, only: str | None = None
    ) -> int:
        unit = -1 if only is None else self.inventory.unit_ids[only]
        self._tokens.append((spelling, len(self._networks) - 1, slot, frames, after, unit))
        return len(self._tokens) - 1

    def _refuse_large(self, nodes: np.ndarray) -> None:
        """Refuses too many nodes before they are made, which would take seconds and gigabytes."""
        if nodes.max() > MAX_NODES:
            raise InputError(
                f"the graph of {len(self._networks[nodes.argmax()][0]):,} words has "
                f"{nodes.max():,.0f} nodes; the limit is {MAX_NODES:,}"
            )

    def _between_phones(
        self, phones: _Phones, token: np.ndarray, only: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the source, target and weight of each arc, between words and within them."""
        before, after, weight = map(np.array, zip(*self._arcs, strict=True))
        is_last = phones.place == phones.length - 1
        arc, source = matches(before, np.where(is_last, token, -1))
        pair, target = matches(after[arc], np.where(phones.place == 0, token, -1))
        source, weight = source[pair], weight[arc[pair]] + phones.weight[target]
        for one, other in ((source, target), (target, source)):
            weight[(only[one] >= 0) & (only[one] != phones.unit[other])] = -np.inf
        kept, inner = weight > -np.inf, np.flatnonzero(~is_last)
        return (
            np.append(source[kept], inner),
            np.append(target[kept], inner + 1),
            np.append(weight[kept], np.zeros(len(inner))),
        )

    def _apart(
        self, graph: Graph, roles: Roles, to_go: np.ndarray, stops: np.ndarray
    ) -> Iterator[Network]:
        """Yields the networks that lie end to end in one graph."""
        size, edges = len(graph.source), np.append(0, stops)
        joined = np.append(0, np.cumsum(graph.source >= size))[edges].tolist()
        bounds = zip(itertools.pairwise(edges.tolist()), itertools.pairwise(joined), strict=True)
        for (words, shortest, in_order), ((first, stop), (low, high)) in zip(
            self._networks, bounds, strict=True
        ):
            own: Graph = Graph._make([*(x[first:stop] for x in graph[:7]), (), graph.shortcuts])
            shift = np.where(own.source >= size, size + low - (stop - first), first)
            own = own._replace(source=np.maximum(own.source - shift, 0, dtype=np.int32))
            if high > low:
                source, weight = (x[:, low:high] for x in graph.junctions[0])
                fan_in = (weight > -np.inf).any(1).sum()
                layer = Junctions(np.maximum(source[:fan_in] - first, 0), weight[:fan_in])
                own = own._replace(junctions=(layer,))
            own_roles = Roles(*(role[first:stop] for role in roles))
            yield Network(own, own_roles, words, shortest, to_go[first:stop] if in_order else None)


def _in_context(
    inventory: Inventory, phones: _Phones, source: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Returns copies of the phones, given the arcs between them.

    Returns each copy's phone [C] and states [C, P]; then for each arc between copies its source,
    its target, and the arc between phones that it stands for.
    """
    context, edges = inventory.contexts[phones.unit], np.flatnonzero(phones.word == _EDGE)
    listens = (context != inventory.contexts[-1]) & (phones.word != _EDGE)

    def ports(phone: np.ndarray, neighbour: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns each distinct pair of a phone and the context on one side of it, and each arc's
        pair.
        """
        side = np.append(listens[phone] * context[neighbour], 0 * edges)
        phone = np.append(phone, edges)
        firsts, port = distinct(phone, side)
        return phone[firsts], side[firsts], port[: len(neighbour)]

    entered, left, way_in = ports(target, source)
    left_by, right, way_out = ports(source, target)
    entry, exit_ = matches(entered, left_by)  # a row for each phone between two contexts
    phone = entered[entry]
    position = tree.POSITIONS[(phones.place == 0) * 1, (phones.place == phones.length - 1) * 1]
    triphones = (np.maximum(phones.unit[phone], 0), left[entry], right[exit_], position[phone])
    firsts, triphone = distinct(*triphones)
    states = inventory.states_in_context(*(column[firsts] for column in triphones))
    form = distinct(*states.T + 1)[1][triphone]

    # Rows share a copy if they have the same states, and their lefts go with the same rights.
    firsts, group = distinct(entry, form)
    rights = np.zeros((len(firsts), right.max() // 62 + 1), np.int64)  # as sets of bits
    np.add.at(rights, (group, right[exit_] // 62), 1 << right[exit_] % 62)
    firsts, copy = distinct(phone, form, *rights[group].T)

    def copies_at(port: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        once = distinct(port, copy)[0]
        arc, row = matches(wanted, port[once])
        return arc, copy[once[row]]

    arc, source = copies_at(exit_, way_out)
    pair, target = copies_at(entry, way_in[arc])
    return phone[firsts], states[triphone[firsts]], source[pair], target, arc[pair]
