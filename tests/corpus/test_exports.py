"""The tables of Common Voice, LJSpeech, NeMo, Hugging Face and Lhotse, as they come."""

import gzip
import json
import tracemalloc

import numpy as np
import pytest
import soundfile

from segjax.corpus.load import load_corpus, summary
from segjax.corpus.waveforms import load_samples
from segjax.errors import InputError
from tests.corpus.test_layouts import make


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def rows_of(path, *split):
    utterances = load_corpus(path, *split).utterances
    assert all(u.audio.is_file() for u in utterances)
    return [(u.audio.name, " ".join(u.words), u.speaker, u.start, u.end) for u in utterances]


@pytest.mark.parametrize("above", ["", "cv-corpus-17.0/en/"])
def test_common_voice_and_its_splits(tmp_path, caplog, above):
    texts = {"a": '"Go on.', "b": 'Stop," he said.', "c": "No.", "d": "Yes.", "e": "Wrong."}
    parts = {"train": "ab", "test": "c", "dev": "", "validated": "abcd", "invalidated": "e"}
    for part, names in parts.items():
        rows = [f"id-{n}\t{n}.mp3\t{texts[n]}\t2\tfemale_feminine\ten" for n in names]
        table = "\n".join(["client_id\tpath\tsentence\tup_votes\tgender\tlocale", *rows])
        make(tmp_path / above, *(f"clips/{n}.mp3" for n in names), **{f"{part}.tsv": table})
    make(tmp_path / above, **{"clip_durations.tsv": "clip\tduration[ms]\na.mp3\t900"})
    for split, names in {**parts, "all": "cabd"}.items():
        if names:
            expected = [(f"{n}.mp3", texts[n], f"id-{n}", None, None) for n in names]
            assert rows_of(tmp_path, split) == expected
    assert len(rows_of(tmp_path / above / "validated.tsv", "test")) == 4
    assert len(load_corpus(tmp_path, "train", sex="f")) == 2 and not caplog.text
    with pytest.raises(InputError, match="has no split 'eval'; choose from"):
        load_corpus(tmp_path, "eval")


@pytest.mark.parametrize(
    "table",
    [
        'LJ-1|"No. 7|"Number seven\nLJ-2|Go, go|Go, go\n',
        'LJ-1|"Number seven\n\nLJ-2|Go, go|\n',
        'wavs/LJ-1.wav|"Number seven\r\nwavs/LJ-2.wav|Go, go',
    ],
)
def test_ljspeech(tmp_path, table):
    make(tmp_path, "wavs/LJ-1.wav", "wavs/LJ-2.wav", "README", **{"metadata.csv": table})
    expected = [("LJ-1.wav", '"Number seven'), ("LJ-2.wav", "Go, go")]
    for path in (tmp_path, tmp_path / "metadata.csv"):
        assert [row[:2] for row in rows_of(path)] == expected
    make(tmp_path, **{"metadata.csv": "LJ-1|go on|0\nLJ-2|stop it|1"})
    with pytest.raises(InputError, match="may be the text or a speaker"):
        load_corpus(tmp_path)


def test_nemo_manifests_with_offsets_and_splits(tmp_path):
    first = {"audio_filepath": "wavs/a.wav", "duration": 1.5, "text": "go", "speaker": 7}
    second = {"audio_filepath": str(tmp_path / "wavs/a.wav"), "offset": 2, "duration": 0.1}
    tables = {"lists/train_manifest.json": lines(first, {**second, "text": "on", "lang": None})}
    make(tmp_path, "wavs/a.wav", **tables, **{"lists/dev_manifest.json": lines(first)})
    assert rows_of(tmp_path, "train") == [
        ("a.wav", "go", "7", None, 1.5),
        ("a.wav", "on", None, 2, 2.1),
    ]
    assert len(rows_of(tmp_path, "dev")) == 1
    make(tmp_path, **{"lists/dev_manifest.json": lines({**first, "text": "no"})})
    with pytest.raises(InputError, match=r"train_manifest\.json:1: wavs/a has other words"):
        load_corpus(tmp_path)


def test_hugging_face_audio_folders(tmp_path):
    tables = {
        "data/train/metadata.csv": 'file_name,transcription,duration\n1.wav,"go, on",9',
        "data/test/metadata.jsonl": lines({"file_name": "1.wav", "sentence": "stop", "snr": 5}),
    }
    make(tmp_path, "data/train/1.wav", "data/test/1.wav", **tables)
    assert rows_of(tmp_path, "train") == [("1.wav", "go, on", None, None, None)]
    test, train = load_corpus(tmp_path).utterances
    assert (test.id, test.conditions, train.id) == ("data/test/1", {"snr": 5}, "data/train/1")


