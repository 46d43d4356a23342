import dataclasses

import numpy as np
import pytest

import segjax
from segjax.emissions import FAMILIES
from segjax.language.ngram import estimate_bigram
from segjax.metrics.detection import Hit
from segjax.spotting import first_stage
from segjax.spotting.second_stage import Putative, rescore_hits, train_second_stage
from segjax.training.train import train
from tests import toy


@pytest.mark.parametrize("family", FAMILIES)
def test_keywords_are_found(family):
    result = segjax.spot(toy.model(family), toy.unseen(), ["ab", "dc"])
    said = sum(word != "ca" for u in toy.unseen().utterances for word in u.words)
    assert result.metrics["occurrences"] == said
    assert result.metrics["true_hits"] >= 0.85 * said
    assert result.metrics["false_alarms"] <= 2


def test_hits_that_have_no_rival_in_the_lattice_are_ranked_by_length_and_not_by_rounding():
    hits = segjax.spot(toy.model(), toy.unseen(), ["ab"]).hits
    tied = sorted((h for h in hits if round(h.score, 2) == 10), key=lambda hit: hit.score)
    lengths = [round(hit.end - hit.start, 6) for hit in tied]
    assert len(set(lengths)) > 1 and lengths == sorted(lengths)


def test_a_phrase_is_one_hit_and_an_unknown_keyword_is_named():
    frames, lengths = toy.speak([None, "d", "c", "a", "b", None], np.random.default_rng(0))
    corpus = segjax.corpus_from_arrays([frames])
    (hit,) = segjax.spot(toy.model(), corpus, ["dc ab"]).hits
    np.testing.assert_allclose([hit.start, hit.end], lengths.cumsum()[[0, 4]] / 100, atol=0.011)
    with pytest.raises(segjax.InputError, match="keyword zebra: is not in"):
        segjax.spot(toy.model(), corpus, ["zebra"])


def test_a_keywords_hits_do_not_depend_on_the_other_keywords():
    corpus, keywords = toy.corpus(20, seed=3, noise=1.5), ["ab", "ab ca", "ca", "dc ab"]
    together = segjax.spot(toy.model(), corpus, keywords, threshold=-99.0).hits
    for keyword in keywords:
        alone = segjax.spot(toy.model(), corpus, [keyword], threshold=-99.0).hits
        assert alone and alone == [hit for hit in together if hit.keyword == keyword]


def test_a_keyword_that_the_language_model_lacks_is_found(monkeypatch):
    monkeypatch.setattr(first_stage, "_COMMON_WORDS", 2)
    language = dataclasses.replace(
        toy.model().language, vocabulary=("ab",), ngram=estimate_bigram([["ab"]])
    )
    model = dataclasses.replace(toy.model(), language=language)
    metrics = segjax.spot(model, toy.unseen(), list(toy.LEXICON), filler_penalty=8.0).metrics
    assert metrics["true_hits"] >= 0.85 * metrics["occurrences"] and metrics["false_alarms"] <= 2


def test_the_second_stage_refuses_the_first_stages_speakers():
    with pytest.raises(segjax.InputError, match="trained on 10 of these"):
        segjax.spot(toy.model(), toy.unseen(), ["ab"], second_stage=toy.corpus())


def test_the_second_stage_tells_hits_apart_and_falls_back_as_stated(caplog):
    rng = np.random.default_rng(0)

    def examples(keyword, true, count):
        phones = ["a", "b"] if true else ["a", "d"]
        return [
            Putative(Hit("u", keyword, 0, 1, rng.normal()), toy.speak(phones, rng)[0])
            for _ in range(count)
        ]

    plan = [
        ("own", True, 20),
        ("own", False, 20),
        ("pooled", True, 20),
        ("pooled", False, 2),
        ("rare", True, 2),
    ]
    training = [p for part in plan for p in examples(*part)]
    true = np.array([ok for _, ok, count in plan for _ in range(count)])
    stage = train_second_stage(train, training, true, ["own", "pooled", "rare"], mixtures=1)
    assert "pooled: too few false alarms" in caplog.text
    assert "rare: too few examples" in caplog.text
    tests = [
        p
        for word in ("own", "pooled", "rare")
        for ok in (True, False)
        for p in examples(word, ok, 1)
    ]
    second = [
        new.score - p.hit.score / stage.spreads[0]
        for new, p in zip(rescore_hits(stage, tests), tests, strict=True)
    ]
    assert np.sign(second).tolist() == [1, -1, 1, -1, 0, 0]
