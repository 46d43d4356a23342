"""TIMIT as the LDC ships it (`TRAIN|TEST/DRn/SPEAKER/`), and NLTK's sample (`drN-speaker/`).

Phones are folded as in Lee and Hon (1989): 61 labels to 48 for training, and to 39 for scoring.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from segjax.corpus.layouts.reading import Reading
from segjax.corpus.layouts.recordings import children
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.formats.audio import open_sound
from segjax.formats.lexicon import collect_lexicon
from segjax.formats.records import Lexicon, Span
from segjax.formats.text import read_lines

# fmt: off
VOWELS = (
    "iy", "ih", "ey", "eh", "ae", "aa", "ao", "ah", "ow", "uh", "uw", "ux", "er", "ay", "oy", "aw",
)
"""The 16 unreduced vowels among the 61 labels."""

FOLD_TO_48 = {
    "ax-h": "ax", "axr": "er", "ux": "uw", "em": "m", "nx": "n", "eng": "ng", "hv": "hh",
    "pcl": "cl", "tcl": "cl", "kcl": "cl", "bcl": "vcl", "dcl": "vcl", "gcl": "vcl",
    "h#": "sil", "pau": "sil",
}
FOLD_TO_39 = {
    "ao": "aa", "ax": "ah", "ix": "ih", "el": "l", "en": "n", "zh": "sh",
    "cl": "sil", "vcl": "sil", "epi": "sil",
}
CORE_SPEAKERS = frozenset({  # two men and a woman from each dialect region
    "mdab0", "mwbt0", "felc0", "mtas1", "mwew0", "fpas0", "mjmp0", "mlnt0", "fpkt0",
    "mlll0", "mtls0", "fjlm0", "mbpm0", "mklt0", "fnlp0", "mcmj0", "mjdh0", "fmgd0",
    "mgrt0", "mnjm0", "fdhc0", "mjln0", "mpam0", "fmld0",
})
# fmt: on
_MARK = re.compile(r"([0-9]{1,12})\s+([0-9]{1,12})\s+(\S+)")


def read(path: Path, reading: Reading) -> Corpus | None:
    root = children(children(path).get("timit", path))
    lost: dict[str, str] = {}
    utterances = tuple(
        utterance
        for split, speaker, folder in _speakers(root)
        for utterance in _read_speaker(folder, speaker, split, reading, lost)
    )
    if not (utterances or lost):
        return None
    dictionary = {**children(root.get("doc", path)), **root}.get("timitdic.txt")
    core = frozenset(u.id for u in utterances if u.split == "test" and u.speaker in CORE_SPEAKERS)
    unfolded = reading.timit_unfolded
    return Corpus(
        utterances,
        lexicon=read_dictionary(dictionary, {} if unfolded else FOLD_TO_48) if dictionary else None,
        silence_labels=frozenset({"h#", "pau"} if unfolded else {"sil"}),
        scoring_map={} if unfolded else dict(FOLD_TO_39),
        subsets={"core": core} if core else {},
        unpaired=lost,
        layout="TIMIT",
    )


def fold(marks: Sequence[Span]) -> tuple[Span, ...]:
    """Folds 61 labels to 48.

    The glottal stop `q` has no class, so its time joins the next phone.
    """
    kept = [mark for mark in marks if mark.label != "q"]
    if not kept:
        return ()
    starts = [marks[0].start, *(mark.end for mark in kept[:-1])]
    ends = [*starts[1:], marks[-1].end]
    return tuple(
        Span(FOLD_TO_48.get(mark.label, mark.label), start, end)
        for mark, start, end in zip(kept, starts, ends, strict=True)
    )


def read_marks(path: Path, rate: int) -> tuple[Span, ...]:
    """Reads a .phn or .wrd file: lines of `start end label`, in samples."""
    marks = []
    for number, line in enumerate(read_lines(path), 1):
        match = _MARK.fullmatch(line.strip())
        if match and int(match[1]) <= int(match[2]):
            marks.append(Span(match[3], int(match[1]) / rate, int(match[2]) / rate))
        elif line.strip():
            raise InputError(f"{path}:{number}: expected `start end label`, with start <= end")
    return tuple(marks)


def read_dictionary(path: Path, folding: Mapping[str, str]) -> Lexicon:
    """Reads lines of `word /phones/`, without stress. `live~v` and `mr.` become `live` and `mr`."""
    pronunciations = []
    for number, line in enumerate(read_lines(path), 1):
        if not line.strip() or line.startswith(";"):
            continue
        match = re.fullmatch(r"(\S+)\s+/\s*([a-z][^/]*)/", line.strip())
        if match is None:
            raise InputError(f"{path}:{number}: expected `word  /phones/`")
        phones = (phone.rstrip("12") for phone in match[2].split())
        word = match[1].partition("~")[0].strip(".-")
        pronunciations.append((word, tuple(folding.get(phone, phone) for phone in phones)))
    return collect_lexicon(pronunciations)


def _speakers(root: Mapping[str, Path]) -> Iterator[tuple[str | None, str, Path]]:
    for name, folder in root.items():
        if re.fullmatch(r"dr[1-8]-[fm]\w{4}", name):
            yield None, name[4:], folder
        elif name in ("train", "test"):
            for region, speakers in children(folder).items():
                if re.fullmatch(r"dr[1-8]", region):
                    yield from ((name, *speaker) for speaker in children(speakers).items())


def _read_speaker(
    folder: Path, speaker: str, split: str | None, reading: Reading, lost: dict[str, str]
) -> Iterator[Utterance]:
    files = children(folder)
    for sentence in dict.fromkeys(name.partition(".")[0] for name in files):
        wanted = "s[aix]" if reading.timit_sa else "s[ix]"
        if not re.fullmatch(wanted + r"\d+", sentence):
            continue
        try:
            audio, phn, wrd = (files[f"{sentence}.{kind}"] for kind in ("wav", "phn", "wrd"))
            rate = _sample_rate(audio)
            phones = tuple(mark for mark in read_marks(phn, rate) if mark.end > mark.start)
            words = read_marks(wrd, rate)
        except (KeyError, InputError) as error:
            missing = f"{folder}: has no " * isinstance(error, KeyError)
            lost[f"{speaker}_{sentence}"] = missing + error.args[0]
            continue
        yield Utterance(
            f"{speaker}_{sentence}",
            audio=str(audio),
            words=tuple(mark.label for mark in words),
            speaker=speaker,
            sex=speaker[0],
            split=split,
            word_marks=tuple(mark for mark in words if mark.end > mark.start),
            phone_marks=phones if reading.timit_unfolded else fold(phones),
            origin=f"{wrd}:1",
        )


def _sample_rate(audio: Path) -> int:
    with suppress(InputError), open_sound(audio) as sound:
        return int(sound.samplerate)
    return 16000  # a damaged file is named when its samples are wanted
