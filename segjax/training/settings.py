"""The options of training."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from segjax.corpus.utterances import Corpus
from segjax.emissions import BASELINE, FAMILIES, boundaries
from segjax.emissions.family import ModelOptions
from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.files import note_read
from segjax.model import store
from segjax.model.language import LM_WEIGHT, WORD_PENALTY
from segjax.model.model import Model, gaussians_of
from segjax.options import option, refuse_unknown, same_as, select
from segjax.paths import as_path
from segjax.tasks.options import DecoderOptions
from segjax.training import defaults

RECIPES = ("mono", "triphone", "lda", "sat")
REMOVED = ("mmi_method", "mmi_smoothing")  # options that earlier releases stored


@dataclass(frozen=True)
class Training:
    model: str = option(BASELINE, f"The family: {', '.join(FAMILIES)}.")
    recipe: str = option(
        "mono",
        "How far to go: monophones, tied triphones, then LDA and MLLT, then speaker-adaptive "
        "training with fMLLR. Each runs the ones before it.",
        choices=RECIPES,
    )
    tied_states: int | None = option(
        None,
        "The most tied triphone states (senones). Default: by the amount of speech.",
        minimum=1,
    )
    gaussians: int | None = option(
        None,
        "Components in all tied states, shared out by occupancy. Default: mixtures for each.",
        minimum=1,
    )
    splice: int = option(4, "Frames on each side that LDA sees.", minimum=0, maximum=16)
    lda_dimension: int = option(40, "The most features that LDA keeps.", minimum=1, maximum=256)
    units: str = option(
        "auto",
        "What gets a model. auto: phones if there is a lexicon. letters: a lexicon is made from "
        "the spelling.",
        choices=("auto", "words", "phones", "letters"),
    )
    word_positions: bool = option(
        False, "Model a phone apart at the start, inside and at the end of words. On for sentences."
    )
    labels: str = option(
        "auto",
        "What to learn from. auto: time marks if every utterance has them for the units.",
        choices=("auto", "transcripts", "marks"),
    )
    unknown_words: str = option(
        "learn",
        "An utterance with a word that the lexicon lacks: learn from it, with one model for all "
        "such words, or skip it.",
        choices=("learn", "skip"),
    )
    verbatim: bool = option(
        False, "Take transcripts exactly as written: One, one and One. are three words."
    )
    states: int | None = option(
        None,
        "States in a unit. Default: 3 in a phone; 12 in a word, or fewer if words are short.",
        minimum=1,
        maximum=256,
    )
    silence_states: int = option(
        3,
        "States of optional silence; 0 for none. With triphones of sentences the default is 5.",
        minimum=0,
        maximum=32,
    )
    init: str = option(
        "flat",
        "flat starts all states alike and splits mixtures; kmeans clusters a uniform segmentation.",
        choices=("flat", "kmeans"),
    )
    init_model: Any = option(
        None, "A model of any family, whose states, transforms and alignments training starts from."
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
    band: bool = option(
        True, "Train on long transcripts in a band. Without it every cell of the trellis is used."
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
        "Maximum likelihood (for a network, cross-entropy), or that and then lattice-free maximum "
        "mutual information. For a network the default is mmi.",
        choices=("ml", "mmi"),
    )
    mmi_epochs: int = option(
        4, "The most passes of MMI. For a network the default is 6.", minimum=1
    )
    mmi_rate: float = option(0.01, "MMI's step for a density, in standard deviations.", minimum=0)
    mmi_scale: float = option(
        0.04,
        "The factor on acoustic scores in MMI. For a network the default is 0.1.",
        minimum=1e-6,
    )
    mmi_boost: float = option(
        0.1, "The margin that MMI asks for, for each frame in a wrong phone.", minimum=0
    )
    snr_source: str = option(
        "auto",
        "The SNR of training speech. auto: given if all have one, else blind.",
        choices=("auto", "given", "blind"),
    )
    lm_weight: float = option(
        LM_WEIGHT, "The factor on n-gram log probabilities; 1 / the acoustic scale.", minimum=0
    )
    word_penalty: float = option(
        WORD_PENALTY, "The insertion penalty: the log score that each word costs."
    )
    tune: bool = option(False, "Choose lm_weight and word_penalty on held-out training speakers.")
    seed: int = option(0, "Seeds everything random.", minimum=0)
    feature_cache: str | None = same_as(DecoderOptions, "feature_cache")

    @property
    def of_letters(self) -> bool:
        start = self.init_model
        return bool(start.history.get("letters")) if start else self.units == "letters"


class Settings(NamedTuple):
    training: Training
    model: ModelOptions
    front_end: FrontEnd

    @property
    def starts_at_full_size(self) -> bool:
        """Whether the first stage gives all the components, so that none need be split off."""
        start = self.training.init_model
        if start is None:
            return self.training.init == "kmeans"
        same_size = start.options.mixtures == self.model.mixtures and not self.training.gaussians
        return same_size and gaussians_of(start) is not None

    @property
    def continues_a_network(self) -> bool:
        """Whether `init_model` is a network that aligns for itself, with no Gaussians between."""
        training, start = self.training, self.training.init_model
        inputs = start and getattr(start.options, "inputs", None)
        same = inputs is not None and inputs == getattr(self.model, "inputs", None)
        return bool(same and training.recipe == "mono")

    @property
    def method(self) -> str:
        """How the E-step weighs paths: all of them, the best, or the best once partitioned."""
        if self.training.segmentation == "partition":
            return "partition"
        return "baum_welch" if self.training.estimator == "baum_welch" else "viterbi"

    def unusual(self) -> dict[str, Any]:
        """Returns the values that differ from the defaults that `--help` shows."""
        pairs = ((field, getattr(part, field.name)) for part in self for field in fields(part))
        return {field.name: value for field, value in pairs if value != field.default}

    def flat(self) -> dict[str, Any]:
        """Returns all that bears on the result, as JSON would hold it."""
        values = {name: value for part in self for name, value in vars(part).items()}
        values["init_model"] = values["init_model"] and store.digest(values["init_model"])
        del values["feature_cache"], values["unknown_words"]  # the data's fingerprint shows that
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def _inherited(values: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `init_model` as a Model, and its front end, which its states depend on."""
    if not (start := values.get("init_model")):
        return {"init_model": None}
    if not isinstance(start, Model):
        note_read(*as_path(start).glob("*"))
        start = store.load_model(start)
    for name, value in vars(start.front_end).items():
        if values.get(name, value) != value:
            raise InputError(f"{name}={values[name]}: init_model has {value}, and that must stay")
    return {"init_model": start, **vars(start.front_end)}


