"""One module per family of emission models. `family.py` says what a family supplies."""

from segjax.emissions import cdn, gmm, indicator, segmental, tdnn, variable
from segjax.emissions.family import Family, ModelOptions
from segjax.errors import InputError

BASELINE = "gmm"  # the family that training starts from, and that hmmdefs hold

FAMILIES: dict[str, Family] = {
    "gmm": gmm.FAMILY,
    "cdn": cdn.FAMILY,
    "segmental": segmental.FAMILY,
    "variable": variable.FAMILY,
    "indicator": indicator.FAMILY,
    "tdnn": tdnn.FAMILY,
}
_BUILT_IN = frozenset(FAMILIES)


def register_family(name: str, family: Family) -> None:
    """Makes a family known as `model=name`, to training, to saved models and to the commands."""
    if not isinstance(family, Family) or not hasattr(family.parameters, "_fields"):
        raise InputError(f"{name}: needs a Family whose parameters are a NamedTuple")
    if not issubclass(family.options, ModelOptions):
        raise InputError(
            f"{name}: its options must be ModelOptions, or a dataclass derived from it"
        )
    if name in _BUILT_IN:
        raise InputError(f"{name}: is the name of a built-in family")
    FAMILIES[name] = family
