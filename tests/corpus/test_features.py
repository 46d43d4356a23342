import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from segjax.corpus import extraction as features_module
from segjax.corpus import feature_store
from segjax.corpus.effects import add_noise
from segjax.corpus.extraction import extract, resolve_rate
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.features.survey import survey
from segjax.formats.records import Samples

PLAIN = FrontEnd(sample_rate=8000, normalise="none")


def hiss(seed, count=2000, rate=8000):
    values = np.random.default_rng(seed).normal(0, 0.01 * (1 + seed), count)
    return Samples(values.astype(np.float32), rate)


def recorded(path, samples):
    soundfile.write(path, *samples, "FLOAT")
    return Utterance(path.stem, path)


def assert_same(a, b):
    for x, y in zip(a, b, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-4)


@pytest.mark.parametrize(
    ("rates", "expected"), [([8000, 16000, 8000], 8000), ([44100, 44100, 8000], 16000)]
)
def test_the_commonest_rate_is_chosen(tmp_path, rates, expected):
    utterances = [recorded(tmp_path / f"{i}.wav", hiss(i, rate=r)) for i, r in enumerate(rates)]
    utterances.append(Utterance("absent", tmp_path / "absent.wav"))
    assert resolve_rate(FrontEnd(), utterances).sample_rate == expected
    assert resolve_rate(FrontEnd(sample_rate=11025), utterances).sample_rate == 11025


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize(
    ("by", "groups"), [("speaker", [[0, 2], [1], [3]]), ("utterance", [[0], [1], [2], [3]])]
)
def test_normalisation_pools_the_right_frames(by, groups, variance):
    speakers = ["a", None, "a", None]
    sounds = [hiss(i, 4000 + 900 * i).values for i in range(4)]
    sounds = [
        x * 10 ** np.sin(np.arange(len(x)) / 500, dtype="f") for x in sounds
    ]  # as speech swells
    sounds = [Samples(x * np.float32(survey([x], PLAIN).gain), 8000) for x in sounds]
    utterances = [Utterance("u", x, speaker=s) for x, s in zip(sounds, speakers, strict=True)]
    raw = extract(utterances, PLAIN)
    features = extract(utterances, replace(PLAIN, normalise=by, normalise_variance=variance))
    for group in groups:
        pooled = np.concatenate([raw[i] for i in group]).astype(float)
        static_mean = pooled.mean(axis=0) * (np.arange(39) < 13)
        expected = (pooled - static_mean) / (pooled.std(axis=0) if variance else 1)
        np.testing.assert_allclose(
            np.concatenate([features[i] for i in group]), expected, atol=1e-4
        )


def test_silence_and_audio_shorter_than_a_window():
    utterances = [Utterance("a", hiss(0, 199)), Utterance("b", Samples(np.zeros(8000), 8000))]
    features = extract(
        utterances, FrontEnd(sample_rate=8000, normalise_variance=True), measures=("snr", "pitch")
    )
    assert [(x.shape, x.dtype) for x in features] == [((0, 39), "float32"), ((98, 39), "float32")]
    assert features.lengths.tolist() == [0, 98]
    assert features.durations.tolist() == [199 / 8000, 1]
    assert np.abs(features[1]).max() < 0.1
    assert np.isfinite(features.measured["snr"]).all()


def test_ready_made_features_are_only_normalised():
    values = np.arange(12.0).reshape(4, 3)
    utterances = [Utterance("a", features=values), Utterance("b", features=lambda: values)]
    features = extract(utterances, resolve_rate(FrontEnd(), utterances))
    assert (features.dimension, features.durations.tolist()) == (3, [0.04, 0.04])
    assert_same(features, [values - values.mean(axis=0)] * 2)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (Utterance("b", features=np.ones(3)), "shape"),
        (Utterance("b", features=np.ones((2, 4))), "has 4 features in a frame"),
        (Utterance("b", features=np.array([[0, 0, 0], [0, 1e99, 0]])), "frame 1 .* not finite"),
        (Utterance("b", hiss(0)), "only ready-made"),
    ],
)
def test_bad_ready_made_features_are_named(bad, cause):
    with pytest.raises(InputError, match=f"utterance b: .*{cause}"):
        extract([Utterance("a", features=np.ones((2, 3))), bad], FrontEnd())


