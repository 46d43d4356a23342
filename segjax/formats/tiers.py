"""Timed text from ELAN, by rustling, and from SRT and WebVTT subtitles, by pysubs2."""

import html
import re
import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from segjax.errors import InputError
from segjax.formats.records import Span
from segjax.formats.text import read_lines, stream_lines

_MEDIA = re.compile(r"<MEDIA_DESCRIPTOR[^>]*>")
_WORD_TIME = re.compile(r"<[\d:.]+>")
_VOICE = re.compile(r"<v(?:\.[^\s>]*)?\s+([^>]+)>")
_TAG = re.compile(r"<rt>.*?</rt>|</?[A-Za-z][^>]*>")
# A dash or >> opens a turn, NAME: says whose it is, and notes stand round a song.
_UNSPOKEN = re.compile(r"^\s*(?:[-–—]|>>+)?\s*(?:[A-Z][A-Z .'\d]+:\s(?=.*[a-z]))?|[♪♫]", re.M)
_SOUND = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


class Tier(NamedTuple):
    """speaker: empty if the file does not say. root: the tier that it hangs from, or its name."""

    name: str
    spans: tuple[Span, ...]
    speaker: str
    root: str


def read_eaf(path: Path, rejected: dict[str, str]) -> list[Tier]:
    """Returns an ELAN file's tiers.

    An independent annotation without times is added to `rejected`.
    """
    from rustling.elan import ELAN

    text = "\n".join(read_lines(path))
    try:
        (tiers,) = ELAN.from_strs([text], parallel=False).tiers()
    except ValueError as error:
        raise InputError(f"{path}: is not an ELAN file, or is damaged: {error}") from None
    # Times count from where ELAN was told to start the sound, which rustling does not give.
    media = min(_MEDIA.findall(text), key=lambda tag: '"audio/' not in tag, default="")
    origin = int(match[1]) if (match := re.search(r'TIME_ORIGIN="(\d{1,12})"', media)) else 0
    found = []
    for name, tier in tiers.items():
        root, spans = name, []
        for _ in tiers:  # up the parents, which a damaged file may join in a ring
            root = (root in tiers and tiers[root].parent_id) or root
        for note in (note for note in tier.annotations if note.value.strip()):
            start, end = note.start_time, note.end_time
            if start is not None and end is not None and start < end:
                spans.append(
                    Span(note.value.strip(), (origin + start) / 1000, (origin + end) / 1000)
                )
            elif root == name:
                rejected[f"{path}#{note.id}"] = f"{path}: annotation {note.id} has no span of time"
        spans.sort(key=lambda span: span.start)
        found.append(Tier(name, tuple(spans), tier.participant or name.partition("@")[2], root))
    return found


def linked_media(path: Path) -> list[str]:
    """Returns the stems of the recordings that an ELAN file names."""
    with suppress(InputError):
        tags = " ".join(_MEDIA.findall(" ".join(stream_lines(path))))
        return [Path(unquote(html.unescape(url))).stem for url in re.findall('URL="(.*?)"', tags)]
    return []


def read_subtitles(path: Path, encoding: str | None, rejected: dict[str, str]) -> list[Tier]:
    """Returns a tier for each voice, without what is only shown.

    A bad cue is added to `rejected`.
    """
    import pysubs2

    lines, kind = read_lines(path, encoding), path.suffix.lower()[1:]
    timings = [index for index, line in enumerate(lines) if "-->" in line]
    if not timings and any(line.strip() for line in lines[1:]):
        raise InputError(f"{path}: has no cue with times such as 00:00:01,000 --> 00:00:04,000")
    lines += ["", "0"]  # or a last line of digits would pass for the next cue's number
    # Automatic captions time each word, and show each line again above the next.
    rolls, shown, voices = any(map(_WORD_TIME.search, lines)), [""], defaultdict(list)
    for first, stop in pairwise([*timings, len(lines)]):
        # pysubs2 would take WebVTT's notes and the names of cues for text, so it gets one cue.
        text = _WORD_TIME.sub("", "\n".join(lines[first:stop]))
        text, *rest = re.split(r"\n\n" if kind == "vtt" else r"(?<=\n\n\d)\d*\s*\n(?=.)", text)
        if rest and kind == "srt":
            origin = f"{path}:{first + len(text.splitlines())}"
            rejected[origin] = f"{origin}: this cue has no times"
        with warnings.catch_warnings(action="ignore"):  # of bad times, which are named below
            events = pysubs2.SSAFile.from_string(
                text + "\n\n0" * (kind == "vtt"), kind, keep_html_tags=True
            )
        if not (events and lines[first].count("-->") == 1 and events[0].start < events[0].end):
            origin = f"{path}:{first + 1}"
            rejected[origin] = f"{origin}: expected `start --> end`, with start < end"
            continue
        own = [line.strip() for line in _TAG.sub("", events[0].plaintext).split("\n")]
        said, shown = [line for line in own if not (rolls and line in shown)], own
        text = _SOUND.sub(r"[\1]", _UNSPOKEN.sub("", html.unescape("\n".join(said))))
        if re.search(r"\w", _SOUND.sub("", text)):
            names = set(_VOICE.findall(events[0].text))
            span = Span(" ".join(text.split()), events[0].start / 1000, events[0].end / 1000)
            voices[names.pop().strip() if len(names) == 1 else "subtitles"].append(span)
    return [Tier(name, tuple(spans), "", name) for name, spans in voices.items()]
