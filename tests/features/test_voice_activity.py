import numpy as np
import pytest
import soundfile
import soxr

import segjax
from segjax.corpus.waveforms import load_samples
from segjax.features.voice_activity import Listener


def heard(values, rate, pieces=1):
    listener = Listener(rate)
    for piece in np.array_split(np.float32(values), pieces):
        listener.hear(piece)
    return listener.speech()


@pytest.fixture(scope="module")
def timit(real_data):
    return segjax.load_corpus(real_data / "timit-sample").utterances[::8]


def test_it_hears_speech_where_phoneticians_marked_words(timit):
    for utterance in timit:
        values, rate = load_samples(utterance)
        room = np.resize(values[:1200], 2 * rate)
        found = heard(np.concatenate([room, values, room]), rate) - 2
        words = utterance.word_marks
        middles = np.array([(word.start + word.end) / 2 for word in words])[:, None]
        assert ((found[:, 0] - 0.1 < middles) & (middles < found[:, 1] + 0.1)).any(1).all()
        assert -0.2 < found.min() < found.max() < len(values) / rate + 0.2


def test_gain_pieces_and_rate_change_nothing(timit):
    values, rate = load_samples(timit[0])
    values = np.pad(values, 5 * rate)
    usual = heard(values, rate)
    for gain, pieces in ((1e-5, 1), (3e4, 1), (1, 7), (1, 3000)):
        np.testing.assert_array_equal(heard(gain * values, rate, pieces), usual)
    for other in (8000, 11025, 44100):
        found = heard(soxr.resample(values, rate, other), other, pieces=777)
        np.testing.assert_allclose(found[[0, -1], [0, 1]], usual[[0, -1], [0, 1]], atol=0.08)


def test_no_closely_cut_word_is_lost(real_data):
    utterances = segjax.load_corpus(real_data / "fsdd", "train").utterances[::9]
    assert [u.id for u in utterances if not len(heard(*load_samples(u)))] == []


def test_speech_is_heard_in_steady_noise_as_loud_as_itself(timit):
    rng = np.random.default_rng(0)
    for utterance in timit:
        values, rate = load_samples(utterance)
        found = heard(values + values.std() * rng.standard_normal(len(values)), rate)
        assert np.diff(found).sum() > 0.4 * sum(w.end - w.start for w in utterance.word_marks)


@pytest.mark.parametrize("name", ["city", "train"])
def test_traffic_is_not_speech(real_data, name):
    values, rate = soundfile.read(real_data / "noise" / f"{name}.ogg", always_2d=True)
    assert not len(heard(values[:, 0], rate))


@pytest.mark.parametrize("size", [0, 1, 255, 256, 8000, 80_000])
def test_digital_silence_of_any_length_is_not_speech(size):
    assert heard(np.zeros(size), 8000).shape == (0, 2)
