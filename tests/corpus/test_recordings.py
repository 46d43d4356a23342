"""Corpora as people have them: sentences in TextGrids, channels, long pauses and long files."""

import numpy as np
import pytest
import soundfile

from segjax.corpus import streaming
from segjax.corpus.extraction import extract
from segjax.corpus.load import corpus_from_arrays, load_corpus
from segjax.corpus.utterances import Utterance
from segjax.corpus.waveforms import load_samples
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.formats.htk_features import write_htk_features
from segjax.formats.records import Samples, Span
from segjax.formats.textgrid import write_textgrid
from segjax.training.settings import read_settings

RATE = 8000
FRONT_END = FrontEnd(sample_rate=RATE, normalise_variance=True)


def parts(folder, tiers, **options):
    (folder / "talk.wav").touch()
    write_textgrid(
        folder / "talk.TextGrid", 9, {n: [Span(*s) for s in t] for n, t in tiers.items()}
    )
    utterances = load_corpus(folder, **options).utterances
    return [(u.speaker, u.start, u.end, " ".join(u.words)) for u in utterances]


def test_each_interval_is_a_sentence_and_each_tier_a_speaker(tmp_path):
    one, two = ("go on", 0, 1), ("stop it now", 6, 9)
    expected = [(None, 0, 1, "go on"), (None, 6, 9, "stop it now")]
    assert parts(tmp_path, {"Mary": [one, two]}) == expected
    assert parts(tmp_path, {"words": [], "text": [one, ("sil", 1, 6), two]}) == expected
    assert parts(tmp_path, {"A": [one, two], "Stephon": [two], "notes": [one]}) == [
        ("A", 0, 1, "go on"),
        ("A", 6, 9, "stop it now"),
        ("Stephon", 6, 9, "stop it now"),
    ]
    assert parts(tmp_path, {"x": [("北京欢迎你", 1, 4)]}) == [(None, 1, 4, "北京欢迎你")]


def test_marked_words_stay_marks(tmp_path):
    words = [("go", 1, 1.5), ("zoom in", 2, 3), ("go", 3, 3.5)]
    assert parts(tmp_path, {"x": words}) == [(None, None, None, "go zoom in go")]
    assert len(parts(tmp_path, {"x": words}, label_level="sentences")) == 3
    assert parts(tmp_path, {"A - words": words, "B - words": words[:1]}) == [
        ("A", 1, 3.5, "go zoom in go"),
        ("B", 1, 1.5, "go"),
    ]


@pytest.mark.parametrize("cells", ["A B", "1 2", "0 1", "left R", "1.0 2.0"])
def test_each_row_has_its_own_channel(tmp_path, cells):
    soundfile.write(tmp_path / "call.wav", np.full((800, 2), [0.25, -0.5]), RATE)
    rows = "".join(f"call.wav,{cell}\n" for cell in cells.split())
    (tmp_path / "manifest.csv").write_text("audio,Channel\n" + rows)
    utterances = load_corpus(tmp_path).utterances
    assert [load_samples(u).values[0] for u in utterances] == [0.25, -0.5]
    assert not utterances[0].conditions
    (tmp_path / "manifest.csv").write_text("audio,channel\ncall.wav,both\n")
    with pytest.raises(InputError, match=r"manifest.csv:2: the channel is 'both'"):
        load_corpus(tmp_path)


