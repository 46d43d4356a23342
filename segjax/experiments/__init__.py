"""One short driver per study. Each has an `Options` dataclass and `run(study, options)`."""

from types import ModuleType

from segjax.experiments import (
    alignment,
    compare,
    discriminative,
    loud_noise,
    mixture_scoring,
    noise_robustness,
    pruning,
    rescoring,
    segment_viterbi,
    segmental_keywords,
    segmental_phones,
    speaking_rate,
)

DRIVERS: dict[str, ModuleType] = {
    "alignment": alignment,
    "compare": compare,
    "discriminative": discriminative,
    "loud_noise": loud_noise,
    "mixture_scoring": mixture_scoring,
    "noise_robustness": noise_robustness,
    "pruning": pruning,
    "rescoring": rescoring,
    "segment_viterbi": segment_viterbi,
    "segmental_keywords": segmental_keywords,
    "segmental_phones": segmental_phones,
    "speaking_rate": speaking_rate,
}
