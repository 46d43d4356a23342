"""What every driver works with: folds of a corpus, systems trained on them, and their tests."""

import dataclasses
import hashlib
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from segjax.corpus.utterances import Corpus, Utterance
from segjax.emissions import BASELINE, FAMILIES
from segjax.experiments.claims import Figures, Tally, against_baseline, word_tally
from segjax.formats.records import Lexicon
from segjax.model import store
from segjax.model.model import Model, parameter_count
from segjax.options import names
from segjax.recognition.recognise import Recognition, decode, joined
from segjax.training.settings import Settings, read_settings
from segjax.training.train import train

logger = logging.getLogger(__name__)

T = TypeVar("T")

LEFT_OUT = 50  # each seed leaves one training item in so many out


@dataclass(frozen=True)
class NoOptions:
    """For a driver that has none of its own."""


class Fold(NamedTuple):
    """One model's training and test speech, and the seed of its training."""

    train: Corpus
    test: Corpus
    seed: int = 0


class System(NamedTuple):
    """One model for each fold, and the mean seconds that one took to train."""

    models: Sequence[Model]
    seconds: float

    def changed(self, change: Callable[[Model], Model]) -> "System":
        return self._replace(models=[change(model) for model in self.models])


class Outcome(NamedTuple):
    """results: one for each seed, over all its folds. seconds: the mean for one of those."""

    system: System
    results: Sequence[Recognition]
    seconds: float

    @property
    def tallies(self) -> list[Tally]:
        return [word_tally(result) for result in self.results]


@dataclass(frozen=True)
class Study:
    """The speech and the settings that all the systems of a study share.

    Attributes:
      folds: every division of the corpus, once for each of the `seeds`.
      training: options that the user gave for all systems. A system's own options come first.
      checkpoints: a folder that keeps the models, so that a stopped study resumes.
      lexicon: the user's, for a study that has no corpus.
      digests: of the models that were trained, for `check --exact`.
    """

    folds: Sequence[Fold]
    training: Mapping[str, Any] = field(default_factory=dict)
    seeds: Sequence[int] = (0,)
    checkpoints: Path | None = None
    lexicon: Lexicon | None = None
    digests: list[str] = field(default_factory=list)

    @property
    def data_seed(self) -> int:
        """Seeds the folds and the noise, which stay the same for every seed of training."""
        return self.training.get("seed", 0)

    def changed(self, change: Callable[[Corpus], Corpus]) -> "Study":
        return self.with_folds(Fold(change(f.train), change(f.test), f.seed) for f in self.folds)

    def with_folds(self, folds: Iterable[Fold]) -> "Study":
        return dataclasses.replace(self, folds=list(folds))

    def defaulting(self, **options: Any) -> "Study":
        """Returns the study with a paper's set-up, wherever the user has not chosen another."""
        return dataclasses.replace(self, training={**options, **self.training})

    def by_seed(self, values: Iterable[T]) -> list[list[T]]:
        """Returns one value for each fold, grouped by the folds' seeds."""
        pairs = list(zip(self.folds, values, strict=True))
        return [[value for fold, value in pairs if fold.seed == seed] for seed in self.seeds]

    def options_for(self, **own: Any) -> dict[str, Any]:
        """Returns the options of one system, without the user's options for other families."""
        others = set().union(*(names(family.options) for family in FAMILIES.values()))
        others -= names(FAMILIES[own.get("model", BASELINE)].options)
        return {**{k: v for k, v in self.training.items() if k not in others}, **own}

    def settings_for(self, **own: Any) -> Settings:
        return read_settings(self.options_for(**own), self.folds[0].train)

    def train(self, start: System | None = None, **own: Any) -> System:
        """Returns a trained system. It takes over the states and transforms of any `start`."""
        logger.info("training %s", " ".join(f"{k}={v}" for k, v in own.items()) or "the baseline")
        started, models = time.perf_counter(), []
        for number, fold in enumerate(self.folds):
            inherited = {"init_model": start.models[number], "recipe": "mono"} if start else {}
            options = self.options_for(**inherited, **own, seed=fold.seed)
            checkpoint = self._checkpoint(fold.train, options)
            models.append(train(fold.train, checkpoint=checkpoint, **options))
        self.digests.extend(map(store.digest, models))
        return System(models, (time.perf_counter() - started) / len(models))

    def _checkpoint(self, corpus: Corpus, options: Mapping[str, Any]) -> Path | None:
        """Returns the file that keeps a model.

        Systems that differ get different files. Training itself checks that one still fits.
        """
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

    def test(self, system: System, **options: Any) -> Outcome:
        """Returns the result of decoding each fold's test speech with its own model."""
        started = time.perf_counter()
        options["feature_cache"] = self.training.get("feature_cache")
        pairs = zip(system.models, self.folds, strict=True)
        parts = self.by_seed(decode(model, fold.test, **options) for model, fold in pairs)
        results = [joined(own, Corpus(())) for own in parts]
        return Outcome(system, results, (time.perf_counter() - started) / len(results))


def for_each_seed(pairs: Sequence[tuple[Corpus, Corpus]], seeds: Sequence[int]) -> list[Fold]:
    """Returns each (training, test) pair once for each seed."""
    return [
        Fold(with_utterances(rest, drawn(rest.utterances, seed)), held, seed)
        for seed in seeds
        for rest, held in pairs
    ]


def drawn(items: Sequence[T], seed: int) -> list[T]:
    """Returns the training items of a seed: all but one in `LEFT_OUT`.

    EM from a flat start uses no random numbers, so a seed alone would change nothing. But it
    magnifies any small change, such as another processor's rounding, and this gives it one.
    """
    out = set(np.random.default_rng(seed).permutation(len(items))[: len(items) // LEFT_OUT])
    return [item for index, item in enumerate(items) if index not in out]


def with_utterances(corpus: Corpus, utterances: Iterable[Utterance], **changes: Any) -> Corpus:
    return dataclasses.replace(corpus, utterances=tuple(utterances), **changes)


def has_phone_marks(study: Study) -> bool:
    """Returns whether the corpus is, like TIMIT, one for phone classification."""
    corpus = study.folds[0].train
    return bool(corpus.lexicon) and all(u.phone_marks for u in corpus.utterances)


def compared(outcomes: Mapping[str, Outcome], baseline: str | None = None) -> dict[str, Figures]:
    """Returns each system's claims and size, against `baseline` or else the first."""
    tallies = {name: outcome.tallies for name, outcome in outcomes.items()}
    claims = against_baseline(tallies, baseline or next(iter(outcomes)))
    return {
        name: {**claims[name], "parameters": parameter_count(outcome.system.models[0])}
        for name, outcome in outcomes.items()
    }
