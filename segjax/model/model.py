"""A trained model: all that decoding needs."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from segjax.emissions import BASELINE, FAMILIES, scopes
from segjax.emissions.family import ModelOptions
from segjax.errors import InputError
from segjax.features.projection import Projection
from segjax.features.settings import FrontEnd
from segjax.graphs.inventory import Inventory
from segjax.model.acoustic import Density, Encoder, Parameters
from segjax.model.language import Language
from segjax.options import names, select


class Adaptation(NamedTuple):
    """The two Gaussian-mixture models by which a `sat` model of any family adapts to a speaker.

    transforms: [V, F, F + 1] of the training speakers, for more training on the same speech.
    """

    independent: Parameters  # for features without a speaker's transform
    adapted: Parameters
    transforms: jax.Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `train` or `load_model`. Its fields are not part of the public API, but
    `num_states`, `speakers` and `frame_count` are.

    It is a pytree whose leaves are its float arrays, so it passes through jit, grad and optax.

    condition_ranges: the lowest and highest value in training of each condition that it reads.
    history: what training was given, and the log-likelihood per frame at each iteration.
    projection: splicing, LDA and MLLT in one, after the front end.
    """

    family: str
    options: ModelOptions
    front_end: FrontEnd
    inventory: Inventory
    parameters: Parameters
    language: Language
    condition_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    snr_source: str = "given"
    history: Mapping[str, Any] = field(default_factory=dict)
    projection: Projection | None = None
    adaptation: Adaptation | None = None

    @property
    def speech_only(self) -> bool:
        """Whether noise and music are pauses to it, as it learnt no words from such sounds.

        Old models do not record it. Phones are speech, but a whole word may be silence or a bird.
        """
        return bool(self.history.get("speech_only", not self.inventory.whole_words))

    @property
    def density(self) -> Density:
        return Density(FAMILIES[self.family], self.options)

    @property
    def encoder(self) -> Encoder | None:
        """What a `FeatureSet` needs for this model to score it, if it is a network."""
        return Encoder(self.density, self.parameters) if self.density.family.architecture else None

    @property
    def num_states(self) -> int:
        return self.inventory.num_states

    @property
    def speakers(self) -> Sequence[str]:
        """The speakers that training heard, in the order of any parameters for each."""
        return self.history.get("speakers", ())

    def frame_count(self, samples: int) -> int:
        """Returns how many frames so many samples give, at the model's rate."""
        return self.front_end.frame_count(samples)

    def __repr__(self) -> str:
        return (
            f"<segjax {self.family} model: {len(self.language.vocabulary)} words, "
            f"{self.inventory.num_states} states, {parameter_count(self)} parameters>"
        )


_ARRAYS = ("parameters", "projection", "adaptation")


@dataclass(frozen=True, eq=False)
class _Structure:
    """All of a model but its arrays. JAX compares these to tell whether compiled code fits."""

    fields: Mapping[str, Any]

    def __hash__(self) -> int:
        return hash((self.fields["family"], self.fields["options"]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and _alike(self.fields, other.fields)


def _alike(one: Any, other: Any) -> bool:
    """Returns whether two values are equal, at no cost if they are the very same object."""
    if one is other or type(one) is not type(other):
        return one is other
    if dataclasses.is_dataclass(one):
        return all(_alike(getattr(one, name), getattr(other, name)) for name in names(one))
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_alike(one[k], other[k]) for k in one)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(_alike, one, other))
    return bool(np.array_equal(one, other) if isinstance(one, np.ndarray) else one == other)


def _flatten(model: Model) -> tuple[list[tuple[Any, Any]], _Structure]:
    rest = {name: getattr(model, name) for name in names(Model) - set(_ARRAYS)}
    return [(jax.tree_util.GetAttrKey(n), getattr(model, n)) for n in _ARRAYS], _Structure(rest)


def _unflatten(structure: _Structure, arrays: Iterable[Any]) -> Model:
    return Model(**structure.fields, **dict(zip(_ARRAYS, arrays, strict=True)))


jax.tree_util.register_pytree_with_keys(Model, _flatten, _unflatten)


def with_parameters(model: Model, **changes: Any) -> Model:
    return dataclasses.replace(model, parameters=model.parameters._replace(**changes))


def with_history(model: Model, **entries: object) -> Model:
    return dataclasses.replace(model, history={**model.history, **entries})


def with_lexicon(model: Model, inventory: Inventory) -> Model:
    """Returns the model with other words made of its units.

    The old words' durations no longer apply.
    """
    scores = model.parameters.boundaries
    model = with_parameters(model, boundaries=scores and scores._replace(words=None))
    return dataclasses.replace(model, inventory=inventory)


def with_segment_scores(model: Model, kept: tuple[str, ...]) -> Model:
    """Returns the model with only these of its segment scores."""
    scores = model.parameters.boundaries
    assert scores is not None
    dropped: dict = {name: None for name in ("shapes", "units", "words") if name not in kept}
    return with_parameters(model, boundaries=scores._replace(**dropped) if kept else None)


def gaussians_of(model: Model) -> Parameters | None:
    """Returns the ordinary Gaussian-mixture HMM that the model is, or else that it adapts by."""
    own = model.parameters
    if (
        model.family == BASELINE
        and len(own.emission) == 1
        and model.options.durations == "geometric"
    ):
        return own._replace(boundaries=None)
    return model.adaptation and model.adaptation.adapted


def parameter_count(model: Model) -> int:
    """Returns the floats that were estimated for the emission densities."""
    count = model.density.family.evaluation.count
    return sum(count(stream, model.options) for stream in model.parameters.emission)


def switchable(options: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(options) if field.metadata["switchable"]}


def for_decoding(model: Model, switches: Mapping[str, Any]) -> Model:
    """Returns the model with its switchable options set, and its units laid out as they ask."""
    if fixed := sorted(set(switches) - switchable(model.options)):
        raise InputError(f"{', '.join(fixed)}: not an option for decoding a {model.family} model")
    options = select(type(model.options), {**dataclasses.asdict(model.options), **switches})
    model = dataclasses.replace(model, options=options)
    lanes = [
        model.density.family.evaluation.lanes(stream, options)
        for stream in model.parameters.emission
    ]
    count = len(lanes[0])
    if count == 1:
        return model

    def joined(copies: list[Any]) -> Any:
        return scopes.per_state(lambda *parts: jnp.concatenate(parts), *copies)

    timing = joined([model.parameters.timing] * count)
    model = with_parameters(model, emission=tuple(map(joined, lanes)), timing=timing)

    def in_lanes(own: Parameters) -> Parameters:
        emission, timing = (joined([part] * count) for part in (own.emission, own.timing))
        return own._replace(emission=emission, timing=timing)

    old = model.adaptation
    adaptation = old and Adaptation(in_lanes(old.independent), in_lanes(old.adapted))
    inventory = model.inventory.in_parallel(count)
    return dataclasses.replace(model, inventory=inventory, adaptation=adaptation)
