import json

import pytest

from segjax.cli.main import main


@pytest.mark.slow
def test_in_the_demo_each_model_does_well_at_its_own_task(tmp_path, capsys):
    assert main(["demo", f"--out={tmp_path / 'demo'}"]) == 0
    systems = json.loads((tmp_path / "demo" / "metrics.json").read_text())["systems"]
    assert abs(systems.pop("maximum scoring")["difference"]) < 0.02
    # They gain two words of 320, which another processor's rounding can undo. So the demo claims
    # no gain for them, and this asks only that they do no harm.
    assert systems.pop("segment scores")["difference"] <= 0
    assert list(systems) == ["segmental", "variable", "indicator"]
    assert all(own["difference_interval"][1] < 0 < own["error"] for own in systems.values())
    printed = capsys.readouterr()
    assert "synthetic" in printed.out and "warning" not in printed.err
    for name in ("errors.png", "aligned/sentence.TextGrid", "aligned/sentence.png"):
        assert (tmp_path / "demo" / name).exists()
