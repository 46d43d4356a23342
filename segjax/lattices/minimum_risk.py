"""The path of a lattice with the likeliest words, which need not be the likeliest path.

Errors are counted by the word, and a word's probability is spread over many paths. So, much as in
Wessel, Schlüter and Ney (2001), this maximises

    Σ_words  (the posterior that the word is said at about that time) − threshold
"""

import numpy as np

from segjax.formats.lattice import Lattice
from segjax.lattices.confidence import link_posteriors, links_by_word
from segjax.lattices.sweep import best_links

_SHARPNESS, _THRESHOLD = 0.7, 0.6  # chosen on LibriSpeech's dev-tune


def least_risky_links(lattice: Lattice) -> list[int]:
    """Returns the links of the path with the likeliest words; none if there is no path."""
    gains = (support(lattice, _SHARPNESS) - _THRESHOLD) * lattice.columns.is_word
    return best_links(lattice, np.where(lattice.scores() > -np.inf, gains, -np.inf)[:, None])[0]


def support(lattice: Lattice, sharpness: float) -> np.ndarray:
    """Returns [links] the sum of the posteriors of all links that say each one's word, by their
    overlap.

    Overlap is a share of its own length, or of theirs if that gives less. So nothing is gained by
    cutting a word in two, or by joining two.
    """
    posteriors = link_posteriors(lattice, sharpness)
    edges = np.array(lattice.times)[np.column_stack(lattice.columns[:2])]
    lengths, found = np.maximum(edges[:, 1] - edges[:, 0], 1e-6), np.zeros(len(posteriors))
    for own in links_by_word(lattice).values():
        times, place = np.unique(edges[own].ravel(), return_inverse=True)
        mass, length = posteriors[own], lengths[own]
        of_own, of_theirs = (_overlaps(times, place, x) for x in (mass, mass / length))
        found[own] = np.minimum(of_own / length, of_theirs)
    return found


def _overlaps(times: np.ndarray, place: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Returns [n] Σ height · seconds in common, for intervals whose ends alternate
    in times[place].
    """
    steps = np.bincount(place, np.outer(heights, [1, -1]).ravel())
    integral = np.append(0, np.cumsum(np.cumsum(steps)[:-1] * np.diff(times)))[place]
    return integral[1::2] - integral[::2]
