"""The features of a whole corpus: read, computed in groups, normalised and stored."""

import dataclasses
import hashlib
import logging
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segjax.corpus import streaming, waveforms
from segjax.corpus.feature_store import ArrayStore, Entry, cache_path, read_entry, write_entry
from segjax.corpus.utterances import Utterance, where
from segjax.errors import InputError
from segjax.features import normalise
from segjax.features.pauses import find_pauses
from segjax.features.pipeline import compute_features
from segjax.features.pitch import NO_PITCH, estimate_pitch
from segjax.features.settings import FrontEnd
from segjax.features.snr import estimate_snr
from segjax.formats import audio
from segjax.formats.htk_features import HtkFile
from segjax.formats.records import Samples, checked_features
from segjax.progress import progress

logger = logging.getLogger(__name__)

HIGHEST_DEFAULT_RATE = 16_000
_HEADERS_READ = 64
_FAILURES_LISTED = 10
_GROUP_VALUES = 1 << 21  # samples that are read before their features are computed
_ESTIMATORS = {"snr": estimate_snr, "pitch": estimate_pitch}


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

    @property
    def dimension(self) -> int:
        return self.shift.shape[1]

    def __getitem__(self, index: int) -> np.ndarray:
        """[T, F] one utterance's normalised features, on the host."""
        return (self.stored[index] - self.shift[index]) / self.scale[index]


class Unreadable(InputError):
    """Some utterances cannot be read. causes: by id, for callers that go on without them."""

    causes: dict[str, str]


class _Loaded(NamedTuple):
    """An utterance once read. Its entry holds samples [N] until they become features [T, F]."""

    utterance: Utterance
    digest: str
    entry: Entry
    source_rate: int | None = None
    cached_at: Path | None = None


def resolve_rate(front_end: FrontEnd, utterances: Sequence[Utterance]) -> FrontEnd:
    """Fill in `sample_rate`: the commonest rate, at most 16 kHz; None for ready-made features."""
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
) -> Features:
    """Every utterance's features, or one InputError that lists those that cannot be read.

    Audio needs a front end with a sample rate: see `resolve_rate`. A speaker's mean and variance
    come from the utterances given here. measures: of "snr" in dB and "pitch" in Hz, those wanted.
    """
    recorded = [utterance for utterance in utterances if utterance.features is None]
    if recorded and front_end.sample_rate is None:
        raise InputError(
            f"{where(recorded[0])}: is audio, and this model takes only ready-made features"
        )
    cache = Path(cache_dir) if cache_dir else None
    store, groups = ArrayStore(), _normalisation_groups(utterances, front_end)
    moments: dict[Hashable, list[normalise.Moments]] = {}
    lengths, durations, measured, digests, rates = [], [], [], [], []
    loaded = _load_all(utterances, front_end, measures, cache)
    for index, (item, frames, own) in enumerate(_compute_all(loaded, front_end)):
        values, duration, numbers = item.entry
        store.append(frames, item.cached_at if frames is values else None)
        group = groups[index]
        moments[group] = list(map(normalise.pool, moments[group], own)) if group in moments else own
        lengths.append(len(values))
        durations.append(duration)
        measured.append(numbers)
        digests.append(item.digest)
        rates.append(item.source_rate)
    _warn_of_narrow_band(utterances, rates, front_end)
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
    )


def _with_moments(group: Sequence[_Loaded], front_end: FrontEnd) -> Iterator[tuple]:
    """Each item with the frames to keep, and their moments with and without long pauses."""
    kept, rows = [], []
    arrays: list[np.ndarray] = []
    for item in group:
        values, whole = item.entry.values, len(arrays)
        # Only in features of audio is the energy known.
        pauses = find_pauses(values, front_end) if item.utterance.features is None else None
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
    """The speaker's name, or the utterance's position where it stands alone.

    A tier's name, such as "interviewer", holds only within its recording.
    """
    by_speaker = front_end.normalise == "speaker"
    return [
        (u.speaker, u.speaker == u.tier and u.recording) if by_speaker and u.speaker else i
        for i, u in enumerate(utterances)
    ]


def _load_all(
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    measures: tuple[str, ...],
    cache: Path | None,
) -> Iterator[_Loaded]:
    """Yield each utterance. After a failure, read on only to find the other failures."""
    failures, by_id = [], {}
    for utterance in progress(utterances, "features"):
        try:
            if utterance.features is None:
                item = _load_audio(utterance, front_end, measures, cache)
            else:
                item = _load_ready_made(utterance, front_end, measures)
        except InputError as error:
            failures.append((str(error), utterance.origin))
            by_id[utterance.id] = str(error)
        if not failures:
            yield item
    if failures:
        causes = dict(reversed(failures))  # one file may hold many utterances; name its first
        lines = [
            cause if causes[cause] in cause else f"{cause} (from {causes[cause]})"
            for cause in list(dict(failures))[:_FAILURES_LISTED]
        ]
        if len(causes) > len(lines):
            lines.append(f"and {len(causes) - len(lines)} more")
        heading = f"{len(failures)} of {len(utterances)} utterances cannot be read:"
        unreadable = Unreadable("\n  ".join([heading, *lines]))
        unreadable.causes = by_id
        raise unreadable


