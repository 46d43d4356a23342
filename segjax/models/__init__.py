"""One module per family of emission models. `family.py` says what a family supplies."""

from segjax.models import cdn, gmm, indicator, segmental, variable
from segjax.models.family import Family

BASELINE = "gmm"  # the family that training starts from, and that hmmdefs hold

FAMILIES: dict[str, Family] = {
    "gmm": gmm.FAMILY,
    "cdn": cdn.FAMILY,
    "segmental": segmental.FAMILY,
    "variable": variable.FAMILY,
    "indicator": indicator.FAMILY,
}
