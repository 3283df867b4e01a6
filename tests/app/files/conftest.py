import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from torchfej.app.cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def notes(self):
        """What it said, with the report of a run into the folder `out`."""
        return self.out + Path("out/report.csv").read_text(encoding="utf-8")

    @property
    def error(self):
        """The message of a run that was refused, which must be a single line."""
        assert self.code == 1
        assert len(self.err.splitlines()) == 1
        return self.err

    @property
    def failure(self):
        """Why the first file failed."""
        assert self.code == 1
        return self.err.splitlines()[0]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run_deblur(capsys):
    """Run `torchfej deblur` in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main(["deblur", "--prior", "tv", "--device", "cpu", *map(str, arguments)])
        return Run(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def deblur(run_deblur):
    """The same, with a Gaussian of 1 pixel unless told otherwise."""

    def run(*arguments):
        has_blur = {"--kernel", "--gaussian", "--motion", "--disk", "--na"} & set(arguments)
        return run_deblur(*arguments, *([] if has_blur else ["--gaussian", "1"]))

    return run


@pytest.fixture
def scene():
    """Make a seeded, sharp image of flat blocks within [0.2, 0.8]."""

    def make(*shape, seed=0):
        blocks = np.random.default_rng(seed).uniform(0.2, 0.8, [side // 8 + 1 for side in shape])
        return np.kron(blocks, np.ones([8] * len(shape)))[tuple(map(slice, shape))]

    return make


@pytest.fixture
def blurred(scene):
    """Make the same image as `scene`, blurred by a Gaussian of 1 pixel."""
    return lambda *shape, seed=0: ndimage.gaussian_filter(scene(*shape, seed=seed), 1.0)


@pytest.fixture
def photo(tmp_path, blurred):
    """Save a blurred 8-bit grey image, in the format that its name says."""

    def save(name, shape=(24, 24), seed=0):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.uint8(np.rint(blurred(*shape, seed=seed) * 255))).save(path)
        return path

    return save


@pytest.fixture
def report(tmp_path):
    """Read the rows of the report in a folder."""

    def read(folder="out"):
        with (tmp_path / folder / "report.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read
