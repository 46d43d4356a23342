"""k-means and LBG clustering, and Gaussian mixtures made from their clusters.

This is host code: it runs once, on groups of many different sizes.
"""

from collections.abc import Callable

import jax
import numpy as np

from segjax.emissions.family import ModelOptions
from segjax.emissions.gmm import Gaussians

_ROUNDS = 10

Clustering = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]
"""(points [n, F], at most k clusters, rng) → [n] labels, numbered from 0 without gaps."""


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)


def means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    members = np.eye(labels.max() + 1)[labels]
    return members.T @ points / members.sum(0)[:, None]


def _lloyd(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    for _ in range(_ROUNDS):
        labels = np.unique(nearest(points, centres), return_inverse=True)[1]
        centres = means(points, labels)
    return labels


def k_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Returns each point's cluster, by Lloyd's algorithm from distinct random points."""
    return _lloyd(points, points[rng.choice(len(points), count, replace=False)])


def lbg(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Returns each point's cluster.

    Linde, Buzo and Gray: split the largest clusters in two, refine, and repeat.
    """
    labels = np.zeros(len(points), int)
    for _ in range(int(np.ceil(np.log2(count)))):
        centres = means(points, labels)
        largest = np.argsort(-np.bincount(labels), kind="stable")[: count - len(centres)]
        offsets = 0.1 * np.stack([points[labels == cluster].std(0) for cluster in largest])
        twins = centres[largest] - offsets
        centres[largest] += offsets
        labels = _lloyd(points, np.concatenate([centres, twins]))
    return labels


def groups(keys: np.ndarray, count: int) -> list[np.ndarray]:
    """Returns, for each key below `count`, the indices that hold it."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.cumsum(np.bincount(keys, minlength=count))[:-1])


def cluster_each(
    points: np.ndarray,
    keys: np.ndarray,
    size: int,
    min_points: float,
    method: Clustering,
    rng: np.random.Generator,
) -> np.ndarray:
    """Returns [n] labels that cluster the points of each key apart.

    Few points get fewer clusters.
    """
    labels = np.zeros(len(points), int)
    for members in groups(keys, keys.max() + 1):
        count = min(size, int(len(members) / max(min_points, 1)))
        if count > 1:
            labels[members] = method(points[members].astype(np.float64), count, rng)
    return labels


def cell_averages(
    values: np.ndarray, keys: np.ndarray, labels: np.ndarray, shape: tuple[int, int], empty: float
) -> np.ndarray:
    """Returns [keys, labels, F] the mean of values [n, F] in each cell; `empty` where there are
    none.
    """
    cells = groups(keys * shape[1] + labels, shape[0] * shape[1])
    nothing = np.full(values.shape[1], empty)
    rows = [values[members].mean(0, np.float64) if len(members) else nothing for members in cells]
    return np.reshape(rows, (*shape, -1)).astype(np.float32)


def gaussians_of(
    points: np.ndarray, keys: np.ndarray, labels: np.ndarray, shape: tuple[int, int], floor: float
) -> Gaussians:
    """Returns one Gaussian for each cluster. A key with no points gets the standard normal."""
    counts = np.zeros(shape, np.float32)
    np.add.at(counts, (keys, labels), 1)
    counts[counts.sum(1) == 0, 0] = 1
    mean = cell_averages(points, keys, labels, shape, 0)
    variance = cell_averages((points - mean[keys, labels]) ** 2, keys, labels, shape, 1)
    weight = counts / counts.sum(1, keepdims=True)
    return Gaussians(*jax.device_put((weight, mean, np.maximum(variance, floor))))


def fit_gaussians(
    frames: np.ndarray,
    state: np.ndarray,
    shape: tuple[int, int],
    options: ModelOptions,
    method: Clustering,
    rng: np.random.Generator,
) -> Gaussians:
    """Returns [S, M] = `shape` Gaussians, by clustering the frames [n, F] of each state [n]."""
    labels = cluster_each(frames, state, shape[1], options.min_frames, method, rng)
    return gaussians_of(frames, state, labels, shape, options.variance_floor)


def runs(opens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first index and the length of each run, from flags [n] on the first elements."""
    firsts = np.flatnonzero(opens)
    return firsts, np.diff(firsts, append=len(opens))
