"""Hidden Markov acoustic models that go beyond the frame.

The public API is the names below and those of `segjax.trellis`. All else may change.
They are imported on first use, so that `segjax --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from segjax import trellis
    from segjax.data.corpus import Corpus
    from segjax.data.effects import add_noise
    from segjax.data.load import corpus_from_arrays, load_corpus
    from segjax.errors import InputError
    from segjax.tasks.align import align
    from segjax.tasks.instantiate import instantiate
    from segjax.tasks.metrics import score
    from segjax.tasks.recognise import decode
    from segjax.tasks.rescore import rescore
    from segjax.tasks.sample import sample
    from segjax.tasks.spot import spot
    from segjax.tasks.train import train
    from segjax.training.model import Model
    from segjax.training.store import load_model, save_model

__version__ = "0.1.0"

_HOMES = {
    "Corpus": "data.corpus",
    "InputError": "errors",
    "Model": "training.model",
    "add_noise": "data.effects",
    "align": "tasks.align",
    "corpus_from_arrays": "data.load",
    "decode": "tasks.recognise",
    "instantiate": "tasks.instantiate",
    "load_corpus": "data.load",
    "load_model": "training.store",
    "rescore": "tasks.rescore",
    "sample": "tasks.sample",
    "save_model": "training.store",
    "score": "tasks.metrics",
    "spot": "tasks.spot",
    "train": "tasks.train",
}
__all__ = [
    "Corpus",
    "InputError",
    "Model",
    "add_noise",
    "align",
    "corpus_from_arrays",
    "decode",
    "instantiate",
    "load_corpus",
    "load_model",
    "rescore",
    "sample",
    "save_model",
    "score",
    "spot",
    "train",
    "trellis",
]


def __getattr__(name: str) -> Any:
    if name == "trellis":
        return importlib.import_module("segjax.trellis")
    if name not in _HOMES:
        raise AttributeError(f"module 'segjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"segjax.{_HOMES[name]}"), name)
