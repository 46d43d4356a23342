"""The model that comes with segjax, and all that a new user does with it."""

import csv
import json
import shutil

import numpy as np
import pytest
import soundfile

import segjax
from segjax.cli.main import main
from segjax.corpus.synthetic import synthetic_sentence
from segjax.formats.lexicon import read_lexicon
from segjax.formats.records import Span
from segjax.formats.textgrid import Points, read_textgrid, write_textgrid
from segjax.language.cmudict import cmudict
from segjax.model import store
from segjax.model.english import is_english
from segjax.model.store import ENGLISH
from tests import toy

SENTENCE = synthetic_sentence()


@pytest.fixture
def audio(tmp_path):
    soundfile.write(tmp_path / "talk.flac", *SENTENCE.audio)
    return tmp_path / "talk.flac"


def aligned(audio, text, *flags):
    out = audio.parent / "out"
    assert main(["align", str(audio), str(text), f"--out={out}", "--overwrite", *flags]) == 0
    return read_textgrid(out / "talk.TextGrid", points=True)


def assert_near(words):
    """The voice is unlike any that the model knows. TIMIT's test below measures its precision."""
    for word, mark in zip(words, SENTENCE.word_marks, strict=True):
        assert mark.start < (word.start + word.end) / 2 < mark.end
        assert word.start < (mark.start + mark.end) / 2 < word.end


def test_the_model_is_small_and_a_folder_of_its_name_comes_first(tmp_path, monkeypatch):
    assert sum(file.stat().st_size for file in ENGLISH.iterdir()) < 12e6
    assert json.loads((ENGLISH / "model.json").read_text())["lexicon"].keys() == {"<unk>"}
    monkeypatch.chdir(tmp_path)
    assert len(segjax.load_model("english").inventory.lexicon) > 120_000
    segjax.save_model(toy.model(), "english")
    assert segjax.load_model("english").inventory.lexicon.keys() == toy.LEXICON.keys()


def test_it_serves_with_a_release_of_cmudict_that_lacks_some_words(audio, monkeypatch):
    fewer = {word: prons for word, prons in cmudict().items() if word not in ("little", "read")}
    monkeypatch.setattr(store, "cmudict", lambda: fewer)
    audio.with_name("mine.dict").write_text("seed S IY D\n")
    words = " ".join(SENTENCE.words)
    assert_near(aligned(audio, words, f"--lexicon={audio.with_name('mine.dict')}")["words"])


def test_words_typed_on_the_command_line_give_a_textgrid_and_a_table(audio):
    tiers = aligned(audio, "Mean men said, “mean” man. Men seed!")
    assert_near(tiers["words"])
    assert [span.label for span in tiers["sentences"]] == [
        "Mean men said, “mean” man.",
        "Men seed!",
    ]
    assert tiers["sentences"][1][1:] == (tiers["words"][5].start, tiers["words"][6].end)
    with (audio.parent / "out" / "alignment.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:7] == ["id", "speaker", "tier", "label", "start", "end", "score"]
    for tier, spans in tiers.items():
        own = [(x["label"], float(x["start"]), float(x["end"])) for x in rows if x["tier"] == tier]
        assert own == [(x.label, round(x.start, 4), round(x.end, 4)) for x in spans]
    assert [x["label"] for x in rows if x["word_number"] == "7"] == ["seed", "S", "IY", "D"]
    assert all(0 < float(row["start_uncertainty"]) < 0.2 for row in rows)


def test_a_new_word_is_guessed_and_listed_and_a_correction_is_used(audio, tmp_path):
    (tmp_path / "other name.txt").write_text("Mean men said mean man men sseed")
    tiers = aligned(audio, tmp_path / "other name.txt")
    assert_near(tiers["words"])
    assert read_lexicon(tmp_path / "out" / "guessed.dict")["sseed"][0] == ("S", "IY", "D")
    assert "sseed\t1" in (tmp_path / "out" / "unknown_words.tsv").read_text()
    (tmp_path / "mine.dict").write_text("sseed S IY1 T\n")
    tiers = aligned(audio, tmp_path / "other name.txt", f"--lexicon={tmp_path / 'mine.dict'}")
    assert tiers["phones"][-1].label == "T" and not (tmp_path / "out" / "guessed.dict").exists()


def test_a_mistyped_file_is_not_taken_for_the_words(audio, capsys):
    assert main(["align", str(audio), "tlak.txt", f"--out={audio.parent / 'out'}"]) == 1
    assert "tlak.txt" in capsys.readouterr().err


def test_one_sentence_in_another_script_borrows_the_model_and_says_so(audio, capsys):
    text = "Мин м+эн сэд мин мэн мэн си\u0301д"
    words = aligned(audio, text)["words"]
    assert [word.label for word in words] == text.split()
    assert_near(words)
    assert "English model is borrowed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "english"),
    [
        ("Hello, Zorblax!", True),
        ("In 1967 Mr. Okonkwo-Bassey paid $10 for café crème at [noise] Xochimilco.", True),
        ("Der alte Mann ging langsam über die Straße und kaufte frisches Brot", False),
        ("La casa de mi abuela tiene un jardín muy grande y lleno de flores rojas", False),
        ("да", False),
    ],
)
def test_english_is_told_from_other_languages(text, english):
    assert is_english([tuple(text.split())]) == english


