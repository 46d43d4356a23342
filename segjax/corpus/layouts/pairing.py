"""Which transcripts belong to which recordings: beside them, in a second tree, or in one list."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from segjax.corpus.layouts.reading import Ambiguous, Reading
from segjax.corpus.layouts.recordings import TRANSCRIPT_SUFFIXES
from segjax.errors import InputError
from segjax.formats.labels import Labels
from segjax.formats.text import read_lines, stream_lines
from segjax.formats.tiers import linked_media
from segjax.formats.transcripts import locate_transcripts

_LIST = re.compile(
    r"^text$|^trans\.|transcript|prompts|sentences|line_index|^(?!hyp).*\.trn$|\.done\.data$", re.I
)
_FESTIVAL = re.compile(r'\s*\(\s*(\S+)\s+"(.*)"\s*\)\s*')
_DOCUMENTS = (".xlsx", ".xls", ".ods", ".docx", ".odt", ".rtf", ".parquet", ".arrow")
_LANGUAGE = re.compile(r"\.[a-z]{2,3}([-_]\w+)*$")  # as in talk.en-GB.srt


def stem_of(file: Path) -> str:
    """Returns the name without its suffix. Some programs save a name's accents decomposed."""
    return unicodedata.normalize("NFC", file.stem)


def _names(recording: Path) -> tuple[str, ...]:
    """Returns its transcripts' stems. Some programs write a.wav.txt, and VCTK has a_mic1.flac."""
    stem = stem_of(recording)
    return stem, stem + recording.suffix, re.sub(r"_mic\d$", "", stem)


def paired(files: Sequence[Path], recordings: Sequence[Path]) -> dict[Path, list[Path]]:
    """Returns the transcripts of each recording that has some,
    in the order of TRANSCRIPT_SUFFIXES.
    """
    found: dict[Path, list[Path]] = defaultdict(list)
    homes = {file.parts[:-1] for file in recordings}
    stems = {name for file in recordings for name in _names(file)}
    for suffix in TRANSCRIPT_SUFFIXES:  # each kind may have a tree of its own, as lab/ and txt/
        named = defaultdict(list)
        for file in (file for file in files if file.suffix.lower() == suffix):
            named[file.parts[:-1], _recording_of(file, stems)].append(file)
        # A name that has a transcript beside it somewhere may be in every speaker's folder.
        apart = stems - {name for folders, name in named if folders in homes}
        tree = {key: own for key, own in named.items() if key[1] in apart}
        # A second tree has the recordings' folders, under a root of its own.
        root = set.intersection(*(set(folders) for folders, _ in tree)) if tree else set()
        root -= {name for home in homes for name in home}
        tree = {(tuple(n for n in key[0] if n not in root), key[1]): x for key, x in tree.items()}
        shared = {name for folders, _ in tree for name in folders}
        for file in recordings if named else ():
            folders = file.parts[:-1]
            inner = tuple(name for name in folders if name in shared)
            for name in dict.fromkeys(_names(file)):
                if own := named.get((folders, name)) or tree.get((inner, name)):
                    found[file] += own
                    break
    return dict(found)


def _recording_of(transcript: Path, stems: set[str]) -> str:
    """Returns its own stem, or else that less a subtitle's language, or the one that an ELAN file
    names.
    """
    stem, kind = stem_of(transcript), transcript.suffix.lower()
    if stem in stems or kind not in (".srt", ".vtt", ".eaf"):
        return stem
    names = linked_media(transcript) if kind == ".eaf" else [_LANGUAGE.sub("", stem)]
    return next((name for name in names if name in stems), stem)


def lists_recordings(file: Path, stems: set[str], reading: Reading) -> bool:
    """Returns whether most of a file's first lines name a recording,
    and say more than where it is.
    """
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
    """Returns the entries of a file such as transcripts.txt: `id words`, `words (id)` or
    Festival's.
    """
    if not (_LIST.search(file.name) and lists_recordings(file, stems, reading)):
        return {}
    lines = list(enumerate(read_lines(file, reading.encoding), 1))
    # Of a table with further columns and no header that we know, any may be the text.
    if file.suffix == ".csv" or any(
        re.search(r"\S\t+\S.*\t+\S|^\S*[|{]", x) for _, x in lines[:50]
    ):
        return {}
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
    """Returns a list's entry for a recording, if any: the one whose name agrees in its folders."""
    found = [
        labels
        for listed, labels in index.get(name.rpartition("/")[2], {}).items()
        if f"/{name}".endswith(f"/{listed}") or f"/{listed}".endswith(f"/{name}")
    ]
    if len(found) > 1:
        raise Ambiguous(f"{name}: matches both {found[0].origin} and {found[1].origin}")
    return found
