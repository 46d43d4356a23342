import os
from pathlib import Path

import pytest

os.environ["JAX_PLATFORMS"] = "cpu"


@pytest.fixture(scope="session")
def real_data():
    """The folder of public corpora: fsdd, commands, an4, timit-sample, noise and formats."""
    folder = os.environ.get("SEGJAX_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real speech is absent: SEGJAX_TEST_DATA names no folder")
    return Path(folder).resolve()
