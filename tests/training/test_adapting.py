import dataclasses

import numpy as np
import pytest

import segjax
from tests import toy


def shifted(corpus, offset):
    moved = (
        dataclasses.replace(u, features=u.features + np.float32(offset)) for u in corpus.utterances
    )
    return dataclasses.replace(corpus, utterances=tuple(moved))


@pytest.mark.parametrize("family", ["gmm", "tdnn"])
def test_a_model_moves_towards_a_new_channel(family):
    # A network has learnt to ignore small offsets.
    model, offset = toy.model(family), np.multiply((0.9, -0.6, 0.6), 1 if family == "gmm" else 2)
    adapted = segjax.adapt(model, shifted(toy.corpus(seed=7), offset))
    assert adapted.history["adapted"]
    unseen = shifted(toy.unseen(), offset)
    fits = [[x.quality.fit for x in segjax.align(m, unseen).values()] for m in (model, adapted)]
    assert np.mean(fits[1]) > np.mean(fits[0])


def test_too_little_speech_leaves_the_model_as_it_was(caplog):
    model, corpus = toy.model(), toy.corpus(seed=7, count=5)
    adapted = segjax.adapt(model, corpus)
    toy.assert_same_parameters(adapted, model)
    assert "left as it was: fewer than 6" in caplog.text


def test_a_change_that_harms_held_out_speech_is_not_kept(monkeypatch, caplog):
    def harm(gaussians, statistics):
        return gaussians._replace(mean=gaussians.mean[::-1])

    monkeypatch.setattr("segjax.emissions.gmm.map_means", harm)
    toy.assert_same_parameters(segjax.adapt(toy.model(), toy.corpus(seed=7)), toy.model())
    assert "recognised no better" in caplog.text
