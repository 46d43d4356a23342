"""Sentences from subtitles, ELAN files and TextGrids with tiers that are not speech."""

import numpy as np
import pytest
import soundfile

from segjax.corpus.load import load_corpus
from segjax.errors import InputError
from segjax.formats.records import Span
from segjax.formats.textgrid import write_textgrid

ONE, TWO = ("go on now", 1, 4), ("stop it now", 5, 8)
FRENCH = [("allez donc", 1, 4), ("halte là", 5, 8)]


@pytest.fixture
def read(tmp_path):
    soundfile.write(tmp_path / "talk.wav", np.zeros(8000 * 17 // 2), 8000)

    def sentences(files=(), **options):
        for name, text in dict(files).items():
            (tmp_path / name).write_text(text, "utf-8")
        utterances = load_corpus(tmp_path, **options).utterances
        return [(u.speaker, " ".join(u.words), u.start, u.end) for u in utterances]

    return sentences


SUBRIP = """1
00:00:01,500 --> 00:00:03,000 X1:10 X2:20
{\\an8}<i>Go on,
<font color="red">now</font>.</i>

2
00:00:03,000 --> 00:00:03,000
Lost.

3
00:00:04,000 --> 00:00:04,500
♪ [music] ♪

4
00:00:05,000 --> 00:00:11,000
- ANN: Stop at
7
"""
WEBVTT = """WEBVTT - a talk

STYLE
::cue { color: red }

opening
00:01.500 --> 00:03.000 align:start
<c.loud>Go</c> on,&nbsp;now.

NOTE this is not
spoken

00:03.000 --> soon
Lost.

00:00:05.000 --> 00:00:08.000
&gt;&gt; Stop at
7
"""


@pytest.mark.parametrize("files", [{"talk.srt": SUBRIP}, {"talk.en-GB.vtt": WEBVTT}])
def test_each_cue_is_a_sentence_with_room_on_both_sides(read, files, caplog):
    assert read(files) == [(None, "Go on, now.", 0.5, 4), (None, "Stop at 7", 4, 8.5)]
    assert caplog.text.count("expected `start --> end`") == 1


def test_voices_are_speakers_and_rolling_captions_are_read_once(read):
    cues = "00:01.000 --> 00:04.000\n<v.a Ann>go\n\n00:05.000 --> 00:08.000\n<v Bob Li>stop</v>"
    assert [row[:2] for row in read({"talk.vtt": "WEBVTT\n\n" + cues})] == [
        ("Ann", "go"),
        ("Bob Li", "stop"),
    ]
    rolling = [
        "00:01.000 --> 00:04.000\n \ngo<00:00:02.000><c> on</c><00:00:03.000><c> now</c>",
        "00:04.000 --> 00:04.010\ngo on now\n ",
        "00:04.010 --> 00:08.000\ngo on now\nstop<00:00:05.000><c> it</c>",
    ]
    found = read({"talk.vtt": "\n\n".join(["WEBVTT", *rolling])})
    assert [row[1] for row in found] == ["go on now", "stop it"]


def test_transcripts_of_one_recording_have_to_agree(read, tmp_path):
    assert (
        len(read({"talk.srt": SUBRIP, "talk.vtt": WEBVTT, "talk.txt": "go on now stop at 7"})) == 2
    )
    with pytest.raises(InputError, match=r"talk\.srt: has other words than"):
        read({"talk.txt": "go on now stop at 7", "talk.srt": SUBRIP.replace("Go on", "Allez")})
    assert load_corpus(tmp_path / "talk.srt").utterances[0].words[0] == "Allez,"


def eaf(*tiers):
    """tiers: (name, participant, parent, spans). A dependent one refers to its parent's spans."""
    body = ""
    for name, who, parent, spans in tiers:
        body += f'<TIER TIER_ID="{name}" PARTICIPANT="{who}" LINGUISTIC_TYPE_REF="t"'
        body += f' PARENT_REF="{parent}">' if parent else ">"
        for text, start, end in spans:
            kind = "REF_ANNOTATION" if parent else "ALIGNABLE_ANNOTATION"
            place = f'TIME_SLOT_REF1="t{start}" TIME_SLOT_REF2="t{end}"'
            place = f'ANNOTATION_REF="{parent}{start}"' if parent else place
            body += f'<ANNOTATION><{kind} ANNOTATION_ID="{name}{start}" {place}>'
            body += f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></{kind}></ANNOTATION>"
        body += "</TIER>"
    slots = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{t}" TIME_VALUE="{t}000"/>' for t in range(9))
    head = f'<HEADER/><TIME_ORDER>{slots}<TIME_SLOT TIME_SLOT_ID="t9"/></TIME_ORDER>'
    return {"talk.eaf": f"<ANNOTATION_DOCUMENT>{head}{body}</ANNOTATION_DOCUMENT>"}


@pytest.mark.parametrize(
    "tiers",
    [
        [("a", "A", "", [ONE]), ("b", "B", "", [TWO]), ("French", "", "a", FRENCH[:1])],
        [("A", "", "", [ONE]), ("B", "", "", [TWO]), ("words", "", "A", [("go", 1, 4)])],
        [
            *[("ref@A", "", "", [("001", 1, 4)]), ("tx@A", "", "ref@A", [ONE])],
            *[("fr@A", "", "tx@A", FRENCH[:1]), ("tx@B", "", "", [TWO])],
            ("gestures", "B", "", [("nod", 6, 7)]),
        ],
    ],
)
def test_elan_gives_each_speakers_sentences_and_nothing_else(read, tiers):
    assert read(eaf(*tiers)) == [("A", *ONE), ("B", *TWO)]


def test_elan_tiers_by_name_and_an_annotation_without_times(read, caplog):
    files = eaf(("a", "", "", [ONE, ("late", 8, 9)]), ("French", "", "a", FRENCH[:1]))
    assert read(files, tiers="French") == [(None, *FRENCH[0])]
    assert "annotation a8 has no span of time" in caplog.text
    with pytest.raises(InputError, match="has none of --tiers, only: a, French"):
        read(files, tiers="b")


def grid(folder, tiers):
    spans = {name: [Span(*span) for span in own] for name, own in tiers.items()}
    write_textgrid(folder / "talk.TextGrid", 9, spans)
    text = (folder / "talk.TextGrid").read_text("utf-8")
    return {"talk.TextGrid": text.replace(" again", "")}


@pytest.mark.parametrize(
    "tiers",
    [
        {"tx@A": [ONE], "ft@A": FRENCH[:1], "tx@B": [TWO]},
        {"orthography": [ONE, TWO], "phonetic": [("ɡoʊ", 1, 4), ("stɑp ɪt", 5, 8)]},
        {"speech": [ONE], "speech again": [TWO]},
        {"French": FRENCH, "transcription": [ONE, TWO]},
        {"sentences": [ONE, TWO], "phones": [("g", 1, 1.25), ("s", 5, 5.25)]},
    ],
)
def test_a_textgrid_gives_the_sentences_and_nothing_else(read, tmp_path, tiers):
    assert [row[1:] for row in read(grid(tmp_path, tiers))] == [ONE, TWO]


@pytest.mark.parametrize(
    "tiers",
    [{"English": [ONE, TWO], "French": FRENCH}, {"English": [ONE, TWO], "text": [("a b c", 2, 3)]}],
)
def test_a_tier_that_may_not_be_a_speaker_needs_tiers(read, tmp_path, tiers):
    with pytest.raises(InputError, match=r"'English' and .* may be two speakers.*--tiers"):
        read(grid(tmp_path, tiers))
    assert read(tiers="English") == [(None, *ONE), (None, *TWO)]


def test_an_elan_file_may_name_its_recording_and_where_it_starts(read):
    media = '<MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/x/t%61lk.wav" MIME_TYPE="audio/x-wav" '
    header = f'<HEADER>{media}TIME_ORIGIN="500"/></HEADER>'
    text = eaf(("a", "", "", [ONE]))["talk.eaf"].replace("<HEADER/>", header)
    assert read({"checked by Ann.eaf": text}) == [(None, "go on now", 1.5, 4.5)]


def test_a_cue_without_times_is_not_added_to_the_one_before(read, caplog):
    cues = (
        "1\n00:00:01,000 --> 00:00:04,000\ngo\n\n2\nlost\n\n3\n00:00:05,000 --> 00:00:08,000\nstop"
    )
    assert [row[1] for row in read({"talk.srt": cues})] == ["go", "stop"]
    assert "talk.srt:5: this cue has no times" in caplog.text
