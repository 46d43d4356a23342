"""Folders of recordings, with manifests, with transcripts, or with a folder for each label.

Folders may sit under train/, dev/ and test/. Where there are transcripts, a folder is a speaker.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from segjax.corpus.layouts import manifest, pairing
from segjax.corpus.layouts.marks import marked_corpus, with_labels
from segjax.corpus.layouts.pairing import stem_of
from segjax.corpus.layouts.reading import Ambiguous, Reading
from segjax.corpus.layouts.recordings import (
    AUDIO_SUFFIXES,
    FEATURE_SUFFIXES,
    SOUND_SUFFIXES,
    TIER_SUFFIXES,
    TRANSCRIPT_SUFFIXES,
    made_unique,
    utterance_from_file,
)
from segjax.corpus.layouts.tiers import read_levels, with_tiers
from segjax.corpus.utterances import Corpus, Utterance
from segjax.errors import InputError
from segjax.files import RECORD, was_read
from segjax.formats.labels import read_mlf
from segjax.formats.text import read_lines
from segjax.paths import as_path

logger = logging.getLogger(__name__)
_SPLITS = {"train", "dev", "val", "valid", "validation", "eval", "test"}
_NO_TRANSCRIPT = re.compile(r"readme|licen[cs]e|copying|lexicon|dict|.*_list$", re.IGNORECASE)
_NO_SPEAKER = re.compile(
    r"(wav|flac|mp3|audio|clip|recording|sound|file)s?|data|corpus|wav\d+", re.I
)
_SESSION = re.compile(r"(sess(ion)?|day|take|part|chapter)[-_ ]?\d+", re.IGNORECASE)
_FSDD = re.compile(r"([0-9])_([^_]+)_([0-9]+)\.wav")  # digit, speaker and take


def read(path: Path, reading: Reading, split: str) -> Corpus:
    if path.is_dir():
        tables: list[Path] = []
        root, files = path, list(_walk(path, (), reading, tables))
        recordings = _recordings(files) or _with_suffix(files, FEATURE_SUFFIXES)
        if tables and (beside := pairing.paired(files, recordings)):
            raise Ambiguous(
                f"{path}: holds both {tables[0]} and other recordings with transcripts, such as "
                f"{next(iter(beside))}; give the table as the corpus, or move it away"
            )
        if tables:
            corpus = manifest.read_tables(root, tables, reading, split)
            _refuse_rival_transcripts(corpus, tables[0], reading)
            return corpus
    else:  # one recording, or one transcript
        root, stem = path.parent, stem_of(path).partition(".")[0]
        files = sorted(file for file in root.iterdir() if stem_of(file).partition(".")[0] == stem)
        recordings = [path]
        if path.suffix.lower() in TRANSCRIPT_SUFFIXES:
            recordings = list(pairing.paired([path], _recordings(files)))
        files = [path] if recordings != [path] else pairing.paired(files, recordings).get(path, [])
    if not recordings:
        raise InputError(f"{path}: holds no audio or feature files, and no list of them")
    return _read_recordings(root, files, recordings, reading)


def read_pair(audio: Path, reading: Reading) -> Corpus:
    """Returns one recording, with `reading.transcript`."""
    text = reading.transcript or ""
    if audio.is_dir() or audio.suffix.lower() in TRANSCRIPT_SUFFIXES:
        raise InputError(f"{audio}: is no recording; give the audio file first, and then its text")
    whole, lost = utterance_from_file(audio.stem, audio, origin=str(audio)), dict[str, str]()
    if _names_a_file(text):
        parts = _with_transcripts(whole, [as_path(text)], reading, lost)
    else:
        parts = [replace(whole, words=text)]
    return marked_corpus(parts, "one recording", lost)


def _names_a_file(text: str) -> bool:
    """Returns whether the text looks like a file's name.

    A name that is mistyped must not be taken for the words.
    """
    with suppress(OSError, ValueError):  # words may be too long for a name
        if as_path(text).is_file():
            return True
    return bool(re.search(r"^\S*[/\\]\S*$|\w\.(txt|lab|textgrid|eaf|srt|vtt|docx?)$", text, re.I))


def _read_recordings(
    root: Path, files: list[Path], recordings: list[Path], reading: Reading
) -> Corpus:
    def name_of(file: Path) -> str:
        return "/".join([*file.parts[len(root.parts) : -1], file.stem])

    beside, stems = pairing.paired(files, recordings), {file.stem for file in recordings}
    used = {*recordings, *(file for found in beside.values() for file in found)}
    loose = [
        file
        for file in files
        if not (file in used or file.suffix.lower() in AUDIO_SUFFIXES + FEATURE_SUFFIXES)
        and not (_NO_TRANSCRIPT.match(file.stem) or (isinstance(file, Path) and was_read(file)))
    ]
    masters = {file: read_mlf(file, reading.encoding) for file in _with_suffix(loose, (".mlf",))}
    lists = {file: found for file in loose if (found := pairing.read_list(file, stems, reading))}
    texts, marks = ([*map(pairing.by_stem, kind.values())] for kind in (lists, masters))
    transcribed = bool(beside or lists or masters)
    others = (file for file in loose if pairing.may_hold_transcripts(file, stems, reading))
    unread = None if transcribed else next(others, None)
    if unread:
        logger.warning("%s: may hold transcripts, but not in a form that segjax reads", unread)
    names = [name_of(file) for file in recordings]
    layout, described = _described(recordings, names, transcribed or bool(unread))
    utterances: list[Utterance] = []
    lost: dict[str, str] = {}
    for name, file, fields in zip(made_unique(names), recordings, described, strict=True):
        whole = utterance_from_file(fields.pop("id", name), file, origin=str(file), **fields)
        try:
            listed = [x for index in texts for x in pairing.entries_for(name_of(file), index)]
            for labels in listed if file not in beside or len(listed) == 1 else ():
                if whole.words not in (None, labels.names):
                    raise Ambiguous(f"{labels.origin}: has other words than {whole.origin}")
                whole = replace(whole, words=labels.names, origin=labels.origin)
            parts = _with_transcripts(whole, beside.get(file, []), reading, lost)
            # Words have fewer labels than phones, and must come first to tell the two apart.
            entries = [x for index in marks for x in pairing.entries_for(name_of(file), index)]
            for labels in sorted(entries, key=lambda labels: len(labels.names)):
                parts = [with_labels(part, {reading.label_level: labels}) for part in parts]
            utterances += parts
        except Ambiguous:
            raise
        except InputError as error:
            lost[name] = str(error)
    # What lies above all the recordings, as VCTK's speaker-info.txt does, is about the corpus.
    homes, top = {file.parent for file in used}, _shared([f.parts for f in recordings])
    strange = {name_of(f): f.name for f in loose if f.suffix.lower() not in TRANSCRIPT_SUFFIXES}
    for file in _with_suffix(loose, TRANSCRIPT_SUFFIXES) if transcribed else ():
        is_above = file.parent not in homes and file.parts[:-1] == top[: len(file.parts) - 1]
        if file not in lists and not is_above:
            other = strange.get(name_of(file))
            unknown = f"; {other} is not a known kind of audio" if other else ""
            lost[name_of(file)] = f"{file}: has no recording{unknown}"
    for name, labels in (entry for found in (lists | masters).values() for entry in found.items()):
        if name.rpartition("/")[2] not in stems:
            lost[name] = f"{labels.origin}: has no recording"
    kinds = {file.suffix or file.name for file in (used | {*lists, *masters}) - {*recordings}}
    return marked_corpus(
        utterances, f"recordings with {', '.join(sorted(kinds))}" if kinds else layout, lost
    )


def _described(recordings: list[Path], names: list[str], has_text: bool) -> tuple[str, list[dict]]:
    """Returns the layout, and what each recording's place says of it: its split, and label or
    speaker.
    """
    folders = [tuple(name.split("/")[:-1]) for name in names]
    digits = [match for file in recordings if (match := _FSDD.fullmatch(file.name))]
    if len(digits) == len(names) and len(set(folders)) == 1 and not has_text:
        takes = ((m, "test" if int(m[3]) < 5 else "train") for m in digits)
        found = [{"id": m[0][:-4], "words": m[1], "speaker": m[2], "split": s} for m, s in takes]
        return "Free Spoken Digit Dataset", found
    depths = range(len(_shared(folders)) + 1)
    at = next((d for d in depths if all(f[d:] and f[d].lower() in _SPLITS for f in folders)), None)
    splits = [None if at is None else f[at].lower() for f in folders]
    inner = folders if at is None else [f[:at] + f[at + 1 :] for f in folders]
    shared = len(_shared(inner))
    labels = [f[shared : shared + 1] or None for f in inner]
    if not has_text and len(set(labels) - {None}) > 1:
        rows = zip(splits, labels, strict=True)
        return "a folder for each label", [{"split": s, "words": words} for s, words in rows]
    # A speaker is a recording's own folder, however deep. Namesakes get their whole paths.
    own = {}
    for f in set(inner):
        has_owner = len(f) == shared or any(
            not (_NO_SPEAKER.fullmatch(n) or _SESSION.fullmatch(n)) for n in f[shared:]
        )
        kept = (n for n in f if not _NO_SPEAKER.fullmatch(n))
        own[f] = tuple(n for n in kept if not (has_owner and _SESSION.fullmatch(n)))
    counts = Counter(f[-1:] for f in set(own.values()))
    speakers = {f: "/".join(o if counts[o[-1:]] > 1 else o[-1:]) or None for f, o in own.items()}
    return "recordings alone", [
        {"split": s, "speaker": speakers[f]} for s, f in zip(splits, inner, strict=True)
    ]


def _shared(paths: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    """Returns the folders with which all of these start."""
    pairs = zip(min(paths), max(paths), strict=False)
    return tuple(first for first, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


def _recordings(files: list[Path]) -> list[Path]:
    """Returns the files that are recordings.

    A video or a phone's file gives way to a plain sound file of the same name.
    """
    plain = {(file.parent, stem_of(file)) for file in _with_suffix(files, SOUND_SUFFIXES)}
    return [
        file
        for file in _with_suffix(files, AUDIO_SUFFIXES)
        if file.suffix.lower() in SOUND_SUFFIXES or (file.parent, stem_of(file)) not in plain
    ]


def _walk(
    folder: Path, above: tuple[Path, ...], reading: Reading, tables: list[Path]
) -> Iterator[Path]:
    """Yields visible files in order, through links but never round a loop of them.

    A folder's manifests go to `tables`, and speak for all that is below it.
    """
    if folder.resolve() in above:
        return
    entries = sorted((e for e in folder.iterdir() if e.name[0] != "."), key=lambda e: e.name)
    stems = {file.stem for file in _with_suffix(entries, AUDIO_SUFFIXES)}
    if above and not stems and any((folder / name).exists() for name in (RECORD, "words.ctm")):
        return  # a command's results; older releases kept no record
    if own := [e for e in entries if e.stem not in stems and manifest.is_manifest(e, reading)]:
        tables += own
        return
    for entry in entries:
        if not entry.is_dir():
            yield entry
        elif entry.name in ("_background_noise_", "__MACOSX"):
            logger.warning("%s: is left out, as it holds no utterances", entry)
        else:
            yield from _walk(entry, (*above, folder.resolve()), reading, tables)


def _with_suffix(files: Sequence[Path], suffixes: tuple[str, ...]) -> list[Path]:
    return [file for file in files if file.suffix.lower() in suffixes]


def _with_transcripts(
    whole: Utterance, files: list[Path], reading: Reading, lost: dict[str, str]
) -> list[Utterance]:
    """Returns a recording's utterances.

    Text, labels and a TextGrid add to each other. Any other two have to agree.
    """
    parts = [whole]
    for previous, file in zip([None, *files], files, strict=False):
        before, kind = parts, file.suffix.lower()
        if kind in TIER_SUFFIXES:
            parts = with_tiers(whole, file, reading, lost)
        elif kind == ".lab":
            parts = [whole := with_labels(whole, read_levels(file, reading))]
        else:
            words = " ".join(read_lines(file, reading.encoding))
            parts = [whole := replace(whole, words=words, origin=f"{file}:1")]
        kinds = {kind, previous.suffix.lower()} if previous else set()
        are_rivals = len(kinds) == 1 or kinds & {".srt", ".vtt", ".eaf"}
        if are_rivals and _letters(before) != _letters(parts):
            raise Ambiguous(f"{file}: has other words than {previous}; move one of them away")
    return parts


def _letters(parts: Sequence[Utterance]) -> Counter[str]:
    text = " ".join(word for part in parts for word in part.words or ())
    return Counter(re.findall(r"\w", re.sub(r"\[.*?\]|\(.*?\)", "", text).casefold()))


def _refuse_rival_transcripts(corpus: Corpus, table: Path, reading: Reading) -> None:
    for u in corpus.utterances[:20]:
        if not isinstance(u.audio, Path | str) or u.start is not None:
            continue
        file = as_path(u.audio).with_suffix(".txt")
        if file.is_file() and _letters(_with_transcripts(u, [file], reading, {})) != _letters([u]):
            raise Ambiguous(
                f"{file}: has other words than {u.origin}; give {table.name} as the corpus, or "
                "move it away"
            )
