"""The options of training."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from segjax.errors import InputError
from segjax.frontend.settings import FrontEnd
from segjax.models import FAMILIES, boundaries
from segjax.models.family import ModelOptions
from segjax.options import option, refuse_unknown, select


@dataclass(frozen=True)
class Training:
    model: str = option("gmm", "The family: gmm, cdn, segmental, variable or indicator.")
    units: str = option(
        "auto",
        "What gets a model. auto: phones if there is a lexicon.",
        choices=("auto", "words", "phones"),
    )
    labels: str = option(
        "auto",
        "What to learn from. auto: time marks if every utterance has them for the units.",
        choices=("auto", "transcripts", "marks"),
    )
    states: int | None = option(
        None,
        "States in a unit. Default: 3 in a phone; 12 in a word, or fewer if words are short.",
        minimum=1,
        maximum=256,
    )
    silence_states: int = option(
        3, "States of optional silence; 0 for none.", minimum=0, maximum=32
    )
    init: str = option(
        "flat",
        "flat starts all states alike and splits mixtures; kmeans clusters a uniform segmentation.",
        choices=("flat", "kmeans"),
    )
    estimator: str = option(
        "baum_welch",
        "EM over all paths, EM over the best path, or LBG clustering.",
        choices=("baum_welch", "viterbi", "lbg"),
    )
    segmentation: str = option(
        "search",
        "How training divides a unit among its states: by the model, or by non-linear partition.",
        choices=("search", "partition"),
    )
    flat_iterations: int = option(
        10, "Iterations with one Gaussian, after a flat start.", minimum=0
    )
    split_iterations: int = option(6, "Iterations at each size on the way up.", minimum=1)
    iterations: int = option(10, "Iterations of the full-sized model.", minimum=0)
    segment_scores: tuple[str, ...] = option(
        (), "Scores for whole units and words, added inside Viterbi.", choices=boundaries.KINDS
    )
    segment_weight: float = option(0.5, "The factor on segment scores.", minimum=0)
    objective: str = option(
        "ml",
        "Maximum likelihood, or that and then maximum mutual information.",
        choices=("ml", "mmi"),
    )
    mmi_epochs: int = option(8, "The most passes of MMI.", minimum=1)
    mmi_rate: float = option(0.02, "Adam's step, in standard deviations.", minimum=0)
    mmi_scale: float = option(0.05, "The factor on acoustic scores in MMI.", minimum=1e-6)
    snr_source: str = option(
        "auto",
        "The SNR of training speech. auto: given if all have one, else blind.",
        choices=("auto", "given", "blind"),
    )
    lm_weight: float = option(9.0, "The factor on n-gram log probabilities.", minimum=0)
    word_penalty: float = option(0.0, "The log score that each word costs.")
    tune: bool = option(False, "Choose lm_weight and word_penalty on held-out training speakers.")
    seed: int = option(0, "Seeds everything random.", minimum=0)
    feature_cache: str | None = option(None, "A folder that keeps features between runs.")


class Settings(NamedTuple):
    training: Training
    model: ModelOptions
    front_end: FrontEnd

    def flat(self) -> dict[str, Any]:
        """All that bears on the result, as JSON would hold it."""
        values = {name: value for part in self for name, value in dataclasses.asdict(part).items()}
        del values["feature_cache"]
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def read_settings(values: Mapping[str, Any]) -> Settings:
    name = values.get("model", Training.model)
    if name not in FAMILIES:
        raise InputError(f"model={name}: choose from {', '.join(FAMILIES)}")
    family = FAMILIES[name]
    refuse_unknown(values, [Training, family.options, FrontEnd], f"training a {name} model")
    values = {**family.defaults, **values}
    settings = Settings(
        select(Training, values), select(family.options, values), select(FrontEnd, values)
    )
    training, model = settings.training, settings.model
    family.check(model, settings.front_end.deltas)
    if training.estimator == "lbg" and family.options is not ModelOptions:
        raise InputError(
            f"estimator=lbg: clustering would leave a {name} model's own parameters untrained"
        )
    if training.objective == "mmi" and family.nudge is None:
        raise InputError(f"objective=mmi: a {name} model is not a true density")
    if training.segmentation == "partition" and uses_segments(settings):
        raise InputError("segmentation=partition: needs a frame model without explicit durations")
    if model.max_duration is not None and not uses_segments(settings):
        raise InputError("max_duration: needs a segmental model, or durations=gamma or uniform")
    return settings


def uses_segments(settings: Settings) -> bool:
    segmental = FAMILIES[settings.training.model].scores_segments
    return segmental or settings.model.durations in ("gamma", "uniform")
