"""The networks that training and decoding search: a transcript, a choice of word, a word loop.

Loops and leaving weights are left unset, because they are parameters of the model.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from segjax.errors import InputError
from segjax.graphs.builder import EDGE, Builder, Network, Ports, at_edge, weighted
from segjax.graphs.inventory import SILENCE, Inventory, fewest_frames
from segjax.trellis.graph import Junctions, layered_by_fan_in, make_junctions

MAX_LOOP_WORDS, MAX_NODES = 10_000, 2_000_000


def frames_needed(inventory: Inventory, word: str) -> int:
    pronunciations = inventory.lexicon[word]
    return min(sum(fewest_frames(inventory.units[u]) for u in units) for units in pronunciations)


def transcript_network(
    inventory: Inventory,
    words: Sequence[str],
    silence: bool = True,
    leading: bool = True,
    between: tuple[str, str] = (SILENCE, SILENCE),
) -> Network:
    """The words in order, in any pronunciation, with optional silence around each.

    leading: whether silence may also come before the first word.
    between: the units before and after the transcript, as the context of its triphones.
    """
    builder, (before, after) = _builder_for(inventory, words, silence), between
    pause = EDGE if silence else frozenset()
    lefts = [frozenset({before}) | (pause if leading else frozenset())]
    lefts += [_outer_units(inventory, [word], -1) | pause for word in words]
    rights = [*(_outer_units(inventory, [word], 0) | pause for word in words), pause | {after}]
    start, exits = builder.silence(-1, silence and leading)
    for slot, word in enumerate(words):
        part = builder.word_and_pause(word, slot, silence, lefts[slot], rights[slot + 1])
        builder.connect(exits, part.entries)
        if slot == 0:
            start = start + part.entries
        exits = part.exits
    shortest = sum(frames_needed(inventory, word) for word in words)
    return builder.finish(
        [port[:2] for port in start if port.accepts(before)],
        [port[:2] for port in exits if port.accepts(after)],
        words,
        shortest or fewest_frames(inventory.units[SILENCE]),
        in_order=True,
    )


def _outer_units(inventory: Inventory, words: Sequence[str], end: int) -> frozenset[str]:
    return frozenset(way[end] for word in words for way in inventory.lexicon[word])


def choice_network(inventory: Inventory, words: Sequence[str], silence: bool = True) -> Network:
    """Exactly one of the words. Each ends in nodes of its own, so all get a score."""
    builder = _builder_for(inventory, words, silence)
    opening = builder.silence(-1, silence)
    parts = [builder.word_and_pause(word, slot, silence) for slot, word in enumerate(words)]
    entries = [port for part in parts for port in part.entries]
    builder.connect(opening.exits, entries)
    exits = [port for part in parts for port in part.exits]
    shortest = max(frames_needed(inventory, word) for word in words)
    return builder.finish(at_edge(opening.entries + entries), at_edge(exits), words, shortest)


def loop_network(
    inventory: Inventory, words: Sequence[str], weights: np.ndarray, silence: bool = True
) -> Network:
    """Any sequence of the V words.

    weights: [V + 1, V + 1] log weight of each word (column) after each word (row). The last row
        is the start of the utterance, and the last column its end.
    """
    refuse_large_loop(len(words))
    builder = _builder_for(inventory, words, silence)
    opening = builder.silence(-1, silence)
    lefts, rights = (_outer_units(inventory, words, end) | EDGE for end in (-1, 0))
    parts = [
        builder.word_and_pause(w, slot, silence, lefts, rights) for slot, w in enumerate(words)
    ]
    entries, exits = [part.entries for part in parts], [p.exits for p in [*parts, opening]]
    start = [(n, w + weights[-1, v]) for v, ports in enumerate(entries) for n, w in at_edge(ports)]
    final = [(n, w + weights[v, -1]) for v, ports in enumerate(exits) for n, w in at_edge(ports)]
    shortest = min(frames_needed(inventory, word) for word in words)
    if inventory.tree is None:
        network = builder.finish(at_edge(opening.entries) + start, final, words, shortest)
        return _link_words(network, exits, entries, weights[:, :-1])
    # Triphones cannot meet in one junction for each word: every pair of words needs its own arcs.
    for before, after in np.argwhere(weights[:, :-1] > -np.inf).tolist():
        builder.connect(exits[before], weighted(entries[after], float(weights[before, after])))
    network = builder.finish(at_edge(opening.entries) + start, final, words, shortest)
    return replace(network, graph=layered_by_fan_in(network.graph))


def refuse_large_loop(size: int) -> None:
    if size > MAX_LOOP_WORDS:
        raise InputError(f"the vocabulary has {size:,} words; the limit is {MAX_LOOP_WORDS:,}")


def _builder_for(inventory: Inventory, words: Sequence[str], silence: bool) -> Builder:
    """Counts the nodes first, since making millions of them takes seconds and gigabytes."""
    pause = len(inventory.units[SILENCE].states) if silence and SILENCE in inventory.units else 0
    nodes = pause * (len(words) + 1)
    for word, count in Counter(words).items():
        units = (unit for way in inventory.lexicon[word] for unit in way)
        nodes += count * sum(len(inventory.units[unit].states) for unit in units)
    if nodes > MAX_NODES:
        raise InputError(
            f"the graph of {len(words):,} words has {nodes:,} nodes; the limit is {MAX_NODES:,}"
        )
    return Builder(inventory)


def _link_words(
    network: Network, exits: list[Ports], entries: list[Ports], weights: np.ndarray
) -> Network:
    """Add a junction at the end of each word, and a layer that carries the n-gram."""
    graph = network.graph
    first_end = len(graph.source) + sum(layer.weight.shape[1] for layer in graph.junctions)
    ends = make_junctions([at_edge(ports) or [(0, -np.inf)] for ports in exits])
    first_start = first_end + len(exits)
    sources = np.arange(first_end, first_start, dtype=np.int32)[:, None]

    # A unigram, or a bigram that always backs off, is a row term plus a column term. Then one
    # junction serves all words, and the cost is linear in the vocabulary.
    separable = np.isfinite(weights).all() and np.allclose(
        weights, weights[:, :1] + weights[:1] - weights[0, 0], rtol=0, atol=1e-4
    )
    table = weights[:, :1] if separable else weights
    source, weight = np.array(graph.source), np.array(graph.weight)
    shared: list[tuple[int, np.ndarray]] = []  # entries that its own nodes also lead to
    for word, ports in enumerate(entries):
        for node, value in at_edge(ports):
            source[node] = first_start + (0 if separable else word)
            weight[node] = value + (weights[0, word] - weights[0, 0] if separable else 0)
            if graph.weight[node] > -np.inf:
                source[node], weight[node] = first_start + table.shape[1] + len(shared), 0
                shared.append((node, weights[:, word] + value))
    if shared:  # each gets a junction of its own, with one more arc
        nodes, columns = map(np.array, zip(*shared, strict=True))
        inner = np.full((len(nodes), table.shape[1] + len(nodes)), -np.inf)
        np.fill_diagonal(inner[:, table.shape[1] :], graph.weight[nodes])
        table = np.vstack([np.hstack([table, columns.T]), inner])
        sources = np.vstack([sources, graph.source[nodes, None]])
    crossing = Junctions(sources, np.asarray(table, np.float32))
    layers = (*graph.junctions, ends, crossing)
    return replace(network, graph=graph._replace(source=source, weight=weight, junctions=layers))
