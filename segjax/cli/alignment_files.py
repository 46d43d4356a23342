"""The files that `align` writes: TextGrids, CTM, and tables of times, quality and new words."""

import os
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from segjax.alignment.align import Aligned, Alignments
from segjax.alignment.quality import FAILED, Quality
from segjax.cli.tasks import GUESSED
from segjax.corpus.layouts.recordings import made_unique
from segjax.corpus.utterances import Corpus, Utterance
from segjax.corpus.waveforms import load_samples, recording_seconds
from segjax.errors import InputError
from segjax.files import file_for, safe_name, write_table
from segjax.formats.lexicon import write_lexicon
from segjax.formats.records import Span
from segjax.formats.textgrid import read_textgrid, write_textgrid
from segjax.formats.tiers import read_eaf
from segjax.formats.transcripts import write_ctm
from segjax.graphs.inventory import SILENCE
from segjax.paths import as_path

_LEVELS = ("words", "phones")
_TIERS = (*_LEVELS, "sentences")
_ROUNDING = 1e-3  # seconds by which a part's end, cut to whole samples, may pass the next's start


class Grid(NamedTuple):
    """A TextGrid to write. whole: whether it spans the recording, or only its one utterance."""

    path: Path
    utterances: Sequence[Utterance]
    whole: bool


def plan_grids(corpus: Corpus, mirrored: Path | None) -> list[Grid]:
    """Returns the TextGrids to write: one for each utterance; but one for each recording if its
    sentences came from a TextGrid.

    mirrored: the corpus's path, to have one for every recording, in the corpus's folders and names.
    """
    groups: dict[tuple[str | Path, bool], list[Utterance]] = defaultdict(list)
    for u in corpus.utterances:
        if mirrored and isinstance(u.audio, Path | str):
            groups[_absolute(u.audio), True].append(u)
        else:
            whole = bool(u.recording and (mirrored or u.tier))
            groups[str(u.recording) if whole else u.id, whole].append(u)
    files = [source.parent for source, _ in groups if isinstance(source, Path)]
    base = _absolute(mirrored or "")
    root = os.path.commonpath([base if as_path(mirrored or "").is_dir() else base.parent, *files])

    def name(source: str | Path) -> str:
        if isinstance(source, Path):
            return source.relative_to(root).with_suffix("").as_posix()
        is_path = mirrored and not {"", ".", ".."} & set(source.split("/"))
        return source if is_path else safe_name(source)

    names = made_unique(name(source) for source, _ in groups)
    return [
        Grid(Path(f"{name}.TextGrid"), utterances, whole)
        for name, ((_, whole), utterances) in zip(names, groups.items(), strict=True)
    ]


def files_of(corpus: Corpus, grids: Sequence[Grid]) -> set[str]:
    """Returns the TextGrids and pictures that an earlier run may have written of
    these utterances.
    """
    ids = [*(u.id for u in corpus.utterances), *corpus.unpaired]
    own = {safe_name(name) + suffix for name in ids for suffix in (".TextGrid", ".png")}
    return (
        own | {grid.path.as_posix() for grid in grids} | {f"{x}.TextGrid" for x in corpus.unpaired}
    )


def write_alignments(
    folder: Path,
    corpus: Corpus,
    found: Alignments,
    grids: Sequence[Grid],
    pictures: bool,
    encoding: str | None,
) -> Counter[str]:
    """Writes everything, and count the utterances of each status."""
    _write_ctms(folder, corpus, found.aligned)
    _write_times(folder / "alignment.csv", corpus, found.aligned)
    for grid in grids:
        if done := [(u, found.aligned[u.id]) for u in grid.utterances if u.id in found.aligned]:
            (folder / grid.path).parent.mkdir(parents=True, exist_ok=True)
            _write_grid(folder / grid.path, done, grid, _input_tiers(grid, encoding))
    for utterance in corpus.utterances:
        if utterance.id in found.aligned:
            _write_details(folder, utterance, found.aligned[utterance.id], pictures)
    if failed := [u.id for u in corpus.utterances if u.id not in found.aligned]:
        write_table(folder / "unaligned.tsv", ("id",), ([name] for name in failed))
    if found.unknown:
        write_table(folder / "unknown_words.tsv", ("word", "count"), found.unknown.most_common())
    if found.guessed:
        write_lexicon(folder / GUESSED, found.guessed)
    return _write_quality(folder / "quality.tsv", corpus, found)


