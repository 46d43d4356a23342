import random
from itertools import pairwise

import pytest

from segjax.errors import InputError
from segjax.formats.labels import read_lab, read_mlf
from segjax.formats.records import Span
from segjax.formats.textgrid import read_textgrid, write_textgrid


def random_spans(rng, labels):
    edges = sorted(rng.sample(range(1, 3000), 12))
    return tuple(Span(rng.choice(labels), a / 1000, b / 1000) for a, b in pairwise(edges))


@pytest.mark.parametrize("seed", range(5))
def test_adjacent_labels_round_trip_with_no_gap_or_overlap(tmp_path, seed):
    spans = random_spans(random.Random(seed), ["007", "NA", "نعم", "a-b+c", "'em"])
    body = "".join(f"{round(a * 1e7)} {round(b * 1e7)} {name} -3.5\n" for name, a, b in spans)
    (tmp_path / "a.lab").write_text(body, "utf-8")
    (tmp_path / "a.mlf").write_text(f'#!MLF!#\n"*/x/a.lab"\n{body}.\n"b.rec"\n1\n2\n.\n', "utf-8")
    entries = read_mlf(tmp_path / "a.mlf")
    assert read_lab(tmp_path / "a.lab").spans == entries["x/a"].spans == spans
    assert entries["b"][:2] == (("1", "2"), ())


