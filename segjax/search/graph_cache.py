"""Large lexical trees are kept on disk beside the compiled code, under a hash of their sources."""

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from segjax.files import write_atomically
from segjax.graphs.inventory import Inventory
from segjax.graphs.lexical_tree import LexicalTree, lexical_tree
from segjax.language.ngram import NGram
from segjax.trellis import backoff, beam

logger = logging.getLogger(__name__)

_FEWEST_WORDS = 20_000  # a smaller tree is built in about a second
_MOST_FILES = 4
_LAYOUT = 2  # raise it whenever `lexical_tree` builds something else from the same sources


def cached_tree(inventory: Inventory, words: Sequence[str], ngram: NGram) -> LexicalTree:
    """`lexical_tree`. A cache that cannot be read or written costs only time."""
    if len(words) < _FEWEST_WORDS or not (folder := _folder()):
        return lexical_tree(inventory, words, ngram)
    path = folder / f"{_digest(inventory, words, ngram)}.safetensors"
    try:
        if path.exists():
            return _assembled(safetensors.numpy.load(path.read_bytes()), ngram)
    except (OSError, KeyError, safetensors.SafetensorError) as error:
        logger.warning("%s: cannot be read, so the graph is built again: %s", path, error)
    tree = lexical_tree(inventory, words, ngram)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, safetensors.numpy.save(_arrays(tree)))
        kept = sorted(path.parent.glob("*.safetensors"), key=lambda file: -file.stat().st_mtime)
        for old in kept[_MOST_FILES:]:
            old.unlink()
    except OSError as error:
        logger.warning("%s: the graph cannot be kept: %s", path.parent, error.strerror)
    return tree


def _folder() -> Path | None:
    settings = jax.config.values
    cache = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(cache, "graphs") if cache and "://" not in cache else None


def _digest(inventory: Inventory, words: Sequence[str], ngram: NGram) -> str:
    spoken = [(word, inventory.ways(word), inventory.pause_weights(word)) for word in words]
    about = (_LAYOUT, [*inventory.units.items()], inventory.lanes, spoken, ngram.words)
    digest = hashlib.sha256(ascii(about).encode())
    for array in jax.tree.leaves((inventory.tree and vars(inventory.tree), ngram.to_arrays())):
        digest.update(ascii(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:32]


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
