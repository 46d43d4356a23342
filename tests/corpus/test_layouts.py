import re
from itertools import pairwise

import numpy as np
import pytest
import soundfile

from segjax.corpus.layouts import timit
from segjax.corpus.load import corpus_from_arrays, load_corpus
from segjax.errors import InputError
from segjax.formats.records import Span
from segjax.formats.textgrid import write_textgrid


def make(root, *empty, **texts):
    for name, text in {**dict.fromkeys(empty, ""), **texts}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, "utf-8")


def summary(corpus):
    return [(u.id, u.words, u.speaker, u.split) for u in corpus.utterances]


def test_fsdd_takes_decide_the_split(tmp_path):
    make(tmp_path, "recordings/7_ann_4.wav", "recordings/0_bob_10.wav", "README.md")
    expected = [("0_bob_10", ("0",), "bob", "train"), ("7_ann_4", ("7",), "ann", "test")]
    assert summary(load_corpus(tmp_path)) == expected
    assert summary(load_corpus(tmp_path / "recordings")) == expected


def test_a_folder_is_one_label(tmp_path):
    make(tmp_path, "train/zoom in/a.WAV", "test/007/a.flac", "test/007/._a.flac")
    (tmp_path / "train/loop").symlink_to(tmp_path)
    assert summary(load_corpus(tmp_path)) == [
        ("test/007/a", ("007",), None, "test"),
        ("train/zoom in/a", ("zoom in",), None, "train"),
    ]


def test_train_can_be_a_label(tmp_path):
    make(tmp_path, "train/a.wav", "car/a.wav")
    assert [u.words for u in load_corpus(tmp_path, "test").utterances] == [("car",), ("train",)]


def test_a_table_that_is_not_read_is_reported(tmp_path, caplog):
    make(tmp_path, "clips/a.wav", "metadata.csv")
    load_corpus(tmp_path)
    assert "metadata.csv" in caplog.text


def test_transcripts_beside_recordings(tmp_path):
    texts = {"ann/a.txt": "yes\nno", "b.lab": "1 2 3", "ann/a.lab": "0 5000000 y"}
    make(tmp_path, "ann/a.wav", "b.wav", "c.wav", "d.wav", **texts)
    tiers = {"words": (Span("go", 0, 1),), "phones": (Span("g", 0, 0.5), Span("o", 0.5, 1))}
    write_textgrid(tmp_path / "c.TextGrid", 2, tiers)
    a, b, c, d = load_corpus(tmp_path).utterances
    assert (a.words, a.speaker, a.phone_marks) == (("yes", "no"), "ann", (Span("y", 0, 0.5),))
    assert (b.words, c.words, d.words) == (("1", "2", "3"), ("go",), None)
    assert (c.word_marks, c.phone_marks) == (tiers["words"], tiers["phones"])
    assert summary(load_corpus(tmp_path / "b.wav")) == [("b", ("1", "2", "3"), None, None)]


def test_master_label_files_of_words_and_phones(tmp_path):
    words = '#!MLF!#\n"*/x/a.lab"\ngo\n.\n"/old/y/a.lab"\nno\n.\n'
    phones = '#!MLF!#\n"*/x/a.lab"\n0 1000000 g\n1000000 2000000 o\n.\n'
    make(tmp_path, "x/a.wav", "y/a.wav", **{"words.mlf": words, "phones.mlf": phones})
    x, y = load_corpus(tmp_path).utterances
    assert (x.words, len(x.phone_marks), y.words) == (("go",), 2, ("no",))
    assert x.origin.endswith("words.mlf:2")