def _absolute(path: Path | str) -> Path:
    """Returns the absolute path without following links, since a corpus is often made of links."""
    return Path(os.path.normpath(Path(str(path)).absolute()))


def _spans(found: Aligned, level: str, offset: float = 0.0) -> list[Span]:
    intervals = (x for x in getattr(found, level) if x.label != SILENCE)
    return [Span(x.label, x.start + offset, x.end + offset) for x in intervals]


def _write_ctms(folder: Path, corpus: Corpus, aligned: Mapping[str, Aligned]) -> None:
    """Writes the CTM files.

    The sentences of a TextGrid stand under their recording's name, at its times.
    """
    places = {
        u.id: (str(u.recording), u.start or 0.0) if u.tier else (u.id, 0.0)
        for u in corpus.utterances
    }
    for level in _LEVELS:
        rows = [
            (name, label, start + offset, end + offset, score)
            for utterance, (name, offset) in places.items()
            if utterance in aligned
            for label, start, end, score in getattr(aligned[utterance], level)
            if label != SILENCE
        ]
        write_ctm(folder / f"{level}.ctm", rows)


def _write_times(path: Path, corpus: Corpus, aligned: Mapping[str, Aligned]) -> None:
    """Writes a row for each interval, timed from the start of its recording."""

    def rows(u: Utterance, found: Aligned) -> Iterator[tuple]:
        offset, status = u.start or 0.0, found.quality and found.quality.status
        source = str(u.audio) if isinstance(u.audio, Path | str) else ""
        starts = [word.start for word in found.words]
        for tier in _TIERS:
            for x, doubts in zip(getattr(found, tier), found.uncertainty[tier], strict=True):
                if x.label != SILENCE:
                    figures = (x.start + offset, x.end + offset, x.score, x.end - x.start, *doubts)
                    number = bisect_right(starts, x.start) if tier != "sentences" else 0
                    word = (number, found.words[number - 1].label) if number else ("", "")
                    cells = (f"{figure:.4f}" for figure in figures)
                    yield u.id, u.speaker or "", tier, x.label, *cells, *word, status, source

    header = ["id", "speaker", "tier", "label", "start", "end", "score", "duration"]
    header += ["start_uncertainty", "end_uncertainty", "word_number", "word", "status", "audio"]
    done = (u for u in corpus.utterances if u.id in aligned)
    write_table(path, header, (row for u in done for row in rows(u, aligned[u.id])))


def _input_tiers(grid: Grid, encoding: str | None) -> Mapping[str, Sequence[Span]]:
    """Returns the tiers of the TextGrid or ELAN file that the grid's utterances came from."""
    if not (source := grid.utterances[0].annotation):
        return {}
    if source.lower().endswith(".textgrid"):
        return read_textgrid(source, encoding, points=True)
    # Praat has no place for annotations that overlap, as those that share a parent's times do.
    tiers = {tier.name: tier.spans for tier in read_eaf(as_path(source), {})}
    return {k: x for k, x in tiers.items() if all(a.end <= b.start for a, b in pairwise(x))}