def read_settings(values: Mapping[str, Any], corpus: Corpus | None = None) -> Settings:
    """Returns the settings: the user's values, checked, and defaults for all the others."""
    name = values.get("model", Training.model)
    if name not in FAMILIES:
        raise InputError(f"model={name}: choose from {', '.join(FAMILIES)}")
    family = FAMILIES[name]
    refuse_unknown(values, [Training, family.options, FrontEnd], f"training a {name} model")
    inherited = _inherited(values)
    start = inherited["init_model"]
    values = {**defaults.for_training(values, corpus, start), **values, **inherited}
    settings = Settings(
        select(Training, values), select(family.options, values), select(FrontEnd, values)
    )
    training, model = settings.training, settings.model
    family.estimation.check(model, settings.front_end.deltas)
    if training.estimator == "lbg" and family.estimation.needs_em:
        raise InputError(
            f"estimator=lbg: clustering would leave a {name} model's own parameters untrained"
        )
    if training.objective == "mmi" and not (family.estimation.apply_step or family.architecture):
        raise InputError(f"objective=mmi: a {name} model is not a true density")
    if training.segmentation == "partition" and uses_segments(settings):
        raise InputError("segmentation=partition: needs a frame model without explicit durations")
    if (training.tied_states or training.gaussians) and training.recipe == "mono" and not start:
        raise InputError("tied_states, gaussians: need recipe=triphone, lda or sat")
    if model.max_duration is not None and not uses_segments(settings):
        raise InputError("max_duration: needs a segmental model, or durations=gamma or uniform")
    if model.repeats and not (
        uses_segments(settings) and model.durations in ("gamma", "geometric")
    ):
        raise InputError("repeats: needs explicit durations that are gamma or geometric")
    return settings


def uses_segments(settings: Settings) -> bool:
    segmental = FAMILIES[settings.training.model].evaluation.segments
    return segmental or settings.model.durations in ("gamma", "uniform")
