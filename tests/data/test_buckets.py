import numpy as np

from segjax.data.buckets import MAX_BUCKETS, choose_buckets


def test_every_item_fits_and_dearer_buckets_are_fewer():
    sizes = np.random.default_rng(0).integers(1, 900, (500, 3))
    counts = []
    for cost in (0, 1e10, 1e18):
        shapes, bucket = choose_buckets(sizes, lambda s: s.prod(-1), cost)
        assert (shapes[bucket] >= sizes).all()
        counts.append(len(shapes))
    assert MAX_BUCKETS == counts[0] > counts[1] > counts[2] == 1
