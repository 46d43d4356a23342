"""What a family of emission models must supply. The trainer and the decoder see nothing else.

Shapes: S states, M components, T frames, F features, D durations, C conditions. Every array of
parameters or statistics has the states on its first axis, so the engine can take just the states
of one utterance's graph. The parameters include the components' `weight`, [S, ..., M].
Frames arrive standardised over the training set. A score may read only its own frame or segment:
the engine joins short utterances and cuts long ones.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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


class Observation(NamedTuple):
    """frames: [T, F]. conditions: [C] numbers that describe the whole utterance."""

    frames: Array
    conditions: Array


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
    word: np.ndarray  # [n] index in the lexicon; −1 in optional silence
    opens_state: np.ndarray  # [n] whether the frame opens a visit to its state
    opens_unit: np.ndarray  # [n]
    opens_word: np.ndarray  # [n]
    unit_of_state: np.ndarray  # [S]


@dataclass(frozen=True, eq=False)
class Family:
    """A parameter NamedTuple, an options dataclass, and pure functions of the two.

    initialise(gaussians, alignment, options, rng) → parameters, from a trained Gaussian mixture
        and its alignment of the training set.
    score(parameters, observation, options) → Components.
    accumulate(parameters, observation, posterior, options) → statistics that add over utterances;
        `posterior` has the shape of the components.
    update(parameters, statistics, options) → parameters.

    The rest are optional.

    sample(key, one state's parameters, length, conditions, options) → [length, F].
    nudge(parameters, step) → valid parameters, moved by an unconstrained step of the same shape.
        Gradient training needs it, so only a true density has one.
    split(parameters, frames in each state [S], size, options) → parameters with `size` components.
        A family that has it starts from one Gaussian and grows.
    conditions(options) → names of the conditions that it reads.
    instantiate(parameters, conditions, options) → the Gaussians that it is under these.
    lanes(parameters, options) → parameters for each of the copies of a unit that a path must
        choose between.
    check(options, deltas) refuses options that do not suit features with so many orders of deltas.
    diagnose(parameters, options) → warnings about a trained model.
    prepare(parameters, options) → a form of them that `score` takes too, with the work done that
        does not depend on the speech. Training can then do it once for a batch.
    constants(options) → names of the float arrays that training never estimates for a state.
    per_state: names of arrays that have no axis of components, but may have the weights' shape.
    needs_em: whether `initialise` alone leaves parameters untrained, which rules out LBG.
    defaults: values for options of training or of the model, where the usual ones do not suit it.
    """

    parameters: type
    options: type
    initialise: Callable[..., Any]
    score: Callable[..., Components]
    accumulate: Callable[..., Any]
    update: Callable[..., Any]
    sample: Callable[..., Array] | None = None
    nudge: Callable[..., Any] | None = None
    split: Callable[..., Any] | None = None
    instantiate: Callable[..., Any] | None = None
    conditions: Callable[[Any], tuple[str, ...]] = lambda options: ()
    lanes: Callable[..., list[Any]] = lambda parameters, options: [parameters]
    diagnose: Callable[..., list[str]] = lambda parameters, options: []
    check: Callable[[Any, int], None] = lambda options, deltas: None
    scores_segments: bool = False
    defaults: Mapping[str, Any] = field(default_factory=dict)
    constants: Callable[[Any], tuple[str, ...]] = lambda options: ()
    needs_em: bool = False
    prepare: Callable[..., Any] = lambda parameters, options: parameters
    per_state: tuple[str, ...] = ()

    def count(self, parameters: Any, options: Any) -> int:
        """The floats that were estimated, leaving out absent components."""
        weight, count = np.asarray(parameters.weight), 0
        for name, values in parameters._asdict().items():
            if values.dtype.kind == "f" and name not in self.constants(options):
                fits = values.shape[: weight.ndim] == weight.shape
                present = (weight > 0).mean() if fits and name not in self.per_state else 1
                count += round(values.size * present)
        return count
