"""Large lexical trees are kept on disk beside the compiled code, under a hash of their sources."""

import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from segjax import caching
from segjax.graphs.inventory import Inventory
from segjax.graphs.lexical_tree import LexicalTree, lexical_tree
from segjax.language.ngram import NGram
from segjax.trellis import backoff, beam

_LAYOUT = 2  # raise it whenever `lexical_tree` builds something else from the same sources


def cached_tree(inventory: Inventory, words: Sequence[str], ngram: NGram) -> LexicalTree:
    """Returns the `lexical_tree`."""
    spoken = [
        (word, inventory.weighted_prons(word), inventory.pause_weights(word)) for word in words
    ]
    tables = jax.tree.leaves((inventory.tree and vars(inventory.tree), ngram.to_arrays()))
    sources = [_LAYOUT, [*inventory.units.items()], inventory.lanes, spoken, ngram.words]
    sources += [(table.shape, table.tobytes()) for table in tables]
    arrays = caching.cached_arrays(
        "graphs", sources, len(words), lambda: _arrays(lexical_tree(inventory, words, ngram))
    )
    return _assembled(arrays, ngram)


def _arrays(tree: LexicalTree) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves(tree.graph)
    rest = json.dumps([tree.words, tree.graph.language.words, tree.graph.language.depth])
    arrays = {str(number): np.array(leaf, order="C") for number, leaf in enumerate(leaves)}
    return {**arrays, "rest": np.frombuffer(rest.encode(), np.uint8)}


def _assembled(arrays: dict[str, np.ndarray], ngram: NGram) -> LexicalTree:
    words, size, depth = json.loads(arrays["rest"].tobytes())
    leaves = (arrays[str(number)] for number in range(len(arrays)))

    def take(kind: Any) -> Any:
        return kind._make(next(leaves) for _ in kind._fields)

    parts = [take(kind) for kind in (beam.Nodes, beam.Arcs, beam.Exits, beam.Labels, beam.Follows)]
    tables = (take(backoff.Arcs), next(leaves), next(leaves), next(leaves), next(leaves))
    parts += [backoff.Backoff(*tables, size, depth), next(leaves), next(leaves)]
    return LexicalTree(beam.SearchGraph(*parts), tuple(words), ngram)
