"""The networks that training and decoding search: a transcript, a choice of word, a word loop.

Loops and leaving weights are left unset, because they are parameters of the model.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segjax.errors import InputError
from segjax.graphs.builder import Builder, Network
from segjax.graphs.inventory import SILENCE, Inventory, fewest_frames
from segjax.language.ngram import NGram
from segjax.trellis.graph import Junctions, layered_by_fan_in, make_junctions

MAX_LOOP_WORDS = 10_000

_Exits = list[tuple[int, float]]


class Transcript(NamedTuple):
    """Words in order, in any pronunciation, with optional silence around each.

    pauses: whether there may be any. opening_pause: whether one may come before the first word.
    closing_pause: whether one must follow the last word, or must not; None leaves it open.
    left, right: the units beyond the two ends, as the context of triphones.
    first, last: the units that it must begin and end with, if any.
    """

    words: tuple[str, ...]
    pauses: bool = True
    opening_pause: bool = True
    closing_pause: bool | None = None
    left: str = SILENCE
    right: str = SILENCE
    first: str | None = None
    last: str | None = None


def transcript_networks(inventory: Inventory, transcripts: Sequence[Transcript]) -> list[Network]:
    """Returns a network for each transcript. Equal ones share theirs."""
    builder, wanted = Builder(inventory), dict.fromkeys(transcripts)
    for said in wanted:
        pauses = said.pauses and builder.has_silence
        after = sum(map(inventory.frames_needed, said.words))
        builder.begin(said.words, after or fewest_frames(inventory.units[SILENCE]), in_order=True)
        exits = _opening(builder, pauses and said.opening_pause, after, said.left, said.first)
        for slot, word in enumerate(said.words):
            after -= inventory.frames_needed(word)
            token, paused = builder.word(word, slot, after), None if after else said.closing_pause
            builder.connect(exits, token)
            exits = _closing(builder, token, word, slot, pauses, after, paused)
        builder.connect(exits, builder.edge(said.right, said.last))
    built = dict(zip(wanted, builder.networks(), strict=True))
    return [built[said] for said in transcripts]


def transcript_network(inventory: Inventory, words: Sequence[str], silence: bool = True) -> Network:
    return transcript_networks(inventory, [Transcript(tuple(words), silence)])[0]


def choice_network(inventory: Inventory, words: Sequence[str], silence: bool = True) -> Network:
    """Returns the network of exactly one of the words.

    Each ends in nodes of its own, so all get a score.
    """
    builder = Builder(inventory)
    builder.begin(words, max(map(inventory.frames_needed, words)))
    tokens, exits = _side_by_side(builder, words, silence)
    end = builder.edge()
    for token, own in zip(tokens, exits, strict=False):
        builder.connect(exits[-1], token)
        builder.connect(own, end)
    return builder.networks()[0]


def loop_network(
    inventory: Inventory, words: Sequence[str], weights: np.ndarray, silence: bool = True
) -> Network:
    """Returns the network of any sequence of the V words.

    weights: [V + 1, V + 1] log weight of each word (column) after each word (row). The last row
        is the start of the utterance, and the last column its end.
    """
    builder = Builder(inventory)
    builder.begin(words, min(map(inventory.frames_needed, words)))
    tokens, exits = _side_by_side(builder, words, silence)
    tokens.append(builder.edge())
    if inventory.tree is None:
        for token, own in zip(tokens, exits, strict=True):
            builder.connect(exits[-1][:1], token)
            builder.connect(own, tokens[-1])
        return _link_words(builder.networks()[0], weights)
    # Triphones cannot meet in one junction for each word: every pair of words needs its own arcs.
    for before, after in np.argwhere(weights > -np.inf).tolist():
        builder.connect(exits[before], tokens[after], float(weights[before, after]))
    (network,) = builder.networks()
    return replace(network, graph=layered_by_fan_in(network.graph))


def word_loop(
    inventory: Inventory, words: Sequence[str], ngram: NGram, lm_weight: float, word_penalty: float
) -> Network:
    """Returns `loop_network` under the n-gram's bigrams.

    A probability of 0 forbids at any weight.
    """
    if len(words) > MAX_LOOP_WORDS:
        raise InputError(
            f"the vocabulary has {len(words):,} words; the limit is {MAX_LOOP_WORDS:,}"
        )
    table = ngram.bigram_table(words)
    weights = np.multiply(table, lm_weight, out=table.copy(), where=table > -np.inf)
    weights[:, :-1] -= word_penalty
    return loop_network(inventory, words, weights)


def _opening(
    builder: Builder, pause: bool, after: int = 0, left: str = SILENCE, first: str | None = None
) -> _Exits:
    """Returns the start of a network, and any optional silence there."""
    exits = [(builder.edge(left, first), 0.0)]
    if pause:
        builder.connect(exits, silence := builder.pause(-1, after))
        exits.append((silence, 0.0))
    return exits


def _closing(
    builder: Builder,
    token: int,
    word: str,
    slot: int,
    pauses: bool,
    after: int = 0,
    paused: bool | None = None,
) -> _Exits:
    """Returns the ways on from a word.

    It has its own silence, so a pause keeps the n-gram's history.
    """
    goes_on, stops = builder.inventory.pause_weights(word) if pauses else (0.0, 0.0)
    exits = [] if paused else [(token, goes_on)]
    if pauses and paused is not False:
        builder.connect([(token, stops)], silence := builder.pause(slot, after))
        exits.append((silence, 0.0))
    return exits


def _side_by_side(
    builder: Builder, words: Sequence[str], silence: bool
) -> tuple[list[int], list[_Exits]]:
    """Returns the words' tokens, and the ways on from each word and last from the start."""
    pauses, tokens, exits = silence and builder.has_silence, [], []
    opening = _opening(builder, pauses)
    for slot, word in enumerate(words):
        tokens.append(builder.word(word, slot))
        exits.append(_closing(builder, tokens[-1], word, slot, pauses))
    return tokens, [*exits, opening]


