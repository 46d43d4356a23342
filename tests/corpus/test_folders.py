"""What a folder's name means, and which transcript belongs to which recording."""

import pytest

from segjax.corpus.load import load_corpus
from segjax.errors import InputError
from tests.corpus.test_layouts import make


def said(path, split=None):
    return [(u.speaker, u.words and " ".join(u.words)) for u in load_corpus(path, split).utterances]


@pytest.mark.parametrize("above", ["", "recordings/", "2024/field work/"])
@pytest.mark.parametrize("below", ["", "wav/", "session 1/"])
def test_the_depth_of_folders_changes_nothing(tmp_path, above, below):
    for split, speaker in [("train", "ann"), ("train", "bob"), ("test", "cy")]:
        stem = f"{above}{split}/{above}{speaker}/{below}1"
        make(tmp_path / "speakers", f"{stem}.wav", **{f"{stem}.txt": "go"})
        make(tmp_path / "labels", f"{stem}.wav")
    assert said(tmp_path / "speakers", "train") == [("ann", "go"), ("bob", "go")]
    assert said(tmp_path / "speakers", "test") == [("cy", "go")]
    assert said(tmp_path / "labels", "train") == [(None, "ann"), (None, "bob")]


def test_a_speaker_is_a_recordings_own_folder(tmp_path):
    folders = ["men/m1", "men/m2", "women/north/f1", "x/same", "y/same"]
    make(tmp_path, *(f"{f}/1.wav" for f in folders), **{f"{f}/1.txt": "go" for f in folders})
    assert [speaker for speaker, _ in said(tmp_path)] == ["m1", "m2", "f1", "x/same", "y/same"]


def test_a_lone_folder_is_no_label(tmp_path):
    make(tmp_path, "train/wavs/a.wav", "test/wavs/b.wav")
    assert said(tmp_path) == [(None, None)] * 2


@pytest.mark.parametrize(
    "unread",
    [
        {"words.csv": "clip,caption\nann/a1.wav,go on\nbob/b1.wav,stop"},
        {"ann/a1.trs": "<Trans>"},
        {"texts.xlsx": "PK"},
        {"transcripts.txt": "go on\nstop"},
    ],
)
def test_folders_are_no_labels_beside_transcripts_of_an_unknown_form(tmp_path, caplog, unread):
    make(tmp_path, "ann/a1.wav", "bob/b1.wav", **unread)
    assert said(tmp_path) == [("ann", None), ("bob", None)]
    assert f"{next(iter(unread))}: may hold transcripts" in caplog.text


def test_notes_and_lists_of_files_leave_labels_alone(tmp_path):
    others = {"notes.txt": "made in May", "held.txt": "no/b1.wav", "info.json": '{"rate": 8000}'}
    make(tmp_path, "yes/a1.wav", "no/b1.wav", **others)
    assert said(tmp_path) == [(None, "no"), (None, "yes")]


@pytest.mark.parametrize(
    "listing",
    [
        {"text": "a1 go on\nb1 stop"},
        {"doc/transcripts.txt": "ann/a1.wav\tgo on\nbob/b1.wav\tstop"},
        {"all.trn": "go on (a1)\nstop (b1)"},
        {"etc/txt.done.data": '( a1 "go on" )\n( b1 "stop" )'},
    ],
)
def test_one_list_may_hold_all_the_transcripts(tmp_path, listing):
    make(tmp_path, "ann/a1.wav", "bob/b1.wav", **listing)
    assert said(tmp_path) == [("ann", "go on"), ("bob", "stop")]


@pytest.mark.parametrize(
    ("audio", "text"),
    [
        ("wav48/{}/1.flac", "txt/{}/1.txt"),
        ("VCTK/wav48_silence_trimmed/{}/1_mic1.flac", "VCTK/txt/{}/1.txt"),
        ("audio/{}/1.wav", "notes/checked/{}/1.lab"),
        ("{}/wav/1.wav", "{}/text/1.txt"),
        ("{0}/{0}_1.wav", "transcripts/{0}_1.txt"),
    ],
)
def test_transcripts_may_have_a_tree_of_their_own(tmp_path, audio, text):
    texts = {text.format("p1"): "go on", text.format("p2"): "stop", "speaker-info.txt": "ID AGE"}
    make(tmp_path, *map(audio.format, ["p1", "p2", "p3"]), **texts)
    assert said(tmp_path) == [("p1", "go on"), ("p2", "stop"), ("p3", None)]
    assert not load_corpus(tmp_path).unpaired


