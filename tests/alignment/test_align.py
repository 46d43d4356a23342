import numpy as np
import pytest
import soxr

import segjax
from segjax.corpus.synthetic import synthetic_corpus
from segjax.emissions import FAMILIES
from tests import toy


@pytest.mark.parametrize("family", FAMILIES)
def test_boundaries_and_the_second_pronunciation_are_found(family):
    phones = [None, "b", "d", None, "a", "b", "d", "c"]
    frames, lengths = toy.speak(phones, np.random.default_rng(0), noise=0.2)
    corpus = segjax.corpus_from_arrays([frames], ["dc ab dc"], conditions={"snr": [10]})
    (found,) = segjax.align(toy.model(family), corpus, components=True).values()
    assert [p.label for p in found.phones] == [p or "<sil>" for p in phones]
    np.testing.assert_allclose([p.end for p in found.phones], lengths.cumsum() / 100, atol=0.011)
    assert [(w.label, w.start) for w in found.words] == [
        (word, found.phones[index].start) for word, index in (("dc", 1), ("ab", 4), ("dc", 6))
    ]
    assert all(0.3 < word.score <= 1 for word in found.words)
    assert found.components.shape == (
        len(frames),
        1 if family == "tdnn" else 2,
    )  # it has no mixture
    assert len(set(found.components[:, -1])) > 1


def test_a_wrong_word_scores_low_and_failures_are_listed(caplog):
    frames, _ = toy.speak(["a", "b"], np.random.default_rng(0))
    corpus = segjax.corpus_from_arrays([frames, frames, frames[:2]], ["ca", "zebra", "ab"])
    aligned = segjax.align(toy.model(), corpus)
    assert list(aligned) == ["000000"]
    assert aligned["000000"].words[0].score < 0.1
    assert "000001: not aligned: zebra not in the lexicon" in caplog.text
    assert "000002: not aligned: has 2 frames, and its words need 4" in caplog.text


def test_times_do_not_drift_when_the_hop_is_no_whole_number_of_samples():
    rate, rng = 22050, np.random.default_rng(0)

    def beep(pause):
        tone = 0.3 * np.sin(np.arange(rate // 2) * 0.2)
        signal = np.concatenate([np.zeros(int(pause * rate) + 7), tone])
        return signal + 0.003 * rng.normal(size=len(signal))

    corpus = segjax.corpus_from_arrays(
        [beep(0.5) for _ in range(4)], ["beep"] * 4, sample_rate=rate
    )
    model = segjax.train(corpus, sample_rate=rate, deltas=0, **{**toy.QUICK, "mixtures": 1})
    late = beep(40)
    (found,) = segjax.align(
        model, segjax.corpus_from_arrays([late], ["beep"], sample_rate=rate)
    ).values()
    assert found.words[0].start == pytest.approx(40, abs=0.025)  # 10 ms hops would give 40.09
    assert found.words[0].end == len(late) / rate
    assert all(phone.end > phone.start for phone in found.phones)


def test_audio_at_another_rate_is_resampled(caplog):
    corpus = synthetic_corpus(voices=2, takes=2)
    model = segjax.train(corpus, mixtures=1, high_frequency=3600.0)
    texts, expected = [u.words for u in corpus.utterances], segjax.decode(model, corpus)
    for rate in (16000, 4000):
        arrays = [soxr.resample(u.audio.values, 8000, rate) for u in corpus.utterances]
        caplog.clear()
        result = segjax.decode(model, segjax.corpus_from_arrays(arrays, texts, sample_rate=rate))
        assert ("Hz" in caplog.text) == (rate == 4000)
        if rate == 16000:
            assert [h.words for h in result.hypotheses.values()] == [
                h.words for h in expected.hypotheses.values()
            ]


@pytest.mark.parametrize("family", ["gmm", "segmental", "cdn"])
def test_an_unknown_word_gets_its_interval_and_typed_words_keep_their_spelling(family):
    phones = [None, "a", "b", "c", "a", "d", "c", None]
    frames, lengths = toy.speak(phones, np.random.default_rng(0), noise=0.2)
    corpus = segjax.corpus_from_arrays([frames], ["“Ab, kah DC.”"])
    (found,) = segjax.align(toy.model(family), corpus, components=True).values()
    assert [word.label for word in found.words] == ["Ab", "kah", "DC"]
    assert [p.label for p in found.phones] == ["<sil>", "a", "b", "spn", "d", "c", "<sil>"]
    np.testing.assert_allclose(
        [word.end for word in found.words], lengths.cumsum()[[2, 4, 6]] / 100, atol=0.021
    )
    assert (found.unknown, found.quality.status) == (("kah",), "ok")


@pytest.mark.parametrize("phones", ["abca", "dc"])
def test_the_speech_decides_how_a_number_is_read(tmp_path, phones):
    (tmp_path / "more").write_text("one a b\ntwo c a\ntwelve d c\n")
    frames, _ = toy.speak([None, *phones, None], np.random.default_rng(0), noise=0.2)
    corpus = segjax.corpus_from_arrays([frames], ["12"])
    (found,) = segjax.align(toy.model(), corpus, lexicon=str(tmp_path / "more")).values()
    assert [word.label for word in found.words] == ["12"]
    assert [phone.label for phone in found.phones[1:-1]] == list(phones)


def test_a_wrong_stretch_is_flagged_with_its_place():
    rng = np.random.default_rng(0)
    said = [toy.speak([*way, None] * 6, rng)[0] for way in ("ab", "dc", "ab")]
    texts = ["ab " * 6 + middle * 6 + "ab " * 6 for middle in ("dc ", "", "ab ")]
    corpus = segjax.corpus_from_arrays([np.concatenate(said)] * 3, texts)
    right, *wrong = (found.quality for found in segjax.align(toy.model(), corpus).values())
    assert (right.status, right.cause) == ("ok", "")
    for quality in wrong:
        assert quality.status == "suspect"
        assert quality.start == pytest.approx(len(said[0]) / 100, abs=0.2)
        assert quality.end == pytest.approx(len(said[0]) / 100 + len(said[1]) / 100, abs=0.2)


def test_an_unknown_word_takes_nothing_from_its_neighbours_under_triphones():
    model = toy.model(recipe="triphone", lm_weight=100.0)  # which silence gains half of
    frames, lengths = toy.speak([*"abcadc"], np.random.default_rng(0), noise=0.2)
    (found,) = segjax.align(model, segjax.corpus_from_arrays([frames], ["ab kah dc"])).values()
    unknown = found.words[1]
    assert unknown.end - unknown.start <= lengths[2:4].sum() / 100 + 0.021