def test_nothing_to_read(tmp_path):
    with pytest.raises(InputError, match="holds no audio"):
        load_corpus(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        load_corpus(tmp_path / "absent")


def test_sphinx_fillers_are_not_words(tmp_path):
    files = {
        "etc/my_db_train.fileids": "ann/u1\n",
        "etc/my_db_train.transcription": "<s> A(2) ++UM++ B </s> (u1)\n",
        "etc/my_db.filler": "<s> SIL\n++UM++ +UM+\n",
        "etc/my_db.dic": "A AH\nA(2) EY\n",
        "other.dic": "B B IY\n",
    }
    make(tmp_path, "wav/ann/u1.sph", **files)
    corpus = load_corpus(tmp_path, "train")
    assert summary(corpus) == [("u1", ("A", "B"), "ann", "train")]
    assert corpus.utterances[0].audio.is_file()
    assert (corpus.silence_labels, corpus.lexicon) == ({"SIL", "+UM+"}, {"A": (("AH",), ("EY",))})
    assert list(load_corpus(tmp_path, lexicon=tmp_path / "other.dic").lexicon) == ["B"]
    make(tmp_path, **{"etc/my_db_train.fileids": "ann/u2\n"})
    with pytest.raises(InputError, match="transcription:1: is for u1"):
        load_corpus(tmp_path)


@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_timit_as_shipped(tmp_path, case):
    phn = "0 160 h#\n160 320 q\n320 480 ux\n480 640 tcl\n640 800 q\n"
    make(tmp_path, **{case("timit/doc/timitdic.txt"): "; words\nlive~v  /l ih1 v axr/\n"})
    for folder in ("train/dr1/fabc0", "test/dr1/mdab0", "test/dr2/mxyz0"):
        for sentence in ("sa1", "sx9"):
            stem = f"timit/{folder}/{sentence}"
            make(tmp_path, **{case(f"{stem}.phn"): phn, case(f"{stem}.wrd"): "160 800 oot\n"})
            soundfile.write(tmp_path / case(f"{stem}.wav"), np.zeros(800), 16000, format="NIST")
    core = load_corpus(tmp_path, "core")
    assert summary(core) == [("mdab0_sx9", ("oot",), "mdab0", "test")]
    assert core.utterances[0].phone_marks == (
        ("sil", 0, 0.01),
        ("uw", 0.01, 0.03),
        ("cl", 0.03, 0.05),
    )
    assert core.lexicon == {"live": (("l", "ih", "v", "er"),)}
    assert len(load_corpus(tmp_path, "test", timit_sa=True)) == 4
    assert [u.speaker for u in load_corpus(tmp_path, sex="f").utterances] == ["fabc0"]


def test_timit_sample_has_61_48_and_39_phones_and_loses_no_time(real_data):
    folded = load_corpus(real_data / "timit-sample", timit_sa=True)
    unfolded = load_corpus(real_data / "timit-sample", timit_sa=True, timit_unfolded=True)
    of_61, of_48 = (
        {mark.label for u in corpus.utterances for mark in u.phone_marks}
        for corpus in (unfolded, folded)
    )
    assert (len(of_61), len(of_48)) == (61, 48)
    assert len({folded.scoring_map.get(label, label) for label in of_48}) == 39
    assert len(of_61 & set(timit.VOWELS)) == 16
    assert {p for ways in folded.lexicon.values() for way in ways for p in way} <= of_48
    for ours, theirs in zip(folded.utterances, unfolded.utterances, strict=True):
        marks = ours.phone_marks
        assert all(a.end == b.start for a, b in pairwise(marks))
        assert (marks[0].start, marks[-1].end) == (0, theirs.phone_marks[-1].end)


@pytest.mark.parametrize(
    ("name", "split", "size", "speakers"),
    [
        ("fsdd", "test", 300, 6),
        ("commands", "all", 4074, 239),
        ("an4", "train", 948, 74),
        ("an4", "test", 130, 10),
        ("timit-sample", "test", 128, 16),
    ],
)
def test_public_corpora(real_data, name, split, size, speakers):
    utterances = load_corpus(real_data / name, split).utterances
    assert (len(utterances), len({u.speaker for u in utterances})) == (size, speakers)
    assert all(u.words and u.audio.is_file() for u in utterances)


def test_words_missing_from_the_ngram_or_lexicon_are_reported(real_data, caplog):
    load_corpus(real_data / "an4", "test")
    unlisted, unsaid = caplog.messages
    assert re.search(r"NOVEMBER \(.*transcription:\d+\), THIRTEEN", unlisted)
    assert unsaid.endswith(": HALL, LANE, MEMORY, TWELVTH, WEAN")  # <UNK> is no word


def test_integer_arrays_are_scaled_to_full_scale():
    arrays = [np.int16([-32768, 16384]), np.uint8([0, 192]), [[-1, -1], [0.5, 0.5], [0, 0]]]
    corpus = corpus_from_arrays(arrays, ["a b", ["a b"], 7], sample_rate=8000)
    assert [u.words for u in corpus.utterances] == [("a", "b"), ("a b",), ("7",)]
    for utterance in corpus.utterances:
        np.testing.assert_array_equal(utterance.audio.values[:2], [-1, 0.5])


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ([np.zeros(9)], {}, r"arrays\[0\]: features must be"),
        ([np.eye(2), np.full((2, 2), np.nan)], {}, r"arrays\[1\]: .*not finite"),
        ([np.zeros((2, 99))], {"sample_rate": 8000}, "samples, channels"),
        ([np.eye(2)], {"speakers": ["a", "b"]}, "speakers: has 2 entries"),
        ([np.eye(2)] * 2, {"ids": ["a", "a"]}, "id a is also"),
    ],
)
def test_bad_arrays_are_named(arrays, options, cause):
    with pytest.raises(InputError, match=cause):
        corpus_from_arrays(arrays, **options)


@pytest.mark.parametrize(
    "labels", [{"1_ann_3.lab": "yes"}, {"all.mlf": '#!MLF!#\n"*/1_ann_3.lab"\nyes\n.\n'}]
)
def test_labels_win_over_names_that_look_like_fsdds(tmp_path, labels):
    make(tmp_path, "1_ann_3.wav", **labels)
    assert summary(load_corpus(tmp_path)) == [("1_ann_3", ("yes",), None, None)]


def test_a_word_that_is_taken_for_silence_is_reported(tmp_path, caplog):
    make(tmp_path, "a.wav", **{"a.lab": "sil near Pau"})
    assert load_corpus(tmp_path).utterances[0].words == ("near",)
    assert "Pau is read as silence" in caplog.text


def test_the_channels_of_an_array_are_never_mixed():
    noise = np.random.default_rng(0).normal(0, 0.1, 16000).astype(np.float32)
    one = noise * np.repeat(np.float32([1, 0.01]), 8000)
    for channels in ([one, -one], [0 * one, one]):
        (utterance,) = corpus_from_arrays([np.transpose(channels)], sample_rate=8000).utterances
        np.testing.assert_array_equal(utterance.audio.values, one)
    with pytest.raises(InputError, match=r"arrays\[0\]: its channels differ"):
        corpus_from_arrays([np.transpose([one, one[::-1]])], sample_rate=8000)
