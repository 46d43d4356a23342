"""Reading each utterance's audio or features, and listing together those that cannot be read."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segjax.corpus import streaming, waveforms
from segjax.corpus.channels import SeveralChannels
from segjax.corpus.feature_store import Entry, cache_path, read_entry, write_entry
from segjax.corpus.utterances import Utterance
from segjax.errors import InputError
from segjax.features.pitch import NO_PITCH, estimate_pitch
from segjax.features.settings import FrontEnd
from segjax.features.snr import estimate_snr
from segjax.features.survey import survey
from segjax.formats import audio
from segjax.formats.records import Samples, checked_features
from segjax.progress import progress

_FAILURES_LISTED = 10
_ESTIMATORS = {"snr": estimate_snr, "pitch": estimate_pitch}


class Unreadable(InputError):
    """Some utterances cannot be read, and a caller may go on without them.

    causes: by id. channels: by id, for those whose only fault is that these channels differ.
    """

    causes: dict[str, str]
    channels: Mapping[str, Sequence[int]]

    @classmethod
    def of(cls, utterances: Sequence[Utterance], causes: Mapping[str, str]) -> "Unreadable":
        origins: dict[str, str] = {}  # one file may hold many utterances; name its first
        for utterance in (u for u in utterances if u.id in causes):
            origins.setdefault(causes[utterance.id], utterance.origin)
        lines = [x if origin in x else f"{x} (from {origin})" for x, origin in origins.items()]
        if len(lines) > _FAILURES_LISTED:
            lines[_FAILURES_LISTED:] = [f"and {len(lines) - _FAILURES_LISTED} more"]
        heading = f"{len(causes)} of {len(utterances)} utterances cannot be read:"
        error = cls("\n  ".join([heading, *lines]))
        error.causes, error.channels = dict(causes), {}
        return error


class Loaded(NamedTuple):
    """An utterance once read. Its entry holds samples [N] until they become features [T, F]."""

    utterance: Utterance
    digest: str
    entry: Entry
    source_rate: int | None = None
    cached_at: Path | None = None


def load_all(
    utterances: Sequence[Utterance],
    front_end: FrontEnd,
    measures: tuple[str, ...],
    cache: Path | None,
) -> Iterator[Loaded]:
    """Yields each utterance. After a failure, read on only to find the other failures."""
    causes, channels = {}, {}
    for utterance in progress(utterances, "features"):
        try:
            if utterance.features is None:
                item = _load_audio(utterance, front_end, measures, cache)
            else:
                item = _load_ready_made(utterance, front_end, measures)
        except InputError as error:
            causes[utterance.id] = str(error)
            if isinstance(error, SeveralChannels):
                channels[utterance.id] = error.channels
        if not causes:
            yield item
    if causes:
        unreadable = Unreadable.of(utterances, causes)
        unreadable.channels = channels
        raise unreadable


def _load_audio(
    utterance: Utterance, front_end: FrontEnd, measures: tuple[str, ...], cache: Path | None
) -> Loaded:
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
        found = survey(np.array_split(values, len(values) // streaming.LONG_SAMPLES + 1), front_end)
        measured = tuple(_ESTIMATORS[name](values * found.gain, rate) for name in measures)
        entry = Entry(values, duration, measured, found)
    return Loaded(utterance, digest, entry, source.rate, path)


def _load_long(
    utterance: Utterance, stream: streaming.Stream, front_end: FrontEnd, cache: Path | None
) -> Loaded:
    path = cache_path(cache, stream.digest(), front_end, ()) if cache else None
    entry = read_entry(path) if path else None
    if entry is None:
        values, found = stream.features(front_end)
        entry = Entry(values, stream.seconds, (), found)
        if path:
            write_entry(path, entry)
    return Loaded(utterance, stream.digest(), entry, stream.rate, path)


def _load_ready_made(
    utterance: Utterance, front_end: FrontEnd, measures: tuple[str, ...]
) -> Loaded:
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
    return Loaded(utterance, digest, Entry(values, duration, (NO_PITCH,) * len(measures)))


def _audio_digest(source: Samples, utterance: Utterance) -> str:
    """Returns a hash of the audio and its effects.

    An effect is known by its `fingerprint` text if it has one, and otherwise by its output.
    """
    digest = streaming.new_digest(source.rate)
    digest.update(np.ascontiguousarray(source.values))
    fingerprints = [getattr(effect, "fingerprint", None) for effect in utterance.effects]
    if all(fingerprints):
        digest.update(repr(fingerprints).encode())
    else:
        digest.update(waveforms.render(source, utterance, None).values.tobytes())
    return digest.hexdigest()
