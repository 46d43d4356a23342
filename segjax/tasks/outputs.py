"""The files that the tasks write."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from segjax.data.audio import load_samples
from segjax.data.corpus import Corpus, Span
from segjax.data.htk_features import write_htk_features
from segjax.data.slf import write_slf
from segjax.data.textgrid import write_textgrid
from segjax.data.transcripts import write_ctm, write_trn
from segjax.errors import InputError
from segjax.files import safe_name, write_json
from segjax.graphs.inventory import SILENCE
from segjax.tasks.align import Aligned
from segjax.tasks.recognise import Recognition
from segjax.tasks.spot import Spotted
from segjax.training.speech import Speech

# What a command writes only sometimes. Left from an earlier run, it would pass for this one's.
_OF_RECOGNITION = ("ref.trn", "nbest.tsv", "lattices/*.slf")
OPTIONAL_FILES: dict[str, tuple[str, ...]] = {
    "decode": _OF_RECOGNITION,
    "rescore": _OF_RECOGNITION,
    "align": ("unaligned.tsv", "components/*.tsv"),
    "spot": (),
}


def write_recognition(folder: Path, result: Recognition, nbest: int) -> None:
    hypotheses = result.hypotheses
    write_trn(folder / "hyp.trn", {name: h.words for name, h in hypotheses.items()})
    write_json(folder / "metrics.json", result.metrics or {"utterances": len(hypotheses)})
    if result.references:
        write_trn(folder / "ref.trn", result.references)
    if nbest > 1:
        rows = (
            (name, rank, f"{score:.3f}", " ".join(words))
            for name, hypothesis in hypotheses.items()
            for rank, (words, score) in enumerate(hypothesis.nbest[:nbest], 1)
        )
        _write_table(folder / "nbest.tsv", ("id", "rank", "score", "text"), rows)
    for name, hypothesis in hypotheses.items():
        if hypothesis.lattice is not None:
            write_slf(_file(folder / "lattices", name, ".slf"), hypothesis.lattice)


def write_alignments(
    folder: Path, corpus: Corpus, aligned: Mapping[str, Aligned], pictures: bool
) -> None:
    for tier in ("words", "phones"):
        rows = [
            (name, label, start, end, score)
            for name, found in aligned.items()
            for label, start, end, score in getattr(found, tier)
            if label != SILENCE
        ]
        write_ctm(folder / f"{tier}.ctm", rows)
    for utterance in corpus.utterances:
        if (found := aligned.get(utterance.id)) is None:
            continue
        tiers = {
            tier: [Span(*interval[:3]) for interval in intervals if interval.label != SILENCE]
            for tier, intervals in (("words", found.words), ("phones", found.phones))
        }
        write_textgrid(_file(folder, utterance.id, ".TextGrid"), found.duration, tiers)
        if found.components is not None:
            streams = [f"component_{stream}" for stream in range(found.components.shape[1] - 1)]
            steps = ((frame, *row) for frame, row in enumerate(found.components.tolist()))
            _write_table(
                _file(folder / "components", utterance.id, ".tsv"),
                ("frame", "state", *streams),
                steps,
            )
        if pictures:
            if utterance.audio is None:
                raise InputError(f"utterance {utterance.id}: a picture needs audio, not features")
            from segjax.tasks.pictures import draw_alignment  # matplotlib is slow to import

            figure = draw_alignment(load_samples(utterance), tiers, found.components)
            figure.savefig(_file(folder, utterance.id, ".png"))
    if failed := [u.id for u in corpus.utterances if u.id not in aligned]:
        _write_table(folder / "unaligned.tsv", ("id",), ([name] for name in failed))


def write_hits(folder: Path, result: Spotted) -> None:
    rows = (
        (h.utterance, h.keyword, f"{h.start:.3f}", f"{h.end:.3f}", f"{h.score:.4f}")
        for h in result.hits
    )
    _write_table(folder / "hits.tsv", ("id", "keyword", "start", "end", "score"), rows)
    write_json(folder / "metrics.json", {"hits": len(result.hits), **result.metrics})


def write_features(folder: Path, speech: Speech, hop_seconds: float) -> None:
    """An HTK file for each utterance, and a manifest of them."""
    rows = []
    for utterance, features in zip(speech.utterances, speech.features, strict=True):
        path = _file(folder / "features", utterance.id, ".htk")
        write_htk_features(path, features, hop_seconds)
        text = " ".join(utterance.words or ())
        rows.append((f"features/{path.name}", utterance.id, text, utterance.speaker or ""))
    _write_table(folder / "manifest.tsv", ("audio", "id", "text", "speaker"), rows)


def summary(result: Recognition) -> str:
    if result.metrics:
        return error_line(result.metrics)
    if len(result.hypotheses) == 1:
        return " ".join(next(iter(result.hypotheses.values())).words)
    return f"decoded {len(result.hypotheses)} utterances; there are no transcripts to score by"


def error_line(metrics: Mapping[str, Any]) -> str:
    low, high = metrics["word_error_interval"]
    return (
        "word error {word_error:.2%} (95% interval {low:.2%} to {high:.2%}): {substitutions} "
        "substitutions, {deletions} deletions, {insertions} insertions in {words} words; "
        "{accuracy:.2%} of {utterances} utterances right"
    ).format(low=low, high=high, **metrics)


def _file(folder: Path, name: str, suffix: str) -> Path:
    folder.mkdir(exist_ok=True)
    return folder / (safe_name(name) + suffix)


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
