"""The E-step, for every family: posteriors from the band, and statistics from the posteriors.

The posteriors are the derivative of the trellis's total with respect to the scores. Under the
LOG semiring that is Baum-Welch training, and under MAX it is Viterbi training.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from segjax.batching import devices
from segjax.batching.blocks import Block, Blocks, Frames, Labels
from segjax.batching.rows import Cut, Rows
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.feature_store import ArrayStore
from segjax.corpus.utterances import where
from segjax.emissions import timing
from segjax.errors import InputError, abridged
from segjax.model.acoustic import Density, Parameters
from segjax.model.model import Model
from segjax.search import banded
from segjax.search.banded import BandMode
from segjax.search.forced import Aligned, states_by_frame
from segjax.search.paths import paths_of, with_fallback
from segjax.training import cells, em
from segjax.training.cells import Cells, Layout
from segjax.trellis import band
from segjax.trellis.band import TILE, Band, Extents
from segjax.trellis.graph import AnyArray
from segjax.trellis.semirings import Semiring

logger = logging.getLogger(__name__)


class Occupancy(NamedTuple):
    """Of K tiles: posterior [K, C, (D,) W], state [K, W] and frame [K, L], as `sort_step` takes."""

    posterior: Array
    state: Array
    frame: Array


@jax.jit(static_argnames=("semiring", "layout"))
def posterior_step(
    semiring: Semiring,
    layout: Layout,
    timed: timing.Timing,
    frames: Frames,
    graphs: Band,
    counts: Array,
    rows: Rows,
    extents: Extents,
    first: Array,
    scores: Array,
    wanted: Array,
) -> tuple[Array, Occupancy, timing.Statistics]:
    """Returns each tile's part of its total, and the expected uses of its scores and of the
    transitions.

    first, scores: of the windows that `follow_step` chose. wanted: [R, K] the tiles that count.
    """

    def of_row(
        count: Array, row: Rows, extents: Extents, first: Array, scores: Array, wanted: Array
    ) -> Any:
        windows = jax.vmap(graphs.window)(first, extents.stop)
        tables = None if timed.log_duration is None else timed.log_duration[windows.emission]

        def total(scores: Array, loop: Array, tables: Array | None) -> tuple[Array, Array]:
            inputs = (windows._replace(loop=loop), scores, tables)
            parts = band.totals(
                semiring, row.tiles, first, inputs, lambda x: banded.terms(*x), count
            )
            return jnp.where(wanted, parts, 0).sum(), parts

        # The derivative of the total by any log weight is the expected number of its uses.
        (posterior, loops, segments), parts = jax.grad(total, (0, 1, 2), has_aux=True)(
            scores, windows.loop, tables
        )
        frame = jax.vmap(lambda tile: tile.around(frames, TILE, layout.margins))(row)
        segments = posterior.sum(1)[..., None] if segments is None else segments
        uses = timing.Statistics(loops, segments)
        return parts, Occupancy(posterior, jnp.asarray(windows.emission), frame), uses

    parts, *found = devices.over_rows(of_row, counts, rows, extents, first, scores, wanted)
    occupancy, uses = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)
    return parts, occupancy, _by_state(uses, occupancy.state, len(timed.loop))


@jax.jit(static_argnames=("layout", "states"))
def path_step(
    layout: Layout, states: int, frames: Frames, visits: Array
) -> tuple[Occupancy, timing.Statistics]:
    """Returns the same for frames whose `visits` [N] are known: see `visits_of`."""
    real = (visits >= 0).astype(jnp.float32)
    state, entered = jnp.divmod(jnp.maximum(visits, 0), 2)
    around = jnp.arange(-layout.margins[0], layout.margins[2] + 1)
    index = jnp.arange(len(visits))[:, None]
    occupancy = Occupancy(real[:, None, None], state[:, None], frames.within(index, index + around))
    uses = timing.Statistics(real * (1 - entered), real[:, None])
    return occupancy, _by_state(uses, state, states)


def visits_of(state: np.ndarray, entered: AnyArray) -> np.ndarray:
    """Returns one label for each frame: twice its state, plus 1 if it opens a visit."""
    return 2 * state + np.asarray(entered)


def _by_state(uses: timing.Statistics, state: Array, states: int) -> timing.Statistics:
    return jax.tree.map(
        lambda x: jnp.zeros((states, *x.shape[state.ndim :])).at[state].add(x), uses
    )


class Posteriors:
    """This host's cells. They stay on the devices as far as there is room, and then go to disk.

    total: the log-likelihood of the `frames` that they cover, where that is known.
    labels: each frame's state on the best path, unless the model was flat.
    """

    def __init__(self, model: Model, blocks: Blocks) -> None:
        self.blocks, self.labels, self.total, self.frames = blocks, Labels(), 0.0, 0
        self._layout = cells.layout_of(model.density, model.parameters)
        self._store = ArrayStore(devices.memory() * jax.local_device_count() // 2)
        self._cells: dict[int, list[Cells]] = {}  # places in the store, by first utterance
        self._rest: float | None = None  # the bound's terms for transitions and entropy
        shapes = ((model.num_states,), (model.num_states, self._layout.margins[1] + 1))
        self._transitions = timing.Statistics._make(map(np.zeros, shapes))

    @classmethod
    def of_transcripts(
        cls,
        model: Model,
        blocks: Blocks,
        cuts_of: Callable[[Block], Sequence[Cut]],
        semiring: Semiring,
        band_mode: BandMode,
        least: float,
    ) -> "Posteriors":
        """Returns the posteriors by forward-backward, or by Viterbi.

        least: the posterior that a cell must exceed.
        """
        self, band_mode, lost = cls(model, blocks), band_mode._replace(sums=True), []

        def of_block(block: Block) -> tuple[Any, list[str]]:
            cuts, uses = cuts_of(block), []
            aligned: Aligned = []

            def attempt(model: Model, chosen: list[int]) -> np.ndarray:
                own, scores = [cuts[index] for index in chosen], np.full(len(chosen), -np.inf)
                for one in banded.passes(model, block, own, band_mode):
                    wanted, batch = one.final & (one.total != -np.inf), one.batch
                    if not wanted.any():
                        continue
                    counted, trail = np.isin(batch.owner, batch.members[wanted]), one.trail
                    fixed = (
                        semiring,
                        self._layout,
                        model.parameters.timing,
                        block.frames,
                        one.band,
                    )
                    arrays = (batch.counts, batch.rows, one.extents, trail.first, trail.kept)
                    parts, occupancy, transitions = posterior_step(*fixed, *arrays, counted)
                    self._keep(block, occupancy, least)
                    uses.append(transitions)
                    scores[one.cuts[wanted]] = batch.sums(parts)[wanted]
                    if not band_mode.flat:
                        aligned.extend(
                            (own[i], x) for i, x in paths_of(one, own) if x.score > -np.inf
                        )
                return scores

            scores = with_fallback(attempt, model, block, cuts)
            self.labels.add(block, states_by_frame(block, aligned))
            found, lengths = scores > -np.inf, np.array([cut.length for cut in cuts])
            lost = (cut.utterance for cut in itertools.compress(cuts, ~found))
            names = [where(block.speech.utterances[index]) for index in lost]
            return (scores[found].sum(), int(lengths[found].sum()), uses), names

        for sums, names in blocks.map(of_block, "aligning"):
            self._add(*sums)
            lost += names
        if lost and not self.frames:
            raise InputError(f"no transcript could be aligned: {abridged(lost)}")
        if lost:
            logger.warning("not aligned, and left out of this iteration: %s", abridged(lost))
        return self

    @classmethod
    def of_paths(
        cls, model: Model, blocks: Blocks, visits: Callable[[Block], tuple[np.ndarray, float]]
    ) -> "Posteriors":
        """Returns the posteriors with each frame given wholly to one state.

        visits: a block → [N] as `visits_of` has them, and their log-likelihood or NaN.
        """
        self = cls(model, blocks)

        def of_block(block: Block) -> tuple[float, int, list[timing.Statistics]]:
            own, total = visits(block)
            occupancy, uses = path_step(
                self._layout, model.num_states, block.frames, own.astype(np.int32)
            )
            self._keep(block, occupancy, 0.0)
            self.labels.add(block, own >> 1)
            return total, int((own >= 0).sum()), [uses]

        for sums in blocks.map(of_block, "aligning"):
            self._add(*sums)
        return self

    def move_to(self, speech: FeatureSet) -> None:
        """Keeps the posteriors for other features.

        The features have changed, so only the emissions' term of the bound is still known.
        """
        if speech is not self.blocks.speech:
            self.blocks, self._rest = self.blocks.of(speech), 0.0

    def expect(
        self, density: Density, parameters: Parameters, counted: FeatureSet | None = None
    ) -> tuple[float, em.Statistics]:
        """Returns the statistics, and EM's lower bound on the log-likelihood.

        The bound is exact for the model that made the posteriors, which must be the first to ask.
        counted: other features to accumulate, under the components' shares of these.
        """

        def of_block(block: Block) -> list[Any]:
            other = counted and Block(counted, block.starts, block.size).frames.values
            kept = (
                jax.tree.map(self._store.__getitem__, x)
                for x in self._cells.get(min(block.starts), ())
            )
            return [
                cells.accumulate_step(density, parameters, block.frames, x, other) for x in kept
            ]

        parts = (x for own in self.blocks.map(of_block, "statistics") for x in own)
        score, emission = devices.summed(parts)
        if self._rest is None:
            self._rest = self.total - score if np.isfinite(self.total) else 0.0
        return float(score + self._rest), em.Statistics(emission, self._transitions)

    def _add(self, total: float, frames: int, uses: list[timing.Statistics]) -> None:
        self.total, self.frames = self.total + total, self.frames + frames
        for own in uses:
            self._transitions = devices.add(self._transitions, own)

    def _keep(self, block: Block, occupancy: Occupancy, least: float) -> None:
        own = self._cells.setdefault(min(block.starts), [])
        for part in _sorted(self._layout, len(self._transitions.loops), block, occupancy, least):
            own.append(jax.tree.map(self._store.append, part))


def _sorted(
    layout: Layout, states: int, block: Block, occupancy: Occupancy, least: float
) -> Iterator[Cells]:
    """Yields the cells in parts of one shape, which usually has room for all of a batch's."""
    per_frame, durations = 0.5 if layout.stretches else 2, 1 + layout.margins[1]
    room = int(per_frame * max(block.size // devices.power_of_two(durations), 1024))
    room = min(room, (1 << 32) // devices.power_of_two(states + 1))  # see `sort_step`
    tiles, rows = occupancy.posterior.shape[:2]
    size, skip, found = min(devices.power_of_two(per_frame * tiles * min(rows, TILE)), room), 0, 1
    while skip < found:
        own, count = cells.sort_step(layout, size, room, block.frames, *occupancy, least, skip)
        skip, found = skip + size, int(count)
        yield own
