import threading

import jax
import numpy as np
import pytest

import segjax
from segjax.batching import devices
from segjax.batching.blocks import Blocks
from segjax.batching.rows import FrameRange, pack
from segjax.corpus.feature_set import read_features
from tests import toy


@pytest.fixture
def accelerator(monkeypatch):
    """One of 80 GB, as far as the shapes of batches go."""
    monkeypatch.setattr(devices, "is_cpu", lambda: False)
    monkeypatch.setattr(devices, "memory", lambda: 20 << 30)


def batches(lengths):
    corpus = segjax.corpus_from_arrays([np.zeros((n, 1), "f") for n in lengths])
    speech = read_features(corpus.utterances, toy.model().front_end, [], "given", None)
    blocks = Blocks(speech)
    for block in (blocks[number] for number in range(len(blocks))):
        stretches = [FrameRange(i, 0, lengths[i], lengths[i]) for i in block.starts]
        yield from pack(block, stretches, 16, block.size)


def test_an_accelerator_gets_few_full_batches_of_hundreds_of_rows(accelerator):
    lengths = np.random.default_rng(0).integers(100, 1700, 6000)  # 15 hours
    found = list(batches(lengths))
    assert sum(len(batch.members) for batch in found) == 6000 and len(found) <= 4
    assert len({batch.owner.shape for batch in found}) <= 2
    for batch in found:
        assert len(batch.counts) > 300 and (batch.owner >= 0).mean() > 0.8
    used = sum((batch.owner >= 0).sum() for batch in found)
    assert used == (-(-lengths // 16)).sum()


@pytest.mark.parametrize("frames", [130, 360_000])
def test_one_utterance_is_not_padded_with_other_rows(accelerator, frames):
    (batch,) = batches([frames])
    assert len(batch.counts) == 1 and (batch.owner >= 0).mean() > 0.5


def test_a_smaller_device_gets_smaller_batches(accelerator, monkeypatch):
    lengths = np.random.default_rng(0).integers(100, 1700, 2000)
    large = max(batch.owner.size for batch in batches(lengths))
    monkeypatch.setattr(devices, "memory", lambda: 1 << 30)
    small = list(batches(lengths))
    assert max(batch.owner.size for batch in small) < large / 2
    assert all((batch.owner >= 0).mean() > 0.8 for batch in small)


def test_an_accelerator_gets_its_next_batch_while_one_runs_and_results_stay_in_order(accelerator):
    second_began = threading.Event()

    def run(number):
        if number:
            second_began.set()
        return number if second_began.wait(60) else None

    assert list(devices.run_all(run, range(5))) == [0, 1, 2, 3, 4]


def test_sums_keep_digits_that_float32_would_lose():
    parts = [{"x": jax.numpy.float32(value)} for value in (2.0**24, *[1.0] * 100)]
    assert devices.summed(parts)["x"] == 2**24 + 100


def test_compiled_code_is_dropped_before_the_memory_maps_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for share in (1.0, 0.0):
        monkeypatch.setattr(devices, "_MAP_SHARE", share)
        devices._count_maps.cache_clear()
        assert list(devices.run_all(abs, [-1])) == [1]
        assert bool(cleared) == (share == 0)
