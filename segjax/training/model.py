"""A trained model: all that decoding needs."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from segjax.data.ngram import NGram
from segjax.errors import InputError
from segjax.frontend.settings import FrontEnd
from segjax.graphs.inventory import Inventory
from segjax.models import FAMILIES
from segjax.models.family import ModelOptions
from segjax.options import select
from segjax.training.acoustic import Parameters, Spec


@dataclass(frozen=True, eq=False)
class Language:
    """What may be said, and how strongly that is believed.

    grammar: what `decode` searches by default. vocabulary: its words.
    ngram, unit_ngram: over words, and over units.
    """

    grammar: str
    vocabulary: tuple[str, ...]
    ngram: NGram | None
    unit_ngram: NGram | None
    lm_weight: float
    word_penalty: float


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `train` or `load_model`. Its fields are not part of the public API.

    condition_ranges: the lowest and highest value in training of each condition that it reads.
    history: what training was given, and the log-likelihood per frame at each iteration.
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

    @property
    def spec(self) -> Spec:
        return Spec(FAMILIES[self.family], self.options)

    def __repr__(self) -> str:
        return (
            f"<segjax {self.family} model: {len(self.language.vocabulary)} words, "
            f"{self.inventory.num_states} states, {parameter_count(self)} parameters>"
        )


def with_parameters(model: Model, **changes: Any) -> Model:
    return dataclasses.replace(model, parameters=model.parameters._replace(**changes))


def parameter_count(model: Model) -> int:
    """The floats that were estimated for the emission densities."""
    count = model.spec.family.count
    return sum(count(stream, model.options) for stream in model.parameters.emission)


def switchable(options: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(options) if field.metadata["switchable"]}


def for_decoding(model: Model, switches: Mapping[str, Any]) -> Model:
    """The model with its switchable options set, and its units laid out as they ask."""
    if fixed := sorted(set(switches) - switchable(model.options)):
        raise InputError(f"{', '.join(fixed)}: not an option for decoding a {model.family} model")
    options = select(type(model.options), {**dataclasses.asdict(model.options), **switches})
    model = dataclasses.replace(model, options=options)
    lanes = [model.spec.family.lanes(stream, options) for stream in model.parameters.emission]
    count = len(lanes[0])
    if count == 1:
        return model

    def joined(copies: list[Any]) -> Any:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *copies)

    timing = joined([model.parameters.timing] * count)
    model = with_parameters(model, emission=tuple(map(joined, lanes)), timing=timing)
    return dataclasses.replace(model, inventory=model.inventory.in_parallel(count))
