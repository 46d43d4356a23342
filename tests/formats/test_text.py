import gzip

import pytest

from segjax.errors import InputError
from segjax.formats import text
from segjax.formats.text import read_lines

LINES = ["café 007", "", "نعم\u2028NA"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_way_of_saving_gives_the_same_lines(tmp_path, encoding, end, pack):
    (tmp_path / "a").write_bytes(pack((end.join(LINES) + end).encode(encoding)))
    assert read_lines(tmp_path / "a") == LINES


def test_a_code_page_is_never_guessed(tmp_path):
    (tmp_path / "a").write_bytes("one\r\ncafé".encode("cp1252"))
    with pytest.raises(InputError, match=r"a:2: .*--encoding"):
        read_lines(tmp_path / "a")
    assert read_lines(tmp_path / "a", "cp1252") == ["one", "café"]
    with pytest.raises(InputError, match="encoding=klingon"):
        read_lines(tmp_path / "a", "klingon")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"a" * 2000), "more than"),
        (b"a" * 2000, "more than"),
        (gzip.compress(b"abc")[:-6], "damaged gzip"),
        (b"a\0\0", "not a text file"),
        (b"ab\0 \nc d", "not a text file"),
    ],
    ids=["gzip too large", "too large", "truncated", "binary", "one zero is not UTF-16"],
)
def test_unusable_files_are_refused(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(text, "LARGEST_TEXT", 1000)
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_lines(tmp_path / "a")


def test_a_code_page_does_not_garble_the_unicode_files_beside_it(tmp_path):
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le"):
        (tmp_path / "a").write_bytes("zéro un\n".encode(encoding))
        assert read_lines(tmp_path / "a", "cp1252") == ["zéro un"]
    (tmp_path / "a").write_bytes("zéro un\n".encode())
    with pytest.raises(InputError, match="reads both as UTF-8 and as cp1252"):
        read_lines(tmp_path / "a", "cp1252")


@pytest.mark.parametrize("padding", [b"\n", b"\r\n", b" ", b"a\n"])
def test_a_small_gzip_of_endless_padding_is_refused_at_once(tmp_path, padding):
    (tmp_path / "a").write_bytes(gzip.compress(padding * (10**7 // len(padding))) * 50)
    with pytest.raises(InputError, match="unpacks to over 200 times its size"):
        read_lines(tmp_path / "a")


def test_a_fault_far_into_a_file_has_its_line(tmp_path):
    (tmp_path / "a").write_bytes(b"one two three\r\n" * 200_000 + b"caf\xe9")
    with pytest.raises(InputError, match="a:200001: is not UTF-8"):
        read_lines(tmp_path / "a")
