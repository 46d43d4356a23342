import gc
import importlib.metadata
import logging
import os
from pathlib import Path

import pytest

os.environ["JAX_PLATFORMS"] = "cpu"
# Compiling is most of the suite's time, so workers, subprocesses and later runs share the results.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "xla")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
# On toy data, optimised code costs more time than it saves. Real speech runs without this.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # an unknown flag aborts XLA
    os.environ["XLA_FLAGS"] = " ".join(
        ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    )
gc.set_threshold(50_000)  # tracing makes many objects, and each collection walks them all


@pytest.fixture(scope="session")
def real_data():
    """The folder of public corpora: fsdd, commands, an4, timit-sample, noise and formats."""
    folder = os.environ.get("SEGJAX_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real speech is absent: SEGJAX_TEST_DATA names no folder")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def _room_for_code():
    from segjax.batching import devices  # JAX must not load before its settings above

    devices.keep_room_for_code()


@pytest.fixture(autouse=True)
def _default_logging():
    """Commands take over the package's logger; later tests need it back for `caplog`."""
    yield
    logger = logging.getLogger("segjax")
    logger.handlers[:], logger.propagate = [], True
    for name in ("segjax", "segjax.training"):
        logging.getLogger(name).setLevel(logging.NOTSET)
