"""Several models' scores for the links of the same lattices, and their weighted sums.

With a_0 the baseline's score for a link and a_k that of part k, a combination scores it

    a_0 + Σ_k share_k · (a_k − a_0)

So a share of 1 for one part is that part's model alone.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from segjax.adaptation.speakers import Speakers, fit_speakers
from segjax.corpus.feature_set import FeatureSet
from segjax.corpus.utterances import Corpus
from segjax.formats.lattice import Lattice
from segjax.lattices.tuning import Tuned, best_words, tune_weights
from segjax.model.model import Model
from segjax.recognition import loops
from segjax.recognition.link_scores import link_scores
from segjax.recognition.recognise import Recognition, recognise, scored
from segjax.tasks import DecoderOptions, model_features

_WEIGHT_FACTORS = (0.7, 0.85, 1.0, 1.15, 1.3)
_MAX_ACTIVE = 1024
_SHARES = (0.25, 0.5, 1.0, 2.0)
_LEAST_GAIN = 0.005  # of the errors; a smaller one would hardly carry over to other speech


class Combination(NamedTuple):
    shares: Mapping[str, float]
    tuned: Tuned


class Rescored:
    """One corpus, the baseline's lattices of it, and what each part would add to each link."""

    def __init__(
        self,
        baseline: Model,
        parts: Mapping[str, Model],
        corpus: Corpus,
        beam: float,
        cache: str | None,
    ) -> None:
        self.baseline, self._corpus = baseline, corpus
        self._options = DecoderOptions(feature_cache=cache)
        self._speakers: Speakers | None = None
        speech = self._speech(baseline)
        # Fixed here, so that a stored result does not move with the decoder's defaults. The means
        # stay as they are, since those of the other families cannot be adapted.
        tokens = _MAX_ACTIVE if baseline.inventory.tree else None
        decoding = loops.Decoding(
            lattices=True,
            lattice_beam=beam,
            max_active=tokens,
            decision="best_path",
            adapt_means=False,
        )
        self.first_pass = recognise(baseline, corpus, speech, decoding, timed=True)
        hypotheses = self.first_pass.hypotheses
        found = {name: h.lattice for name, h in hypotheses.items() if h.lattice}
        models = [
            (model, speech if model.family == baseline.family else self._speech(model))
            for model in (baseline, *parts.values())
        ]
        self._lattices: dict[str, Lattice] = {}
        self._changes: dict[str, dict[str, np.ndarray]] = {}
        for name, lattice, scores in link_scores(models, found):
            # A link that a part cannot fit keeps the baseline's score.
            changes = np.where(scores > -np.inf, scores - scores[0], 0)[1:]
            self._lattices[name] = lattice
            self._changes[name] = dict(zip(parts, changes, strict=True))

    def tuned(self, shares: Mapping[str, float]) -> Combination:
        language, references = self.baseline.language, self.first_pass.references
        around = (language.lm_weight, language.word_penalty, _WEIGHT_FACTORS)
        return Combination(shares, tune_weights(self._combined(shares), references, *around))

    def result(self, combination: Combination) -> Recognition:
        lattices, weights = self._combined(combination.shares), [combination.tuned[:2]]
        hypotheses = {
            name: loops.Hypothesis(best_words(lattices.get(name), weights)[0], 0.0)
            for name in self.first_pass.hypotheses
        }
        return scored(hypotheses, self.first_pass.references, self.first_pass.speakers)

    def grown(self, parts: Sequence[str]) -> list[Combination]:
        """From the baseline on, each step adds the part that removes most errors, if any does."""
        steps = [self.tuned({})]
        while left := [part for part in parts if part not in steps[-1].shares]:
            tried = (self.tuned({**steps[-1].shares, p: share}) for p in left for share in _SHARES)
            best = min(tried, key=lambda combination: combination.tuned.errors)
            if best.tuned.errors >= (1 - _LEAST_GAIN) * steps[-1].tuned.errors:
                break
            steps.append(best)
        return steps

    def _combined(self, shares: Mapping[str, float]) -> dict[str, Lattice]:
        def combined(name: str, lattice: Lattice) -> Lattice:
            scores = np.array([link.acoustic for link in lattice.links])
            scores += sum(share * self._changes[name][part] for part, share in shares.items())
            pairs = zip(lattice.links, scores.tolist(), strict=True)
            return dataclasses.replace(lattice, links=[x._replace(acoustic=a) for x, a in pairs])

        return {name: combined(name, lattice) for name, lattice in self._lattices.items()}

    def _speech(self, model: Model) -> FeatureSet:
        utterances = self._corpus.utterances
        return model_features(model, utterances, self._options, loops.first_pass, self._adapter)

    def _adapter(self, *arguments: Any) -> Speakers:
        """All parts adapt by the baseline's Gaussians, so they get the same transforms."""
        if self._speakers is None:
            self._speakers = fit_speakers(*arguments)
        return self._speakers
