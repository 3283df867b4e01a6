"""The default settings beside those of version 0.3.0, which is taken from the git history."""

import io
import itertools
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchfej as fej
from benchmarks.measuring import table
from benchmarks.problems import DATA, enlarged, grey, photographed, shake_kernel
from torchfej.core.colour import light_to_srgb, srgb_to_light
from torchfej.priors.learned import has_fast_bfloat16

_RELEASE, _ROOT = "f6a9b15", Path(__file__).parents[1]

# Each prints its seconds and its peak memory. They use only what both versions have.
_CALL = """
import sys, torch, torchfej as fej
from measuring import peak_megabytes, seconds
seen, kernel = (each.to(sys.argv[2]) for each in torch.load(sys.argv[1]))
prior, is_small = sys.argv[-1] if "--prior" in sys.argv else None, seen.numel() < 2e6
job = lambda: fej.deblur(seen, kernel, prior=prior, value_range=(0, 1) if seen.max() == 1 else None)
print(seconds(job, 3 if is_small else 1, is_small), peak_megabytes())
"""
_COMMAND = """
import contextlib, sys, torch
from measuring import clock, peak_megabytes
from torchfej.app.cli import main
sys.argv, start = ["torchfej", "deblur", *sys.argv[1:]], clock()
with contextlib.suppress(SystemExit):
    main()
print(clock() - start, peak_megabytes())
"""
# Both versions ask this function whether the processor has bfloat16.
_AS_FLOAT32 = "import torch; torch.cpu._is_avx512_bf16_supported = bool"
# A process that is started from this one would inherit its peak, so a small one starts it.
_STARTER = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"


def report(device: str) -> str:
    with tempfile.TemporaryDirectory() as name:
        folder, kernel = Path(name), shake_kernel()
        archive = subprocess.check_output(["git", "archive", _RELEASE, "torchfej"], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "release", filter="data")
        np.save(folder / "kernel.npy", kernel.numpy())
        seen = photographed(enlarged(grey("camera"), 272, 272), kernel, 0.01)[0]
        torch.save((seen.repeat(16, 1, 1, 1), kernel), folder / "batch.pt")
        scene = 1.4 * enlarged(fej.read_image(DATA / "coffee.png"), 1516, 2016)
        torch.save((photographed(scene, kernel, 0.01)[0], kernel), folder / "linear.pt")
        jobs = {
            "16 grey images of 256 x 256": [_CALL, "batch.pt", device],
            "3 MP of colour in linear light, with highlights": [_CALL, "linear.pt", device],
        }
        for megapixels, sides in {1: (866, 1155), 12: (3000, 4000)}.items():
            fej.write_image(folder / f"{megapixels}.jpg", _photograph(sides, kernel))
            jobs[f"a colour JPEG of {megapixels} MP with highlights, from file to file"] = [
                *(_COMMAND, f"{megapixels}.jpg", "--kernel", "kernel.npy"),
                *("-o", "sharp.jpg", "--device", device),
            ]
        rows = []
        for (job, (code, *rest)), (precision, first_line) in itertools.product(
            jobs.items(), _precisions(device).items()
        ):
            arguments = [first_line + code, *rest]
            then, now = (_run(source, folder, arguments) for source in (folder / "release", _ROOT))
            large = "not run"
            if rest[0] in ("batch.pt", "1.jpg"):
                large = f"{_run(_ROOT, folder, [*arguments, '--prior', 'large'])[0] / now[0]:.1f}x"
            peaks = (f"{each[1]:.0f}" for each in (then, now))
            rows.append(
                [job, precision, f"{then[0]:.3g}", f"{then[0] / now[0]:.2f}x", *peaks, large]
            )
    header = ["job", "network in", "0.3.0: seconds", "speed now", "0.3.0: peak MB", "now"]
    header += ["large: time over the default's"]
    return table("Beside version 0.3.0", header, rows)


def _precisions(device: str) -> dict[str, str]:
    """Those in which the network can run here, each with the code that selects it."""
    if not has_fast_bfloat16(torch.device(device)):
        return {"float32": ""}
    return {"bfloat16": ""} | ({"float32": _AS_FLOAT32} if device == "cpu" else {})


def _photograph(sides: tuple[int, int], kernel: torch.Tensor) -> torch.Tensor:
    """Blurred in light, with photon noise, and exposed so that its brightest parts are blown."""
    sharp, generator = fej.read_image(DATA / "coffee.png"), torch.Generator().manual_seed(0)
    light = 1.4 * srgb_to_light(enlarged(sharp, *(side + len(kernel) - 1 for side in sides)))
    photons = torch.poisson(3000 * fej.Blur(kernel, "valid")(light).relu(), generator)
    return light_to_srgb(photons / 3000).clamp(0, 1)


def _run(source: Path, folder: Path, arguments: list[str]) -> list[float]:
    paths = os.pathsep.join([str(source), str(_ROOT / "benchmarks")])
    command = [sys.executable, "-c", _STARTER, sys.executable, "-c", *arguments]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": paths})
    return [float(word) for word in output.split()[-2:]]
