import dataclasses

import jax
import numpy as np
import pytest

from segjax import caching
from segjax.graphs.inventory import make_inventory
from segjax.language.ngram import estimate_bigram
from segjax.search import graph_cache
from tests import toy

INVENTORY = make_inventory(dict.fromkeys([*toy.PHONES, "sil"], 2), toy.LEXICON)
WORDS = list(toy.LEXICON)
NGRAM = estimate_bigram([["ab", "ca"]], WORDS)


@pytest.fixture
def builds(tmp_path, monkeypatch):
    calls, build = [], graph_cache.lexical_tree
    monkeypatch.setattr(caching, "FEWEST_WORDS", 1)
    monkeypatch.setattr(graph_cache, "lexical_tree", lambda *x: calls.append(x) or build(*x))
    monkeypatch.setattr(caching, "_folder", lambda: tmp_path)
    return calls


def test_a_kept_graph_comes_back_whole_and_only_for_the_same_sources(builds):
    first, again = (graph_cache.cached_tree(INVENTORY, WORDS, NGRAM) for _ in range(2))
    assert len(builds) == 1 and again.words == first.words
    jax.tree.map(np.testing.assert_array_equal, first.graph, again.graph)
    respelt = dataclasses.replace(INVENTORY, lexicon={**toy.LEXICON, "ab": (("b", "a"),)})
    graph_cache.cached_tree(respelt, WORDS, NGRAM)
    graph_cache.cached_tree(INVENTORY, WORDS, estimate_bigram([["ca", "ab"]], WORDS))
    assert len(builds) == 3


def test_a_damaged_graph_is_named_and_built_again(builds, tmp_path, caplog):
    graph_cache.cached_tree(INVENTORY, WORDS, NGRAM)
    (file,) = tmp_path.glob("*/*")
    file.write_bytes(file.read_bytes()[:-9])
    for _ in range(2):
        graph_cache.cached_tree(INVENTORY, WORDS, NGRAM)
    assert len(builds) == 2 and f"{file}: cannot be read" in caplog.text