def _link_words(network: Network, weights: np.ndarray) -> Network:
    """Joins words that each start and end the graph, by a junction at the end of each word and a
    layer that carries the n-gram."""
    graph, size = network.graph, len(network.words)
    word_of = np.asarray(network.roles.slot) % (size + 1)  # the opening silence is the last row
    entries = np.flatnonzero((graph.start > -np.inf) & (word_of < size))
    exits = np.flatnonzero(graph.final > -np.inf)
    unused = [
        np.append(*x)
        for x in ((exits, [0]), (word_of[exits], [size]), (graph.final[exits], [-np.inf]))
    ]
    ends = make_junctions(*unused)  # one more arc, so that a model without silence has the last too
    start = graph.start + np.append(weights[-1, :-1], [0])[word_of]
    final, weights = graph.final + weights[word_of, -1], weights[:, :-1]
    first_end = len(graph.source) + sum(layer.weight.shape[1] for layer in graph.junctions)
    first_start = first_end + size + 1
    sources = np.arange(first_end, first_start, dtype=np.int32)[:, None]

    # A unigram, or a bigram that always backs off, is a row term plus a column term. Then one
    # junction serves all words, and the cost is linear in the vocabulary.
    separable = np.isfinite(weights).all() and np.allclose(
        weights, weights[:, :1] + weights[:1] - weights[0, 0], rtol=0, atol=1e-4
    )
    table = weights[:, :1] if separable else weights
    source, weight = np.array(graph.source), np.array(graph.weight)
    shared: list[tuple[int, np.ndarray]] = []  # entries that its own nodes also lead to
    for node, word, value in zip(entries, word_of[entries], graph.start[entries], strict=True):
        source[node] = first_start + (0 if separable else word)
        weight[node] = value + (weights[0, word] - weights[0, 0] if separable else 0)
        if graph.weight[node] > -np.inf:
            source[node], weight[node] = first_start + table.shape[1] + len(shared), 0
            shared.append((int(node), weights[:, word] + value))
    if shared:  # each gets a junction of its own, with one more arc
        nodes, columns = map(np.array, zip(*shared, strict=True))
        inner = np.full((len(nodes), table.shape[1] + len(nodes)), -np.inf)
        np.fill_diagonal(inner[:, table.shape[1] :], graph.weight[nodes])
        table = np.vstack([np.hstack([table, columns.T]), inner])
        sources = np.vstack([sources, graph.source[nodes, None]])
    crossing = Junctions(sources, np.asarray(table, np.float32))
    graph = graph._replace(start=start.astype(np.float32), final=final.astype(np.float32))
    layers = (*graph.junctions, ends, crossing)
    return replace(network, graph=graph._replace(source=source, weight=weight, junctions=layers))
