"""One worker against two, each with one thread, on a folder of 256 x 256 images."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchfej as fej
from benchmarks.measuring import table

_PHOTOGRAPH = Path(__file__).parents[1] / "data" / "camera.png"
_SIGMA = 2.0


def report(device: str, images: int = 200) -> str:
    """A Markdown table of the time that one and two workers take."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _fill(folder / "blurred", images)
        seconds = {workers: _seconds(folder, workers, device) for workers in (1, 2)}
    rows = [[count, f"{time:.1f}", f"{seconds[1] / time:.2f}"] for count, time in seconds.items()]
    title = f"One-thread workers on a folder of {images} images, start-up aside"
    return table(title, ["workers", "seconds", "speed-up"], rows)


def _fill(folder: Path, images: int) -> None:
    folder.mkdir()
    sharp = fej.read_image(_PHOTOGRAPH)[None]
    blurred = fej.Blur(fej.gaussian_kernel(_SIGMA), boundary="periodic")(sharp)[0]
    generator = torch.Generator().manual_seed(0)
    for number in range(images):
        noise = 0.01 * torch.randn(blurred.shape, generator=generator)
        fej.write_image(folder / f"{number:04}.png", blurred + noise)


def _seconds(folder: Path, workers: int, device: str) -> float:
    """The time in the summary, which runs from the first file read to the last one written."""
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    job = ["deblur", "blurred", "-o", f"sharp-{workers}", "--gaussian", str(_SIGMA)]
    command = [sys.executable, *launcher, "--nproc-per-node", str(workers), "-m", "torchfej", *job]
    run = subprocess.run(
        [*command, "--device", device],
        cwd=folder,
        env=os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    summary = re.search(r"restored.* in ([\d.]+) s\.", run.stdout)
    if run.returncode or not summary:  # torchrun also fails for a result that is not feasible
        raise RuntimeError(f"the run with {workers} workers failed:\n{run.stderr}")
    return float(summary[1])
