import dataclasses
import re

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import segjax
from segjax.cli.main import main
from segjax.formats.hmmdefs import read_hmmdefs
from segjax.formats.htk_features import write_htk_features
from segjax.graphs.networks import transcript_network
from segjax.model import htk_export, htk_import
from segjax.search.paths import path_scores, whole_utterances
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions
from tests import toy


def test_a_model_survives_export_and_import(tmp_path, capsys):
    segjax.save_model(toy.model(), tmp_path / "ours")
    assert main(["export_htk", *toy.flags(model_dir=tmp_path / "ours", out=tmp_path / "htk")]) == 0
    files = {"hmmdefs": tmp_path / "htk" / "hmmdefs", "lexicon": tmp_path / "htk" / "dict"}
    advised = dict(re.findall(r"--(\w+)=([^\s,]+)", capsys.readouterr().out))
    importing = toy.flags(out=tmp_path / "back", hop_ms=advised.pop("hop_ms"), **files)
    assert main(["import_htk", *importing]) == 0
    weights = {name: float(advised.pop(name)) for name in ("lm_weight", "word_penalty")}
    before = segjax.decode(toy.model(), toy.unseen())
    after = segjax.decode(segjax.load_model(tmp_path / "back"), toy.unseen(), **advised, **weights)
    for ours, theirs in zip(before.hypotheses.values(), after.hypotheses.values(), strict=True):
        assert (theirs.words, theirs.score) == (ours.words, pytest.approx(ours.score, abs=0.01))


def test_exported_features_and_quoted_words_come_back_with_the_model(tmp_path):
    words, rng = ["#it's(2)", 'say "hi"'], np.random.default_rng(0)
    arrays = [100 + toy.speak([None, phone, None], rng)[0] for phone in "abab"]
    corpus = segjax.corpus_from_arrays(arrays, [[word] for word in words * 2])
    model = segjax.train(corpus, **{**toy.QUICK, "normalise": "utterance", "mixtures": 1})
    segjax.save_model(model, tmp_path / "ours")
    out, source = tmp_path / "htk", toy.write(corpus, tmp_path / "c")
    assert (
        main(["export_htk", *toy.flags(model_dir=tmp_path / "ours", corpus=source, out=out)]) == 0
    )
    files = {"hmmdefs": out / "hmmdefs", "lexicon": out / "dict", "out": tmp_path / "back"}
    assert main(["import_htk", *toy.flags(**files)]) == 0
    back = segjax.decode(segjax.load_model(files["out"]), segjax.load_corpus(out), grammar="word")
    for name, ours in segjax.decode(model, corpus).hypotheses.items():
        assert back.hypotheses[name][:2] == (ours.words, pytest.approx(ours.score, abs=0.01))
    aligned = segjax.align(segjax.load_model(files["out"]), segjax.load_corpus(out))
    assert [found.words[0].label for found in aligned.values()] == words * 2


def test_features_with_another_frame_period_get_a_warning(tmp_path, caplog):
    for hop_seconds in (0.01, 0.005):
        write_htk_features(tmp_path / "a.htk", np.ones((9, 3)), hop_seconds)
        model_features(
            toy.model(), segjax.load_corpus(tmp_path / "a.htk").utterances, DecoderOptions()
        )
        assert ("a frame every" in caplog.text) == (hop_seconds == 0.005)


def test_features_of_another_kind_get_a_warning(real_data, caplog):
    folder = real_data / "formats"
    definitions = read_hmmdefs(folder / "htk-model" / "macros", folder / "htk-model" / "hmmdefs")
    model = htk_import.from_htk(definitions, "sil", None, 10.0)
    for name in ("fea", "plp"):
        corpus = segjax.load_corpus(folder / "htk-features" / f"test.wav.{name}_htk.1")
        model_features(model, corpus.utterances, DecoderOptions())
        assert ("not of the model's features" in caplog.text) == (name == "plp")
    assert "is PLP_D_A_0" in caplog.text


def test_what_hmmdefs_cannot_hold_is_named():
    with pytest.raises(
        segjax.InputError, match="cannot hold the segmental family or durations=gamma"
    ):
        htk_export.to_htk(toy.model("segmental"), "sil")


@pytest.mark.parametrize(("part", "cause"), [("projection", "LDA"), ("adaptation", "fMLLR")])
def test_a_model_with_feature_transforms_is_refused(part, cause):
    with pytest.raises(segjax.InputError, match=f"cannot hold .*{cause}"):
        htk_export.to_htk(dataclasses.replace(toy.model(), **{part: np.eye(3)}), "sil")


def test_a_real_htk_model_scores_as_its_own_numbers_say(real_data, caplog):
    folder = real_data / "formats"
    definitions = read_hmmdefs(folder / "htk-model" / "macros", folder / "htk-model" / "hmmdefs")
    model = htk_import.from_htk(definitions, "sil", {"pause": (("sil",),)}, 10.0)
    assert "sp is a tee model" in caplog.text
    frames = (
        segjax.load_corpus(folder / "htk-features" / "test.wav.fea_htk.1")
        .utterances[0]
        .features()[:20]
    )
    states, transitions = definitions.models["sil"]
    emitted = np.transpose(
        [
            logsumexp(
                norm.logpdf(frames[:, None], s.means, np.sqrt(s.variances)).sum(-1), 1, s.weights
            )
            for s in (definitions.states[index] for index in states)
        ]
    )
    with np.errstate(divide="ignore"):
        log_a = np.log(transitions)
    best = log_a[0, 1:-1] + emitted[0]
    for row in emitted[1:]:
        best = (best[:, None] + log_a[1:-1, 1:-1]).max(0) + row
    speech = model_features(model, segjax.corpus_from_arrays([frames]).utterances, DecoderOptions())
    cuts = whole_utterances(speech, transcript_network(model.inventory, []))
    assert path_scores(model, speech, cuts)[0] == pytest.approx(
        (best + log_a[1:-1, -1]).max(), rel=1e-5
    )
