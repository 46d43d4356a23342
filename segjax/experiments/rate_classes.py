"""Tuerk and Young's Table 1: which features tell a unit's fast tokens from its slow ones."""

from collections.abc import Sequence

import numpy as np

from segjax.alignment.align import align_speech
from segjax.batching import blocks
from segjax.experiments.report import Report, table
from segjax.experiments.study import Fold
from segjax.graphs.inventory import SILENCE
from segjax.model.model import Model
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions

PAPER_CLASSIFICATION = {
    "all": 22.7,
    "statics": 33.2,
    "deltas": 33.1,
    "accelerations": 24.2,
    "norm of accelerations": 28.7,
}
_FEWEST_TOKENS = 20


def _tokens(
    model: Model, utterances: tuple
) -> tuple[dict[str, list[np.ndarray]], dict[str, float]]:
    """Returns the standardised frames of each unit's tokens, and each utterance's
    units per second.
    """
    speech = model_features(model, utterances, DecoderOptions())
    aligned, rates = align_speech(model, speech), {}
    tokens: dict[str, list[np.ndarray]] = {}
    centre, scale = np.asarray(model.parameters.centre), np.asarray(model.parameters.scale)
    for utterance, features in zip(utterances, blocks.arrays(speech), strict=True):
        spoken = (
            [p for p in aligned[utterance.id].phones if p.label != SILENCE]
            if utterance.id in aligned
            else []
        )
        for label, start, end, _ in spoken:
            frames = features[slice(*map(model.front_end.boundary_frame, (start, end)))]
            tokens.setdefault(label, []).append((frames - centre) / scale)
        if spoken:
            rates[utterance.id] = len(spoken) / sum(p.end - p.start for p in spoken)
    return tokens, rates


def _subset(frames: np.ndarray, name: str) -> np.ndarray:
    parts = dict(
        zip(("statics", "deltas", "accelerations"), np.array_split(frames, 3, 1), strict=True)
    )
    return {
        **parts,
        "all": frames,
        "norm of accelerations": np.log(1e-3 + (parts["accelerations"] ** 2).sum(1, keepdims=True)),
    }[name]


def classify_rates(report: Report, folds: Sequence[tuple[Model, Fold]]) -> dict[str, float]:
    """Adds Table 1 to the report.

    Each unit has a Gaussian for its fast tokens' frames and one for its slow ones'.

    Returns each test utterance's units per second.
    """
    wrong, total, guessed = dict.fromkeys(PAPER_CLASSIFICATION, 0), 0, 0
    rates: dict[str, float] = {}
    for model, fold in folds:
        (known, _), (unknown, own_rates) = (_tokens(model, part.utterances) for part in fold[:2])
        rates |= own_rates
        for unit, tests in unknown.items():
            median = np.median([len(token) for token in known.get(unit, tests)])
            classes = [
                [t for t in known.get(unit, ()) if (len(t) <= median) == fast]
                for fast in (False, True)
            ]
            if min(map(len, classes)) < _FEWEST_TOKENS:
                continue
            fast = np.array([len(token) <= median for token in tests])
            total = total + len(tests)
            guessed = guessed + int((fast != (len(classes[1]) > len(classes[0]))).sum())
            for name in wrong:
                slow_fit, fast_fit = (_log_posteriors(members, tests, name) for members in classes)
                wrong[name] += int(((fast_fit > slow_fit) != fast).sum())
    if total:
        errors = report.metrics["rate_classification"] = {
            name: count / total for name, count in wrong.items()
        }
        rows = [
            (name, f"{100 * errors[name]:.1f}", paper)
            for name, paper in PAPER_CLASSIFICATION.items()
        ]
        report.section(
            "Table 1: fast or slow?",
            f"{total:,} test tokens, model-labelled by forced alignment as longer or shorter "
            "than their unit's median in training. Always guessing the commoner class "
            f"gets {guessed / total:.1%} wrong.",
            table(("features", "error %", "paper's error % (other corpus, one phone)"), rows),
        )
    return rates


def _log_posteriors(members: list[np.ndarray], tests: list[np.ndarray], name: str) -> np.ndarray:
    """Returns [tests] log prior + log likelihood under the class's Gaussian, up to a constant."""
    frames = _subset(np.concatenate(members), name)
    mean, variance = frames.mean(0), frames.var(0) + 1e-3
    misfits = [((_subset(t, name) - mean) ** 2 / variance + np.log(variance)).sum() for t in tests]
    return np.log(len(members)) - np.array(misfits) / 2
