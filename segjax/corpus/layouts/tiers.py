"""The utterances of timed tiers, from Praat, ELAN or subtitles: a sentence in each interval."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, permutations
from pathlib import Path
from statistics import median

from segjax.corpus.layouts.marks import SILENCE_LABELS, levels_of, with_labels
from segjax.corpus.layouts.reading import Ambiguous, Reading
from segjax.corpus.layouts.recordings import TIER_SUFFIXES
from segjax.corpus.utterances import Utterance
from segjax.corpus.waveforms import recording_seconds
from segjax.errors import InputError
from segjax.formats.audio import recording_length
from segjax.formats.labels import Labels, read_lab
from segjax.formats.records import Span
from segjax.formats.textgrid import read_textgrid
from segjax.formats.tiers import Tier, read_eaf, read_subtitles

logger = logging.getLogger(__name__)

_OF_PHONES = re.compile(r"(?<!tele)(?<!micro)phon", re.IGNORECASE)
_OF_A_SPEAKER = re.compile(r"(.+?)[ _:-]+(words?|phones?)", re.IGNORECASE)  # A - words
_OF_SENTENCES = re.compile(r"sent|utt|phrase|turn|ipu|transcri|speaker|spk", re.IGNORECASE)
_NAME = r"(?<![a-z])({})s?(?![a-z])"
_OF_SPEECH = re.compile(
    _NAME.format(r"te?xt|tx|ort(ho\w*)?|transcript(ion)?|sentence|utterance|phrase|speech"), re.I
)
# Short names, as in Toolbox's ft@A, count only before a speaker: alone they may be initials.
_OF_REMARKS = re.compile(
    _NAME.format(
        r"note|comment|translation|gloss(es)?|gls|segnum|gesture|phonetic|phonemic|ipa|"
        r"(ref|id|ft[a-z]?|g[eln]|mb|nt|ps|ph)(?=@)"
    ),
    re.IGNORECASE,
)
_LONGEST_WORD = 1.5  # seconds
_CUE_MARGIN = 1.0  # seconds by which speech may run over a subtitle's times


def with_tiers(
    whole: Utterance, path: Path, reading: Reading, rejected: dict[str, str]
) -> list[Utterance]:
    """Returns a recording with the marks of its words and phones, or cut into its sentences."""
    kind, tiers = path.suffix.lower(), _read_tiers(path, reading, rejected)
    whole = replace(whole, annotation=str(path) if kind in (".eaf", ".textgrid") else None)
    filled = [tier for tier in tiers if _spoken(tier)]
    if kind in (".srt", ".vtt"):
        return (
            _widened([*_sentences(whole, filled, path)]) if filled else [replace(whole, words=())]
        )
    marks = {tier.name: tier.spans for tier in filled if _is_marks(tier)}
    rest = [tier for tier in filled if tier.name not in marks]
    if reading.label_level != "sentences":
        if len(speakers := _by_speaker(marks)) > 1:
            return [_marked(whole, *speaker, path, reading) for speaker in speakers.items()]
        has_words = whole.words or any("word" in name.lower() for name in marks)
        if not rest or (marks and has_words):
            levels = levels_of(marks or {t.name: t.spans for t in filled or tiers}, path, reading)
            return [with_labels(whole, levels)]
    speech = rest or filled
    speech = speech if reading.tiers else _of_speech(speech, path)
    if len(speech) == 1 and not _are_sentences(speech[0], reading, kind):
        marks = {"words" if marks else speech[0].name: speech[0].spans, **marks}
        return [with_labels(whole, levels_of(marks, path, reading))]
    phones = levels_of(marks, path, reading) if len(marks) == len(speech) == 1 and rest else {}
    parts = [with_labels(part, phones) for part in _sentences(whole, speech, path)]
    return parts or [replace(whole, words=())]


def read_levels(path: Path, reading: Reading) -> dict[str, Labels]:
    """Returns the labels of a .lab or of one speaker's tiers, by level."""
    if path.suffix.lower() not in TIER_SUFFIXES:
        return {reading.label_level: read_lab(path, reading.encoding)}
    faults: dict[str, str] = {}
    tiers = {tier.name: tier.spans for tier in _read_tiers(path, reading, faults)}
    if faults:
        raise InputError(next(iter(faults.values())))
    return levels_of(tiers, path, reading)


def _read_tiers(path: Path, reading: Reading, rejected: dict[str, str]) -> list[Tier]:
    if (kind := path.suffix.lower()) in (".srt", ".vtt"):
        return read_subtitles(path, reading.encoding, rejected)
    if kind == ".eaf":
        tiers = read_eaf(path, rejected)
    else:
        grid = read_textgrid(path, reading.encoding)
        tiers = [Tier(name, spans, name.partition("@")[2], name) for name, spans in grid.items()]
    chosen = [t for t in tiers if {t.name, re.sub(r"#\d+$", "", t.name)} & set(reading.tiers)]
    if reading.tiers and not chosen:
        raise InputError(f"{path}: has none of --tiers, only: {', '.join(t.name for t in tiers)}")
    return chosen or tiers


def _spoken(tier: Tier) -> list[Span]:
    return [span for span in tier.spans if span.label.lower() not in SILENCE_LABELS]


def _words_in_each(tier: Tier) -> float:
    return median(len(span.label.split()) for span in _spoken(tier))


def _seconds_of_each(tier: Tier) -> float:
    return median(span.end - span.start for span in _spoken(tier))


