"""Which transcripts belong to which recordings: beside them, in a second tree, or in one list."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from segjax.corpus.layouts.reading import Ambiguous, Reading
from segjax.corpus.layouts.recordings import TIER_SUFFIXES, TRANSCRIPT_SUFFIXES
from segjax.errors import InputError
from segjax.formats.labels import Labels
from segjax.formats.text import read_lines, stream_lines
from segjax.formats.transcripts import locate_transcripts

_LIST = re.compile(r"^text$|trans|prompts|sentences|line_index|\.trn$|\.done\.data$", re.IGNORECASE)
_FESTIVAL = re.compile(r'\s*\(\s*(\S+)\s+"(.*)"\s*\)\s*')
_DOCUMENTS = (".xlsx", ".xls", ".ods", ".docx", ".odt", ".rtf", ".parquet", ".arrow")
_LANGUAGE = re.compile(r"\.[a-z]{2,3}([-_]\w+)*$")  # as in talk.en-GB.srt


def stem_of(file: Path) -> str:
    """The name without its suffix. Some programs save a name's accents decomposed."""
    return unicodedata.normalize("NFC", file.stem)


def _names(recording: Path) -> tuple[str, ...]:
    """Its transcripts' stems. Some programs write a.wav.txt, and VCTK has a_mic1.flac."""
    stem = stem_of(recording)
    return stem, stem + recording.suffix, re.sub(r"_mic\d$", "", stem)


def paired(files: Sequence[Path], recordings: Sequence[Path]) -> dict[Path, list[Path]]:
    """The transcripts of each recording that has some, in the order of TRANSCRIPT_SUFFIXES."""
    named = defaultdict(list)
    for suffix in TRANSCRIPT_SUFFIXES:
        for file in (file for file in files if file.suffix.lower() == suffix):
            shorter = _LANGUAGE.sub("", stem_of(file)) if suffix in TIER_SUFFIXES[:2] else None
            for name in {stem_of(file), shorter or stem_of(file)}:
                named[file.parts[:-1], name].append(file)

    def own(recording: Path, folders: tuple[str, ...]) -> list[Path]:
        return next(filter(None, (named.get((folders, name)) for name in _names(recording))), [])

    found = {file: own(file, file.parts[:-1]) for file in recordings}
    # A second tree has the recordings' folders, under a root of its own.
    homes = {file.parts[:-1] for file in recordings}
    # A name that has its transcript beside it elsewhere is one that each speaker's folder has.
    stems = {name for file in recordings for name in _names(file)}
    stems -= {stem_of(file) for file in recordings if found[file]}
    apart = {key: named[key] for key in named if key[0] not in homes and key[1] in stems}
    theirs, named = {name for home in homes for name in home}, defaultdict(list)
    for suffix in TRANSCRIPT_SUFFIXES:  # each kind may have its own tree, as lab/ and txt/
        keys = [
            key for key, found_ in apart.items() if any(f.suffix.lower() == suffix for f in found_)
        ]
        root = set.intersection(*(set(folders) for folders, _ in keys)) - theirs if keys else set()
        for folders, name in keys:
            inner = tuple(folder for folder in folders if folder not in root)
            named[inner, name] += [f for f in apart[folders, name] if f.suffix.lower() == suffix]
    shared = {name for folders, _ in named for name in folders}
    for file in recordings if named else ():
        found[file] = found[file] or own(file, tuple(n for n in file.parts[:-1] if n in shared))
    return {file: transcripts for file, transcripts in found.items() if transcripts}


def lists_recordings(file: Path, stems: set[str], reading: Reading) -> bool:
    """Whether most of a file's first lines name a recording, and say more than where it is."""
    with suppress(InputError):
        lines = [line for line in islice(stream_lines(file, reading.encoding), 50) if line.strip()]
        cells = [re.split(r"""[\s,;|()<>="']+""", line.strip(" ()")) for line in lines]
        names = [{cell.rpartition("/")[2].partition(".")[0] for cell in row} for row in cells]
        return (
            2 * sum(len(row) > 1 and not stems.isdisjoint(row) for row in names) >= len(lines) > 0
        )
    return False


def may_hold_transcripts(file: Path, stems: set[str], reading: Reading) -> bool:
    named = (
        re.search("metadata|manifest", file.name)
        or _LIST.search(file.name)
        or stem_of(file) in stems
        or file.suffix.lower() in _DOCUMENTS
    )
    return bool(named) or lists_recordings(file, stems, reading)


def read_list(file: Path, stems: set[str], reading: Reading) -> dict[str, Labels]:
    """The entries of a file such as transcripts.txt: `id words`, `words (id)` or Festival's."""
    if not (_LIST.search(file.name) and lists_recordings(file, stems, reading)):
        return {}
    lines = enumerate(read_lines(file, reading.encoding), 1)
    found = {
        m[1]: (m[2].split(), f"{file}:{n}") for n, line in lines if (m := _FESTIVAL.fullmatch(line))
    }
    return {
        re.sub(r"\.(wav|flac|mp3|ogg|opus|m4a)$", "", name): Labels(tuple(words), (), origin)
        for name, (words, origin) in (found or locate_transcripts(file, reading.encoding)).items()
    }


def by_stem(entries: Mapping[str, Labels]) -> dict[str, dict[str, Labels]]:
    index: dict[str, dict[str, Labels]] = defaultdict(dict)
    for name, labels in entries.items():
        index[name.rpartition("/")[2]][name] = labels
    return index


def entries_for(name: str, index: Mapping[str, Mapping[str, Labels]]) -> list[Labels]:
    """A list's entry for a recording, if any: the one whose name agrees in its folders."""
    found = [
        labels
        for listed, labels in index.get(name.rpartition("/")[2], {}).items()
        if f"/{name}".endswith(f"/{listed}") or f"/{listed}".endswith(f"/{name}")
    ]
    if len(found) > 1:
        raise Ambiguous(f"{name}: matches both {found[0].origin} and {found[1].origin}")
    return found
