import csv
import json
import subprocess
import sys

import pytest

from segjax.errors import InputError
from segjax.files import RECORD, new_folder, protecting_inputs, write_atomically, write_table
from segjax.formats.text import read_lines


def write(out, files, overwrite=True, **options):
    with new_folder(out, overwrite, **options) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)


def held(folder):
    files = (p for p in folder.rglob("*") if p.is_file() and p.name != RECORD)
    return {p.relative_to(folder).as_posix(): p.read_text() for p in files}


def test_no_input_is_replaced_or_removed_under_any_name(tmp_path):
    write(tmp_path / "data", {"deep/a.txt": "mine"})
    (link := tmp_path / "link").symlink_to(tmp_path / "data")
    with protecting_inputs():
        read_lines(tmp_path / "data" / "deep" / "a.txt")
        with pytest.raises(InputError, match=r"a.txt: was read as input"):
            write(link, {"b.txt": "new", "deep/a.txt": "new"})
        with pytest.raises(InputError, match="was read as input"):
            write_atomically(link / "deep" / "a.txt", b"new")
        assert held(link) == {"deep/a.txt": "mine"}
        write(link, {"b.txt": "new"}, outdated=["deep"])
        assert held(link) == {"deep/a.txt": "mine", "b.txt": "new"}
    write(link, {"deep/a.txt": "new"})  # another command, which has not read it
    assert held(link)["deep/a.txt"] == "new"


def test_only_what_segjax_wrote_and_nobody_changed_is_replaced_or_removed(tmp_path, caplog):
    write(tmp_path, dict.fromkeys(["a", "b", "c", "d/1", "d/2", "other"], "old"))
    for name in ("b", "own", "d/2", "d/own"):
        (tmp_path / name).write_text("mine")
    for text in ("new", "newer"):  # the second run must not take the kept files for its own
        write(tmp_path, dict.fromkeys(["a", "b", "own"], text), outdated=["c", "d"])
        assert held(tmp_path) == {
            **dict.fromkeys(["a", "new/b", "new/own"], text),
            **dict.fromkeys(["b", "own", "d/2", "d/own"], "mine"),
            "other": "old",
        }
    assert all(f"{tmp_path / name}:" in caplog.text for name in ("b", "own", "d/2"))
    (tmp_path / "new" / "b").write_text("mine too")
    write(tmp_path, {"b": "newest"})
    assert (held(tmp_path)["new/b"], held(tmp_path)["new-2/b"]) == ("mine too", "newest")


def test_nothing_behind_a_link_or_named_by_a_forged_record_is_touched(tmp_path):
    out, outside = tmp_path / "out", tmp_path / "outside"
    write(out, {"a": "old", "d/1": "old", "d/2": "old"})
    (out / "d").rename(outside)
    (out / "d").symlink_to(outside)
    (out / "a").unlink()
    (out / "a").symlink_to(outside / "1")
    record = json.loads((out / RECORD).read_text())
    (out / RECORD).write_text(json.dumps({**record, "../outside/2": record["d/2"]}))
    write(out, {"a": "new", "d/1": "new"}, outdated=["d", ".."])
    assert held(outside) == {"1": "old", "2": "old"}
    assert held(out / "new") == {"a": "new", "d/1": "new"}


def test_a_model_is_replaced_whole_or_not_at_all(tmp_path):
    files = ("model.json", "arrays")

    def run(text):
        with new_folder(tmp_path, True) as folder:
            write(folder / "model", dict.fromkeys(files, text), model=files)

    run("old")
    (tmp_path / "model" / "model.json").write_text("mine")
    run("new")
    assert held(tmp_path / "model") == {"model.json": "mine", "arrays": "old"}
    assert held(tmp_path / "new" / "model") == dict.fromkeys(files, "new")
    with pytest.raises(InputError, match=r"model.json: has changed"):
        write(tmp_path / "model", dict.fromkeys(files, "new"), model=files)
    (tmp_path / "new" / "model" / RECORD).unlink()  # as an earlier release saved it
    write(tmp_path / "new" / "model", dict.fromkeys(files, "newer"), model=files)
    assert held(tmp_path / "new" / "model") == dict.fromkeys(files, "newer")


def test_results_that_are_not_on_record_cannot_pass_for_new_ones(tmp_path):
    (tmp_path / "hyp.trn").write_text("old")
    with pytest.raises(InputError, match="not on record"):
        write(tmp_path, {"hyp.trn": "new"})
    assert held(tmp_path) == {"hyp.trn": "old", "new/hyp.trn": "new"}


def test_a_second_job_is_refused_and_a_failed_one_leaves_nothing(tmp_path):
    out = tmp_path / "deep" / "out"
    code = "import pathlib, sys, segjax.files as f; f.locked(pathlib.Path(sys.argv[1])).__enter__()"
    with pytest.raises(KeyError), new_folder(out) as folder:
        (folder / "a").write_text("half")
        second = subprocess.run([sys.executable, "-c", code, out], capture_output=True, text=True)
        raise KeyError
    assert "another job is writing there" in second.stderr
    assert not any(tmp_path.iterdir())


def test_a_kill_while_files_move_in_is_finished_by_the_same_command(tmp_path, monkeypatch):
    kind, replace = type(tmp_path), type(tmp_path).replace
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(kind, "replace", lambda a, b: 1 / 0 if b.name == "b" else replace(a, b))
        write(tmp_path, {"a": "first", "b": "first"}, overwrite=False)
    write(tmp_path, {"a": "second", "b": "second"}, overwrite=False)
    assert held(tmp_path) == {"a": "second", "b": "second"}
    with pytest.raises(InputError, match="is not empty"):
        write(tmp_path, {"a": "third"}, overwrite=False)


def test_text_is_no_formula_in_a_table_and_numbers_stay_numbers(tmp_path):
    cells = ["=1+1", "+x", "-x", "@x", "-1+A1", "a=b", "-1.25", -3]
    write_table(tmp_path / "t.tsv", ["=head"], [cells])
    with (tmp_path / "t.tsv").open() as file:
        header, row = csv.reader(file, delimiter="\t")
    assert header + row == ["'=head", "'=1+1", "'+x", "'-x", "'@x", "'-1+A1", "a=b", "-1.25", "-3"]