@pytest.mark.parametrize("source", ["call.flac", "cat call.flac |"])
def test_kaldi_segments_may_end_late_and_name_a_channel(tmp_path, monkeypatch, source):
    monkeypatch.chdir(tmp_path)
    soundfile.write("call.flac", np.full((RATE, 2), [0.25, -0.5]), RATE)
    (tmp_path / "wav.scp").write_text(f"call {source}\n")
    (tmp_path / "segments").write_text("a call 0.5 1.45 1\nb call 0 1.55 0\n")
    late, too_late = load_corpus(tmp_path, allow_pipes=True).utterances
    np.testing.assert_array_equal(load_samples(late).values, np.full(RATE // 2, -0.5))
    with pytest.raises(InputError, match="runs past its end"):
        load_samples(too_late)


def test_a_transcript_without_audio_is_named(tmp_path, caplog):
    for name in "a.m4a a.txt b.txt c.xyz c.lab README.txt d.wav d.mp4 d.wav.txt".split():  # noqa: SIM905
        (tmp_path / name).write_text("go")
    corpus = load_corpus(tmp_path)
    assert [(u.audio.name, u.words) for u in corpus.utterances] == [
        ("a.m4a", ("go",)),
        ("d.wav", ("go",)),
    ]
    assert list(corpus.unpaired) == ["b", "c"]
    assert "b.txt: has no recording" in caplog.text and "c.xyz is not a known" in caplog.text


def sentence():
    rng = np.random.default_rng(0)
    loudness = np.repeat(
        [0.002, 0.002, 0.002, *rng.uniform(0.02, 0.3, 20), 0.002, 0.002, 0.002], 800
    )
    return loudness * rng.normal(size=len(loudness))


@pytest.mark.parametrize(("seconds", "level"), [(20, 0.002), (2, 0.002), (20, 0), (0.5, 0)])
def test_normalisation_does_not_depend_on_the_silence_around(seconds, level):
    pause = level * np.random.default_rng(1).normal(size=int(seconds * RATE))
    arrays = [sentence(), np.concatenate([pause, sentence(), pause])]
    alone, padded = extract(corpus_from_arrays(arrays, sample_rate=RATE).utterances, FRONT_END)
    first = int(100 * seconds)
    assert np.abs(padded[first + 10 :][:230] - alone[10:240]).mean() < 0.05
    assert padded[:, 0].min() > alone[:, 0].min() - 0.3  # digital silence is no outlier


@pytest.mark.parametrize(("name", "split"), [("an4", "test"), ("timit-sample", "all")])
def test_ordinary_speech_is_normalised_by_all_its_frames(real_data, name, split):
    features = extract(load_corpus(real_data / name, split).utterances, FRONT_END)
    assert max(np.abs(frames[:, :13].mean(0)).max() for frames in features) < 1e-4


@pytest.mark.parametrize("rate", [RATE, 22050])
def test_a_long_recording_gives_the_same_features_in_blocks(tmp_path, monkeypatch, rate):
    values = np.tile(sentence(), 4).astype(np.float32)
    soundfile.write(tmp_path / "long.wav", values, rate, "FLOAT")
    whole = extract([Utterance("u", Samples(values, rate), start=0.3)], FRONT_END)
    monkeypatch.setattr(streaming, "LONG_SAMPLES", 1000)
    monkeypatch.setattr(streaming.audio, "_BLOCK_VALUES", 7001)
    for _ in ("computed", "cached"):
        utterance = Utterance("u", tmp_path / "long.wav", start=0.3)
        blocks = extract([utterance], FRONT_END, cache_dir=tmp_path / "cache")
        np.testing.assert_allclose(blocks[0], whole[0], atol=1e-3)
        assert (blocks.digests, blocks.durations) == (whole.digests, whole.durations)


@pytest.mark.parametrize(("step", "normalise"), [(3.0, "none"), (0.0, "utterance")])
def test_a_level_that_tells_the_labels_apart_is_kept(step, normalise):
    rng = np.random.default_rng(0)
    arrays = [rng.normal(size=(20, 4)) + step * (index % 2) for index in range(20)]
    corpus = corpus_from_arrays(arrays, ["low", "high"] * 10)
    assert read_settings({}, corpus).front_end.normalise == normalise
    assert read_settings({"normalise": "speaker"}, corpus).front_end.normalise == "speaker"


def test_training_takes_the_frame_period_of_htk_files(tmp_path):
    write_htk_features(tmp_path / "a.htk", np.ones((9, 3)), 0.005)
    corpus = load_corpus(tmp_path / "a.htk")
    assert read_settings({}, corpus).front_end.hop_ms == 5
