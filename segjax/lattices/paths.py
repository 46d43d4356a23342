"""Exact search in a word lattice: the N best sentences, and n-grams of any order."""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from segjax.errors import InputError
from segjax.formats.lattice import NON_WORDS, NULL, Lattice, Link
from segjax.formats.records import END, START, Words
from segjax.language.ngram import NGram
from segjax.lattices.sweep import sweep

MOST_EXPANDED_LINKS = 5_000_000

_Arcs = Sequence[Sequence[tuple[int, str, float]]]  # per node: (target, word, score)
_Frontier = dict[int, float]  # the best score at each node, among paths with the same words
_History = Words | None  # None once the sentence has ended


def best_paths(
    lattice: Lattice,
    count: int = 1,
    *,
    ngram: NGram | None = None,
    lm_weight: float | None = None,
    word_penalty: float | None = None,
) -> list[tuple[Words, float]]:
    """Returns the `count` best distinct word sequences, best first, each with its best path's
    score.

    There are fewer if the lattice holds fewer. The keywords replace the lattice's own values.

    This is A* over word prefixes. The best score from each node to the end is known, so the
    estimate is exact, and each sentence takes one walk down the best branches.
    """
    if count < 1:
        raise InputError(f"count={count}: must be at least 1")
    lattice = dataclasses.replace(
        lattice if ngram is None else apply_ngram(lattice, ngram),
        lm_weight=lattice.lm_weight if lm_weight is None else lm_weight,
        word_penalty=lattice.word_penalty if word_penalty is None else word_penalty,
    )
    scores = lattice.scores()
    to_end = sweep(np.maximum, lattice, scores, backwards=True).tolist()
    arcs: list[list[tuple[int, str, float]]] = [[] for _ in lattice.times]
    for link, score in zip(lattice.links, scores.tolist(), strict=True):
        arcs[link.source].append((link.target, link.word, score))
    arrival = itertools.count()  # settles ties the same way on every run
    queue: list[tuple[float, int, Words, _Frontier]] = [(-to_end[0], next(arrival), (), {0: 0.0})]
    found: list[tuple[Words, float]] = []
    while queue and len(found) < count and to_end[0] > -math.inf:
        cost, _, words, frontier = heapq.heappop(queue)
        while frontier:
            best, *others = sorted(
                (-score, next(arrival), (*words, *word), reached)
                for score, word, reached in _branches(frontier, arcs, to_end)
            )
            for other in others:
                heapq.heappush(queue, other)
            cost, _, words, frontier = best
        found.append((words, -cost))
    return sorted(found, key=lambda path: -path[1])  # rounding can swap near ties


def with_path(lattice: Lattice, chain: Lattice) -> Lattice:
    """Returns the lattice with one more path, from a lattice whose links follow one another."""
    size, times = len(lattice.times), [*lattice.times[:-1], *chain.times[1:-1], math.inf]
    number = np.argsort(np.argsort(times, kind="stable")).tolist()
    own, other = number[: size - 1] + number[-1:], number[:1] + number[size - 1 :]
    links = [
        link._replace(source=numbers[link.source], target=numbers[link.target])
        for numbers, part in ((own, lattice), (other, chain))
        for link in part.links
    ]
    times = [*sorted(times)[:-1], max(lattice.times[-1], chain.times[-1])]
    return dataclasses.replace(lattice, times=times, links=links, pauses=None)


def apply_ngram(lattice: Lattice, ngram: NGram) -> Lattice:
    """Returns the same paths with `ngram`'s language scores.

    A node is split by the histories it has.

    A path that lacks a </s> link gains one.
    """
    step = cache(lambda history, word: _advance(ngram, history, word))
    start = ngram.shorten([START])
    # Copies of a node are numbered as they are met, so a new node is (old node, copy).
    copies: list[dict[_History, int]] = [{} for _ in lattice.times]
    copies[0][start] = 0
    expanded: list[tuple[Link, int, int, float]] = []
    for node, links in enumerate(lattice.outgoing()):
        if len(expanded) + len(copies[node]) * len(links) > MOST_EXPANDED_LINKS:
            raise InputError(
                f"lattice {lattice.id}: this n-gram expands it past {MOST_EXPANDED_LINKS:,} "
                "links; use a smaller lattice or a lower order"
            )
        for (history, copy), link in itertools.product(copies[node].items(), links):
            language, after = step(history, link.word)
            target_copy = copies[link.target].setdefault(after, len(copies[link.target]))
            expanded.append((link, copy, target_copy, language))

    first = [0, *itertools.accumulate(map(len, copies))]
    times = [time for time, node in zip(lattice.times, copies, strict=True) for _ in node]
    links = [
        Link(first[x.source] + copy, first[x.target] + target_copy, x.word, x.acoustic, language)
        for x, copy, target_copy, language in expanded
    ]
    if list(copies[-1]) != [None]:
        for history, copy in copies[-1].items():
            word = NULL if history is None else END
            links.append(Link(first[-2] + copy, len(times), word, 0.0, step(history, word)[0]))
        times.append(lattice.times[-1])
    return dataclasses.replace(lattice, times=times, links=links, pauses=None)


def _advance(ngram: NGram, history: _History, word: str) -> tuple[float, _History]:
    """Returns the log probability of a link's word, and the history after it."""
    if word == END and history is not None:
        return ngram.log_prob(END, history), None
    if word in NON_WORDS:
        return 0.0, history
    context = (START,) if history is None else history
    return ngram.log_prob(word, context), ngram.shorten((*context, word))


def _branches(
    frontier: _Frontier, arcs: _Arcs, to_end: Sequence[float]
) -> list[tuple[float, Words, _Frontier]]:
    """Returns each way on from a prefix: (best final score, the next word, the frontier after it).

    Ending the sentence is the branch with no word and no frontier.
    """
    scores, waiting = dict(frontier), sorted(frontier)
    after: dict[str, _Frontier] = {}
    while waiting:  # in topological order, so a node's score is final when it is taken
        node = heapq.heappop(waiting)
        for target, word, score in arcs[node]:
            if score + to_end[target] == -math.inf:
                continue
            if word in NON_WORDS and target not in scores:
                heapq.heappush(waiting, target)
            reached = scores if word in NON_WORDS else after.setdefault(word, {})
            reached[target] = max(reached.get(target, -math.inf), scores[node] + score)
    branches: list[tuple[float, Words, _Frontier]] = [
        (max(score + to_end[node] for node, score in reached.items()), (word,), reached)
        for word, reached in after.items()
    ]
    end = len(arcs) - 1
    return [(scores[end], (), {}), *branches] if end in scores else branches
