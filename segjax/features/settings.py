"""The front end's settings, and where its frames lie in time."""

import math
from dataclasses import dataclass

import numpy as np

from segjax.errors import InputError
from segjax.options import option

LOWEST_RATE, HIGHEST_RATE = 1_000, 768_000  # Hz


@dataclass(frozen=True)
class FrontEnd:
    """How audio becomes features. Frame t covers samples [t·hop, t·hop + window)."""

    features: str = option("mfcc", "Kind of cepstra.", choices=("mfcc", "lpcc", "plp"))
    sample_rate: int | None = option(
        None,
        "Rate in Hz that audio is resampled to. Default: the corpus's own, at most 16000.",
        minimum=LOWEST_RATE,
        maximum=HIGHEST_RATE,
    )
    window_ms: float = option(25.0, "Length of a frame in milliseconds.", minimum=2, maximum=500)
    hop_ms: float = option(10.0, "Milliseconds from one frame to the next.", minimum=1, maximum=500)
    cepstra: int = option(13, "Cepstra in a frame, log energy included.", minimum=1, maximum=128)
    mel_bins: int = option(23, "Mel filters, for mfcc and plp.", minimum=3, maximum=256)
    lpc_order: int = option(12, "Poles of the predictor, for lpcc and plp.", minimum=1, maximum=64)
    low_frequency: float = option(20.0, "Lower edge of the mel filters in Hz.", minimum=0)
    high_frequency: float | None = option(
        None,
        "Upper edge of the mel filters in Hz. Default: half the rate, at most 7000.",
        minimum=1,
    )
    preemphasis: float = option(0.97, "k in the filter x[n] − k·x[n−1].", minimum=0, maximum=1)
    lifter: float = option(22.0, "Length of the sine lifter; 0 for none.", minimum=0)
    deltas: int = option(2, "1 adds deltas; 2 adds accelerations too.", minimum=0, maximum=2)
    normalise: str = option(
        "utterance",
        "Whose mean to subtract from the cepstra. For sentences with named speakers, the default "
        "is speaker, with normalise_variance.",
        choices=("utterance", "speaker", "none"),
    )
    normalise_variance: bool = option(False, "Also divide by their standard deviation.")
    energy: str = option(
        "log",
        "The first feature: the frame's log energy, or the zeroth cepstrum. For triphones of "
        "an hour of sentences or more, the default is c0.",
        choices=("log", "c0"),
    )
    extend_band: bool = option(True, "Guess the top of the band in audio that lacks it.")

    def __post_init__(self) -> None:
        if self.features == "mfcc" and self.cepstra > self.mel_bins:
            raise InputError(f"cepstra={self.cepstra}: must be at most mel_bins={self.mel_bins}")
        if self.features == "plp" and self.lpc_order > self.mel_bins:
            raise InputError(
                f"lpc_order={self.lpc_order}: must be at most mel_bins={self.mel_bins}"
            )
        if self.sample_rate is None:
            return
        if self.hop_ms > self.window_ms:
            raise InputError(f"hop_ms={self.hop_ms}: must be at most window_ms={self.window_ms}")
        if self.features != "mfcc" and self.lpc_order >= self.window_samples:
            raise InputError(
                f"lpc_order={self.lpc_order}: a window has only {self.window_samples} samples"
            )
        if not self.low_frequency < self.bandwidth <= self.rate / 2:
            raise InputError(
                f"low_frequency={self.low_frequency:g}, high_frequency={self.bandwidth:g}: "
                f"must rise, and end at or below {self.rate / 2:g} Hz, half the sample rate"
            )

    @property
    def rate(self) -> int:
        """`sample_rate`, for code that works on audio and so cannot do without it."""
        if self.sample_rate is None:
            raise InputError("the front end has no sample_rate: it takes ready-made features only")
        return self.sample_rate

    @property
    def bandwidth(self) -> float:
        """The highest frequency that the features describe, in Hz."""
        return self.high_frequency or self.rate / 2

    @property
    def dimension(self) -> int:
        """Features in a frame that is computed from audio."""
        return self.cepstra * (1 + self.deltas)

    @property
    def window_samples(self) -> int:
        return int(self.rate * self.window_ms / 1000)

    @property
    def hop_samples(self) -> int:
        return int(self.rate * self.hop_ms / 1000)

    @property
    def hop_seconds(self) -> float:
        """The true hop: at 22,050 Hz, "10 ms" is 220 samples, which is 9.977 ms."""
        return self.hop_ms / 1000 if self.sample_rate is None else self.hop_samples / self.rate

    def frame_count(self, samples: int) -> int:
        """Returns how many whole windows fit in so many samples."""
        return max(0, 1 + (samples - self.window_samples) // self.hop_samples)

    def boundary_time(self, frame: int) -> float:
        """Returns seconds at the boundary before `frame`: midway between frame centres, or 0 at
        first.
        """
        return float(self._boundary_offset + frame * self.hop_seconds) if frame > 0 else 0.0

    def boundary_times(self, frames: int) -> np.ndarray:
        """Returns [frames] the `boundary_time` of each."""
        frame = np.arange(frames)
        return np.where(frame > 0, self._boundary_offset + frame * self.hop_seconds, 0.0)

    def boundary_frame(self, seconds: float) -> int:
        """Returns the first frame centred after `seconds`; the inverse of `boundary_time`.

        A span owns frames [boundary_frame(start), boundary_frame(end)). Near the end of the
        audio the result can pass the number of frames, as the end of a slice may.
        """
        return max(0, math.floor((seconds - self._boundary_offset) / self.hop_seconds + 0.5))

    @property
    def _boundary_offset(self) -> float:
        if self.sample_rate is None:
            return 0.0
        return (self.window_samples - self.hop_samples) / (2 * self.rate)
