"""One short driver for each study. Each has an `Options` dataclass and `run(study, options)`."""

from types import ModuleType

from segjax.experiments import (
    alignment,
    compare,
    mixture_scoring,
    noise_robustness,
    pronunciations,
    recipes,
    segment_viterbi,
    segmental_keywords,
    segmental_phones,
    speaking_rate,
)

DRIVERS: dict[str, ModuleType] = {
    "alignment": alignment,
    "compare": compare,
    "mixture_scoring": mixture_scoring,
    "noise_robustness": noise_robustness,
    "pronunciations": pronunciations,
    "recipes": recipes,
    "segment_viterbi": segment_viterbi,
    "segmental_keywords": segmental_keywords,
    "segmental_phones": segmental_phones,
    "speaking_rate": speaking_rate,
}
