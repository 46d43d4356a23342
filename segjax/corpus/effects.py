"""Changed copies of a corpus: with noise, through a telephone, or in many conditions.

No audio is touched here. Each utterance gains an effect, which runs when it is read. What is
random depends on the seed and on the utterance's id or speaker, never on its place in the corpus.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from segjax.corpus.utterances import Corpus, Utterance
from segjax.corpus.waveforms import load_samples
from segjax.errors import InputError
from segjax.features.channel import reverberate, telephone_filter
from segjax.features.noise import NOISE_COLOURS, coloured_noise, mix
from segjax.formats.audio import read_audio, resample
from segjax.formats.records import Samples
from segjax.options import option

LARGEST_TILT = 4.0  # dB an octave, up or down
LARGEST_SNR = 100.0  # dB, up or down
_BABBLE_SECONDS, _BABBLE_VOICES = 40, 6


@dataclass(frozen=True)
class Effect:
    """A change to audio, and a text that identifies it in digests and in the feature cache."""

    apply: Callable[[Samples], np.ndarray]
    fingerprint: str

    def __call__(self, samples: Samples) -> Samples:
        return Samples(self.apply(samples), samples.rate) if len(samples.values) else samples


class _Noise(NamedTuple):
    name: str
    fingerprint: str
    draw: Callable[[int, int, np.random.Generator], np.ndarray]  # count, rate, rng → samples


def add_noise(
    corpus: Corpus,
    noises: Sequence[str],
    snrs: Sequence[float],
    seed: int = 0,
    stretch: tuple[float, float] = (0.0, 1.0),
) -> Corpus:
    """Mixes one of `noises` into each utterance, and record the SNR as `conditions["snr"]`.

    A noise is "white", "pink", "car" or an audio file. The SNR, defined in
    `segjax.features.noise`, is uniform over `snrs` = (low, high) dB. `stretch` is the share of
    each file to draw from, such as (0, 0.5) for training and (0.5, 1) for test.
    """
    if len(snrs) != 2 or not -LARGEST_SNR <= snrs[0] <= snrs[1] <= LARGEST_SNR:
        raise InputError(f"snrs={snrs}: must be low and high, within ±{LARGEST_SNR:g} dB")
    if not 0 <= stretch[0] < stretch[1] <= 1:
        raise InputError(f"stretch={stretch}: must rise, between 0 and 1")
    if not noises or isinstance(noises, str):
        raise InputError(f"noises={noises!r}: must list files or {', '.join(NOISE_COLOURS)}")
    sources = [_open_noise(str(name), stretch) for name in noises]
    noisy = (
        _with_noise(u, sources, snrs, _generator(seed, "noise", u.id)) for u in corpus.utterances
    )
    return replace(corpus, utterances=tuple(noisy))


def telephone(corpus: Corpus, seed: int) -> Corpus:
    """Limits the band to 300–3400 Hz, and give each speaker a spectral tilt of their own."""
    calls = (
        _by_telephone(u, _generator(seed, "telephone", u.speaker or u.id))
        for u in corpus.utterances
    )
    return replace(corpus, utterances=tuple(calls))


def multi_condition(corpus: Corpus, seed: int) -> Corpus:
    """Returns each utterance with its own draw of a room, a noise and a telephone, any of which may
    be absent. The noise is coloured, or a babble of the corpus's own speech.

    The speakers lose their names, since their utterances no longer share a channel.
    """
    noises = [*(_open_noise(colour, (0, 1)) for colour in NOISE_COLOURS), *[_babble(corpus)] * 2]

    def degraded(utterance: Utterance) -> Utterance:
        rng = _generator(seed, "multi-condition", utterance.id)
        in_room, in_noise, by_telephone = rng.random(3) < (0.3, 0.65, 0.3)
        utterance = _in_a_room(utterance, rng) if in_room else utterance
        utterance = _with_noise(utterance, noises, (3, 25), rng) if in_noise else utterance
        return replace(_by_telephone(utterance, rng) if by_telephone else utterance, speaker=None)

    return replace(corpus, utterances=tuple(map(degraded, corpus.utterances)))


@dataclass(frozen=True)
class Degrading:
    noise: tuple[str, ...] = option((), "Noise to mix in: files, or white, pink or car.")
    noise_snr: tuple[str, ...] = option(("5", "30"), "The SNR in dB: one value, or LOW,HIGH.")
    noise_stretch: tuple[str, ...] = option(
        ("0", "1"), "The share of each noise file to use: FROM,TO."
    )
    telephone: bool = option(False, "Simulate a telephone channel.")
    effect_seed: int = option(0, "Seeds the noise and the channel.", minimum=0)


def degrade(corpus: Corpus, options: Degrading) -> Corpus:
    try:
        snrs, (first, last) = [*map(float, options.noise_snr)], map(float, options.noise_stretch)
    except ValueError:
        raise InputError("noise_snr takes one or two numbers, and noise_stretch two") from None
    if options.telephone:
        corpus = telephone(corpus, options.effect_seed)
    if options.noise:
        snrs *= 2 if len(snrs) == 1 else 1
        corpus = add_noise(corpus, options.noise, snrs, options.effect_seed, (first, last))
    return corpus


def _with_noise(
    utterance: Utterance, noises: Sequence[_Noise], snrs: Sequence[float], rng: np.random.Generator
) -> Utterance:
    snr, seed = float(rng.uniform(snrs[0], snrs[1])), int(rng.integers(2**63))
    noise = noises[int(rng.integers(len(noises)))]
    effect = Effect(
        partial(_mix_noise, noise, snr, seed),
        f"noise {noise.fingerprint} at {snr:.6f} dB, seed {seed}",
    )
    return _with_effect(utterance, effect, conditions={**utterance.conditions, "snr": snr})


def _by_telephone(utterance: Utterance, rng: np.random.Generator) -> Utterance:
    tilt = rng.uniform(-LARGEST_TILT, LARGEST_TILT)
    effect = Effect(lambda audio: telephone_filter(*audio, tilt), f"telephone {tilt:.6f}")
    return _with_effect(utterance, effect)


def _in_a_room(utterance: Utterance, rng: np.random.Generator) -> Utterance:
    decay, direct, seed = rng.uniform(0.15, 0.8), rng.uniform(0, 15), int(rng.integers(2**63))
    effect = Effect(
        lambda audio: reverberate(*audio, decay, direct, np.random.default_rng(seed)),
        f"room {decay:.6f} s, {direct:.6f} dB, seed {seed}",
    )
    return _with_effect(utterance, effect)


def _with_effect(utterance: Utterance, effect: Effect, **changes: Any) -> Utterance:
    if utterance.audio is None or utterance.features is not None:
        raise InputError(
            f"utterance {utterance.id}: noise and channel changes need audio, "
            "not ready-made features"
        )
    return replace(utterance, effects=(*utterance.effects, effect), **changes)


def _generator(seed: int, purpose: str, name: str) -> np.random.Generator:
    key = hashlib.sha256(ascii((int(seed), purpose, name)).encode()).digest()
    return np.random.default_rng(int.from_bytes(key[:16]))


def _open_noise(name: str, stretch: tuple[float, float]) -> _Noise:
    if name in NOISE_COLOURS:
        return _Noise(name, name, partial(coloured_noise, name))
    try:
        values, recorded_rate = read_audio(name)
    except InputError as error:
        raise InputError(f"{error} (a noise is a file, or {', '.join(NOISE_COLOURS)})") from None
    first, stop = (math.floor(share * len(values)) for share in stretch)
    part = Samples(values[first:stop], recorded_rate)
    if stop - first < recorded_rate / 10 or np.ptp(part.values) == 0:
        raise InputError(f"{name}: the stretch {stretch} of this noise is silent or under 0.1 s")
    return _recorded_noise(name, part)


def _babble(corpus: Corpus, rate: int = 16_000) -> _Noise:
    """Returns several voices at once, from utterances all through the corpus."""
    size, voices = _BABBLE_SECONDS * rate, []
    for share in np.array_split(np.arange(len(corpus)), min(_BABBLE_VOICES, len(corpus))):
        some = (corpus.utterances[index] for index in share[:: -(-len(share) // 8)])
        talk = np.concatenate([load_samples(u, rate).values[:size] for u in some])
        voices.append(np.resize(talk / (talk.std() + 1e-9), size))
    return _recorded_noise("babble", Samples(np.mean(voices, 0), rate))


def _recorded_noise(name: str, part: Samples) -> _Noise:
    at_rate = cache(partial(resample, part))

    def draw(count: int, rate: int, rng: np.random.Generator) -> np.ndarray:
        """Returns a random piece; the stretch repeats only if it is shorter than the utterance."""
        noise = at_rate(rate).values
        start = rng.integers(len(noise) - count + 1 if count <= len(noise) else len(noise))
        return noise[(start + np.arange(count)) % len(noise)]

    return _Noise(name, hashlib.sha256(b"%d" % part.rate + part.values.tobytes()).hexdigest(), draw)


def _mix_noise(noise: _Noise, snr: float, seed: int, speech: Samples) -> np.ndarray:
    piece = noise.draw(len(speech.values), speech.rate, np.random.default_rng(seed))
    if np.ptp(piece) == 0:
        raise InputError(f"{noise.name}: a piece of this noise is silent, so it gives no SNR")
    return mix(speech.values, piece, snr, speech.rate)