def _load_audio(
    utterance: Utterance, front_end: FrontEnd, measures: tuple[str, ...], cache: Path | None
) -> _Loaded:
    with streaming.opened(utterance) as stream:
        if stream is not None and stream.is_long and not (utterance.effects or measures):
            return _load_long(utterance, stream, front_end, cache)
        source = stream.samples() if stream else waveforms.source_samples(utterance)
    digest = _audio_digest(source, utterance)
    path = cache_path(cache, digest, front_end, measures) if cache else None
    entry = read_entry(path) if path else None
    if entry is None:
        values, rate = waveforms.render(source, utterance, front_end.rate)
        # Resampling rounds the length up or down; times must still end inside the recording.
        duration = len(values) / rate if utterance.effects else len(source.values) / source.rate
        entry = Entry(values, duration, tuple(_ESTIMATORS[name](values, rate) for name in measures))
    return _Loaded(utterance, digest, entry, source.rate, path)


def _load_long(
    utterance: Utterance, stream: streaming.Stream, front_end: FrontEnd, cache: Path | None
) -> _Loaded:
    path = cache_path(cache, stream.digest(), front_end, ()) if cache else None
    entry = read_entry(path) if path else None
    if entry is None:
        entry = Entry(stream.features(front_end), stream.seconds)
        if path:
            write_entry(path, entry)
    return _Loaded(utterance, stream.digest(), entry, stream.rate, path)


def _load_ready_made(
    utterance: Utterance, front_end: FrontEnd, measures: tuple[str, ...]
) -> _Loaded:
    name = f"utterance {utterance.id}"
    if "snr" in measures or utterance.effects:
        need = "estimating its SNR" if "snr" in measures else "an audio effect"
        raise InputError(f"{name}: has ready-made features, but {need} needs audio")
    values = np.asarray(utterance.ready_features())
    duration = len(np.atleast_1d(values)) * front_end.hop_seconds
    if duration > audio.LONGEST_SECONDS:
        raise InputError(
            f"{name}: its {len(values)} frames last {duration:.0f} s, "
            f"and the limit for an utterance is {audio.LONGEST_SECONDS} s"
        )
    values = checked_features(values, name, fewest_frames=0)
    digest = hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()
    return _Loaded(utterance, digest, Entry(values, duration, (NO_PITCH,) * len(measures)))


def _audio_digest(source: Samples, utterance: Utterance) -> str:
    """An effect is known by its `fingerprint` text if it has one, and otherwise by its output."""
    digest = streaming.new_digest(source.rate)
    digest.update(np.ascontiguousarray(source.values))
    fingerprints = [getattr(effect, "fingerprint", None) for effect in utterance.effects]
    if all(fingerprints):
        digest.update(repr(fingerprints).encode())
    else:
        digest.update(waveforms.render(source, utterance, None).values.tobytes())
    return digest.hexdigest()


def _compute_all(items: Iterable[_Loaded], front_end: FrontEnd) -> Iterator[tuple]:
    """`_with_moments`, for groups of utterances that are computed together."""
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
            yield from _with_moments(list(_compute_group(group, front_end)), front_end)
            group, size = [], 0
    if group:
        yield from _with_moments(list(_compute_group(group, front_end)), front_end)


def _compute_group(group: Sequence[_Loaded], front_end: FrontEnd) -> Iterator[_Loaded]:
    recorded = [item.entry.values for item in group if item.entry.values.ndim == 1]
    computed = iter(compute_features(recorded, front_end))
    for item in group:
        if item.entry.values.ndim == 1:
            item = item._replace(entry=item.entry._replace(values=next(computed)))
            if not np.isfinite(item.entry.values).all():
                raise InputError(f"utterance {item.utterance.id}: gives non-finite features")
            if item.cached_at:
                write_entry(item.cached_at, item.entry)
        yield item


def _warn_of_narrow_band(
    utterances: Sequence[Utterance], rates: Sequence[int | None], front_end: FrontEnd
) -> None:
    narrow = [i for i, rate in enumerate(rates) if rate and rate / 2 < front_end.bandwidth]
    if narrow:
        logger.warning(
            "%d of %d utterances lack the model's bandwidth of %g Hz, so expect more errors; "
            "the first is %s, sampled at %d Hz",
            len(narrow),
            len(utterances),
            front_end.bandwidth,
            utterances[narrow[0]].id,
            rates[narrow[0]],
        )
