"""Hidden Markov acoustic models that go beyond the frame.

The public API is the names in `__init__.pyi` and those of `segjax.trellis`. All else may change.
They are imported on first use, so that `segjax --help` does not wait for JAX.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