def _write_grid(
    path: Path,
    done: Sequence[tuple[Utterance, Aligned]],
    grid: Grid,
    carried: Mapping[str, Sequence[Span]],
) -> None:
    """Writes each speaker's tiers, and then the `carried` ones.

    Overlapping utterances get more.
    """
    several = len({speaker_of(u) for u in grid.utterances}) > 1
    lanes: dict[str, list[dict[str, list[Span]]]] = {speaker_of(u): [] for u, _ in done}
    for utterance, found in sorted(done, key=lambda pair: pair[0].start or 0.0):
        offset = (utterance.start or 0.0) * grid.whole
        new, own = {x: _spans(found, x, offset) for x in _TIERS}, lanes[speaker_of(utterance)]
        if not (free := [lane for lane in own if _follows(new["phones"], lane["phones"])]):
            own.append({level: [] for level in _TIERS})
        for level, spans in (free or own[-1:])[0].items():
            if spans and new[level]:
                spans[-1] = spans[-1]._replace(end=min(spans[-1].end, new[level][0].start))
            spans += new[level]
    tiers: dict[str, Sequence[Span]] = {
        f"{speaker} - " * several + level + f" {number}" * (number > 1): spans
        for speaker, own in lanes.items()
        for number, lane in enumerate(own, 1)
        for level, spans in lane.items()
    }
    # The input's words and phones give way to the new ones. Its own sentences are what was typed.
    tiers |= {k: x for k, x in carried.items() if k not in tiers or k.endswith("sentences")}
    utterance, found = done[0]
    is_part = grid.whole and (utterance.start or utterance.end)
    ends = [spans[-1].end for spans in tiers.values() if spans]
    duration = recording_seconds(utterance) if is_part else found.duration
    write_textgrid(path, max([duration, *ends]), tiers)


def speaker_of(utterance: Utterance) -> str:
    channel = "" if utterance.channel is None else f"channel {utterance.channel + 1}"
    return utterance.speaker or channel or "unnamed"


def _follows(later: Sequence[Span], earlier: Sequence[Span]) -> bool:
    return not (later and earlier) or later[0].start > earlier[-1].end - _ROUNDING


def _write_details(folder: Path, utterance: Utterance, found: Aligned, picture: bool) -> None:
    if found.components is not None:
        streams = [f"component_{stream}" for stream in range(found.components.shape[1] - 1)]
        steps = ((frame, *row) for frame, row in enumerate(found.components.tolist()))
        path = file_for(folder / "components", utterance.id, ".tsv")
        write_table(path, ("frame", "state", *streams), steps)
    if picture:
        if utterance.audio is None:
            raise InputError(f"utterance {utterance.id}: a picture needs audio, not features")
        from segjax.cli.pictures import draw_alignment

        tiers = {level: _spans(found, level) for level in _LEVELS}
        samples = load_samples(replace(utterance, channel=found.channel))
        figure = draw_alignment(samples, tiers, found.components)
        figure.savefig(file_for(folder, utterance.id, ".png"))


def _write_quality(path: Path, corpus: Corpus, found: Alignments) -> Counter[str]:
    """Writes quality.tsv. A fault's start and end count from the start of the recording."""

    def cell(value: float | None, offset: float = 0.0) -> str:
        return "" if value is None else f"{value + offset:.2f}"

    rows: list[tuple] = []
    for u in corpus.utterances:
        aligned, offset = found.aligned.get(u.id), u.start or 0.0
        if aligned and (quality := aligned.quality):
            place = (cell(quality.start, offset), cell(quality.end, offset))
        else:
            quality, place = Quality(FAILED, found.failed[u.id]), (cell(u.start), cell(u.end))
        figures = (
            cell(quality.mismatch),
            cell(quality.fit),
            len(aligned.unknown) if aligned else "",
        )
        rows.append((u.id, *quality[:2], *place, *figures))
    rows += [(name, FAILED, cause, *[""] * 5) for name, cause in corpus.unpaired.items()]
    header = ("id", "status", "cause", "start", "end", "mismatch", "fit", "unknown_words")
    write_table(path, header, rows)
    return Counter(row[1] for row in rows)
