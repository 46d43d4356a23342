"""Posterior means of boundaries, and their errors against a reference."""

import itertools

import numpy as np
import pytest

import segjax
from segjax.alignment import boundaries, refinement
from segjax.alignment.reference import boundary_errors
from segjax.alignment.timed import Aligned, AlignedLabel
from segjax.corpus.utterances import Corpus, Utterance
from segjax.features.settings import FrontEnd
from segjax.formats.records import Span
from tests import toy


def test_a_boundary_is_the_mean_over_every_division_of_the_frames(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_TAKEN", 9.0)
    monkeypatch.setattr(boundaries, "_SHARPNESS", 0.1)  # the toy's acoustic scale is 1
    model, rng = toy.model(), np.random.default_rng(0)
    a, b = (np.array(toy.PHONES[phone], float) for phone in "ab")
    share = np.clip((np.arange(14)[:, None] - 3) / 7, 0, 1)
    frames = (a + share * (b - a) + rng.normal(0, 0.3, (14, 3))).astype(np.float32)
    corpus = segjax.corpus_from_arrays([frames], ["ab"])
    (found,) = segjax.align(model, corpus, components=True).values()
    assert [phone.label for phone in found.phones] == ["a", "b"]

    path = found.components[:, 0]
    states = path[np.diff(path, prepend=-1) != 0]
    scores = 0.1 * np.asarray(segjax.log_likelihoods(model, frames), float)
    loop, times, weights = np.asarray(model.parameters.timing.loop), [], []
    for cuts in itertools.combinations(range(1, 14), len(states) - 1):
        sizes = np.diff([0, *cuts, 14])
        weights.append(scores[np.arange(14), np.repeat(states, sizes)].sum() + sizes @ loop[states])
        times.append(0.01 * cuts[len(states) // 2 - 1])
    weights = np.exp(weights - np.max(weights))
    mean = np.average(times, weights=weights)
    spread = np.average((times - mean) ** 2, weights=weights) ** 0.5
    assert found.phones[0].end == found.phones[1].start == pytest.approx(mean, abs=1e-5)
    assert spread > 0.002 and abs(100 * mean - round(100 * mean)) > 0.01
    assert found.uncertainty["phones"][0][1] == pytest.approx(
        refinement.uncertainty(spread), abs=1e-4
    )


def test_the_signal_draws_a_boundary_to_its_change_and_a_word_out_of_its_pause():
    front_end, features = FrontEnd(sample_rate=16000), np.zeros((60, 39), np.float32)
    features[14:46, 0] = 9  # speech, whose spectrum changes at frame 30
    features[30:46, 2] = 60
    edges, time = np.array([11, 29, 50]), np.arange(60)
    posterior = boundaries.Posterior(np.zeros(60), np.ones(60))
    paused = (time < 11) | (time >= 50)
    times, _ = refinement.refined(edges, posterior, paused, features, front_end)
    np.testing.assert_allclose(times, front_end.boundary_times(60)[[14, 30, 46]], atol=0.005)


def test_words_and_phones_are_paired_by_their_labels_and_a_stop_includes_its_closure():
    def labels(*rows):
        return tuple(AlignedLabel(*row, 1.0) for row in rows)

    words = labels(("Um", 0.0, 0.1), ("Two,", 0.104, 0.33), ("a", 0.33, 0.5))
    phones = labels(("M", 0.0, 0.1), ("T", 0.104, 0.2), ("UW1", 0.2, 0.33), ("AH0", 0.33, 0.5))
    doubts = {"words": [[0.01, 0.01]] * 3, "phones": [[0.01, 0.01]] * 4}
    marks = [
        ("sil", 0, 0.1),
        ("cl", 0.1, 0.15),
        ("t", 0.15, 0.2),
        ("uw", 0.2, 0.3),
        ("ix", 0.3, 0.4),
    ]
    word_marks = (Span("two", 0.1, 0.3), Span("A", 0.3, 0.4), Span("pie", 0.4, 0.5))
    u = Utterance("u", word_marks=word_marks, phone_marks=tuple(Span(*x) for x in marks))
    errors = boundary_errors({"u": Aligned(words, phones, 0.5, uncertainty=doubts)}, Corpus((u,)))
    own = errors["words"]  # 4, 30, 30 and 100 ms
    assert (own["boundaries"], own["marked_boundaries"]) == (4, 6)
    assert (own["mean_ms"], own["median_ms"]) == pytest.approx((41, 30))
    assert [own[f"within_{ms}_ms"] for ms in (10, 20, 50)] == [0.25, 0.25, 0.75]
    assert own["worst"] == [{"id": "u", "mean_ms": pytest.approx(41)}]
    assert errors["phones"]["mean_ms"] == pytest.approx((4 + 0 + 0 + 30 + 30 + 100) / 6)
