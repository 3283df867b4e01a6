import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from torchfej.app.dispatch import run_config

ROOT = Path(__file__).parents[3]


@pytest.fixture
def truth():
    """A 16 x 16 photograph as 8-bit integers."""
    return np.asarray(Image.open(ROOT / "data/camera.png").resize((16, 16), Image.Resampling.BOX))


@pytest.fixture
def folder(tmp_path, truth):
    """The files that the fixture configs name."""
    Image.fromarray(truth).save(tmp_path / "truth.png")
    Image.fromarray(np.full_like(truth, 100)).save(tmp_path / "start.png")
    Image.fromarray(np.random.default_rng(0).random(truth.shape) < 0.3).save(tmp_path / "mask.png")
    (tmp_path / "kernel.txt").write_text("0 1 0\n0 12 3\n0 0 0\n")
    np.savetxt(tmp_path / "signal.csv", np.sin(np.arange(32) / 32 * 2 * np.pi))
    return tmp_path


@pytest.fixture
def figures(monkeypatch):
    """Collects figures instead of rendering them, which is most of a small run's time."""
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    return drawn


@pytest.fixture
def run(folder, figures):
    """Runs a config's text beside those files, and reads back its report and its table."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def run(text, out="out"):
        config, out = folder / "job.yaml", folder / out
        config.write_text(text if "version" in text else f"version: 1\n{text}")
        code = run_config(config, out)
        report = json.loads((out / "report.json").read_text(), parse_constant=refuse)
        table = out / ("study.csv" if "variants" in report else "log.csv")
        rows = list(csv.DictReader(table.read_text().splitlines()))
        return SimpleNamespace(code=code, out=out, report=report, rows=rows)

    return run
