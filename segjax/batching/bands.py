"""Forward-backward and Viterbi over transcripts, in a band: linear in the frames.

This chooses each excerpt's width and group, and `band_pass.py` runs them. An excerpt whose path is
lost, or presses on the band's edge, runs again in a wider band.
"""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from segjax.batching import devices
from segjax.batching.band_pass import BandPass, Cells, Shape, track_of
from segjax.batching.batches import Excerpt
from segjax.batching.tile_scores import TranscriptScores, WindowScores, have_few_states
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import where
from segjax.errors import abridged
from segjax.graphs.builder import Network
from segjax.model.acoustic import Density, Parameters
from segjax.progress import progress
from segjax.trellis import Path, band

logger = logging.getLogger(__name__)

NARROWEST = 64  # nodes; a smaller graph takes the exact trellis
_CROWDED_WIDTH, _CROWDED = 96, 2.0  # for graphs with so many nodes to each that a path must visit
_WIDENING = 4
_USUAL_FAN_IN, _RARE = 3, 0.05  # of a junction: two pronunciations and a pause lead into it
_LONG = 6000  # frames; a longer excerpt starts wider, since it would hardly get through otherwise
_TILE_NODES = {"cpu": 4096, "accelerator": 1 << 16}  # in all the lanes of a device
_MOST_BYTES = 1 << 30  # that the forward pass keeps for the backward one, once it is widened


def fits_a_band(network: Network) -> bool:
    return network.progress is not None and len(network.progress) > NARROWEST


def best_paths(
    density: Density,
    parameters: Parameters,
    speech: FeatureSet,
    excerpts: Sequence[Excerpt],
    wary: bool = False,
) -> list[Path | None]:
    """Each excerpt's best path, without `ending`; None where there is none.

    wary: whether to widen on a slighter doubt, because the times are what the user asked for.
    """
    return _widening(BandPass(density, parameters, speech, "path", wary=wary), excerpts)


def posterior_cells(
    density: Density,
    parameters: Parameters,
    speech: FeatureSet,
    excerpts: Sequence[Excerpt],
    method: str = "baum_welch",
    paced: bool = False,
) -> list[Cells | None]:
    """method: "baum_welch" or "viterbi". paced: for a model too flat to lead the window itself."""
    return _widening(BandPass(density, parameters, speech, method, paced), excerpts)


def _widening(run: BandPass, excerpts: Sequence[Excerpt]) -> list[Any]:
    results: list[Any] = [None] * len(excerpts)
    waiting = [i for i, e in enumerate(excerpts) if e.length >= max(e.network.shortest, 1)]
    nodes = sum(len(excerpts[i].network.graph.source) for i in waiting)
    crowded = nodes > _CROWDED * sum(excerpts[i].network.shortest for i in waiting)
    width, widened = _CROWDED_WIDTH if crowded else NARROWEST, 0
    tabulated = have_few_states([excerpts[i] for i in waiting], width, run.context)
    later = {i for i in waiting if excerpts[i].length > _LONG}
    if tabulated:  # a few words with many pronunciations would pad every window's junctions
        busy = {i for i in waiting if _fan_in(excerpts[i].network) > _USUAL_FAN_IN}
        later |= busy if len(busy) <= _RARE * len(waiting) else set()
    doubtful: list[int] = []
    while waiting:
        now = [i for i in waiting if widened or i not in later]
        waiting, widened = sorted(set(waiting) - set(now)), widened + 1
        wider = NARROWEST * _WIDENING**widened
        for index, (result, pressed) in _run_all(run, excerpts, now, width, tabulated):
            excerpt, results[index] = excerpts[index], result or results[index]
            if (pressed or result is None) and width < len(excerpt.network.graph.source):
                (waiting if run.bytes_kept(excerpt, wider) <= _MOST_BYTES else doubtful).append(
                    index
                )
        logger.debug("a band of %d nodes left %d of %d", width, len(waiting), len(now))
        width = wider
    if doubtful:
        logger.warning(
            "even the widest band that fits in memory may have missed the best path; the "
            "transcript may not match the speech: %s",
            abridged([where(run.speech.utterances[excerpts[i].utterance]) for i in doubtful]),
        )
    return results


def _fan_in(network: Network) -> int:
    return len(track_of(network).junctions.weight)


def _run_all(
    run: BandPass, excerpts: Sequence[Excerpt], chosen: list[int], width: int, tabulated: bool
) -> Iterator[tuple[int, tuple[Any, bool]]]:
    if not chosen:
        return
    networks = {excerpts[i].network for i in chosen}
    fan_in = max(map(_fan_in, networks))
    needed = max(band.junctions_needed(track_of(network), width) for network in networks)
    step = max(width // 16, 1)  # round numbers, so that the next pass finds the code compiled
    fan_in = _USUAL_FAN_IN if fan_in <= _USUAL_FAN_IN else -(-fan_in // 2) * 2
    junctions = (fan_in, -(-max(needed, 1) // step) * step)
    scores = TranscriptScores if tabulated else WindowScores

    fewest = jax.local_device_count()
    # Few excerpts need a wider band, so those have fewer lanes than their width alone would give.
    most = fewest * max(_TILE_NODES[devices.kind()] // width // (1 + (width > _CROWDED_WIDTH)), 1)
    chosen, groups = sorted(chosen, key=lambda i: -excerpts[i].length), []
    while chosen:
        lengths = [excerpts[i].length for i in chosen[:most]]
        busy = 8 * sum(lengths) > most * lengths[0] or lengths[0] <= _LONG
        lanes = (
            most
            if busy and most * run.bytes_kept(excerpts[chosen[0]], width) <= _MOST_BYTES
            else fewest
        )
        groups.append((chosen[:lanes], Shape(lanes, width, junctions, scores)))
        chosen = chosen[lanes:]
    results = devices.run_all(lambda g: run([excerpts[i] for i in g[0]], g[1]), groups, False)
    for (members, _), found in zip(groups, progress(results, "aligning", len(groups)), strict=True):
        yield from zip(members, found, strict=True)
