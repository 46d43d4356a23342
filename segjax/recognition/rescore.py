"""New scores for a lattice's links, from any model and an n-gram of any order."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from segjax.adaptation.means import with_adapted_means
from segjax.adaptation.speakers import by_adaptation
from segjax.corpus.utterances import Corpus, where
from segjax.errors import InputError
from segjax.formats.lattice import Lattice
from segjax.lattices.paths import apply_ngram, best_paths
from segjax.model.model import Model
from segjax.options import same_as
from segjax.recognition.link_scores import with_new_acoustics
from segjax.recognition.loops import Decoding, Hypothesis, first_pass, ranked, word_ngram
from segjax.recognition.recognise import Recognition, references_of, scored
from segjax.search.forced import aligned_times
from segjax.search.spans import best_spans
from segjax.tasks.features import model_features
from segjax.tasks.options import DecoderOptions, configure

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rescoring(DecoderOptions):
    lm_weight: float | None = same_as(Decoding, "lm_weight")
    word_penalty: float | None = same_as(Decoding, "word_penalty")
    nbest: int = same_as(Decoding, "nbest")
    adapt_means: bool = same_as(Decoding, "adapt_means")


def rescore(
    model: Model, corpus: Corpus, lattices: Mapping[str, Lattice], **options: Any
) -> Recognition:
    """Scores each link again between its own times. lattices: by utterance id.

    options: the flags of `segjax rescore`. Without `ngram`, the language scores stay as they are.
    """
    model, rescoring = configure(model, Rescoring, options)
    ngram = word_ngram(model.language) if rescoring.ngram else None
    unscored = not any(link.language for x in lattices.values() for link in x.links)
    if unscored and not ngram and model.language.grammar != "word":
        logger.warning("the lattices hold no language scores; --ngram would give them some")
    speech = model_features(model, corpus.utterances, rescoring, first_pass)
    if not any(u.id in lattices for u in speech.utterances):
        raise InputError(f"{where(speech.utterances[0])}: has no lattice, nor has any other")
    for utterance in (u for u in speech.utterances if u.id not in lattices):
        logger.warning("%s: has no lattice, so its hypothesis is empty", where(utterance))
    hypotheses = {utterance.id: Hypothesis((), -np.inf) for utterance in speech.utterances}
    numbers = {utterance.id: number for number, utterance in enumerate(speech.utterances)}
    times = {}
    speech = with_adapted_means(model, speech) if rescoring.adapt_means else speech
    for own_model, own_speech in by_adaptation(model, speech):
        found = {}
        for name, lattice in with_new_acoustics(own_model, own_speech, lattices):
            weights = _weights(rescoring, model, lattices[name], lattice)
            lattice = apply_ngram(lattice, ngram) if ngram else lattice
            lattice = dataclasses.replace(lattice, **weights)
            if best := best_spans(lattice, model.front_end):
                first = (tuple(span.label for span in best[0]), best[1])
                hypotheses[name] = Hypothesis(
                    *first, ranked(first, lattice, rescoring.nbest), lattice
                )
                found[numbers[name]] = (best[0], lattice)
        for number, words in aligned_times(own_model, own_speech, found).items():
            times[speech.utterances[number].id] = words
    for name in (name for name in numbers if name in lattices and name not in times):
        logger.warning("utterance %s: no path of its lattice fits the model", name)
    speakers = {u.id: u.speaker for u in speech.utterances}
    return scored(hypotheses, references_of(speech), speakers, timed=times)


def _weights(rescoring: Rescoring, model: Model, old: Lattice, new: Lattice) -> dict[str, Any]:
    """Returns the language weight and the word penalty.

    Weights belong to a scale of acoustic scores. So a lattice keeps its own only if the model gives
    the scores that it already had.
    """
    # Links are split by context, and merged if only their pauses differ, so whole paths compare.
    before, after = ([score for _, score in best_paths(x)] for x in (old, new))
    same = len(before) == len(after) and np.allclose(before, after, rtol=1e-3, atol=0.01)
    return {
        name: getattr(old if same else model.language, name) if chosen is None else chosen
        for name, chosen in (
            ("lm_weight", rescoring.lm_weight),
            ("word_penalty", rescoring.word_penalty),
        )
    }