def test_other_tiers_are_carried_and_the_result_serves_as_a_reference(audio, tmp_path):
    seconds, text = len(SENTENCE.audio.values) / SENTENCE.audio.rate, " ".join(SENTENCE.words)
    own = {
        "text": (Span(text, 0.05, seconds),),
        "notes": (Span('a "door"', 0.2, 0.4),),
        "tones": Points([Span("H*", 0.3, 0.3)]),
    }
    write_textgrid(tmp_path / "talk.TextGrid", seconds, own)
    tiers = aligned(audio, tmp_path / "talk.TextGrid")
    assert list(tiers) == ["words", "phones", "sentences", *own]
    assert {name: tiers[name] for name in own} == own and isinstance(tiers["tones"], Points)
    assert_near(tiers["words"])

    later = {
        x: [Span(s.label, s.start + 0.015, s.end + 0.015) for s in tiers[x]]
        for x in ("words", "phones")
    }
    (tmp_path / "marks").mkdir()
    write_textgrid(tmp_path / "marks" / "talk.TextGrid", seconds + 1, later)
    aligned(audio, tmp_path / "talk.TextGrid", f"--reference={tmp_path / 'marks'}")
    for figures in json.loads((tmp_path / "out" / "metrics.json").read_text()).values():
        assert figures["mean_ms"] == pytest.approx(15, abs=0.01)
        assert (figures["within_10_ms"], figures["within_20_ms"]) == (0, 1)


def test_decoding_asks_for_an_n_gram(audio, capsys):
    flags = toy.flags(model_dir="english", corpus=audio, out=audio.parent / "out")
    assert main(["decode", *flags]) == 1
    assert "--ngram" in capsys.readouterr().err


def test_validate_names_each_fault_and_fails_only_for_what_cannot_be_used(audio, tmp_path, capsys):
    (tmp_path / "talk.txt").write_text("mean men zorblax")
    assert main(["validate", f"--corpus={tmp_path}"]) == 0
    assert "zorblax (1)" in capsys.readouterr().out
    (tmp_path / "cut.flac").write_bytes(audio.read_bytes()[: audio.stat().st_size // 2])
    soundfile.write(tmp_path / "mute.wav", np.zeros(8000), 8000)
    soundfile.write(tmp_path / "loud.wav", np.clip(200 * SENTENCE.audio.values, -1, 1), 16000)
    for name in ("brief", "alone"):
        shutil.copy(audio, tmp_path / f"{name}.flac")
    for name in ("cut", "mute", "loud", "lost", "brief"):
        (tmp_path / f"{name}.txt").write_text("mean men " * (99 if name == "brief" else 1))
    flags = toy.flags(corpus=tmp_path, model_dir="english", out=tmp_path / "report")
    assert main(["validate", *flags]) == 1
    rows = (tmp_path / "report" / "problems.tsv").read_text().splitlines()[1:]
    assert sorted(tuple(row.split("\t")[:3]) for row in rows) == [
        ("alone", "no", "no transcript"),
        ("brief", "no", "too short for its words"),
        ("cut", "no", "cannot be read"),
        ("lost", "no", "left out"),
        ("loud", "yes", "clipped"),
        ("mute", "no", "silent"),
    ]


def test_timits_words_are_found_with_no_flags(real_data, tmp_path):
    corpus = tmp_path / "timit"
    for speaker in ("dr1-fvmh0", "dr2-marc0"):
        shutil.copytree(real_data / "timit-sample" / speaker, corpus / speaker)
    assert main(["align", *toy.flags(corpus=corpus, reference=corpus, out=tmp_path / "out")]) == 0
    figures = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert figures["words"]["boundaries"] == figures["words"]["marked_boundaries"] > 200
    assert figures["words"]["mean_ms"] < 20 and figures["phones"]["mean_ms"] < 18