def test_a_bad_line_of_json_is_named_and_the_rest_is_read(tmp_path):
    good = {"audio_filepath": "a.wav", "text": "go"}
    bad = lines([1], {"text": "x"}, {**good, "text": ["x"]}, {**good, "duration": -1})
    make(tmp_path, **{"m.jsonl": '{"audio_filepath": "cut\n' + bad + "\n" + lines(good)})
    corpus = load_corpus(tmp_path)
    assert [u.origin[-7:] for u in corpus.utterances] == ["jsonl:7"]
    assert [cause.split(": ")[0][-1] for cause in corpus.unpaired.values()] == list("12345")


@pytest.mark.parametrize("form", ["cuts", "supervisions"])
@pytest.mark.parametrize("suffix", [".jsonl", ".jsonl.gz", ".json"])
def test_lhotse(tmp_path, form, suffix):
    soundfile.write(tmp_path / "call.wav", np.full((16000, 2), [0.25, -0.5]), 8000)
    soundfile.write(tmp_path / "room.wav", np.full(16000, 0.125), 8000)
    sources = [
        {"type": "file", "channels": [0, 1], "source": "call.wav"},
        {"type": "file", "channels": [2], "source": "room.wav"},
    ]
    recording = {"id": "r", "sources": sources, "duration": 2}
    start = 0.25 if form == "cuts" else 0.75
    common = {"recording_id": "r", "start": start, "duration": 0.5, "text": "go", "speaker": "s"}
    said = [{"id": f"u{channel}", "channel": channel, **common} for channel in range(3)]
    cut = {"id": "c", "start": 0.5, "duration": 1, "supervisions": said, "recording": recording}
    files = {"cuts": [cut]} if form == "cuts" else {form: said, "recordings": [recording]}
    (tmp_path / "manifests").mkdir()
    for kind, rows in files.items():
        text = (json.dumps(rows, indent=1) if suffix == ".json" else lines(*rows)).encode()
        for split in ("train", "dev-clean"):
            file = tmp_path / f"manifests/x_{kind}_{split}{suffix}"
            file.write_bytes(gzip.compress(text) if suffix.endswith("gz") else text)
    assert [row[1:] for row in rows_of(tmp_path, "dev-clean")] == [("go", "s", 0.75, 1.25)] * 3
    utterances = load_corpus(tmp_path / f"manifests/x_{form}_train{suffix}").utterances
    assert [load_samples(u).values[0] for u in utterances] == [0.25, -0.5, 0.125]


def test_lhotse_runs_no_command_unasked_and_skips_what_it_would_transform(tmp_path):
    source = {"type": "command", "channels": [0], "source": "exit 3"}
    recording = {"id": "r", "sources": [source], "duration": 1}
    faster = {**recording, "id": "f", "transforms": [{"name": "Speed"}]}
    make(tmp_path, **{"recordings.jsonl": lines(recording, faster)})
    with pytest.raises(InputError, match=r"jsonl:1: .*--allow_pipes"):
        load_corpus(tmp_path / "recordings.jsonl")
    corpus = load_corpus(tmp_path / "recordings.jsonl", allow_pipes=True)
    assert [u.id for u in corpus.utterances] == ["r"] and len(corpus.unpaired) == 1


def test_the_summary_has_the_layout_and_the_size(tmp_path):
    soundfile.write(tmp_path / "a.flac", np.zeros(36 * 8000), 8000)
    rows = [
        {"audio_filepath": "a.flac", "speaker": "x"},
        {"audio_filepath": "b.wav", "duration": 72},
    ]
    make(tmp_path, **{"m.json": lines(*rows)})
    expected = "NeMo manifest; 2 utterances, 1 speaker, 0.03 hours"
    assert summary(load_corpus(tmp_path / "m.json")) == expected


def test_a_row_takes_well_under_a_kilobyte(tmp_path):
    row = {"duration": 3.25, "text": "the quick brown fox jumps over the lazy dog"}
    rows = (
        {"audio_filepath": f"clips/speaker/utterance-{n:08d}.wav", **row} for n in range(20_000)
    )
    make(tmp_path, **{"m.json": lines(*rows)})
    tracemalloc.start()
    corpus = load_corpus(tmp_path / "m.json")
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert used / len(corpus) < 800


def test_an_ngram_takes_the_case_of_the_lexicon(tmp_path):
    arpa = "\\data\\\nngram 1=4\n\\1-grams:\n-99 <s>\n-1 </s>\n-1 go\n-2 Go\n\\end\\\n"
    make(tmp_path, "a.wav", **{"a.txt": "go", "lm": arpa, "dict": "GO G OW"})
    ngram = load_corpus(tmp_path, lexicon=tmp_path / "dict", ngram=tmp_path / "lm").ngram
    assert ngram.log_prob("GO") == pytest.approx(-np.log(10)) and not ngram.lacking(["GO"])
