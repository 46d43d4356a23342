"""What a lexicon says, and what it lacks, through training and decoding."""

import dataclasses

import numpy as np
import pytest

import segjax
from segjax.formats.lexicon import read_lexicon
from tests import toy


@pytest.mark.parametrize("recipe", ["mono", "triphone"])
def test_a_lexicons_probabilities_outlast_training_and_choose_between_words(tmp_path, recipe):
    (path := tmp_path / "words.dict").write_text("ab a b\nca c a\ndc 0.8 d c\ndc 0.2 b d\n")
    corpus = dataclasses.replace(toy.corpus(), lexicon=read_lexicon(path))
    model = segjax.train(corpus, recipe=recipe, **toy.QUICK)
    assert model.inventory.pronunciation_weights["dc"] == pytest.approx((0, np.log(0.25)))
    said = segjax.corpus_from_arrays([toy.speak([None, *"ba", None], np.random.default_rng(0))[0]])
    for word, x, y in (("x", 0.1, 0.9), ("y", 0.9, 0.1)):
        path.write_text(f"x {y} b a\nx {x} d d d\ny {x} b a\ny {y} d d d\n")
        assert segjax.decode(model, said, lexicon=str(path)).hypotheses["000000"].words == (word,)


def test_an_utterance_with_an_unknown_word_is_learnt_from(caplog):
    utterances = [
        dataclasses.replace(u, words=("typo", *u.words[1:])) if len(u.words) > 1 else u
        for u in toy.corpus().utterances
    ]
    with caplog.at_level("INFO"):
        model = segjax.train(
            dataclasses.replace(toy.corpus(), utterances=tuple(utterances)), **toy.QUICK
        )
    assert "60 utterances" in caplog.text and "learnt as <unk>: typo" in caplog.text
    assert segjax.decode(model, toy.unseen()).metrics["word_error"] < 0.1
