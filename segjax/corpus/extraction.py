"""The features of a whole corpus: read, computed in groups, normalised and stored."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from segjax.corpus import waveforms
from segjax.corpus.feature_store import ArrayStore, write_entry
from segjax.corpus.reading import Loaded, load_all
from segjax.corpus.utterances import Utterance, where
from segjax.errors import InputError
from segjax.features import normalise
from segjax.features.pauses import find_pauses
from segjax.features.pipeline import compute_features
from segjax.features.settings import FrontEnd
from segjax.formats.htk_features import HtkFile

logger = logging.getLogger(__name__)

HIGHEST_DEFAULT_RATE = 16_000
_HEADERS_READ = 64
_GROUP_VALUES = 1 << 21  # samples that are read before their features are computed


@dataclass(frozen=True, eq=False)
class Features:
    """U utterances' features as the front end gives them, and what normalises each.

    stored[i] is [T, F]. On a device, `batching.blocks` turns it into (x − shift[i]) / scale[i].
    """

    lengths: np.ndarray  # [U] frames
    durations: np.ndarray  # [U] seconds
    measured: Mapping[str, np.ndarray]  # [U] for each of the measures that were asked for
    digests: tuple[str, ...]  # of each utterance's content and effects, whatever its path
    stored: ArrayStore
    shift: np.ndarray  # [U, F]
    scale: np.ndarray  # [U, F]
    speechless: np.ndarray  # [U] whether each is only silence, noise or music
    narrow: np.ndarray  # [U] whether the top of its band is a guess

    @property
    def dimension(self) -> int:
        return self.shift.shape[1]

    def __getitem__(self, index: int) -> np.ndarray:
        """Returns [T, F] one utterance's normalised features, on the host."""
        return (self.stored[index] - self.shift[index]) / self.scale[index]


def resolve_rate(front_end: FrontEnd, utterances: Sequence[Utterance]) -> FrontEnd:
    """Fills in `sample_rate`: the commonest rate, at most 16 kHz; None for ready-made features."""
    recorded = [utterance for utterance in utterances if utterance.features is None]
    if not recorded:
        return dataclasses.replace(front_end, sample_rate=None)
    if front_end.sample_rate is not None:
        return front_end
    rates: Counter[int] = Counter()
    for index in np.unique(np.linspace(0, len(recorded) - 1, _HEADERS_READ, dtype=int)):
        with suppress(InputError):  # `extract` lists all the unreadable files together
            rates[waveforms.source_rate(recorded[index])] += 1
    commonest = max(sorted(rates), key=rates.__getitem__, default=HIGHEST_DEFAULT_RATE)
    return dataclasses.replace(front_end, sample_rate=min(commonest, HIGHEST_DEFAULT_RATE))


def extract(
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    *,
    measures: tuple[str, ...] = (),
    cache_dir: Path | str | None = None,
    speech_only: Callable[[Utterance], bool] = lambda _: False,
) -> Features:
    """Returns every utterance's features, or one InputError that lists those that cannot be read.

    Audio needs a front end with a sample rate: see `resolve_rate`. A speaker's mean and variance
    come from the utterances given here. measures: of "snr" in dB and "pitch" in Hz, those wanted.
    speech_only: whether an utterance's other sound is a pause, and no part of a speaker's mean.
    """
    recorded = [utterance for utterance in utterances if utterance.features is None]
    if recorded and front_end.sample_rate is None:
        raise InputError(
            f"{where(recorded[0])}: is audio, and this model takes only ready-made features"
        )
    cache = Path(cache_dir) if cache_dir else None
    store, groups = ArrayStore(), _normalisation_groups(utterances, front_end)
    moments: dict[Hashable, list[normalise.Moments]] = {}
    lengths, durations, measured, digests, surveys, bands = [], [], [], [], [], []
    computed = _compute_all(load_all(utterances, front_end, measures, cache), front_end)
    items = (x for group in computed for x in _with_moments(group, front_end, speech_only))
    for index, (item, frames, own) in enumerate(items):
        values, duration, numbers, survey = item.entry
        store.append(frames, item.cached_at if frames is values else None)
        alone = speech_only(item.utterance) and not len(survey.speech)
        group = groups[index] = index if alone else groups[index]
        moments[group] = list(map(normalise.pool, moments[group], own)) if group in moments else own
        lengths.append(len(values))
        durations.append(duration)
        measured.append(numbers)
        digests.append(item.digest)
        surveys.append(survey)
        bands.append(min(survey.edge, (item.source_rate or np.inf) / 2))
    _warn_of_narrow_band(utterances, bands, front_end)
    _warn_of_another_hop(utterances, front_end)
    dimension = store[0].shape[1] if utterances else front_end.dimension
    shift, scale = (np.full((len(groups), dimension), x, np.float32) for x in (0, 1))
    if front_end.normalise != "none":
        statics = None if front_end.sample_rate is None else front_end.cepstra
        for index, group in enumerate(groups):
            shift[index], scale[index] = normalise.shift_and_scale(
                normalise.counted(*moments[group]), front_end.normalise_variance, statics
            )
    columns = np.reshape(measured, (len(lengths), len(measures))).T
    return Features(
        np.array(lengths, int),
        np.array(durations, float),
        dict(zip(measures, columns, strict=True)),
        tuple(digests),
        store,
        shift,
        scale,
        np.array([not len(survey.speech) for survey in surveys], bool),
        np.isfinite([survey.edge for survey in surveys]),
    )


