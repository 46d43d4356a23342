"""What every driver works with: folds of a corpus, systems trained on them, and their errors."""

import dataclasses
import hashlib
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from segjax.corpus.utterances import Corpus, Utterance
from segjax.emissions import BASELINE, FAMILIES
from segjax.metrics.intervals import ConfidenceInterval, interval, paired_interval
from segjax.metrics.wer import word_errors
from segjax.model.model import Model, parameter_count
from segjax.options import names
from segjax.recognition.recognise import Recognition, decode, scored
from segjax.training.settings import read_settings
from segjax.training.train import train

logger = logging.getLogger(__name__)

_NO_BEARING = ("mixtures", "feature_cache")  # on the defaults of other options


@dataclass(frozen=True)
class NoOptions:
    """For a driver that has none of its own."""


class Fold(NamedTuple):
    train: Corpus
    test: Corpus


@dataclass(frozen=True)
class Study:
    """training: options that the user gave for all systems. A system's own options come first.

    defaults: for each kind of system, what its other options come to. Those that are not there yet
        are added as they are needed, for run.json to keep.
    dev: speech on which a driver may choose settings. checkpoints: a folder that keeps its models.
    """

    folds: Sequence[Fold]
    training: Mapping[str, Any] = field(default_factory=dict)
    defaults: dict[str, dict[str, Any]] = field(default_factory=dict)
    dev: Corpus | None = None
    checkpoints: Path | None = None

    @property
    def seed(self) -> int:
        return self.training.get("seed", 0)

    def changed(self, change: Callable[[Corpus], Corpus]) -> "Study":
        return self.with_folds(Fold(*map(change, fold)) for fold in self.folds)

    def with_folds(self, folds: Iterable[Fold]) -> "Study":
        return dataclasses.replace(self, folds=list(folds))

    def defaulting(self, **options: Any) -> "Study":
        """With the paper's set-up, wherever the user has not chosen another."""
        return dataclasses.replace(self, training={**options, **self.training})

    def options_for(self, **own: Any) -> dict[str, Any]:
        """All the options of one system. Leaves out the user's options for other families."""
        others = set().union(*(names(family.options) for family in FAMILIES.values()))
        others -= names(FAMILIES[own.get("model", BASELINE)].options)
        given = {**{k: v for k, v in self.training.items() if k not in others}, **own}
        kind = {name: value for name, value in given.items() if name not in _NO_BEARING}
        key = as_flags(
            {"model": BASELINE, **kind, "init_model": kind.get("init_model") and "given"}
        )
        if key not in self.defaults:
            settings = read_settings(kind, self.folds[0].train).flat()
            self.defaults[key] = {k: v for k, v in settings.items() if k not in kind}
        return {**self.defaults[key], **given}

    def train(self, start: "System | None" = None, **own: Any) -> "System":
        """start: a system whose states and transforms this one takes over."""
        logger.info("training %s", " ".join(f"{k}={v}" for k, v in own.items()) or "the baseline")
        started, models = time.perf_counter(), []
        for number, fold in enumerate(self.folds):
            inherited = {"init_model": start.models[number], "recipe": "mono"} if start else {}
            options = self.options_for(**inherited, **own)
            checkpoint = self._checkpoint(fold.train, options)
            models.append(train(fold.train, checkpoint=checkpoint, **options))
        return System(models, time.perf_counter() - started)

    def _checkpoint(self, corpus: Corpus, options: Mapping[str, Any]) -> Path | None:
        """Systems that differ get different files. Training itself checks that one still fits."""
        if self.checkpoints is None:
            return None
        labels = [
            (u.id, u.words, u.phone_marks, [getattr(e, "fingerprint", "") for e in u.effects])
            for u in corpus.utterances
        ]
        settings = sorted(read_settings(options, corpus).flat().items())
        language = (corpus.lexicon, corpus.ngram)  # an n-gram shows only its order and size
        digest = hashlib.sha256(ascii((settings, labels, language)).encode()).hexdigest()
        return self.checkpoints / f"{digest[:16]}.checkpoint"

    def test(self, system: "System", **options: Any) -> "Outcome":
        started = time.perf_counter()
        pairs = zip(system.models, self.folds, strict=True)
        results = [decode(model, fold.test, **options) for model, fold in pairs]
        return Outcome(system, pooled(results), time.perf_counter() - started)


def as_flags(options: Mapping[str, Any]) -> str:
    """As the command line would give them, in the order of their names."""

    def flag(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return f"--{name}" if value else f"--no{name}"
        return f"--{name}={','.join(map(str, value)) if isinstance(value, list | tuple) else value}"

    return " ".join(flag(*item) for item in sorted(options.items()) if item[1] is not None)


class System(NamedTuple):
    """One model for each fold."""

    models: Sequence[Model]
    seconds: float

    def changed(self, change: Callable[[Model], Model]) -> "System":
        return self._replace(models=[change(model) for model in self.models])


class Outcome(NamedTuple):
    system: System
    result: Recognition
    seconds: float


def pooled(results: Sequence[Recognition]) -> Recognition:
    def joined(name: str) -> dict[str, Any]:
        return {key: value for r in results for key, value in getattr(r, name).items()}

    ranked = all("top_n" in result.metrics for result in results)
    return scored(joined("hypotheses"), joined("references"), joined("speakers"), ranked)


def with_utterances(corpus: Corpus, utterances: Iterable[Utterance], **changes: Any) -> Corpus:
    return dataclasses.replace(corpus, utterances=tuple(utterances), **changes)


def has_phone_marks(study: Study) -> bool:
    """Whether the corpus is, like TIMIT, one for phone classification."""
    corpus = study.folds[0].train
    return bool(corpus.lexicon) and all(u.phone_marks for u in corpus.utterances)


def error_figures(
    results: Sequence[Recognition],
    baselines: Sequence[Recognition] = (),
    ids: Sequence[str] | None = None,
) -> dict[str, Any]:
    """The error rate and its interval; with baselines, the paired difference from them too.

    Several results are tests of the same utterances under several conditions, and count together.
    """
    ids = sorted(results[0].references) if ids is None else ids

    def errors(tests: Sequence[Recognition]) -> list[int]:
        return [
            sum(word_errors(r.references[i], r.hypotheses[i].words).total for r in tests)
            for i in ids
        ]

    words = [len(results) * len(" ".join(results[0].references[i]).split()) for i in ids]
    speakers = [results[0].speakers[i] for i in ids]
    own = interval(errors(results), words, speakers)
    figures = {
        "error": own.value,
        "interval": [own.low, own.high],
        "words": sum(words),
        "resampled": own.resampled,
    }
    if baselines:
        figures |= paired(paired_interval(errors(results), errors(baselines), words, speakers))
    return figures


def paired(change: ConfidenceInterval) -> dict[str, Any]:
    return {"difference": change.value, "difference_interval": [change.low, change.high]}


def compared(
    outcomes: Mapping[str, Outcome], baseline: str | None = None
) -> dict[str, dict[str, Any]]:
    """Each system's figures, against `baseline` or else the first."""
    baseline = baseline or next(iter(outcomes))
    return {
        name: {
            **error_figures(
                [outcome.result], [] if name == baseline else [outcomes[baseline].result]
            ),
            "parameters": parameter_count(outcome.system.models[0]),
            "train_seconds": outcome.system.seconds,
            "decode_seconds": outcome.seconds,
        }
        for name, outcome in outcomes.items()
    }