def _is_marks(tier: Tier) -> bool:
    """Returns whether it marks words or phones.

    In ELAN, those under a sentence seldom have times.
    """
    if _OF_PHONES.search(tier.name) and _words_in_each(tier) < 2:
        return tier.root == tier.name and _seconds_of_each(tier) <= _LONGEST_WORD
    return tier.root == tier.name and "word" in tier.name.lower() and _words_in_each(tier) < 3


def _are_sentences(tier: Tier, reading: Reading, kind: str) -> bool:
    """Returns whether a tier's labels are sentences.

    A lone tier may mark words too, and a word may hold a space, as `zoom in` does.
    """
    return reading.label_level == "sentences" or (
        reading.label_level == "auto"
        and (
            kind == ".eaf"
            or bool(_OF_SENTENCES.search(tier.name))
            or _words_in_each(tier) > 1
            or any(len(span.label.split()) > 2 for span in tier.spans)
            or _seconds_of_each(tier) > _LONGEST_WORD
        )
    )


def _of_speech(tiers: Sequence[Tier], path: Path) -> list[Tier]:
    """Returns one tier for each speaker: no translation, remarks or second spelling of the same
    speech.
    """

    def rank(tier: Tier) -> tuple[bool, bool]:
        return bool(_OF_SPEECH.search(tier.name)), tier.root == tier.name

    kept = [tier for tier in tiers if not _OF_REMARKS.search(tier.name)] or list(tiers)
    beaten = {b.name for a, b in permutations(kept, 2) if _are_rivals(a, b) and rank(a) > rank(b)}
    kept = [tier for tier in kept if tier.name not in beaten]
    for a, b in permutations(kept, 2):
        if _are_rivals(a, b) or (rank(a)[0] != rank(b)[0] and not (a.speaker and b.speaker)):
            raise Ambiguous(
                f"{path}: the tiers {a.name!r} and {b.name!r} may be two speakers, or one may "
                "annotate the other; name those that hold what was said with --tiers"
            )
    if left := [tier.name for tier in tiers if tier not in kept]:
        logger.info("%s: these tiers are not speech, and are not read: %s", path, ", ".join(left))
    return kept


def _are_rivals(a: Tier, b: Tier) -> bool:
    """Returns whether two tiers are about the same speech.

    Two people do not share most boundaries.
    """
    if a.root == b.root or (a.speaker and b.speaker):
        return a.root == b.root or a.speaker == b.speaker
    ours, theirs = (
        {(round(s.start, 2), round(s.end, 2)): s.label for s in _spoken(t)} for t in (a, b)
    )
    twice = sum(theirs.get(times, label) != label for times, label in ours.items())
    return 2 * twice > min(len(ours), len(theirs))


def _sentences(whole: Utterance, tiers: Sequence[Tier], path: Path) -> Iterator[Utterance]:
    if whole.features is not None:
        raise InputError(f"{path}: intervals of sentences apply to audio, not to feature files")
    for tier in tiers:
        for label, start, end in _spoken(tier):
            part = _part(whole, tier.speaker or tier.name, len(tiers) > 1, start, end)
            yield replace(part, words=tuple(label.split()), origin=str(path))


def _widened(cues: list[Utterance]) -> list[Utterance]:
    """Returns the cues in order, each with up to half of the pause on either side."""
    cues = sorted(cues, key=lambda cue: cue.start or 0)
    starts, ends = [cue.start or 0.0 for cue in cues], [cue.end or 0.0 for cue in cues]
    length = recording_length(str(cues[0].audio))
    with suppress(InputError):  # a damaged file is named when its samples are wanted
        if length < max(ends) + _CUE_MARGIN:  # a header may only estimate it
            length = recording_seconds(cues[0])
    pauses = [math.inf, *(b - a for a, b in zip(ends, starts[1:], strict=False)), math.inf]
    margins = [min(max(pause / 2, 0), _CUE_MARGIN) for pause in pauses]
    return [
        replace(cue, start=max(start - before, 0), end=min(end + after, length), rough_times=True)
        if start < length
        else cue
        for cue, start, end, (before, after) in zip(
            cues, starts, ends, pairwise(margins), strict=True
        )
    ]


def _by_speaker(marks: dict[str, tuple[Span, ...]]) -> dict[str, dict[str, tuple[Span, ...]]]:
    speakers: dict[str, dict[str, tuple[Span, ...]]] = defaultdict(dict)
    for name, spans in marks.items():
        if match := _OF_A_SPEAKER.fullmatch(name):
            speakers[match[1]][match[2]] = spans
    return speakers


def _marked(
    whole: Utterance, speaker: str, own: dict[str, tuple[Span, ...]], path: Path, reading: Reading
) -> Utterance:
    """Returns one of several speakers whose words are marked, from the first mark to the last."""
    spans = [span for spans in own.values() for span in spans]
    part = _part(whole, speaker, True, min(s.start for s in spans), max(s.end for s in spans))
    return with_labels(replace(part, words=None), levels_of(own, path, reading))


def _part(whole: Utterance, tier: str, is_speaker: bool, start: float, end: float) -> Utterance:
    return replace(
        whole,
        id="-".join([whole.id, *[tier] * is_speaker, f"{start:.3f}", f"{end:.3f}"]),
        speaker=tier if is_speaker else whole.speaker,
        start=start,
        end=end,
        word_marks=(),
        phone_marks=(),
        recording=whole.id,
        tier=tier,
    )
