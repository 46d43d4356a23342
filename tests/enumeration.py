"""Brute-force oracles: every path of a small graph, one by one, in float64."""

from typing import NamedTuple

import numpy as np

from segjax.trellis import make_graph


class SmallGraph(NamedTuple):
    emission: list
    arcs: list
    start: dict
    final: dict

    def compiled(self):
        return make_graph(*self)


def random_graph(rng, nodes=4, emissions=3, density=0.5):
    def some():
        chosen = rng.choice(nodes, 2, replace=False)
        return {int(node): float(rng.normal()) for node in chosen}

    pairs = [(a, b) for a in range(nodes) for b in range(nodes) if rng.random() < density]
    arcs = [(a, b, float(rng.normal())) for a, b in pairs]
    return SmallGraph(rng.integers(emissions, size=nodes).tolist(), arcs, some(), some())


def chain(nodes, loop=0.0, final=None):
    arcs = [(n, n + 1, 0.0) for n in range(nodes - 1)] + [(n, n, loop) for n in range(nodes)]
    return SmallGraph(list(range(nodes)), arcs, {0: 0.0}, final or {nodes - 1: 0.0})


def all_paths(graph, scores):
    """(score, [(node, last frame, duration), ...]) for each path. scores: [T, E] or [T, D, E]."""
    scores = np.asarray(scores, np.float64)
    scores = scores.reshape(len(scores), -1, scores.shape[-1])

    def extend(node, first, score, segments):
        for duration in range(1, min(scores.shape[1], len(scores) - first) + 1):
            last = first + duration - 1
            total = score + scores[last, duration - 1, graph.emission[node]]
            path = [*segments, (node, last, duration)]
            if last == len(scores) - 1:
                if node in graph.final:
                    yield total + graph.final[node], path
                continue
            for origin, target, weight in graph.arcs:
                if origin == node:
                    yield from extend(target, last + 1, total + weight, path)

    paths = [p for node, weight in graph.start.items() for p in extend(node, 0, weight, [])]
    return [p for p in paths if p[0] > -np.inf]


def log_total(paths):
    return np.logaddexp.reduce([score for score, _ in paths], initial=-np.inf)


def enumerated_posteriors(graph, scores):
    paths = all_paths(graph, scores)
    total = log_total(paths)
    result = np.zeros_like(scores, np.float64).reshape(len(scores), -1, scores.shape[-1])
    for score, segments in paths:
        for node, last, duration in segments:
            result[last, duration - 1, graph.emission[node]] += np.exp(score - total)
    return result.reshape(scores.shape)


def segments_of(path):
    """A trellis Path in the form that `all_paths` gives."""
    node, duration = np.asarray(path.node), np.asarray(path.duration)
    return [(int(node[t]), int(t), int(duration[t])) for t in np.flatnonzero(duration)]
