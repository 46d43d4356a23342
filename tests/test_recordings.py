"""Recordings as people have them, made from AN4: what should not matter changes nothing."""

import dataclasses

import numpy as np
import pytest
import soundfile
import soxr

import segjax
from segjax.corpus.waveforms import load_samples
from segjax.formats.records import Samples
from tests.test_real_speech import command

RATE = 16000


@pytest.fixture(scope="module")
def model(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("an4")
    command("train", corpus=real_data / "an4", out=folder)
    return segjax.load_model(folder)


@pytest.fixture(scope="module")
def speech(real_data):
    utterances = segjax.load_corpus(real_data / "an4", "test").utterances
    return [dataclasses.replace(u, audio=load_samples(u)) for u in utterances]


@pytest.fixture(scope="module")
def sentences(speech):
    """MARCH SEVEN NINETEEN SIXTY SEVEN, and ENTER NINE ONE SIX NINE by another speaker."""
    said = [("MARCH", "SEVEN", "NINETEEN"), ("ENTER", "NINE", "ONE")]
    found = [next(u for u in speech if u.words[:3] == words) for words in said]
    return [dataclasses.replace(u, speaker=None) for u in found]


def changed(utterance, values, **more):
    return dataclasses.replace(utterance, audio=Samples(np.float32(values), RATE), **more)


def heard(model, utterances):
    found = segjax.decode(model, segjax.Corpus(tuple(utterances))).hypotheses
    return {name: hypothesis.words for name, hypothesis in found.items()}


def aligned(model, utterance):
    return segjax.align(model, segjax.Corpus((utterance,)))[utterance.id]


def starts(found):
    return np.array([word.start for word in found.words])


def test_levels_other_speakers_and_their_order_change_nothing(model, speech):
    speech = speech[::3]
    rng, usual = np.random.default_rng(0), heard(model, speech)
    gains = 10 ** rng.uniform(-5, 2, len(speech))
    uneven = [changed(u, u.audio.values * gain) for u, gain in zip(speech, gains, strict=True)]
    assert heard(model, uneven) == usual
    some = rng.permutation(sorted({u.speaker for u in speech}))[:3]
    few = heard(model, [u for name in some for u in speech if u.speaker == name])
    assert few == {name: usual[name] for name in few}


def test_a_door_slam_or_a_file_of_hiss_hardly_moves_a_speakers_words(model, speech):
    rng, own = np.random.default_rng(0), [u for u in speech if u.speaker == speech[0].speaker]
    hiss = changed(own[0], rng.normal(size=20 * RATE), id="hiss", words=None)
    assert heard(model, [*own, hiss]) == {**heard(model, own), "hiss": ()}
    slam = 10 * np.abs(own[0].audio.values).max() * rng.normal(size=800)
    after = changed(own[0], np.append(own[0].audio.values, slam))
    before = segjax.align(model, segjax.Corpus(tuple(own)))[own[0].id]
    found = segjax.align(model, segjax.Corpus((after, *own[1:])))[own[0].id]
    np.testing.assert_allclose(starts(found), starts(before), atol=0.1)


def test_silence_and_steady_noise_have_no_words(model, sentences):
    rng, room = np.random.default_rng(0), sentences[0].audio.values[:3000]
    hum = np.sin(np.arange(3 * RATE) / 20) + 0.01 * rng.normal(size=3 * RATE)
    hiss = [rng.normal(size=round(seconds * RATE)) for seconds in (0.5, 3, 30)]
    sounds = [np.zeros(3 * RATE), np.tile(room, 16), hum, 1e-4 * hiss[1].cumsum(), *hiss]
    quiet = [changed(sentences[0], x, id=str(n), words=None) for n, x in enumerate(sounds)]
    assert heard(model, quiet) == {u.id: () for u in quiet}
    assert aligned(model, changed(sentences[0], hiss[1])).quality.status == "suspect"


@pytest.mark.slow
def test_a_missing_band_is_found_and_made_up_for(model, speech, caplog):
    def narrow(values):
        return soxr.resample(soxr.resample(values, RATE, 8000), 8000, RATE)

    corpus = segjax.Corpus(tuple(changed(u, narrow(u.audio.values)) for u in speech))
    assert segjax.decode(model, corpus).metrics["word_error"] <= 0.18
    assert "130 of 130 utterances lack the model's bandwidth" in caplog.text


def music(seconds, rng):
    time, notes = np.arange(RATE // 2) / RATE, 220 * 2 ** (rng.integers(12, size=2 * seconds) / 12)
    partials = [(ratio * h, h) for ratio in (1, 1.26, 1.5) for h in range(1, 6)]
    chords = [sum(np.sin(2 * np.pi * f * n * time) / h for n, h in partials) for f in notes]
    return np.concatenate([chord * np.exp(-3 * time) for chord in chords])


@pytest.mark.parametrize("kind", ["music", "talk", "between"])
def test_sound_that_is_not_transcribed_is_left_unlabelled(model, speech, sentences, kind):
    first, second = sentences
    values, expected = first.audio.values, starts(aligned(model, first)) + 6
    talk = [u.audio.values for u in speech if not {*first.words, *second.words} & set(u.words)]
    other = music(6, np.random.default_rng(0)) if kind == "music" else np.concatenate(talk)
    other = other[: 6 * RATE] * values.std() / other[: 6 * RATE].std()
    if kind == "between":
        whole = np.concatenate([second.audio.values, other, values])
        later = expected + len(second.audio.values) / RATE
        expected = np.append(starts(aligned(model, second)), later)
        utterance = changed(first, whole, words=second.words + first.words)
    else:
        utterance = changed(first, np.concatenate([other, values, other]))
    found = aligned(model, utterance)
    np.testing.assert_allclose(starts(found), expected, atol=0.1)
    assert max(word.end - word.start for word in found.words) < 1
    assert found.quality.status == ("ok" if kind == "music" else "suspect")
    assert ("the transcript lacks" in found.quality.cause) == (kind != "music")


def other_sounds(real_data):
    for name in ("city", "coffee-shop", "train"):
        values, rate = soundfile.read(real_data / "noise" / f"{name}.ogg", always_2d=True)
        yield soxr.resample(values[: 6 * rate, 0], rate, RATE)
    yield music(6, np.random.default_rng(1))


def test_traffic_babble_and_music_have_no_words(model, sentences, real_data, caplog):
    first, alone, around = sentences[0], [], []
    for number, other in enumerate(other_sounds(real_data)):
        other = other * first.audio.values.std() / other.std()
        both = np.concatenate([other, first.audio.values, other])
        alone.append(changed(first, other, id=f"alone{number}", words=None))
        around.append(changed(first, both, id=f"around{number}"))
    usual = heard(model, [first])[first.id]
    assert heard(model, alone + around) == {u.id: () for u in alone} | {u.id: usual for u in around}
    assert "no speech was heard in alone0" in caplog.text
    assert not segjax.spot(model, segjax.Corpus(tuple(alone)), ["SIX", "EIGHT", "O", "N"]).hits
    searched = segjax.decode(model, segjax.Corpus(tuple(alone)), speech_only=False)
    assert searched.hypotheses["alone3"].words


def test_drawn_out_letters_are_not_taken_for_music(model, speech):
    spelt = [u for u in speech if u.id.endswith("cen4-mmxg-b")]
    everything = segjax.decode(model, segjax.Corpus(tuple(spelt)), speech_only=False)
    assert heard(model, spelt) == {spelt[0].id: everything.hypotheses[spelt[0].id].words}


def test_music_that_the_transcript_names_gets_its_interval(model, sentences):
    first, tune = sentences[0], music(3, np.random.default_rng(0))
    values = np.append(first.audio.values, tune * first.audio.values.std() / tune.std())
    event = aligned(model, changed(first, values, words=(*first.words, "[music]"))).words[-1]
    assert event.end - event.start > 2.5


def test_training_hears_no_music_either(speech):
    own, tune = speech[:13], music(4, np.random.default_rng(0))
    opened = [np.append(tune * u.audio.values.std() / tune.std(), u.audio.values) for u in own]
    usual, found = (
        segjax.train(segjax.Corpus(tuple(x)), mixtures=1, iterations=6)
        for x in (own, map(changed, own, opened))
    )
    clean = segjax.Corpus(tuple(own))
    errors = [segjax.decode(x, clean).metrics["word_error"] for x in (usual, found)]
    assert errors[1] <= errors[0] + 0.05


def test_a_model_of_sounds_that_are_not_speech_hears_them():
    rng, time = np.random.default_rng(0), np.arange(6000) / 8000
    tones = {"low": np.sin(2000 * time), "high": np.sin(9000 * time)}
    said = [rng.choice(list(tones), 3).tolist() for _ in range(12)]
    arrays = [np.concatenate([np.pad(tones[word], 800) for word in words]) for words in said]
    noisy = [x + 0.03 * rng.normal(size=len(x)) for x in arrays]
    corpus = segjax.corpus_from_arrays(noisy, said, sample_rate=8000)
    model = segjax.train(corpus, mixtures=1, iterations=6)
    found = segjax.decode(model, corpus).hypotheses
    assert [{*found[u.id].words} for u in corpus.utterances] == [{*words} for words in said]


def test_one_wrong_word_alone_is_suspect(model, speech):
    yes = next(u for u in speech if u.words == ("YES",))
    assert aligned(model, yes).quality.status == "ok"
    quality = aligned(model, dataclasses.replace(yes, words=("RUBOUT",))).quality
    assert (quality.status, quality.cause[:22]) == ("suspect", "the words do not match")


def test_channels_are_never_mixed(model, sentences, tmp_path):
    first, second = sentences
    size = max(len(u.audio.values) for u in sentences)
    a, b = (np.pad(u.audio.values, (0, size - len(u.audio.values))) for u in sentences)
    hiss = 1e-3 * np.random.default_rng(0).normal(size=size)

    def stereo(name, *channels):
        soundfile.write(tmp_path / f"{name}.wav", np.column_stack(channels), RATE, "FLOAT")
        return dataclasses.replace(first, id=name, audio=tmp_path / f"{name}.wav")

    one = [stereo("phase", a, -a), stereo("dead", hiss, a), stereo("far", np.roll(a, 30) / 3, a)]
    two = [stereo("left", a, b), stereo("right", b + a / 30, a + b / 30)]
    for utterance in one + two:
        np.testing.assert_allclose(
            starts(aligned(model, utterance)), starts(aligned(model, first)), atol=0.1
        )
    alone = heard(model, sentences)
    assert heard(model, [*one, two[0]]) == {
        **dict.fromkeys(["phase", "dead", "far", "left-channel1"], alone[first.id]),
        "left-channel2": alone[second.id],
    }
    with pytest.raises(segjax.InputError, match=r"left.wav: its channels differ.*`channel`"):
        segjax.train(segjax.Corpus(tuple(two)))


def test_a_keywords_hits_do_not_depend_on_the_others(model, speech, sentences):
    keywords, alone = ["SIXTY", "SIXTY SEVEN", "SEVEN"], segjax.Corpus((sentences[0],))
    found = [hit.keyword for hit in segjax.spot(model, alone, keywords).hits]
    assert sorted(found) == ["SEVEN", "SEVEN", "SIXTY", "SIXTY SEVEN"]
    corpus = segjax.Corpus(tuple(dataclasses.replace(u, words=None) for u in speech[:26]))
    keywords += ["NOVEMBER", "B", "P"]  # the first of these is not in the n-gram
    together = segjax.spot(model, corpus, keywords, threshold=-100).hits
    for keyword in ("B", "SEVEN"):
        own = segjax.spot(model, corpus, [keyword], threshold=-100).hits
        assert own and own == [hit for hit in together if hit.keyword == keyword]
