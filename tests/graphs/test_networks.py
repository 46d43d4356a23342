import dataclasses
import itertools

import jax
import numpy as np
import pytest

from segjax import trellis
from segjax.batching.rows import Cut
from segjax.errors import InputError
from segjax.graphs import builder, networks
from segjax.graphs.inventory import SILENCE, make_inventory
from segjax.search.spans import word_spans
from segjax.trellis.stacking import pad_graph

LEXICON = {"x": (("a",),), "y": (("b", "a"), ("c",)), "z": (("c", "b"),)}
INVENTORY = make_inventory({"a": 2, "b": 1, "c": 2, SILENCE: 1}, LEXICON)
FRAMES, LOOP = 7, -0.3


def best(network, scores):
    graph = network.graph._replace(loop=np.full(len(network.graph.loop), LOOP, "f"))
    return trellis.viterbi(graph, scores)


def padded(network):
    return dataclasses.replace(network, graph=pad_graph(network.graph, 20, [(6, 8)]))


def exhaustive(words, scores):
    """The best score of a sentence, over its pronunciations, silences and segmentations."""
    result = -np.inf
    for ways in itertools.product(*(LEXICON[word] for word in words)):
        for pauses in itertools.product([(), (SILENCE,)], repeat=len(words) + 1):
            units = sum((pause + way for pause, way in zip(pauses, (*ways, ()), strict=True)), ())
            states = [state for unit in units for state in INVENTORY.units[unit].states]
            for cuts in itertools.combinations(range(1, FRAMES), len(states) - 1) if states else ():
                path = np.repeat(states, np.diff([0, *cuts, FRAMES]))
                result = max(
                    result, scores[np.arange(FRAMES), path].sum() + LOOP * (FRAMES - len(states))
                )
    return result


@pytest.mark.parametrize("order", ["unigram", "bigram"])
@pytest.mark.parametrize("seed", range(5))
def test_the_loops_best_path_equals_exhaustive_search(order, seed):
    rng, words = np.random.default_rng(seed), list(LEXICON)
    scores = 2 * rng.normal(size=(FRAMES, 6)).astype("f")
    weights = (
        rng.normal(size=(4, 4)) if order == "bigram" else np.add.outer(*rng.normal(size=(2, 4)))
    )
    totals = {
        tuple(words[i] for i in sentence): exhaustive([words[i] for i in sentence], scores)
        + weights[(3, *sentence), (*sentence, 3)].sum()
        for count in range(4)
        for sentence in itertools.product(range(3), repeat=count)
    }
    network = networks.loop_network(INVENTORY, words, weights)
    assert network.graph.junctions[-1].weight.shape == (4, 3 if order == "bigram" else 1)
    path = best(network, scores)
    assert path.score == pytest.approx(max(totals.values()), abs=1e-4)
    found = tuple(span.label for span in word_spans(Cut(0, 0, FRAMES, network), path))
    assert found == max(totals, key=totals.get)


@pytest.mark.parametrize("order", ["unigram", "bigram"])
def test_a_loop_keeps_the_arcs_into_a_state_that_is_also_a_way_in(order):
    skipping = ((-1, 0, -0.2), (-1, 1, -1.5), (0, 1, 0.0), (1, 0, -2.0), (1, -1, -0.1))
    units = {**INVENTORY.units, "c": INVENTORY.units["c"]._replace(arcs=skipping)}
    inventory, words = dataclasses.replace(INVENTORY, units=units), list(LEXICON)
    rng = np.random.default_rng(0)
    scores, weights = rng.normal(size=(3, 6)).astype("f"), rng.normal(size=(4, 4))
    weights = weights if order == "bigram" else np.add.outer(*weights[:2])

    def total(network):
        is_loop = network.to_go is None
        return jax.jit(trellis.forward)(network.graph if is_loop else padded(network).graph, scores)

    each = [
        total(networks.transcript_network(inventory, [words[i] for i in sentence], False))
        + weights[(3, *sentence), (*sentence, 3)].sum()
        for count in (1, 2, 3)
        for sentence in itertools.product(range(3), repeat=count)
    ]
    found = total(networks.loop_network(inventory, words, weights, False))
    assert found == pytest.approx(np.logaddexp.reduce(each), abs=1e-4)


@pytest.mark.parametrize("words", [["y", "x"], ["z"], []])
def test_a_transcript_equals_exhaustive_search_padded_or_not(words):
    scores = np.random.default_rng(0).normal(size=(FRAMES, 6)).astype("f")
    network = networks.transcript_network(INVENTORY, words)
    expected = exhaustive(words, scores)
    assert best(network, scores).score == pytest.approx(expected, abs=1e-4)
    assert best(padded(network), scores).score == pytest.approx(expected, abs=1e-4)


def test_a_choice_scores_every_word():
    scores = np.random.default_rng(0).normal(size=(FRAMES, 6)).astype("f")
    network = networks.choice_network(INVENTORY, list(LEXICON))
    ending = best(network, scores).ending
    for slot, word in enumerate(LEXICON):
        assert ending[network.roles.slot == slot].max() == pytest.approx(
            exhaustive([word], scores), abs=1e-4
        )


def test_too_many_nodes_are_counted_and_never_made(monkeypatch):
    words = ["x", "y", "y"]
    nodes = len(networks.transcript_network(INVENTORY, words).graph.source)
    monkeypatch.setattr(builder, "MAX_NODES", nodes - 1)
    monkeypatch.setattr(builder, "lay_out", None)
    with pytest.raises(InputError, match=f"3 words has {nodes} nodes"):
        networks.transcript_network(INVENTORY, words)
