"""Reading words and units, with their frames, off a path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segjax.batching.rows import Cut
from segjax.features.settings import FrontEnd
from segjax.formats.lattice import NON_WORDS, Lattice
from segjax.graphs.inventory import Inventory
from segjax.lattices.sweep import best_links
from segjax.trellis import Path


class FrameSpan(NamedTuple):
    label: str
    first: int
    stop: int


def word_spans(cut: Cut, path: Path) -> list[FrameSpan]:
    """Returns the words of a path. Optional silence lies between them."""
    roles, node = cut.network.roles, np.asarray(path.node)
    opens = np.asarray(path.entered) & roles.opens_word[node]
    # In a unit with several ways in, a path may pass from one of them to another.
    opens[1:] &= (roles.closes_word | (roles.word < 0))[node[:-1]]
    firsts = np.flatnonzero(opens)
    edges = np.flatnonzero(np.append(opens | (roles.word[node] < 0), True))
    stops = edges[np.searchsorted(edges, firsts, side="right")]
    labels = (cut.network.words[slot] for slot in roles.slot[node[firsts]])
    return list(map(FrameSpan, labels, firsts.tolist(), stops.tolist()))


def unit_spans(cut: Cut, path: Path, inventory: Inventory) -> list[FrameSpan]:
    """Returns the units of a path, silence included. They cover every frame once."""
    roles, node = cut.network.roles, np.asarray(path.node)
    pause = roles.word[node] < 0
    pause_goes_on = pause & np.append(False, pause[:-1])  # silence may return to its first state
    firsts = np.flatnonzero(path.entered & roles.opens_unit[node] & ~pause_goes_on)
    names = [inventory.phone(unit) for unit in inventory.units]
    labels = (names[unit] for unit in roles.unit[node[firsts]])
    return list(map(FrameSpan, labels, firsts.tolist(), [*firsts[1:].tolist(), cut.length]))


def best_spans(lattice: Lattice, front_end: FrontEnd) -> tuple[list[FrameSpan], float] | None:
    """Returns the words and score of a lattice's best path, if it has one."""
    (links,) = best_links(lattice, lattice.scores()[:, None])
    return link_spans(links, lattice, front_end) if links else None


def link_spans(
    links: Sequence[int], lattice: Lattice, front_end: FrontEnd
) -> tuple[list[FrameSpan], float]:
    """Returns the words and score of a path.

    A word includes its pause, unless the lattice knows that.
    """
    spans = []
    for link in (lattice.links[index] for index in links):
        end = (lattice.pauses or {}).get(link.target, lattice.times[link.target])
        if link.word not in NON_WORDS:
            first, stop = map(front_end.boundary_frame, (lattice.times[link.source], end))
            spans.append(FrameSpan(link.word, first, stop))
    return spans, float(lattice.scores()[list(links)].sum())


def seconds(
    span: FrameSpan, frames: int, duration: float, front_end: FrontEnd
) -> tuple[float, float]:
    """Returns the last frame reaches to the end of the audio."""
    end = duration if span.stop == frames else front_end.boundary_time(span.stop)
    return front_end.boundary_time(span.first), float(end)
