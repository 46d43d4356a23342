"""Cutting a lexicon's entries into graphones: a letter, with the phones that it stands for.

    box  B AA K S   →   b:B  o:AA  x:K S          knee  N IY   →   k:  n:N  e:IY  e:

This is an HMM whose frames are the letters. Node (j, k) says that j phones have been said, the last
k of them by the present letter, and it scores log P(graphone). EM learns those probabilities.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax import trellis
from segjax.trellis.graph import AnyArray

_MOST_PHONES = 2  # for one letter
_LONGEST = 32  # letters or phones in an entry that is learnt from
_SAMPLE, _ITERATIONS = 4096, 6  # entries that EM learns from, and its passes over them
_BATCH = 512


class Graphone(NamedTuple):
    letter: str
    phones: tuple[str, ...]


class _Entries(NamedTuple):
    """letters, phones: [W, L] each, numbered from 1 and padded with 0."""

    letters: AnyArray
    phones: AnyArray


def segment(
    spellings: Sequence[Sequence[str]], pronunciations: Sequence[Sequence[str]]
) -> tuple[list[Graphone], np.ndarray]:
    """Returns G graphones, and the numbers [W, L] of those in each entry, followed by −1.

    Entries that cannot be cut, such as abbreviations, are left out.
    """
    sizes = np.maximum([*map(len, spellings)], [*map(len, pronunciations)])
    longest = min(8 * int(np.ceil(np.quantile(sizes, 0.99) / 8)), _LONGEST)
    fits = (sizes <= longest).tolist()
    (alphabet, letters), (inventory, phones) = (
        _numbered(list(itertools.compress(column, fits)), longest)
        for column in (spellings, pronunciations)
    )
    entries = _Entries(letters, phones)
    # A graphone's place in this table is its letter and its phones, with 0 for each that it lacks.
    shape = (len(alphabet), *[len(inventory)] * _MOST_PHONES)
    usual = np.zeros(shape, np.float32)
    usual[:, 1:, 0] = 1.5  # one phone for a letter is the likeliest, to begin with
    log_probs, sample = jnp.asarray(usual), _batches(entries, len(letters) // _SAMPLE + 1)
    for _ in range(_ITERATIONS):
        counts = np.sum([counts_step(log_probs, batch) for batch in sample], 0) + 1e-4
        log_probs = jax.device_put(np.log(counts / counts.sum()))
    best = np.concatenate([cut_step(log_probs, batch) for batch in _batches(entries, 1)])
    best = best[best[:, 0] >= 0]
    kinds = np.flatnonzero(np.bincount(best[best >= 0]))
    graphones = [
        Graphone(alphabet[letter], tuple(inventory[phone] for phone in said if phone))
        for letter, *said in zip(*np.unravel_index(kinds, shape), strict=True)
    ]
    return graphones, np.where(best < 0, -1, np.searchsorted(kinds, best))


@jax.jit
def counts_step(log_probs: Array, entries: _Entries) -> Array:
    """Returns the expected count of each graphone: the derivative of the likelihood
    by its weight.
    """

    def total(log_probs: Array) -> Array:
        def of_entry(entry: _Entries) -> Array:
            graph, graphones, length = _trellis(entry, log_probs.shape)
            return trellis.forward(graph, log_probs.ravel()[graphones], length)

        each = jax.vmap(of_entry)(entries)
        return jnp.where(each > -jnp.inf, each, 0).sum()

    return jax.grad(total)(log_probs)


@jax.jit
def cut_step(log_probs: Array, entries: _Entries) -> Array:
    """Returns [W, L] the places in `log_probs` of each entry's likeliest graphones, and then −1."""

    def of_entry(entry: _Entries) -> Array:
        graph, graphones, length = _trellis(entry, log_probs.shape)
        node = trellis.viterbi(graph, log_probs.ravel()[graphones], length).node
        return jnp.where(node >= 0, graphones[jnp.arange(len(node)), node], -1)

    return jax.vmap(of_entry)(entries)


def _trellis(entry: _Entries, shape: tuple[int, ...]) -> tuple[trellis.Graph, Array, Array]:
    """Returns one entry's graph of N nodes, the graphone [L, N] of each letter and node, and its
    length.
    """
    sizes = range(_MOST_PHONES + 1)
    nodes = [(j, k) for j in range(len(entry.phones) + 1) for k in sizes if k <= j]
    arcs = [
        (a, b, 0.0)
        for (a, (before, _)), (b, (j, k)) in itertools.product(enumerate(nodes), repeat=2)
        if before == j - k
    ]
    starts = {node: 0.0 for node, (j, k) in enumerate(nodes) if j == k}
    graph = trellis.make_graph(range(len(nodes)), arcs, starts, {})
    said, own = np.array(nodes).T
    graph = graph._replace(final=jnp.where(said == (entry.phones > 0).sum(), 0.0, -jnp.inf))
    phones = [jnp.where(n < own, entry.phones[said - own + n], 0) for n in range(_MOST_PHONES)]
    graphones = jnp.ravel_multi_index([entry.letters[:, None], *phones], shape, mode="clip")
    return graph, graphones, (entry.letters > 0).sum()


def _numbered(rows: Sequence[Sequence[str]], size: int) -> tuple[list[str], np.ndarray]:
    """Returns the symbols, with "" first, and the rows [W, size] as their numbers."""
    flat = list(itertools.chain.from_iterable(rows))
    symbols = ["", *sorted(set(flat))]
    numbers = {symbol: number for number, symbol in enumerate(symbols)}
    table = np.zeros((len(rows), size), np.int32)
    table[np.arange(size) < np.array([*map(len, rows)])[:, None]] = [numbers[x] for x in flat]
    return symbols, table


def _batches(entries: _Entries, stride: int) -> list[_Entries]:
    """Returns every `stride`-th entry. Empty ones fill the last batch."""
    padded = [np.pad(x[::stride], ((0, -len(x[::stride]) % _BATCH), (0, 0))) for x in entries]
    return list(map(_Entries, *(x.reshape(-1, _BATCH, x.shape[1]) for x in padded)))