@pytest.mark.parametrize(
    ("text", "names"),
    [("1 2 3", ("1", "2", "3")), ("caf\\303\\251\n", ("café",)), ('0 900000 "a b"', ("a b",))],
)
def test_label_spellings(tmp_path, text, names):
    (tmp_path / "a.lab").write_text(text)
    assert read_lab(tmp_path / "a.lab").names == names


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_lab, "0 200000 a\n100000 300000 b", "a:2: starts before"),
        (read_lab, "0 200000 a\nb", "a:2: expected"),
        (read_lab, "0.0 0.25 a", "not in seconds"),
        (read_lab, "0 16000 a", "or samples"),
        (read_lab, "10001 90210 60601", r"in a \.txt file"),
        (read_lab, "3 1.5 litres", r"in a \.txt file"),
        (read_mlf, '#!MLF!#\n"a.lab"\nx\n"b.lab"\ny\n.', "a:2: .*full stop"),
        (read_mlf, '#!MLF!#\n"*" -> "labels"', "a:2: expected a name"),
        (read_textgrid, "ooBinaryFile", "not a TextGrid"),
    ],
)
def test_bad_labels_are_named(tmp_path, read, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a")


@pytest.mark.parametrize("seed", range(5))
def test_any_text_survives_a_textgrid(tmp_path, seed):
    rng = random.Random(seed)
    labels = [
        '"',
        'say "hi"',
        "zoom in",
        "نعم",
        "007",
        "a\\b",
        "xmin = 3",
        "item [1]",
        'a"\n"b',
        "!",
    ]
    tiers = {"words": random_spans(rng, labels)[::2], 'p"': random_spans(rng, labels), "none": ()}
    write_textgrid(tmp_path / "a", 3.0, tiers)
    assert read_textgrid(tmp_path / "a") == tiers


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_a_truncated_textgrid_is_refused(tmp_path, form):
    from praatio import textgrid

    path = tmp_path / "a"
    write_textgrid(path, 3.0, {"words": random_spans(random.Random(0), ["a"])})
    textgrid.openTextgrid(str(path), True).save(str(path), form, True)
    lines = path.read_text().splitlines(keepends=True)
    assert len(read_textgrid(path)["words"]) == 11
    for kept in range(len(lines)):
        path.write_text("".join(lines[:kept]))
        with pytest.raises(InputError):
            read_textgrid(path)


def test_times_with_an_exponent_or_before_zero_are_read(tmp_path):
    (tmp_path / "a").write_text(
        'File type = "ooTextFile"\nObject class = "TextGrid"\n-1 2 <exists> 1 ! 1 tier\n'
        '"IntervalTier"\n"w"\n-1 2 2\n-1 6.25e-05 ""\n6.25e-05 2 "a"\n'
    )
    assert read_textgrid(tmp_path / "a") == {"w": (Span("a", 6.25e-05, 2),)}


def test_a_wildcard_in_an_mlf_is_reported(tmp_path, caplog):
    (tmp_path / "a").write_text('#!MLF!#\n"*/b.lab"\nx\n.\n"*/a*.lab"\nx\n.\n')
    read_mlf(tmp_path / "a")
    assert [message.split("/")[-1][:7] for message in caplog.messages] == ["a:5: a*"]


def test_textgrids_read_as_praatio_reads_them(real_data):
    from praatio import textgrid

    paths = list((real_data / "formats/textgrid").glob("*.TextGrid"))
    assert paths
    for path in paths:
        assert read_textgrid(path) == {
            tier.name: tuple(Span(label, start, end) for start, end, label in tier.entries)
            for tier in textgrid.openTextgrid(str(path), False).tiers
            if tier.tierType == "IntervalTier"
        }


def test_files_of_other_tools(real_data):
    labels = read_lab(real_data / "formats/htk-labels/p225_001.lab")
    assert labels.spans[2] == Span("p", 0.285, 0.36)
    for path in (real_data / "formats/htk-labels").glob("*.lab"):
        assert len(read_lab(path).spans) == len(path.read_text().splitlines())
    grids = {p.stem: read_textgrid(p) for p in (real_data / "formats/textgrid").glob("*.TextGrid")}
    for name in ("mary", "mary_longfile"):
        assert [span.label for span in grids[name]["phone"][:2]] == ["m", "ə"]
    assert grids["bobby_phones_elan"]["phone"][0].label == "B"


@pytest.mark.parametrize(
    ("body", "names"),
    [
        ("GO -2358.066406\n7 -12.500000", ("GO", "7")),
        ("7 -12.500000 SEVEN\nsp 0.000000", ("7", "sp")),
        ("pi 3.14", ("pi", "3.14")),
        ("about -3.5 degrees", ("about", "-3.5", "degrees")),
    ],
)
def test_scores_without_times_are_not_words(tmp_path, body, names):
    (tmp_path / "a").write_text(f'#!MLF!#\n"*/a.rec"\n{body}\n.\n')
    assert read_mlf(tmp_path / "a")["a"][:2] == (names, ())


@pytest.mark.parametrize("header", ["#", "separator ;\nnfields 1\n#", "signal a\ncolor 121\n #\n"])
def test_festival_labels_are_marks(tmp_path, header):
    (tmp_path / "a.lab").write_text(
        f"{header}\n0.06200 125 pau\n  0.25 26  k ; stress 1\n1 125 a\n"
    )
    assert read_lab(tmp_path / "a.lab").spans == (
        ("pau", 0, 0.062),
        ("k", 0.062, 0.25),
        ("a", 0.25, 1),
    )
    (tmp_path / "a.lab").write_text("#\n0.5 125 a\n0.4 125 b\n")
    with pytest.raises(InputError, match=r"a\.lab:3: .*in order"):
        read_lab(tmp_path / "a.lab")


def test_times_may_have_a_unit_as_in_praat(tmp_path):
    grid = 'File type = "ooTextFile"\n"TextGrid"\n0s 2s <exists> 1\n"IntervalTier"\n"w"\n0s 2s 1\n'
    (tmp_path / "a").write_text(grid + 'xmin = 0s\nxmax = 1.5sec\n"a"\n')
    assert read_textgrid(tmp_path / "a") == {"w": (Span("a", 0, 1.5),)}
    (tmp_path / "a").write_text(grid + '0 1,5 "a"\n')
    with pytest.raises(InputError, match=r"a:7: .*expected a number"):
        read_textgrid(tmp_path / "a")
