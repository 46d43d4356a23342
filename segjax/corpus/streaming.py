"""The features of a long recording, block by block, so that its samples are never all in memory."""

import functools
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from segjax.corpus.channels import only_channel
from segjax.corpus.utterances import Utterance
from segjax.features.pipeline import DELTA_REACH, compute_features
from segjax.features.settings import FrontEnd
from segjax.features.survey import Survey, survey
from segjax.formats import audio
from segjax.formats.records import Samples

LONG_SAMPLES = 1 << 22


def new_digest(rate: int) -> Any:
    """Returns the hash that an utterance's samples are added to. Stored fingerprints rely on it."""
    return hashlib.sha256(f"{rate} Hz".encode())


class Stream:
    """An utterance in an open file. It is read anew for each question, but hashed only once."""

    def __init__(self, sound: Any, utterance: Utterance) -> None:
        self._sound, self.rate, self._digest = sound, sound.samplerate, ""
        channel = only_channel(sound, utterance)
        self._place = (str(utterance.audio), utterance.start, utterance.end, channel)
        first, stop = audio.sample_range(sound.frames, self.rate, *self._place[:3])
        self.seconds, self.is_long = (stop - first) / self.rate, stop - first > LONG_SAMPLES

    def samples(self) -> Samples:
        return audio.read_sound(self._sound, *self._place)

    def digest(self) -> str:
        for _ in () if self._digest else self._blocks():
            pass
        return self._digest

    def features(self, front_end: FrontEnd) -> tuple[np.ndarray, Survey]:
        """Returns [T, F] as `compute_features` gives for all the samples at once;
        and their survey.
        """
        whole = survey(self._resampled(front_end.rate), front_end)
        compute = functools.partial(compute_features, front_end=front_end, surveys=[whole])
        margin, parts = DELTA_REACH * front_end.deltas, []
        waiting, done = np.zeros(0, np.float32), 0  # `done` frames of `waiting` are only context
        for block in self._resampled(front_end.rate):
            waiting = np.concatenate([waiting, block])
            ready = front_end.frame_count(len(waiting)) - margin  # later ones need more samples
            if ready > margin:
                parts.append(compute([waiting])[0][done:ready])
                waiting, done = waiting[(ready - margin) * front_end.hop_samples :], margin
        return np.concatenate([*parts, compute([waiting])[0][done:]]), whole

    def _blocks(self) -> Iterator[np.ndarray]:
        digest = new_digest(self.rate)
        for block in audio.read_blocks(self._sound, *self._place):
            digest.update(block)
            yield block
        digest.update(repr([]).encode())  # its effects, of which it has none
        self._digest = digest.hexdigest()

    def _resampled(self, rate: int) -> Iterator[np.ndarray]:
        if rate == self.rate:
            yield from self._blocks()
            return
        import soxr

        resampler = soxr.ResampleStream(self.rate, rate, 1)
        yield from map(resampler.resample_chunk, self._blocks())
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


@contextmanager
def opened(utterance: Utterance) -> Iterator[Stream | None]:
    """Yields the utterance's stream, or None if its audio is not in a file."""
    if not isinstance(utterance.audio, Path | str):
        yield None
        return
    with audio.open_sound(utterance.audio) as sound:
        yield Stream(sound, utterance)
