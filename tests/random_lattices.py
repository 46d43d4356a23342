"""Random n-grams and lattices, and the slow, plain ways to score them."""

import itertools
import math

from segjax.formats.lattice import Lattice, Link
from segjax.language.ngram import NGram


def random_ngram(rng, order, words="abc"):
    """Pruned at random, so some n-grams lack their prefix. It is not normalised."""
    symbols = ["<s>", "</s>", *words]
    grams = [
        gram
        for length in range(1, order + 1)
        for gram in itertools.product(symbols, repeat=length)
        if length == 1 or ("<s>" not in gram[1:] and "</s>" not in gram[:-1] and rng.random() < 0.4)
    ]
    return NGram(
        {gram: rng.uniform(-5, 0) for gram in grams},
        {gram: rng.uniform(-2, 1) for gram in grams if len(gram) < order and rng.random() < 0.5},
    )


def backed_off(ngram, history, word):
    if (*history, word) in ngram.log_probs:
        return ngram.log_probs[*history, word]
    return ngram.backoffs.get(tuple(history), 0) + backed_off(ngram, history[1:], word)


def random_lattice(rng, words=("a", "b", "c", "!NULL"), nodes=7, marks=True):
    pairs = [(n, n + 1) for n in range(nodes - 1)]
    pairs += [sorted(rng.sample(range(nodes), 2)) for _ in range(nodes + 2)]
    arcs = [(source, target, rng.choice(words)) for source, target in pairs]
    if marks:
        arcs = [(source + 1, target + 1, word) for source, target, word in arcs]
        arcs += [(0, 1, "<s>"), (0, 2, "<s>"), (nodes, nodes + 1, "</s>")]
        nodes += 2
    links = [Link(*arc, rng.uniform(-9, 0), rng.uniform(-3, 0)) for arc in arcs]
    times = sorted(rng.uniform(0, 9) for _ in range(nodes))
    return Lattice("u", times, links, rng.uniform(0, 3), rng.uniform(-2, 2))


def all_paths(lattice, node=0):
    if node == len(lattice.times) - 1:
        return [[]]
    leaving = [link for link in lattice.links if link.source == node]
    return [[link, *rest] for link in leaving for rest in all_paths(lattice, link.target)]


def enumerated(lattice, ngram=None):
    """Every word sequence with its best score, best first."""
    best = {}
    for path in all_paths(lattice):
        words = tuple(x.word for x in path if x.word not in ("<s>", "</s>", "!NULL"))
        language = sum(x.language for x in path)
        if ngram:
            full = ("<s>", *words, "</s>")
            language = sum(backed_off(ngram, full[:n], full[n]) for n in range(1, len(full)))
        score = sum(x.acoustic for x in path) + lattice.lm_weight * language
        best[words] = max(best.get(words, -math.inf), score - lattice.word_penalty * len(words))
    return sorted(best.items(), key=lambda item: -item[1])
