import csv
import random

import numpy as np
import pytest

from segjax.corpus.load import load_corpus
from segjax.errors import InputError
from segjax.files import write_table
from segjax.formats.records import Span

CLEAN = "audio,text,speaker,end,snr\nx/a.wav,007,NA,1.5,-5\nb.wav,zoom in é,01,2.25,\n"
SAVED = {
    "excel": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",250").encode(),
    "title and blanks": ("Audio\n,,\n" + CLEAN.replace("\n", ",\n\n,,,,\n")).encode(),
    "header case": CLEAN.replace("audio,text", ' Audio , "TEXT"').encode(),
    "windows paths": CLEAN.replace("x/", ".\\x\\").encode(),
}


def load(tmp_path, content, *args, **options):
    (tmp_path / "manifest.csv").write_bytes(content.encode() if type(content) is str else content)
    return load_corpus(tmp_path, *args, **options).utterances


@pytest.mark.parametrize("saved", SAVED)
def test_manifests_as_people_save_them(tmp_path, saved):
    rows = [(u.id, u.audio, u.words, u.speaker, u.conditions) for u in load(tmp_path, SAVED[saved])]
    assert rows == [
        ("x/a-0.000-1.500", tmp_path / "x/a.wav", ("007",), "NA", {"snr": -5}),
        ("b-0.000-2.250", tmp_path / "b.wav", ("zoom", "in", "é"), "01", {}),
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("sound,text\na.wav,x", "column named `audio`"),
        ("audio,text\n", "no utterances"),
        ("audio,Text,text\na.wav,x,y", ":1: two columns"),
        ("audio,text\na.wav,x,y", ":2: has 3 cells"),
        ("audio,text\n,x", ":2: the audio cell is empty"),
        ('audio,text\na.wav,"x', ":2: bad quoting"),
        ("path,file_name,text\na.wav,b.wav,x", "either `path` or `file_name` may be the audio"),
        ("audio,sentence,transcript\na.wav,x,y", "rename the right one to `text`"),
        ("audio,id\na.wav,u\n\nb.wav,u", ":4: the id u is also at .*:2"),
        ("audio,start,end\na.wav,2,1", ":2: needs 0 <= start < end"),
        ("audio,snr\na.wav,nan", ":2: snr is 'nan'"),
        ("audio\tend\na.wav\t1,234", ":2: .*thousands"),
        ("audio;end\na.wav;1,5\nb.wav;1.234", ":3: .*thousands"),
        ("audio\nC:\\a.wav", ":2: .*Windows drive"),
        ("audio,end\na.npy,1", ":2: .*not to feature files"),
        (CLEAN.encode("cp1252"), ":3: .*--encoding"),
    ],
)
def test_doubtful_manifests_are_refused_by_line(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, content)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_random_tables_round_trip(tmp_path, delimiter):
    rng = random.Random(0)
    rows = [
        (f"{i}.wav", ("".join(rng.choices("a\"',;ن#0", k=4)),), rng.uniform(-9, 9))
        for i in range(50)
    ]
    with (tmp_path / "m.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerows([("audio", "text", "rate"), *((a, w[0], r) for a, w, r in rows)])
    read = load_corpus(tmp_path / "m.csv").utterances
    assert [(u.audio.name, u.words, u.conditions["rate"]) for u in read] == rows


def test_quotes_in_an_unquoted_tsv_are_text(tmp_path):
    assert load(tmp_path, 'audio\ttext\na.wav\t"no" he said')[0].words == ('"no"', "he", "said")
    rows = load(tmp_path, 'audio\ttext\na.wav\t"x\nb.wav\ty"\nc.wav\t"two\nlines"')
    assert [u.words for u in rows] == [('"x',), ('y"',), ("two", "lines")]


def test_a_bad_row_is_named_and_the_rest_is_read(tmp_path, caplog):
    rows = [
        "a.wav,one,1",
        'b.wav,"two,1',
        "c.wav,three,soon",
        ",four,1",
        "e.wav,f,1,9",
        "f.wav,six,",
    ]
    (tmp_path / "manifest.csv").write_text("\n".join(["audio,text,end", *rows]))
    corpus = load_corpus(tmp_path)
    assert [u.words for u in corpus.utterances] == [("one",), ("six",)]
    assert [name[-5:] for name in corpus.unpaired] == ["csv:3", "csv:4", "csv:5", "csv:6"]
    assert caplog.messages == list(corpus.unpaired.values())


def test_an_unused_column_is_reported(tmp_path, caplog):
    assert load(tmp_path, "audio,caption\na.wav,yes")[0].words is None
    assert "'caption' is ignored" in caplog.text


def test_splits_and_sex(tmp_path):
    table = "audio,split,sex\na.wav,Train,F\na.flac,test,male\nc.wav,train,m"
    assert [u.id for u in load(tmp_path, table, "all")] == ["a", "a#2", "c"]
    assert [u.id for u in load(tmp_path, table, "train", sex="m")] == ["c"]
    with pytest.raises(InputError, match="no split 'dev'; choose from test, train"):
        load(tmp_path, table, "dev")
    assert len(load(tmp_path, CLEAN, "test")) == 2


def test_labels_are_cut_to_the_row(tmp_path):
    (tmp_path / "a.lab").write_text("0 10000000 a\n10000000 15000000 sil\n15000000 30000000 b\n")
    table = "audio,text,start,end,labels\na.wav,,1,2.5,a.lab\na.wav,word,0,1,a.lab"
    words, phones = load(tmp_path, table)
    assert (words.words, words.word_marks) == (("b",), (Span("sil", 0, 0.5), Span("b", 0.5, 1.5)))
    assert (phones.words, phones.phone_marks) == (("word",), (Span("a", 0, 1),))
    assert load_corpus(tmp_path).silence_labels == {"sil"}


def test_npy_features(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(3))
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**9, 1000)}
        np.lib.format.write_array_header_1_0(file, header)
    good, *bad = load(tmp_path, "audio\na.npy\nobjects.npy\nhuge.npy\nmissing.npy")
    np.testing.assert_array_equal(good.features(), np.eye(3))
    for utterance in bad:
        with pytest.raises(InputError, match=f"{utterance.id}.npy"):
            utterance.features()


def test_text_that_spills_into_an_unnamed_column_is_reported(tmp_path, caplog):
    load(tmp_path, ",audio,text,\n0,a.wav,hello,\n")
    assert not caplog.text
    with pytest.raises(InputError, match=r"manifest.csv:2: has 3 cells for 2 columns"):
        load(tmp_path, "audio,text,\na.wav,hello, world\n")


def test_a_phrase_of_the_lexicon_is_one_word(tmp_path):
    (tmp_path / "dict").write_text("zoom in\tz u m i n\nnow\tn a u\n")
    content = "audio,text\na.wav,zoom in now\nb.wav,zoom out\n"
    rows = load(tmp_path, content, lexicon=str(tmp_path / "dict"))
    assert [u.words for u in rows] == [("zoom in", "now"), ("zoom", "out")]


def test_a_table_of_ours_is_read_back_as_it_was_meant(tmp_path):
    write_table(tmp_path / "manifest.tsv", ("id", "audio", "text"), [("-a", "a.wav", "@x 'em")])
    (utterance,) = load_corpus(tmp_path).utterances
    assert (utterance.id, utterance.words) == ("-a", ("@x", "'em"))
