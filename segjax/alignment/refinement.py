"""Moving boundaries from where a model has them to where a phonetician would put them.

A model that learnt from transcripts alone has no reason to agree with the ear to within 20 ms. So
the signal has the last word: between phones, a boundary goes towards the fastest change of the
spectrum nearby, and beside a pause, to where the phone can be heard.

The constants were chosen on the sentences sa1 and sa2 of the TIMIT sample.
"""

import numpy as np

from segjax.alignment.boundaries import Posterior
from segjax.features.cepstra import lifter_weights
from segjax.features.settings import FrontEnd

_OFFSETS = np.arange(-0.030, 0.031, 0.002)  # seconds by which a boundary may move
_LAG = 0.003  # seconds by which models are late, as they learn in rooms where sounds die slowly
_REACH, _REACH_OF_SPREAD = 0.005, 0.2  # the deviation of a move: seconds, and a share of the spread
_CHANGE_SECONDS, _CHANGE_POWER = 0.02, 6  # on each side of a boundary; and how much change attracts
_AUDIBLE = 0.5  # of the way from a pause's log energy to the peak of the phone beside it
_PAUSE_FRAMES = 10  # whose median is the pause's energy
_MOST_TAKEN = 0.45  # of a phone, by moving one of its boundaries
_UNCERTAINTIES = (0.008, 0.25)  # seconds: the least, and the most
_TRUE_SPREAD = 0.021  # seconds; a smaller one overstates the error, and a larger understates it


def refined(
    edges: np.ndarray,
    posterior: Posterior,
    paused: np.ndarray,
    features: np.ndarray | None,
    front_end: FrontEnd,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the time and the uncertainty [B] of some boundaries, in seconds.

    Args:
      edges: [B] ascending, the frames before which the best path has them; none is the first.
      paused: [T] whether each frame is silence.
      features: [T, F] before normalising; None unless they are cepstra of audio.
    """
    hop, outer = front_end.hop_seconds, np.concatenate([[0], edges, [len(paused)]])
    places, spread = edges + posterior.shift[edges], hop * posterior.spread[edges]
    if features is not None:
        places = _towards_change(places, spread, spectral_change(features, front_end), hop)
        for n in np.flatnonzero(paused[edges - 1] != paused[edges]).tolist():
            first, edge, stop = outer[n : n + 3]
            earlier, later = features[first:edge, 0][::-1], features[edge:stop, 0]
            sign, pause, phone = (-1, later, earlier) if paused[edge] else (1, earlier, later)
            if (quiet := _inaudible_frames(pause, phone)) is not None:
                places[n] = edge + sign * quiet
    room = _MOST_TAKEN * np.diff(outer)
    moves = np.clip(places - edges, -room[:-1], room[1:])
    return front_end.boundary_times(len(paused))[edges] + hop * moves, uncertainty(spread)


def uncertainty(spread: np.ndarray) -> np.ndarray:
    """Returns the seconds within which two boundaries in three lie of a phonetician's."""
    least, most = _UNCERTAINTIES
    return np.minimum(np.hypot(least, spread**3 / _TRUE_SPREAD**2), most)


def spectral_change(features: np.ndarray, front_end: FrontEnd) -> np.ndarray:
    """Returns [T + 1] the distance between the mean log spectra on each boundary's two sides."""
    side = max(round(_CHANGE_SECONDS / front_end.hop_seconds), 1)
    # With these weights, the distance between cepstra is that between their smoothed log spectra.
    weights = np.concatenate(
        [[front_end.mel_bins**0.5], 1 / np.maximum(np.abs(lifter_weights(front_end)), 1)]
    )
    cepstra = np.pad(features[:, : front_end.cepstra] * weights, ((side + 1, side), (0, 0)), "edge")
    sums = np.cumsum(cepstra, 0, float)
    return (
        np.linalg.norm(sums[2 * side :] - 2 * sums[side:-side] + sums[: -2 * side], axis=1) / side
    )


def _towards_change(
    places: np.ndarray, spread: np.ndarray, change: np.ndarray, hop: float
) -> np.ndarray:
    """Returns the mean of the places nearby, weighed by a Gaussian and by a power of the change
    there.
    """
    tried = places[:, None] + (_OFFSETS - _LAG) / hop
    reach = _REACH + _REACH_OF_SPREAD * spread[:, None]
    attraction = _CHANGE_POWER * np.interp(tried, np.arange(len(change)), np.log(change + 0.1))
    weight = np.exp(attraction - (_OFFSETS / reach) ** 2 / 2)
    return (weight * tried).sum(1) / weight.sum(1)


def _inaudible_frames(pause: np.ndarray, phone: np.ndarray) -> float | None:
    """Returns how much of a phone belongs to the pause beside it, since a frame hears its
    neighbours.

    Both arguments are log energies that lead away from the boundary. There is no answer for a phone
    that is quiet for half its length, as a stop without a release is.
    """
    floor = np.median(pause[:_PAUSE_FRAMES])
    level = floor + _AUDIBLE * (phone.max() - floor)
    first = int(np.argmax(phone >= level))
    if phone.max() <= floor or 2 * first > len(phone):
        return None
    return first and first + float(np.interp(level, phone[first - 1 : first + 1], [-0.5, 0.5]))
