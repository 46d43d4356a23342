"""What a family of emission models must supply. The trainer and the decoder see nothing else.

Shapes: S states, M components, T frames, F features, D durations, C conditions. Parameters and
statistics are trees of float arrays. An array has the states on its first axis, so the engine can
take just the states that it needs, unless it lies inside a `Shared` or a `PerSpeaker`.
Frames arrive standardised over the training set. A score may read only its own frame or segment,
and the `Evaluation.context` around it: the engine cuts utterances into stretches, and joins those.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from segjax.options import option


@dataclass(frozen=True)
class ModelOptions:
    """The options that all families have. A family adds fields for its own."""

    mixtures: int = option(8, "Components in each state.", minimum=1, maximum=1024)
    variance_floor: float = option(
        0.15,
        "Least variance, as a share of the data's. For sentences the default is 0.05.",
        minimum=1e-6,
    )
    min_frames: float = option(15.0, "Fewest frames that earn a component.", minimum=0)
    scoring: str = option(
        "mix",
        "How a state's components combine.",
        choices=("mix", "max_weighted", "max_unweighted"),
        switchable=True,
    )
    streams: int = option(
        1, "Equal parts of the feature vector that get independent mixtures.", minimum=1
    )
    durations: str = option(
        "geometric",
        "State durations: geometric is the ordinary HMM, none has no transition probabilities.",
        choices=("geometric", "gamma", "uniform", "none"),
    )
    max_duration: int | None = option(
        None, "Longest segment, in frames. Default: from an alignment.", minimum=2, maximum=128
    )
    repeats: bool = option(
        False, "With gamma durations: learn how often a state of speech follows itself."
    )


class Observation(NamedTuple):
    """frames: [T, F]. conditions: [C] numbers that describe the whole utterance.

    speaker: [] the index among the training speakers, or their number for any other speaker.
    """

    frames: Array
    conditions: Array
    speaker: Array | int = -1


class Components(NamedTuple):
    """Log weights and log densities that broadcast to [M, S, T].

    A segment model gives [D, M, S, T], for the segments of d + 1 frames that end at t.
    """

    log_weight: Array
    log_density: Array


class Alignment(NamedTuple):
    """n training frames with their states, as host arrays, utterance after utterance."""

    frames: np.ndarray  # [n, F]
    conditions: np.ndarray  # [n, C]
    state: np.ndarray  # [n]
    unit: np.ndarray  # [n]
    speaker: np.ndarray  # [n]
    word: np.ndarray  # [n] index in the lexicon; −1 in optional silence
    opens_state: np.ndarray  # [n] whether the frame opens a visit to its state
    opens_unit: np.ndarray  # [n]
    opens_word: np.ndarray  # [n]
    owners: np.ndarray  # [U, S] whether each unit has each state
    speakers: int  # in the whole training set


@dataclass(frozen=True, eq=False)
class Estimation:
    """More that training can use.

    split(parameters, frames in each state [S], components for each [S], options) → parameters
        with up to twice the components. A family that has it starts from one Gaussian and grows.
    apply_step(parameters, step) → valid parameters, moved by an unconstrained step of the same
        shape. MMI needs it, so only a true density has one.
    check(options, deltas) refuses options that do not suit features with so many orders of deltas.
    diagnose(parameters, options) → warnings about a trained model.
    needs_em: whether `initialise` alone leaves parameters untrained, which rules out LBG.
    defaults: values for options of training or of the model, where the usual ones do not suit it.
    defaults_for(the user's options, whether the corpus is of sentences) → more, which come first.
    """

    split: Callable[..., Any] | None = None
    apply_step: Callable[..., Any] | None = None
    check: Callable[[Any, int], None] = lambda options, deltas: None
    diagnose: Callable[..., list[str]] = lambda parameters, options: []
    needs_em: bool = False
    defaults: Mapping[str, Any] = field(default_factory=dict)
    defaults_for: Callable[..., Mapping[str, Any]] = lambda given, sentences: {}


@dataclass(frozen=True, eq=False)
class Conditioning:
    """For a family that reads numbers about the utterance, such as its SNR.

    names(options) → the conditions that it reads.
    instantiate(parameters, conditions, options) → the Gaussians that it is under these.
    reads_norms(options) → whether, after LDA, three more columns should follow the features: the
        squared norms of the statics, the deltas and the accelerations that LDA has mixed up.
    reads_pitch(options) → whether the voice's pitch should follow the conditions: in Hz, or 0 if it
        has none. Only a model of audio gets it.
    reads_background(options) → whether 1 + F more numbers should come last: the log energy and
        the features of the utterance's quietest frames. Only a model of audio gets them.
    """

    names: Callable[[Any], tuple[str, ...]] = lambda options: ()
    instantiate: Callable[..., Any] | None = None
    reads_norms: Callable[[Any], bool] = lambda options: False
    reads_background: Callable[[Any], bool] = lambda options: False
    reads_pitch: Callable[[Any], bool] = lambda options: False


@dataclass(frozen=True, eq=False)
class Evaluation:
    """More about using the density.

    segments: whether `score` is of whole segments, as in a hidden semi-Markov model (HSMM).
    prepare(parameters, options) → a form of them that `score` takes too, with the work done that
        does not depend on the speech.
    lanes(parameters, options) → parameters for each of the copies of a unit that a path must
        choose between.
    sample(key, one state's parameters, length, conditions, options) → [length, F].
    count(parameters, options) → the floats that training estimated.
    context(options) → (before, after): so many more frames come on each side of the T that are to
        be scored or accumulated. Beyond an utterance's ends its first and last frames repeat.
    """

    segments: bool = False
    prepare: Callable[..., Any] = lambda parameters, options: parameters
    lanes: Callable[..., list[Any]] = lambda parameters, options: [parameters]
    sample: Callable[..., Array] | None = None
    count: Callable[..., int] = lambda parameters, options: count_floats(parameters)
    context: Callable[[Any], tuple[int, int]] = lambda options: (0, 0)


class Architecture(NamedTuple):
    """The functions of a neural network, as `network_family` describes them."""

    init: Callable[..., Any]
    apply: Callable[..., Array]
    context: Callable[[Any], tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Family:
    """A parameter NamedTuple, an options dataclass, four pure functions, and optional groups.

    initialise(gaussians, alignment, options, rng) → parameters, from a trained Gaussian mixture
        and its alignment of the training set.
    score(parameters, observation, options) → Components; or, if it is no mixture, log scores
        [S, T], which are [D, S, T] for segments.
    accumulate(parameters, observation, posterior, options) → statistics that add over utterances;
        `posterior` has the shape of those components or scores.
    update(parameters, statistics, options) → parameters: the M-step.
    architecture: only `network_family` gives one. Its family is trained by gradient, not by EM.
    """

    parameters: type
    options: type
    initialise: Callable[..., Any]
    score: Callable[..., Components | Array]
    accumulate: Callable[..., Any]
    update: Callable[..., Any]
    estimation: Estimation = Estimation()
    conditioning: Conditioning = Conditioning()
    evaluation: Evaluation = Evaluation()
    architecture: Architecture | None = None


def count_floats(parameters: Any, fixed: Collection[str] = (), whole: Collection[str] = ()) -> int:
    """Returns the size of the arrays but the `fixed` ones, leaving out absent components.

    whole: arrays that have no axis of components, though they may have the weights' shape.
    """
    weight, count = getattr(parameters, "weight", None), 0
    present = np.asarray(weight if hasattr(weight, "shape") else 1) != 0
    for name, part in parameters._asdict().items():
        for values in jax.tree.leaves(part) if name not in fixed else ():
            fits = values is part and values.shape[: present.ndim] == present.shape
            count += round(values.size * (present.mean() if fits and name not in whole else 1))
    return count
