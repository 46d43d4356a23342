"""Training as users ask for it: the recipe, and on request the tuning of the decoder's weights."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from segjax.corpus.splits import hold_out
from segjax.corpus.utterances import Corpus
from segjax.lattices.tuning import tune_weights
from segjax.model.model import Model
from segjax.options import as_flags
from segjax.paths import as_path
from segjax.recognition.recognise import decode
from segjax.training import recipe
from segjax.training.settings import read_settings

logger = logging.getLogger(__name__)


def train(corpus: Corpus, *, checkpoint: str | Path | None = None, **options: Any) -> Model:
    """Trains a model on all of `corpus`.

    checkpoint: a file that is rewritten after each iteration. The same call resumes from it.
    options: the flags of `segjax train`, such as `model`, `mixtures`, `states` and `seed`.
    """
    path = None if checkpoint is None else as_path(checkpoint)
    settings = read_settings(options, corpus)
    if chosen := {k: v for k, v in settings.unusual().items() if k not in options}:
        logger.info("defaults for this corpus and model: %s", as_flags(chosen))
    model = recipe.fit(corpus, settings, path)
    if not settings.training.tune:
        return model
    if model.language.grammar == "word":
        logger.warning("nothing to tune: each utterance is one word")
        return model
    rest, held = hold_out(corpus, seed=settings.training.seed)
    logger.info("tuning: training again without %d held-out utterances", len(held))
    pilot = recipe.fit(rest, settings, path and pilot_checkpoint(path))
    weight, penalty = tune(pilot, held)
    language = dataclasses.replace(model.language, lm_weight=weight, word_penalty=penalty)
    return dataclasses.replace(model, language=language)


def pilot_checkpoint(checkpoint: Path) -> Path:
    return checkpoint.with_name(checkpoint.name + ".tuning")


def tune(model: Model, held: Corpus) -> tuple[float, float]:
    """Returns the language weight and word penalty with the fewest errors in the lattices of
    `held`.
    """
    weight = model.language.lm_weight or 1.0
    result = decode(model, held, lattices=True, lattice_beam=8 * weight)
    lattices = {name: hypothesis.lattice for name, hypothesis in result.hypotheses.items()}
    tuned = tune_weights(lattices, result.references, weight, model.language.word_penalty)
    logger.info("tuned: lm_weight=%g word_penalty=%g, with %d held-out errors, from %d", *tuned)
    return tuned[:2]
