"""Trains the detector of speech that comes with segjax. docs/front-end.md gives its figures.

usage: python launch/voice_activity.py SOUND_FONT OUT CORPUS:SPLIT...
  It needs the program fluidsynth and the Python package mido.
  SOUND_FONT is Frank Wen's FluidR3_GM.sf2, which plays the music.
  The corpora are Mini LibriSpeech's train-clean-5, and train of AN4 and of Speech Commands.
  OUT is segjax/features/voice_activity.safetensors for a release.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import mido
import numpy as np
import optax
import safetensors.numpy
import soundfile
import soxr
from scipy import fft, ndimage

import segjax
from segjax.corpus.waveforms import load_samples
from segjax.features import voice_activity as detector

RATE, STEP, STEPS = 8000, 320, 100  # Hz; samples in a step, and steps in an example
SIZE, EXAMPLES, PIECES = STEP * STEPS, 75_000, 900
WIDTH, BATCH, UPDATES = 48, 48, 18_000
CAUTION = 1.5  # log odds, chosen on dev speakers so that a crowd is seldom taken for speech
VOICES = (52, 53, 54, 85, 91)  # General MIDI's programs that sing
TIME = np.arange(SIZE, dtype=np.float32) / RATE
rng = np.random.default_rng(0)


def main(sound_font: str, out: str, *places: str) -> None:
    corpora = [segjax.load_corpus(*place.rsplit(":", 1)) for place in places]
    talk = [[at_rate(*load_samples(u)) for u in corpus.utterances] for corpus in corpora]
    music = played(sound_font)
    features = np.zeros(
        (EXAMPLES, STEPS, 2 * detector.WINDOWS_IN_A_STEP * detector.BANDS), np.float16
    )
    labels = np.zeros((EXAMPLES, STEPS), np.float32)
    for number in range(EXAMPLES):
        features[number], labels[number] = example(talk, music)
    weights = fit(features, labels)
    safetensors.numpy.save_file({**weights, "output_bias": weights["output_bias"] - CAUTION}, out)


def at_rate(values: np.ndarray, rate: float) -> np.ndarray:
    return soxr.resample(np.asarray(values, np.float32), rate, RATE, "LQ")


def example(talk: Sequence[Sequence[np.ndarray]], music: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns features, and labels: 1 in speech, 0 away from it, and NaN at its edges."""
    sound, spoken = other_sound(talk[0], music), np.zeros(STEPS, bool)
    if rng.random() < 0.3:
        sound += other_sound(talk[0], music) * decibels(-25, 0)
    steady = rng.random() < 0.3
    if steady:  # with a faint sound in it, so that not every ripple in noise is a voice
        floor = coloured(noise(False, rng.choice([0, 0, 1.5, 3])))
        sound = floor / floor.std() + sound * decibels(-25, 0)
    if rng.random() < 0.55 - 0.1 * steady:
        voice, spoken = speech(talk[rng.choice([0, *range(len(talk))])])
        voice = coloured(voice)
        if steady:  # against which a voice is heard if it rises in any one band
            gain = best_ratio(voice, sound, spoken) * decibels(-18, -3)
        elif rng.random() < 0.3:  # the other sound stops for the speech
            sound *= np.repeat(
                ~ndimage.binary_dilation(spoken, iterations=rng.integers(2, 12)), STEP
            )
            gain = decibels(-15, 15)
        else:
            gain = decibels(-15, 6) if rng.random() < 0.5 else decibels(-70, -15)
        sound = voice + gain * sound
    if rng.random() < 0.3:  # a short clip, which may begin inside a word
        length = int(np.exp(rng.uniform(np.log(6), np.log(60))))
        middle = rng.choice(np.flatnonzero(spoken)) if spoken.any() else rng.integers(STEPS)
        inside = np.abs(np.arange(STEPS) - middle) <= length // 2
        if 0 < spoken.sum() < 25 and rng.random() < 0.5:  # or a word, cut out closely
            inside = ndimage.binary_dilation(spoken)
        sound, spoken = sound * np.repeat(inside, STEP), spoken & inside
    listener = detector.Listener(RATE)
    listener.hear(np.pad(sound, (0, STEP // 2)))
    inner, outer = (ndimage.binary_dilation(spoken, iterations=n) for n in (1, 5))
    return listener.features(), np.where(outer & ~inner, np.nan, inner)


def best_ratio(voice: np.ndarray, sound: np.ndarray, spoken: np.ndarray) -> float:
    """Returns the ratio of their amplitudes in the band where the voice is clearest."""
    powers = [np.abs(fft.rfft(x.reshape(-1, STEP) * np.hanning(STEP))) ** 2 for x in (voice, sound)]
    own, other = (np.add.reduceat(x, [4, 20, 40, 80, 130], 1)[:, :-1] for x in powers)
    return np.sqrt((own[spoken].sum(0) / max(spoken.sum(), 1) / other.mean(0)).max()) or 1.0


def speech(utterances: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns speech of unit power, at another speed, and [steps] where it is loud."""
    values = utterances[rng.integers(len(utterances))]
    values = at_rate(stretch(values, 2 * SIZE), RATE * rng.choice([0.8, 0.9, 1, 1, 1.1, 1.25, 1.5]))
    if rng.random() < 0.04:
        values = whispered(values)
    values = np.pad(values, (0, -len(values) % STEP))
    level = 10 * np.log10(np.diff(values, prepend=0).reshape(-1, STEP).var(1) + 1e-12)
    rise = min(25, 0.6 * (level.max() - np.quantile(level, 0.1)))
    loud = level >= level.max() - max(rise, 10)
    values = values / (values[np.repeat(loud, STEP)].std() + 1e-9)
    first = rng.integers(STEPS // 4, len(loud) + 3 * STEPS // 4)
    values = np.pad(values, SIZE)[first * STEP :][:SIZE]
    if rng.random() < 0.1:
        values = np.clip(values, -(most := rng.uniform(0.5, 3)), most)
    return values, np.pad(loud, STEPS)[first:][:STEPS]


def whispered(values: np.ndarray) -> np.ndarray:
    """Returns noise with the speech's envelope, which windows of 4 ms see without its pitch."""
    padded = np.pad(values, (0, -len(values) % 32)).reshape(-1, 32)
    sizes = ndimage.uniform_filter1d(np.abs(fft.rfft(padded * np.hanning(32))), 6, 0)
    return fft.irfft(sizes * np.exp(2j * np.pi * rng.random(sizes.shape))).ravel()


def other_sound(talk: Sequence[np.ndarray], music: np.ndarray) -> np.ndarray:
    """Returns music, babble, tones, knocks or noise, of unit power."""
    kind = rng.choice(
        ["music", "babble", "tones", "knocks", "noise"], p=[0.4, 0.24, 0.1, 0.1, 0.16]
    )
    if kind == "music":
        sound = np.resize(at_rate(stretch(music, 2 * SIZE), RATE * rng.uniform(0.7, 1.6)), SIZE)
    elif kind == "babble":
        sound = babble(talk)
    elif kind == "tones":
        sound = sum(tone() for _ in range(rng.integers(1, 5)))
    else:
        sound = sum(noise(kind == "knocks") for _ in range(rng.integers(1, 3)))
    sound = coloured(sound)
    return sound / (sound.std() + 1e-9)


def babble(talk: Sequence[np.ndarray]) -> np.ndarray:
    """Returns a crowd, perhaps of only a few far voices in a noisy room."""
    in_a_room = rng.random() < 0.75
    count = rng.integers(3, 10) if in_a_room else rng.integers(6, 16)
    voices = [stretch(talk[i], 3 * SIZE // 2) for i in rng.integers(len(talk), size=count)]
    voices = [at_rate(x, RATE * rng.choice([0.9, 1, 1.2])) for x in voices]
    sound = sum(np.resize(x / x.std(), SIZE) * decibels(-8, 0) for x in voices)
    if in_a_room:
        sound = fft.irfft(fft.rfft(sound) * room(0.4, decibels(0, 15)))
        sound = sound / sound.std() + sum(noise(x) * decibels(-20, 0) for x in (True, False))
    return sound


def tone() -> np.ndarray:
    """Returns a hum, beeps, chirps or a siren."""
    pace, kind = np.exp(rng.uniform(-1.5, 2.2)), rng.integers(3)
    beat, phase = np.divmod(TIME * pace, 1)
    octaves = [0 * TIME, rng.random(64)[beat.astype(int)], np.sin(2 * np.pi * phase) * rng.random()]
    hertz = np.exp(rng.uniform(np.log(500 if kind == 2 else 50), np.log(2500))) * 2 ** octaves[kind]
    angle = np.float32(2 * np.pi / RATE * np.cumsum(hertz))
    harmonics = range(1, rng.choice([2, 4, 8, 16]))
    sound = sum(np.sin(n * angle) / n * (n * hertz < RATE / 2) for n in harmonics)
    return (
        sound
        * [1, phase < rng.uniform(0.2, 0.9), np.exp(-rng.uniform(1, 6) * phase)][rng.integers(3)]
    )


def noise(knocks: bool, unsteadiness: float | None = None) -> np.ndarray:
    if knocks:
        times = rng.uniform(0, TIME[-1], rng.integers(1, 15))
        decay = np.exp(rng.uniform(1, 5))
        level = sum(np.exp(-decay * np.abs(TIME - t)) * (t < TIME) * rng.random() for t in times)
    else:
        deviation = rng.choice([0, 2, 6]) if unsteadiness is None else unsteadiness
        level = curve(rng.integers(2, 30), deviation, SIZE)
    size = SIZE // 2 + 1
    colour = curve(rng.integers(3, 60), rng.uniform(0, 9), size) * (
        1 + np.arange(size) / 200
    ) ** -rng.uniform(0, 2)
    sound = fft.irfft(fft.rfft(rng.standard_normal(SIZE, np.float32)) * colour)
    return level * sound / sound.std()


def coloured(sound: np.ndarray) -> np.ndarray:
    """Returns the sound through some microphone, and perhaps a telephone or a room."""
    hertz = np.linspace(0, RATE / 2, SIZE // 2 + 1, dtype=np.float32)
    response = curve(rng.integers(2, 12), rng.uniform(0, 6), len(hertz))
    if rng.random() < 0.2:
        response *= 1e-3 + (hertz > rng.uniform(100, 400)) * (hertz < rng.uniform(2800, 4000))
    if rng.random() < 0.3:
        response = response * room(0.1, decibels(-12, 8))
    response /= np.sqrt(np.mean(np.abs(response[hertz < 1500]) ** 2))
    return fft.irfft(fft.rfft(np.float32(sound)) * response)


def room(shortest: float, gain: float) -> np.ndarray:
    """Returns a frequency response whose echo lasts at least so many seconds."""
    echo = rng.standard_normal(SIZE, np.float32) * np.exp(-6.9 * TIME / rng.uniform(shortest, 1.2))
    return 1 + fft.rfft(echo) / np.linalg.norm(echo) * gain


def curve(knots: int, deviation: float, size: int) -> np.ndarray:
    """Returns [size] gains that wander by so many decibels."""
    gains = 10 ** (rng.normal(0, deviation, knots) / 20)
    return np.float32(np.interp(np.linspace(0, knots - 1, size), np.arange(knots), gains))


def decibels(low: float, high: float) -> float:
    return 10 ** (rng.uniform(low, high) / 20)


def stretch(values: np.ndarray, size: int) -> np.ndarray:
    return values[rng.integers(max(len(values) - size, 0) + 1) :][:size]


def played(sound_font: str) -> np.ndarray:
    """Returns random pieces of six seconds each, for one to six of General MIDI's instruments."""
    events = [(6 * n + time, message) for n in range(PIECES) for time, message in piece()]
    events.sort(key=lambda event: event[0])
    ticks = np.diff([round(960 * time) for time, _ in events], prepend=0).tolist()
    track = mido.MidiTrack(x.copy(time=n) for n, (_, x) in zip(ticks, events, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder, "music.mid"), Path(folder, "music.wav")
        mido.MidiFile(tracks=[track]).save(score)
        command = ["fluidsynth", "-niq", "-C0", "-r16000", "-F", sound, sound_font, score]
        subprocess.run(command, check=True)
        values, rate = soundfile.read(sound, dtype="float32")
    return at_rate(values[:, 0], rate)


def piece() -> Iterator[tuple[float, mido.Message]]:
    beat, scale = rng.uniform(0.1, 0.25), rng.integers(12) + np.array([0, 2, 4, 5, 7, 9, 11])
    for channel in rng.choice([0, 1, 2, 3, 4, 9], rng.integers(1, 7), replace=False).tolist():
        program = 0 if channel == 9 else rng.choice(np.setdiff1d(np.arange(128), VOICES))
        yield 0, mido.Message("program_change", channel=channel, program=int(program))
        yield (
            0,
            mido.Message(
                "control_change", channel=channel, value=int(rng.choice([0, 0, 90])), control=1
            ),
        )
        time, degree, pace = 0.0, rng.integers(15, 42), rng.choice([1, 1, 2, 4])
        chord, held, bends = (
            [0, 2, 4][: rng.choice([1, 1, 3])],
            rng.uniform(0.4, 1),
            rng.random() < 0.15,
        )
        while (length := beat * pace * rng.choice([1, 1, 2])) + time < 5.9:
            degree = np.clip(degree + rng.integers(-3, 4), 12, 48)
            notes = [12 * ((degree + n) // 7) + scale[(degree + n) % 7] for n in chord]
            if channel == 9:
                notes = rng.choice([36, 38, 42, rng.integers(35, 82)], len(chord))
            for note in notes if rng.random() < 0.85 else ():
                key = {"channel": channel, "note": int(note)}
                yield time, mido.Message("note_on", velocity=int(rng.integers(60, 127)), **key)
                yield time + length * held, mido.Message("note_off", **key)
            for share, pitch in enumerate(np.linspace(rng.integers(-8000, 8000), 0, 8) * bends):
                bend = mido.Message("pitchwheel", channel=channel, pitch=int(pitch))
                yield time + length * share / 12, bend
            time += length


def fit(features: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the weights with the least cross-entropy."""
    depth = len(detector.DILATIONS)
    weights = {
        "input": rng.normal(0, 0.07, (features.shape[2], WIDTH)),
        "input_bias": np.zeros(WIDTH),
        "layers": rng.normal(0, 0.04, (depth, 3 * WIDTH, WIDTH)),
        "biases": np.zeros((depth, WIDTH)),
        "output": np.zeros(WIDTH),
        "output_bias": np.zeros(1),
    }
    weights = jax.tree.map(jnp.float32, weights)
    rate = optax.cosine_onecycle_schedule(UPDATES, 4e-3, 0.1)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(rate, weight_decay=0.05))

    def loss(weights: dict, features: jax.Array, labels: jax.Array) -> jax.Array:
        odds = jax.vmap(lambda x: detector.log_odds(weights, jnp.float32(x), jnp))(features)
        losses = optax.sigmoid_binary_cross_entropy(odds, jnp.nan_to_num(labels))
        return losses.mean(where=~jnp.isnan(labels))

    @jax.jit
    def step(weights: dict, state: optax.OptState, *batch: jax.Array) -> tuple:
        value, gradient = jax.value_and_grad(loss)(weights, *batch)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, value

    state, losses = optimiser.init(weights), []
    for number in range(1, UPDATES + 1):
        chosen = rng.integers(len(labels), size=BATCH)
        weights, state, value = step(weights, state, features[chosen], labels[chosen])
        losses.append(float(value))
        if number % 1000 == 0:
            print(f"update {number}: cross-entropy {np.mean(losses[-1000:]):.4f}", flush=True)
    return jax.device_get(weights)


if __name__ == "__main__":
    main(*sys.argv[1:])
