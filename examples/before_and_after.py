"""Restore a shaken photograph, a micrograph and the paper's problem. All the damage is simulated.

python examples/before_and_after.py [picture.png]
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchfej as fej

DATA = Path(__file__).parents[1] / "data"
SHOWN_AS_WHITE = 0.6  # of the micrograph's range, since most of its nuclei are dim


def photograph() -> tuple[Tensor, Tensor]:
    """`deblur` is told nothing, and finds the shake in the image."""
    kernel = fej.read_image(DATA / "simulated/shake.png")[0]
    shaken = fej.Blur(kernel / kernel.sum(), "reflect")(fej.read_image(DATA / "chelsea.png"))
    seen = (shaken + 0.005 * torch.randn(shaken.shape)).clamp(0, 1)
    return seen, fej.deblur(seen).x


def micrograph() -> tuple[Tensor, Tensor]:
    """`deblur` is told the optics, and reads the camera's offset and gain from the counts."""
    psf = fej.optical_kernel(0.04, 461, 1.0, 1300)
    offset, photons = 100, 1000
    light = photons * fej.read_image(DATA / "nuclei.png")
    counts = torch.poisson(fej.Blur(psf, "reflect")(light).relu()) + offset
    sharp, white = fej.deblur(counts, psf).x, SHOWN_AS_WHITE * photons
    return (counts - offset) / white, (sharp - offset) / white


def papers_problem() -> tuple[Tensor, Tensor]:
    """`restore` is told of four blurred copies, the pixels' range and some low frequencies."""
    truth = 255 * fej.read_image(DATA / "camera.png")[None]
    blur = fej.Blur(fej.gaussian_kernel(8.0))
    copies = [blur(truth) + 5 * torch.rand(truth.shape) for _ in range(4)]
    radius = fej.noise_radius(truth.numel(), uniform=(0, 5))
    is_known = torch.zeros(256, 256, dtype=torch.bool)
    is_known[:32, :32] = True
    sets = [
        *(fej.ResidualBall(blur, copy, radius) for copy in copies),
        fej.Box(0, 255),
        fej.KnownFrequencies(torch.fft.fft2(truth), is_known),
    ]
    return copies[0][0] / 255, fej.restore(sets, torch.zeros_like(truth)).x[0] / 255


def main(picture: Path) -> list[tuple[Tensor, Tensor]]:
    """Returns each pair of before and after."""
    torch.manual_seed(0)
    pairs = {
        "Photograph\nsimulated shake, kernel unknown": photograph(),
        "Micrograph\nsimulated optics and photon noise": micrograph(),
        "The paper's problem\nsimulated blur, low frequencies given": papers_problem(),
    }
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    rows = figure.subplots(2, 3)
    for column, (title, pair) in zip(rows.T, pairs.items(), strict=True):
        column[0].set_title(title, fontsize=10)
        for axes, image in zip(column, pair, strict=True):
            axes.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0))
            axes.set(xticks=[], yticks=[], frame_on=False)
    rows[0, 0].set_ylabel("before", fontsize=12)
    rows[1, 0].set_ylabel("after", fontsize=12)
    figure.savefig(picture, dpi=100)
    return list(pairs.values())


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "before-after.png"))
