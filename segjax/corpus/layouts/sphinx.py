"""SphinxTrain's layout: `etc/NAME_SPLIT.fileids`, its `.transcription`, and audio under `wav/`."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from segjax.corpus.layouts.reading import Reading
from segjax.corpus.layouts.recordings import AUDIO_SUFFIXES
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.formats.lexicon import read_lexicon, without_variant
from segjax.formats.text import read_lines
from segjax.formats.transcripts import locate_transcripts
from segjax.language.ngram import read_ngram

_STANDARD_FILLERS = {"<s>": (("SIL",),), "</s>": (("SIL",),), "<sil>": (("SIL",),)}


def read(path: Path, reading: Reading) -> Corpus | None:
    lists = sorted(path.glob("etc/[!.]*_*.fileids"))
    if not lists:
        return None
    name = lists[0].stem.rpartition("_")[0]

    def find(*suffixes: str) -> Path | None:
        return next((f for s in suffixes if (f := path / "etc" / (name + s)).is_file()), None)

    filler_file = find(".filler")
    lexicon_file = None if reading.lexicon else find(".dic", ".dict")
    ngram_file = None if reading.ngram else find(".lm", ".lm.gz", ".arpa", ".arpa.gz")
    fillers = read_lexicon(filler_file, reading.encoding) if filler_file else _STANDARD_FILLERS
    unspoken = {*fillers, *_STANDARD_FILLERS}
    return Corpus(
        tuple(u for file in lists for u in _read_split(file, unspoken, reading.encoding)),
        lexicon=read_lexicon(lexicon_file, reading.encoding) if lexicon_file else None,
        ngram=read_ngram(ngram_file, reading.encoding) if ngram_file else None,
        silence_labels=frozenset(p for prons in fillers.values() for pron in prons for p in pron),
        layout="Sphinx",
    )


def _read_split(listing: Path, fillers: set[str], encoding: str | None) -> Iterator[Utterance]:
    lines = (line.strip().replace("\\", "/") for line in read_lines(listing, encoding))
    files = [PurePosixPath(line) for line in lines if line]
    transcription = listing.with_suffix(".transcription")
    transcripts = locate_transcripts(transcription, encoding)
    if len(files) != len(transcripts):
        raise InputError(
            f"{transcription}: has {len(transcripts)} transcripts for the {len(files)} files "
            f"of {listing.name}"
        )
    for file, (name, (words, origin)) in zip(files, transcripts.items(), strict=True):
        if not name.lower().endswith(file.name.lower()):
            raise InputError(f"{origin}: is for {name}, but {listing.name} has {file} there")
        candidates = [listing.parent.parent / "wav" / f"{file}{s}" for s in AUDIO_SUFFIXES]
        yield Utterance(
            name,
            audio=str(next((audio for audio in candidates if audio.is_file()), candidates[0])),
            words=tuple(word for word in map(without_variant, words) if word not in fillers),
            speaker=file.parent.name or None,
            split=listing.stem.rpartition("_")[2].lower(),
            origin=origin,
        )
