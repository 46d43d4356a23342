import dataclasses
import json

import pytest

from segjax.errors import InputError
from segjax.features.settings import FrontEnd
from segjax.options import select


@pytest.mark.parametrize("rate", [None, 8000, 11025, 22050, 44100])
def test_boundary_frame_inverts_boundary_time(rate):
    front_end = FrontEnd(sample_rate=rate)
    for frame in [*range(300), 719_999]:
        assert front_end.boundary_frame(front_end.boundary_time(frame)) == frame


@pytest.mark.parametrize("rate", [None, 22050])
def test_all_boundaries_at_once_are_those_of_each_frame(rate):
    front_end = FrontEnd(sample_rate=rate)
    assert front_end.boundary_times(300).tolist() == [*map(front_end.boundary_time, range(300))]


def test_boundaries_do_not_drift_and_end_inside_the_audio():
    front_end = FrontEnd(sample_rate=22050)
    centres = [(220 * t + 551 / 2) / 22050 for t in (359_999, 360_000)]
    assert front_end.boundary_time(360_000) == pytest.approx(sum(centres) / 2, abs=1e-9)
    for samples in range(551, 1500):
        assert 0 < front_end.boundary_time(front_end.frame_count(samples)) <= samples / 22050


def test_adjacent_spans_own_the_frames_centred_in_them():
    front_end = FrontEnd(sample_rate=22050)
    for start, end in [(0, 0.1234), (0.1234, 0.13), (0.13, 0.9)]:
        owned = range(front_end.boundary_frame(start), front_end.boundary_frame(end))
        assert list(owned) == [t for t in range(100) if start < (220 * t + 275.5) / 22050 <= end]


def test_ready_made_features_lie_on_a_plain_grid():
    assert FrontEnd(hop_ms=20).boundary_time(50) == pytest.approx(1.0)


def test_settings_survive_json():
    front_end = FrontEnd("plp", 8000, high_frequency=3400.0)
    assert select(FrontEnd, json.loads(json.dumps(dataclasses.asdict(front_end)))) == front_end


@pytest.mark.parametrize(
    "setting", [{"cepstra": 30}, {"hop_ms": 30}, {"high_frequency": 5000}, {"low_frequency": 4000}]
)
def test_contradictory_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        FrontEnd(sample_rate=8000, **setting)