@pytest.mark.parametrize("trees", [("", ""), ("wav/", "txt/")])
def test_a_transcript_never_goes_to_another_speaker(tmp_path, trees):
    audio, text = trees
    texts = {f"{text}ann/1.txt": "go", f"{text}cy/1.txt": "stop"}
    make(tmp_path, f"{audio}ann/1.wav", f"{audio}bob/1.wav", **texts)
    assert said(tmp_path) == [("ann", "go"), ("bob", None)]
    assert list(load_corpus(tmp_path).unpaired) == [f"{text}cy/1"]


def test_an_earlier_alignment_is_no_transcript(tmp_path):
    make(tmp_path, "a.wav", "out/words.ctm", **{"out/a.TextGrid": "x"})
    assert said(tmp_path) == [(None, None)]


def test_a_bad_file_costs_only_itself(tmp_path):
    texts = {"good.txt": "go", "empty.txt": "stop", "grid.TextGrid": "x", "elan.eaf": "<a>"}
    make(tmp_path, "good.wav", "empty.wav", "grid.wav", "elan.wav", **texts)
    corpus = load_corpus(tmp_path)
    assert [u.id for u in corpus.utterances] == ["empty", "good"]
    assert "grid.TextGrid: is not a TextGrid" in corpus.unpaired["grid"]
    assert "elan.eaf: is not an ELAN file" in corpus.unpaired["elan"]


def test_timit_goes_on_past_a_bad_file(tmp_path):
    marks = {f"dr1-fabc0/sx{n}.{kind}": "0 160 a" for n in (1, 2) for kind in ("phn", "wrd")}
    make(tmp_path, "dr1-fabc0/sx1.wav", **marks)
    corpus = load_corpus(tmp_path)
    assert [u.id for u in corpus.utterances] == ["fabc0_sx1"]
    assert corpus.unpaired["fabc0_sx2"].endswith("has no sx2.wav")


def test_a_manifest_and_transcripts_beside_it_have_to_agree(tmp_path):
    make(
        tmp_path, "a.wav", **{"a.txt": "Go!", "metadata.csv": "file_name,text,speaker\na.wav,go,x"}
    )
    assert said(tmp_path) == [("x", "go")]
    make(tmp_path, **{"a.txt": "stop"})
    with pytest.raises(InputError, match=r"a\.txt: has other words than .*metadata\.csv:2"):
        load_corpus(tmp_path)


def test_sessions_with_no_owner_are_speakers(tmp_path):
    folders = ["project/session1", "project/session2"]
    make(tmp_path, *(f"{f}/1.wav" for f in folders), **{f"{f}/1.txt": "go" for f in folders})
    assert said(tmp_path) == [("session1", "go"), ("session2", "go")]


@pytest.mark.parametrize(
    "listing",
    [{"translations.txt": "a1 allez"}, {"hyp.trn": "no (a1)"}, {"transcripts.tsv": "a1\tann\tgo"}],
)
def test_other_lists_are_not_taken_for_transcripts(tmp_path, listing):
    make(tmp_path, "a1.wav", **listing)
    assert said(tmp_path) == [(None, None)]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"text": "a1 go", "transcripts.txt": "a1 no"}, "transcripts.txt:1: has other words"),
        ({"a1.txt": "go", "more/m.csv": "audio,text\nb.wav,no"}, "holds both .*m.csv and other"),
    ],
)
def test_two_sources_of_transcripts_stop_it(tmp_path, files, cause):
    make(tmp_path, "a1.wav", **files)
    with pytest.raises(InputError, match=cause):
        load_corpus(tmp_path)
