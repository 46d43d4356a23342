import numpy as np
import pytest

from segjax.corpus.synthesiser import RATE, SILENCE, Voice, synthesise
from segjax.features.noise import coloured_noise, mix
from segjax.features.pitch import NO_PITCH, estimate_pitch
from segjax.formats.audio import resample
from segjax.formats.records import Samples


def spoken(pitch, seed=0):
    rng = np.random.default_rng(seed)
    said = synthesise([SILENCE, "s", "eh", "d", SILENCE], Voice(pitch, np.ones(3), 1.0), rng)[0]
    return said / np.abs(said).max()


@pytest.mark.parametrize("pitch", [80, 110, 160, 230, 300])
@pytest.mark.parametrize(("colour", "snr"), [("white", 60), ("pink", 0), ("car", 0)])
def test_the_pitch_of_a_steady_buzz_is_found_without_its_fundamental(pitch, colour, snr):
    time, rng = np.arange(RATE // 2) / RATE, np.random.default_rng(pitch)
    buzz = sum(np.sin(2 * np.pi * k * pitch * time + k**2) / k for k in range(2, 3500 // pitch))
    buzz = np.pad(buzz, RATE // 4)
    heard = mix(buzz, coloured_noise(colour, len(buzz), RATE, rng), snr, RATE)
    assert estimate_pitch(heard, RATE) == pytest.approx(pitch, rel=0.025)


@pytest.mark.parametrize("pitch", [95, 140, 205])
def test_a_synthetic_word_has_its_voices_pitch_at_any_rate_gain_and_length(pitch):
    word = spoken(pitch)
    found = estimate_pitch(word, RATE)
    assert found == pytest.approx(pitch, rel=0.15)  # each word's own is drawn around the voice's
    wide = resample(Samples(word.astype("f"), RATE), 22050)
    for values, rate in (wide, (np.pad(word / 1000, 4000), RATE), (np.tile(word, 200), RATE)):
        assert estimate_pitch(values, rate) == pytest.approx(found, rel=0.045)


@pytest.mark.parametrize("values", [np.zeros(0), np.zeros(8000), np.ones(8000), np.arange(100.0)])
def test_too_little_sound_has_no_pitch(values):
    assert estimate_pitch(values, RATE) == NO_PITCH
