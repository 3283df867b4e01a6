"""One worker against two, each with one thread, on a folder of 256 x 256 images."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchfej as fej

_PHOTOGRAPH = Path(__file__).parents[1] / "data" / "camera.png"
_SIGMA = 2.0


def main(images: int = 200) -> None:
    """Print a Markdown table of the time that one and two workers take."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _fill(folder / "blurred", images)
        seconds = {workers: _seconds(folder, workers) for workers in (1, 2)}
    print("| workers | images | seconds | images a second | speed-up |")
    print("|---|---|---|---|---|")
    for workers, time in seconds.items():
        rate, speed_up = images / time, seconds[1] / time
        print(f"| {workers} | {images} | {time:.1f} | {rate:.1f} | {speed_up:.2f} |")


def _fill(folder: Path, images: int) -> None:
    folder.mkdir()
    sharp = fej.read_image(_PHOTOGRAPH)[None]
    blurred = fej.Blur(fej.gaussian_kernel(_SIGMA), boundary="periodic")(sharp)[0]
    generator = torch.Generator().manual_seed(0)
    for number in range(images):
        noise = 0.01 * torch.randn(blurred.shape, generator=generator)
        fej.write_image(folder / f"{number:04}.png", blurred + noise)


def _seconds(folder: Path, workers: int) -> float:
    """The time in the summary, which runs from the first file read to the last one written."""
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    job = ["deblur", "blurred", "-o", f"sharp-{workers}", "--gaussian", str(_SIGMA)]
    command = [sys.executable, *launcher, "--nproc-per-node", str(workers), "-m", "torchfej", *job]
    run = subprocess.run(
        [*command, "--prior", "tv", "--device", "cpu"],
        cwd=folder,
        env=os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    summary = re.search(r"restored.* in ([\d.]+) s\.", run.stdout)
    if run.returncode or not summary:
        raise RuntimeError(f"the run with {workers} workers failed:\n{run.stderr}")
    return float(summary[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=200, help="the size of the folder")
    main(parser.parse_args().images)