def _with_moments(
    group: Sequence[Loaded], front_end: FrontEnd, speech_only: Callable[[Utterance], bool]
) -> Iterator[tuple]:
    """Yields each item with the frames to keep, and their moments with and without long pauses."""
    kept, rows = [], []
    arrays: list[np.ndarray] = []
    for item in group:
        values, whole = item.entry.values, len(arrays)
        speech = item.entry.survey.speech if speech_only(item.utterance) else None
        # Only in features of audio is the energy known.
        pauses = find_pauses(values, front_end, speech) if item.utterance.features is None else None
        if pauses is None or not pauses.surplus.any():
            kept.append(values)
            arrays.append(values)
        else:
            kept.append(pauses.frames)
            arrays += [values] * (not pauses.overwhelming) + [values[~pauses.surplus]]
        rows.append((whole, len(arrays) - 1))
    found = normalise.moments(arrays)
    return zip(group, kept, ([found[row] for row in pair] for pair in rows), strict=True)


def _warn_of_another_hop(utterances: Sequence[Utterance], front_end: FrontEnd) -> None:
    for utterance in utterances:
        stated = utterance.features.hop_seconds if isinstance(utterance.features, HtkFile) else 0
        if stated and abs(stated / front_end.hop_seconds - 1) > 0.001:
            logger.warning(
                "%s: has a frame every %g ms, but times will count %g ms for each; "
                "give --hop_ms to train or import_htk",
                where(utterance),
                1000 * stated,
                1000 * front_end.hop_seconds,
            )
            return


def _normalisation_groups(utterances: Sequence[Utterance], front_end: FrontEnd) -> list[Hashable]:
    """Returns the speaker's name, or the utterance's position where it stands alone.

    A tier's name, such as "interviewer", holds only within its recording.
    """
    by_speaker = front_end.normalise == "speaker"
    return [
        (u.speaker, u.speaker == u.tier and u.recording) if by_speaker and u.speaker else i
        for i, u in enumerate(utterances)
    ]


def _compute_all(items: Iterable[Loaded], front_end: FrontEnd) -> Iterator[list[Loaded]]:
    """Yields groups of utterances, whose features were computed together."""
    group, size, first = [], 0, None
    for item in items:
        values = item.entry.values
        width = front_end.dimension if values.ndim == 1 else values.shape[1]
        first = first or (item.utterance.id, width)
        if width != first[1]:
            raise InputError(
                f"utterance {item.utterance.id}: has {width} features in a frame, "
                f"but utterance {first[0]} has {first[1]}"
            )
        group.append(item)
        size += values.size
        if size >= _GROUP_VALUES:
            yield list(_compute_group(group, front_end))
            group, size = [], 0
    if group:
        yield list(_compute_group(group, front_end))


def _compute_group(group: Sequence[Loaded], front_end: FrontEnd) -> Iterator[Loaded]:
    recorded = [item.entry for item in group if item.entry.values.ndim == 1]
    samples, surveys = [entry.values for entry in recorded], [entry.survey for entry in recorded]
    computed = iter(compute_features(samples, front_end, surveys))
    for item in group:
        if item.entry.values.ndim == 1:
            item = item._replace(entry=item.entry._replace(values=next(computed)))
            if not np.isfinite(item.entry.values).all():
                raise InputError(f"utterance {item.utterance.id}: gives non-finite features")
            if item.cached_at:
                write_entry(item.cached_at, item.entry)
        yield item


def _warn_of_narrow_band(
    utterances: Sequence[Utterance], bands: Sequence[float], front_end: FrontEnd
) -> None:
    narrow = [i for i, hertz in enumerate(bands) if hertz < np.inf and hertz < front_end.bandwidth]
    if narrow:
        logger.warning(
            "%d of %d utterances lack the model's bandwidth of %g Hz, which can only partly be "
            "made up for; the first is %s, which ends at %.0f Hz",
            len(narrow),
            len(utterances),
            front_end.bandwidth,
            utterances[narrow[0]].id,
            bands[narrow[0]],
        )