def test_unreadable_files_are_listed_together(tmp_path):
    absent = [Utterance(str(i), tmp_path / f"{i}.wav") for i in range(13)]
    with pytest.raises(InputError, match=r"(?s)13 of 14 .*0.wav: no such.*9.wav.*and 3 more"):
        extract([Utterance("good", hiss(0)), *absent], PLAIN)


def test_only_audio_that_lacks_the_bandwidth_draws_a_warning(caplog):
    wide = extract([Utterance("wide", hiss(0, 16000, 16000))], PLAIN)
    assert wide.lengths.tolist() == [98] and not caplog.records
    extract([Utterance(name, hiss(0, rate=6000)) for name in "ab"], PLAIN)
    assert len(caplog.records) == 1 and "bandwidth of 4000 Hz" in caplog.text


def test_digests_follow_content_and_effects_but_not_paths(tmp_path):
    a, b, c = (recorded(tmp_path / f"{i}.wav", hiss(seed)) for i, seed in enumerate([0, 0, 1]))
    noisy = [add_noise(Corpus((a,)), ["white"], (5, 5), seed).utterances[0] for seed in (0, 1)]
    scaled = [replace(a, effects=(lambda s, g=g: Samples(s.values * g, s.rate),)) for g in (2, 3)]
    digests = extract([a, b, c, replace(a, end=0.1), *noisy, *scaled], PLAIN).digests
    assert digests[0] == digests[1] and len(set(digests)) == 7


def test_the_cache_is_used_but_never_stale(tmp_path, monkeypatch):
    cache, utterances = tmp_path / "cache", [recorded(tmp_path / "a.wav", hiss(0))]
    first = extract(utterances, PLAIN, measures=("snr", "pitch"), cache_dir=cache)
    with monkeypatch.context() as patch:
        patch.setattr(features_module.waveforms, "render", None)
        again = extract(utterances, PLAIN, measures=("snr", "pitch"), cache_dir=cache)
    assert_same(again, first)
    assert (again.measured, again.durations) == (first.measured, first.durations)

    recorded(tmp_path / "a.wav", hiss(1))
    for front_end in [PLAIN, replace(PLAIN, features="plp")]:
        cached = extract(utterances, front_end, measures=("snr", "pitch"), cache_dir=cache)
        assert_same(cached, extract(utterances, front_end))


def test_a_damaged_cache_entry_is_computed_again(tmp_path):
    utterances = [Utterance("a", hiss(0))]
    first = extract(utterances, PLAIN, cache_dir=tmp_path)
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert_same(extract(utterances, PLAIN, cache_dir=tmp_path), first)


@pytest.mark.parametrize("cached", [False, True])
def test_features_beyond_the_memory_limit_stay_on_disk(tmp_path, monkeypatch, cached):
    utterances = [Utterance(str(i), hiss(i, 40000), speaker="s") for i in range(30)]
    front_end = FrontEnd(sample_rate=8000)
    expected = extract(utterances, front_end)
    monkeypatch.setattr(feature_store, "MEMORY_BYTES", 200_000)
    monkeypatch.setattr(features_module, "_GROUP_VALUES", 100_000)
    tracemalloc.start()
    features = extract(utterances, front_end, cache_dir=tmp_path if cached else None)
    total = sum(values.nbytes for values in features)
    gc.collect()  # JAX holds its last call's arguments until then
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < total / 2
    assert_same(features, expected)


def test_a_missing_file_is_named_with_the_first_line_that_lists_it(tmp_path):
    rows = [Utterance(f"u{n}", tmp_path / "gone.wav", origin=f"list.csv:{n}") for n in (2, 3)]
    with pytest.raises(InputError, match=r"gone.wav: no such file \(from list.csv:2\)$"):
        extract(rows, FrontEnd(sample_rate=8000))
