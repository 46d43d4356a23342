"""LibriSpeech (Panayotov et al. 2015): `PART/READER/CHAPTER/`, with one `.trans.txt` a chapter.

The path is a part's folder, or the folder above, whose parts are then the splits. As in Kaldi's
recipe a speaker is a chapter, since a reader's microphone and room change between chapters.
"""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

from segjax.corpus.layouts.reading import Reading
from segjax.corpus.layouts.recordings import AUDIO_SUFFIXES, children, parse_sex
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import abridged
from segjax.formats.text import read_lines

logger = logging.getLogger(__name__)
_TRANSCRIPTS = "[0-9]*-[0-9]*.trans.txt"


def read(path: Path, reading: Reading) -> Corpus | None:
    root = children(path).get("librispeech", path)  # the archives unpack into this folder
    for depth in (3, 2, 1, 0):  # the folder above the parts; a part; a reader; a chapter
        if chapters := sorted(root.glob("[!.]*/" * depth + _TRANSCRIPTS)):
            break
    else:
        return None
    sexes = _sexes(chapters[0].absolute().parents[:4][-1] / "SPEAKERS.TXT")
    splits = [file.parents[2].name.lower() if depth == 3 else None for file in chapters]
    parts = (_read_chapter(*pair, sexes, reading) for pair in zip(chapters, splits, strict=True))
    return Corpus(tuple(u for part in parts for u in part), layout="LibriSpeech")


def _read_chapter(
    transcripts: Path, split: str | None, sexes: Mapping[str, str | None], reading: Reading
) -> Iterator[Utterance]:
    chapter = transcripts.name.removesuffix(".trans.txt")
    files = sorted(children(transcripts.parent).values(), key=lambda file: file.suffix == ".flac")
    audio = {file.stem: file for file in files if file.suffix.lower() in AUDIO_SUFFIXES}
    for number, line in enumerate(read_lines(transcripts, reading.encoding), 1):
        if not line.strip():
            continue
        name, *words = line.split()
        yield Utterance(
            name,
            audio=str(audio.pop(name, None) or transcripts.parent / f"{name}.flac"),
            words=tuple(words),
            speaker=chapter,
            sex=sexes.get(chapter.partition("-")[0]),
            split=split,
            origin=f"{transcripts}:{number}",
        )
    if audio:
        logger.warning("%s: has no line for %s", transcripts, abridged(sorted(audio)))


def _sexes(path: Path) -> dict[str, str | None]:
    """Returns each reader's sex, from lines of `id | sex | part | minutes | name`."""
    lines = read_lines(path) if path.is_file() else []
    rows = (line.split("|") for line in lines if "|" in line and not line.startswith(";"))
    return {row[0].strip(): parse_sex(row[1].strip()) for row in rows}
