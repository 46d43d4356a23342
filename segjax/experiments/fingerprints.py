"""Hashes of a study's data, by which `check` tells whether it has changed, and in what."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from segjax.corpus.utterances import Corpus
from segjax.corpus.waveforms import source_samples


class Fingerprint(NamedTuple):
    """whole: stored results rely on its very bytes. parts: a short hash for each kind of data."""

    whole: str
    parts: Mapping[str, str]


def fingerprint(corpus: Corpus, files: Iterable[Path]) -> Fingerprint:
    whole = hashlib.sha256()
    parts: dict[str, Any] = defaultdict(hashlib.sha256)
    for u in corpus.utterances:
        ready = u.ready_features()
        values, rate = source_samples(u) if ready is None else (ready, None)
        labels = {
            "the ids": u.id,
            "the transcripts": u.words,
            "the speakers": u.speaker,
            "the splits": u.split,
            "the word marks": u.word_marks,
            "the phone marks": u.phone_marks,
            "the conditions": sorted(u.conditions.items()),
        }
        whole.update(values.tobytes() + ascii(tuple(labels.values())).encode())
        parts["the recordings"].update(values.tobytes())
        for name, value in {"the sample rates": rate, **labels}.items():
            parts[name].update(ascii(value).encode())
    others = [(path.name, path.read_bytes()) for path in files]
    for name, content in [("the lexicon or n-gram", corpus.language_digest()), *others]:
        whole.update(content)
        parts[name].update(content)
    return Fingerprint(whole.hexdigest(), {name: h.hexdigest()[:12] for name, h in parts.items()})


def changes(stored: Fingerprint, fresh: Fingerprint) -> list[str]:
    """Returns what differs. A result may have been stored without the parts."""
    names = [name for name, digest in stored.parts.items() if fresh.parts.get(name) != digest]
    if "the ids" in names:  # then every other hash of the utterances differs too
        return ["the data: utterances were added, removed, renamed or reordered"]
    if names or stored.whole == fresh.whole:
        return [f"the data: a change in {name}" for name in names]
    return [f"the data: its fingerprint was {stored.whole[:12]} and is now {fresh.whole[:12]}"]
