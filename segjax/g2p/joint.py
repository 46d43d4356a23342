"""The joint-sequence model (Bisani and Ney, 2008): an n-gram of graphones.

    P(spelling, pronunciation) = Σ over the sequences of graphones that give both  Π P(g | history)

Pronouncing a word is decoding: its letters are the observations, and its graphones are hidden.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from anyascii import anyascii
from jax import Array

from segjax.caching import cached_arrays
from segjax.errors import InputError
from segjax.formats.records import Lexicon
from segjax.g2p import context
from segjax.g2p.graphones import Graphone, segment
from segjax.language.kneser_ney import BOUNDARY, START_STATE, kneser_ney
from segjax.language.letters import letters
from segjax.trellis import backoff
from segjax.trellis.backoff import Backoff

_ORDER, _NETWORK_WEIGHT = 7, 0.7
_BEAM, _CANDIDATES = 16, 24  # sequences that are kept, and graphones that are tried for a letter
_BATCH, LONGEST_WORD = 32, 64  # words, and letters
_LAYOUT = 1  # raise it whenever `_tables` builds something else from the same lexicon

Guess = tuple[tuple[str, ...], float]  # a pronunciation, and its probability given the spelling


class JointModel(NamedTuple):
    """graphones: by their numbers in the n-gram, the commonest first after the BOUNDARY.

    network: of `context`, if the model has one. Its classes are the graphones' phones.
    """

    graphones: Sequence[Graphone]
    ngram: Backoff
    network: context.Layers | None


def learn(lexicon: Lexicon, with_network: bool = False) -> JointModel:
    """Returns the model of a lexicon's spelling. That of a large lexicon is cached.

    The network makes a tenth fewer errors, and takes ten times as long to train as the rest.
    """
    sources = (_LAYOUT, with_network, lexicon)
    tables = cached_arrays("g2p", sources, len(lexicon), lambda: _tables(lexicon, with_network))
    graphones = [Graphone(x, tuple(y)) for x, y in json.loads(tables["graphones"].tobytes())]
    arcs = backoff.Arcs(*(tables[name] for name in backoff.Arcs._fields))
    no_look_ahead = np.zeros(1, np.float32), np.zeros(1, np.uint32)
    states = (tables["backoff"], tables["shorter"])
    ngram = Backoff(arcs, *states, *no_look_ahead, len(graphones), _ORDER - 1)
    network = {k.removeprefix("network."): x for k, x in tables.items() if "network." in k}
    return JointModel(graphones, *jax.device_put((ngram, network or None)))


def pronounce(model: JointModel, words: Sequence[str]) -> list[list[Guess]]:
    """Returns each word's likeliest pronunciations, the best first. There may be none.

    A letter that the lexicon never had is romanised, and is left out if that does not help.
    """
    letter_of, sound_of = _classes(model.graphones)
    alphabet = dict(zip((g.letter for g in model.graphones), letter_of.tolist(), strict=True))
    candidates = np.full((len(alphabet), _CANDIDATES), -1, np.int32)
    for letter, row in enumerate(candidates):
        own = np.flatnonzero(letter_of == letter)[:_CANDIDATES]
        row[: len(own)] = own

    def numbered(word: str) -> list[int]:
        known = (y for x in letters(word) for y in (x if x in alphabet else anyascii(x).lower()))
        found = [alphabet[letter] for letter in known if letter in alphabet]
        return found if len(found) <= LONGEST_WORD else []

    spellings = list(map(numbered, words))
    guesses: list[list[Guess]] = [[] for _ in words]
    order = sorted((n for n, x in enumerate(spellings) if x), key=lambda n: len(spellings[n]))
    for batch in (order[top : top + _BATCH] for top in range(0, len(order), _BATCH)):
        table = np.zeros((_BATCH, LONGEST_WORD), np.int32)
        for row, index in zip(table, batch, strict=False):
            row[: len(spellings[index])] = spellings[index]
        found = search_step(model.ngram, model.network, candidates, sound_of, table)
        paths, chances = jax.device_get(found)
        for index, own, chance in zip(batch, paths, chances, strict=False):
            guesses[index] = _merged(model, own[:, : len(spellings[index])], chance)
    return guesses


@jax.jit
def search_step(
    ngram: Backoff,
    network: context.Layers | None,
    candidates: Array,
    sound: Array,
    spellings: Array,
) -> tuple[Array, Array]:
    """Returns the K best sequences of graphones [B, K, L] by beam search, and their shares [B, K].

    Args:
      candidates: [A, C] the graphones of each letter, and then −1.
      sound: [G] each graphone's class in the network.
      spellings: [B, L] letters, and then 0.
    """
    steps = (spellings > 0).sum(1).max()

    def search(spelling: Array) -> tuple[Array, Array]:
        fits = jnp.where(candidates[spelling] >= 0, 0, -jnp.inf)
        if network is not None:
            posteriors = context.log_posteriors(network, spelling)
            fits += _NETWORK_WEIGHT * jnp.take_along_axis(
                posteriors, sound[candidates[spelling]], 1
            )

        def extend(place: Array, beam: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (score, state, path), tried = beam, candidates[spelling[place]]
            weight, after = backoff.advance(
                ngram, *jnp.broadcast_arrays(state[:, None], jnp.maximum(tried, 0))
            )
            score, best = jax.lax.top_k((score[:, None] + weight + fits[place]).ravel(), _BEAM)
            parent, choice = jnp.divmod(best, len(tried))
            longer = (score, after.ravel()[best], path[parent].at[:, place].set(tried[choice]))
            return jax.tree.map(lambda a, b: jnp.where(spelling[place] > 0, a, b), longer, beam)

        start = jnp.full(_BEAM, -jnp.inf).at[0].set(0), jnp.full(_BEAM, START_STATE)
        paths = jnp.zeros((_BEAM, len(spelling)), jnp.int32)
        score, state, paths = jax.lax.fori_loop(0, steps, extend, (*start, paths))
        ending = backoff.advance(ngram, state, jnp.full(_BEAM, BOUNDARY))[0]
        return paths, jax.nn.softmax(score + ending)

    return jax.vmap(search)(spellings)


def _merged(model: JointModel, paths: np.ndarray, chances: np.ndarray) -> list[Guess]:
    """Returns the distinct pronunciations.

    Sequences of graphones that say the same phones add their probabilities.
    """
    totals: dict[tuple[str, ...], float] = defaultdict(float)
    for path, chance in zip(paths.tolist(), chances.tolist(), strict=True):
        if chance > 0 and (phones := tuple(p for n in path for p in model.graphones[n].phones)):
            totals[phones] += chance
    return sorted(totals.items(), key=lambda guess: -guess[1])


def _classes(graphones: Sequence[Graphone]) -> tuple[np.ndarray, ...]:
    """Returns [G] a number for each graphone's letter, and [G] one for its phones.

    The first are 0.
    """
    columns = ([g.letter for g in graphones], [" ".join(g.phones) for g in graphones])
    return tuple(np.unique(x, return_inverse=True)[1].astype(np.int32) for x in columns)


def _tables(lexicon: Lexicon, with_network: bool) -> dict[str, np.ndarray]:
    spelt = ((letters(word), prons) for word, prons in lexicon.items() if word[:1] not in "<[{")
    entries = [(spelling, pron) for spelling, prons in spelt if spelling for pron in prons]
    graphones, cut = segment(*zip(*entries, strict=True)) if entries else ([], np.zeros(0, int))
    if not graphones:
        raise InputError("the lexicon has no word whose letters can be paired with its phones")
    commonest = np.argsort(-np.bincount(cut[cut >= 0]), kind="stable")
    rows = np.column_stack([np.append(1 + np.argsort(commonest), -1)[cut], 0 * cut[:, 0]])
    ngram = kneser_ney(rows[rows >= 0], _ORDER)
    arcs = backoff.hash_arcs(
        ngram.words, *np.divmod(ngram.key, ngram.words), ngram.log_prob, ngram.target
    )
    graphones = [Graphone("", ()), *(graphones[number] for number in commonest)]
    classes = (x[np.maximum(rows, 0)] for x in _classes(graphones))
    network = context.fit(*classes) if with_network else {}
    return {
        **arcs._asdict(),
        **{f"network.{name}": np.asarray(layer) for name, layer in network.items()},
        "backoff": ngram.backoff.astype(np.float32),
        "shorter": ngram.shorter.astype(np.int32),
        "graphones": np.frombuffer(json.dumps(graphones).encode(), np.uint8),
    }
