"""A picture of an alignment."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from segjax.formats.records import Samples, Span

_INCHES_A_SECOND, _WIDEST = 4, 160
_RANGE_DB = 70


def draw_alignment(
    audio: Samples, tiers: Mapping[str, Sequence[Span]], components: np.ndarray | None
) -> Figure:
    """Draws a spectrogram above the tiers, and below them the winning components if
    they are given.
    """
    duration = len(audio.values) / audio.rate
    heights = [5] + [1] * len(tiers) + [2] * (components is not None)
    width = float(np.clip(_INCHES_A_SECOND * duration, 6, _WIDEST))
    figure = Figure((width, 0.55 * sum(heights)), layout="constrained")
    top, *rows = figure.subplots(len(heights), sharex=True, height_ratios=heights)

    window = min(audio.rate // 125, len(audio.values))
    hop = max(window // 4, len(audio.values) // (100 * _WIDEST), 1)
    frames = sliding_window_view(audio.values, window)[::hop] * np.hanning(window)
    level = 20 * np.log10(np.abs(np.fft.rfft(frames, 4 * window)).T + 1e-8)
    extent = (0, duration, 0, audio.rate / 2000)
    top.imshow(
        level, "Greys", aspect="auto", origin="lower", extent=extent, vmin=level.max() - _RANGE_DB
    )
    top.set_ylabel("kHz")

    for axes, (name, spans), colour in zip(rows, tiers.items(), ("C3", "C0"), strict=False):
        edges = [edge for span in spans for edge in (span.start, span.end)]
        axes.vlines(edges, 0, 1, colour)
        top.vlines(edges, *extent[2:], colour, linewidth=0.6)
        for label, start, end in spans:
            axes.text((start + end) / 2, 0.5, label, ha="center", va="center", parse_math=False)
        axes.set(ylabel=name, yticks=[], ylim=(0, 1))
    if components is not None:
        rows[-1].step(np.linspace(0, duration, len(components)), components[:, 1:], where="mid")
        rows[-1].set_ylabel("component")
    rows[-1].set(xlabel="seconds", xlim=(0, duration))
    return figure
