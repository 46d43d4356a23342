import json

import pytest

from segjax.cli.main import main


@pytest.mark.slow
def test_in_the_demo_each_model_does_well_at_its_own_task(tmp_path, capsys):
    assert main(["demo", f"--out={tmp_path / 'demo'}"]) == 0
    systems = json.loads((tmp_path / "demo" / "metrics.json").read_text())["systems"]
    assert abs(systems.pop("maximum scoring")["difference"]) < 0.02
    assert systems.pop("segment scores")["difference"] < 0.01  # its gain here is one word
    assert list(systems) == ["segmental", "variable", "indicator"]
    assert all(figures["difference"] < 0 < figures["error"] for figures in systems.values())
    assert "synthetic" in capsys.readouterr().out
    for name in ("errors.png", "aligned/sentence.TextGrid", "aligned/sentence.png"):
        assert (tmp_path / "demo" / name).exists()
