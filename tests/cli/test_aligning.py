"""`align` as people use it: from a folder and a lexicon to TextGrids."""

import csv
import itertools
import shutil

import numpy as np
import pytest
import soundfile

from segjax.cli.main import main
from segjax.corpus.synthetic import LEXICON, synthetic_corpus
from segjax.formats.lexicon import write_lexicon
from segjax.formats.records import Span
from segjax.formats.textgrid import read_textgrid, write_textgrid
from tests import toy


def table(path):
    with path.open(encoding="utf-8") as file:
        return {next(iter(row.values())): row for row in csv.DictReader(file, delimiter="\t")}


@pytest.fixture(scope="module")
def talk(tmp_path_factory):
    """Two voices take turns in one recording. Returns its folder, and each tier's true words."""
    folder = tmp_path_factory.mktemp("talk")
    room, corpus = folder / "in" / "room one", synthetic_corpus(voices=2, takes=7)
    room.mkdir(parents=True)
    voices = {u.speaker: [] for u in corpus.utterances}
    for u in corpus.utterances:
        voices[u.speaker].append(u)
    turns = list(itertools.chain(*zip(*voices.values(), strict=True)))
    times = np.cumsum([0, *(len(u.audio.values) / u.audio.rate for u in turns)]).tolist()
    soundfile.write(room / "नमस्ते 1.flac", np.concatenate([u.audio.values for u in turns]), 8000)
    tiers, truth = {name: [] for name in voices}, {name: [] for name in voices}
    for u, start, end in zip(turns, times, times[1:], strict=False):
        tiers[u.speaker].append(Span(f"“{u.words[0].title()}.”", start, end))
        truth[u.speaker].append((u.words[0].title(), start + u.word_marks[0].start))
    write_textgrid(room / "नमस्ते 1.TextGrid", times[-1], tiers)
    (room / "lost.txt").write_text(turns[0].words[0])
    (room / "bad.txt").write_text(turns[0].words[0])
    (room / "bad.m4a").write_text("no sound")
    soundfile.write(room / "odd.wav", *turns[0].audio)
    (room / "odd.txt").write_text(f"[cough] {turns[0].words[0]} [cough]")
    write_lexicon(folder / "lexicon.txt", LEXICON)
    flags = toy.flags(corpus=folder / "in", lexicon=folder / "lexicon.txt", out=folder / "out")
    assert main(["align", "--mirror", *flags]) == 3  # two transcripts have no audio to read
    return folder, truth


def test_one_command_trains_a_model_and_writes_a_tier_for_each_speaker(talk):
    folder, truth = talk
    tiers = read_textgrid(folder / "out" / "room one" / "नमस्ते 1.TextGrid")
    levels = ("words", "phones", "sentences")
    assert list(tiers) == [*(f"{name} - {level}" for name in truth for level in levels), *truth]
    for name, words in truth.items():
        found = tiers[f"{name} - words"]
        assert [span.label for span in found] == [label for label, _ in words]
        errors = [abs(span.start - start) for span, (_, start) in zip(found, words, strict=True)]
        assert np.median(errors) < 0.03
    assert (folder / "out" / "model" / "model.json").exists()


def test_every_transcript_has_a_status_and_unknown_words_are_counted(talk):
    rows = table(talk[0] / "out" / "quality.tsv")
    failed = {name: row["cause"] for name, row in rows.items() if row["status"] == "failed"}
    assert failed.keys() == {"room one/bad", "room one/lost"}
    assert "is not audio" in failed["room one/bad"] and "no recording" in failed["room one/lost"]
    assert sum(row["status"] == "ok" for row in rows.values()) == len(rows) - 2
    assert table(talk[0] / "out" / "unknown_words.tsv")["[cough]"]["count"] == "2"


def test_the_users_textgrids_are_never_replaced(talk, tmp_path, capsys):
    corpus = shutil.copytree(talk[0] / "in", tmp_path / "in")
    before = {path: path.read_bytes() for path in corpus.rglob("*.*")}
    flags = toy.flags(model_dir=talk[0] / "out" / "model", corpus=corpus, out=corpus)
    assert main(["align", "--mirror", "--overwrite", *flags]) == 1
    assert "1.TextGrid: was read as input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in corpus.rglob("*.*")} == before


def test_mirrored_rows_of_a_manifest_share_their_recordings_textgrid(talk, tmp_path, capsys):
    audio, word = talk[0] / "in" / "room one" / "odd.wav", next(iter(talk[1].values()))[0][0]
    values, rate = soundfile.read(audio)
    soundfile.write(tmp_path / "two.wav", np.tile(values, 2), rate)
    half = len(values) / rate
    rows = [f"two.wav,{start},{start + half},{word}" for start in (half, 0, 0)]
    (tmp_path / "m.csv").write_text("\n".join(["audio,start,end,text", *rows]))
    model, out = talk[0] / "out" / "model", tmp_path / "out"
    assert (
        main(["align", "--mirror", *toy.flags(model_dir=model, corpus=tmp_path / "m.csv", out=out)])
        == 0
    )
    assert "3 ok, 0 suspect, 0 failed" in capsys.readouterr().out
    tiers = read_textgrid(out / "two.TextGrid")
    first, second = tiers["words"]
    assert second.start == pytest.approx(first.start + half)
    assert tiers["words 2"] == (first,)
