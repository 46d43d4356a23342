"""Reading the reference of `align --reference`: a folder of TextGrids, or a corpus with marks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from segjax.cli.alignment_files import Grid, speaker_of
from segjax.cli.flags import only
from segjax.corpus.layouts.marks import levels_of, with_labels
from segjax.corpus.load import Reading, load_corpus
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.formats.textgrid import read_textgrid
from segjax.paths import as_path

_OF_THE_CORPUS = ("lexicon", "ngram", "tiers", "transcript")  # flags that the reference ignores


def read_reference(given: Mapping[str, Any], grids: Sequence[Grid]) -> Corpus:
    """Returns the utterances that the reference has marks for, with those marks."""
    path = as_path(given["reference"])
    files = [x for x in (path.rglob("*") if path.is_dir() else [path]) if _is_grid(x)]
    if files:
        reference = Corpus(_from_textgrids(path, files, grids, given.get("encoding")))
    else:
        reading = {k: x for k, x in only(given, Reading).items() if k not in _OF_THE_CORPUS}
        reference = load_corpus(path, "all", **reading)
    wanted = {u.id for grid in grids for u in grid.utterances}
    if not any(u.id in wanted and (u.word_marks or u.phone_marks) for u in reference.utterances):
        raise InputError(
            f"{path}: has no marks of words or phones for any utterance, such as {min(wanted)}"
        )
    return reference


def _is_grid(path: Path) -> bool:
    return path.suffix.lower() == ".textgrid" and not path.name.startswith(".")


def _from_textgrids(
    root: Path, files: Sequence[Path], grids: Sequence[Grid], encoding: str | None
) -> tuple[Utterance, ...]:
    """Returns the utterances with the marks of their TextGrids.

    A file belongs to a grid by its whole path, or else by a name that no other file has.
    """
    named: dict[str, list[Path]] = defaultdict(list)
    for file in files:
        for name in {file.stem, file.relative_to(root).as_posix().rpartition(".")[0]}:
            named[name].append(file)
    marked = []
    for grid in grids:
        first = grid.utterances[0]
        whole = (first.recording or first.id) if grid.whole else first.id
        names = (grid.path.as_posix().rpartition(".")[0], whole, whole.rpartition("/")[2])
        found = [named[name][0] for name in names if len(named[name]) == 1]
        for file in found[:1] or [root] * (len(grids) == 1 and root.is_file()):
            tiers = read_textgrid(file, encoding)
            for u in grid.utterances:
                own = {k: x for k, x in tiers.items() if k.startswith(f"{speaker_of(u)} - ")}
                times = {} if grid.whole else {"start": None, "end": None}
                blank = replace(u, words=None, word_marks=(), phone_marks=(), **times)  # type: ignore[arg-type]
                marked.append(with_labels(blank, levels_of(own or tiers, file, Reading())))
    return tuple(marked)
