"""A corpus of synthetic speech, for the demo and for tests. It needs no files."""

from dataclasses import replace
from itertools import product

import numpy as np

from segjax.corpus.synthesiser import RATE, SILENCE, Voice, synthesise
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.features.noise import NOISE_COLOURS, active_power, coloured_noise, mix
from segjax.formats.audio import resample
from segjax.formats.records import Lexicon, Samples, Span

LEXICON: Lexicon = {
    "bad": (("b", "ae", "d"),),
    "bed": (("b", "eh", "d"),),
    "bid": (("b", "ih", "d"),),
    "dead": (("d", "eh", "d"),),
    "did": (("d", "ih", "d"),),
    "man": (("m", "ae", "n"),),
    "mean": (("m", "iy", "n"),),
    "men": (("m", "eh", "n"),),
    "said": (("s", "eh", "d"),),
    "seed": (("s", "iy", "d"),),
}
SNR_RANGE = (5.0, 30.0)  # dB
_PAUSE_CHANCE = 0.3  # between two words
_FAST = 1.7  # times the usual rate


def synthetic_corpus(
    seed: int = 0,
    voices: int = 12,
    takes: int = 5,
    max_words: int = 1,
    variety: float = 1.0,
    snrs: tuple[float, float] = SNR_RANGE,
    hurried: bool = False,
) -> Corpus:
    """Returns 10 × `voices` × `takes` utterances at 8 kHz.

    Each voice begins `takes` with each word.

    An utterance has 1 to `max_words` words, with silence at both ends. The last third of the
    voices (at least one, if there are two) is the "test" split, and the rest is "train".
    variety: how much the voices' formants differ. snrs: the lowest and highest SNR, in dB.
    hurried: whether half the utterances are fast and slurred. Each then has a condition "rate".
    """
    if min(voices, takes, max_words) < 1 or seed < 0:
        raise InputError("voices, takes and max_words must be at least 1, and seed at least 0")
    vocabulary = list(LEXICON)
    training_voices = max(1, voices - max(1, voices // 3))
    utterances = []
    for number in range(voices):
        rng = np.random.default_rng([seed, number])
        voice, speaker = _random_voice(rng, variety), f"voice{number:02d}"
        split = "train" if number < training_voices else "test"
        for index, (_, first) in enumerate(product(range(takes), vocabulary)):
            others = rng.integers(len(vocabulary), size=rng.integers(max_words))
            words = (first, *(vocabulary[other] for other in others))
            rate = rng.choice([1.0, _FAST]) * rng.lognormal(0, 0.15) if hurried else 1.0
            speaking = voice._replace(tempo=voice.tempo * rate, reach=1 / rate)
            utterance = _speak(f"{speaker}-{index:03d}", words, speaking, snrs, rng)
            known = {**utterance.conditions, **({"rate": float(rate)} if hurried else {})}
            utterances.append(replace(utterance, speaker=speaker, split=split, conditions=known))
    lexicon = LEXICON if max_words > 1 else None
    return Corpus(tuple(utterances), lexicon, silence_labels=frozenset({SILENCE}))


def synthetic_sentence() -> Utterance:
    """Returns seven words at 16 kHz, to try an aligner on."""
    words = ("mean", "men", "said", "mean", "man", "men", "seed")
    voice = Voice(pitch=110, formant_scales=np.ones(3), tempo=1.0)
    rng = np.random.default_rng(0)
    sentence = _speak("sentence", words, voice, (60.0, 60.0), rng)
    assert isinstance(sentence.audio, Samples)
    speech, rate = resample(sentence.audio, 2 * RATE)
    noise = coloured_noise("white", len(speech), rate, rng)  # which fills the upper band too
    return replace(sentence, audio=Samples(mix(speech, noise, 30.0, rate), rate), conditions={})


def _random_voice(rng: np.random.Generator, variety: float) -> Voice:
    smallness = rng.uniform()  # a small speaker has both a high pitch and high formants
    scales = ((0.95 + 0.15 * smallness) * rng.lognormal(0, 0.02, 3)) ** variety
    return Voice(pitch=95 + 110 * smallness, formant_scales=scales, tempo=rng.uniform(0.8, 1.25))


def _speak(
    name: str,
    words: tuple[str, ...],
    voice: Voice,
    snrs: tuple[float, float],
    rng: np.random.Generator,
) -> Utterance:
    phones, extents = [SILENCE], []
    for position, word in enumerate(words, start=1):
        extents.append((word, len(phones), len(phones) + len(LEXICON[word][0])))
        phones += LEXICON[word][0]
        if position == len(words) or rng.uniform() < _PAUSE_CHANCE:
            phones.append(SILENCE)
    speech, boundaries = synthesise(phones, voice, rng)
    speech *= rng.uniform(0.02, 0.05) / np.sqrt(active_power(speech, RATE))
    snr = float(rng.uniform(*snrs))
    noise = coloured_noise(NOISE_COLOURS[rng.integers(len(NOISE_COLOURS))], len(speech), RATE, rng)
    times = boundaries.tolist()
    return Utterance(
        name,
        audio=Samples(mix(speech, noise, snr, RATE), RATE),
        words=words,
        conditions={"snr": snr},
        word_marks=tuple(Span(word, times[first], times[stop]) for word, first, stop in extents),
        phone_marks=tuple(map(Span, phones, times, times[1:])),
    )
