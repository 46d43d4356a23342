import subprocess
import sys

import jax
import pytest

from segjax.batching import devices

SCRIPT = """
import jax, numpy as np
from segjax.batching import devices

def maps():
    return len(open("/proc/self/maps").readlines())

step = jax.jit(lambda x: jax.lax.scan(lambda c, y: (c @ y, c.sum()), x[0], x))
step(np.ones((2, 2, 2)))
devices._MAY_HAVE_COMPILED, before = 0, maps()
list(devices.run_all(step, [np.ones((n, 2, 2)) for n in range(3, 23)]))
grown = maps()
devices.memory._SHARE_OF_MAPS = 0
list(devices.run_all(step, []))
assert grown - before >= 20 and maps() - before < (grown - before) / 2, (before, grown, maps())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_released_only_near_the_limit_on_memory_maps():
    """In a process of its own, so that other tests keep their compiled code."""
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)


def test_several_devices_get_later_batches_before_a_result_is_awaited(monkeypatch):
    events = []
    monkeypatch.setattr(jax, "local_device_count", lambda: 4)
    monkeypatch.setattr(jax, "device_get", lambda n: events.append(f"fetch {n}") or n)
    results = devices.run_all(lambda n: events.append(f"run {n}") or n, range(4))
    assert list(results) == [0, 1, 2, 3]
    assert ", ".join(events) == "run 0, run 1, run 2, fetch 0, run 3, fetch 1, fetch 2, fetch 3"
