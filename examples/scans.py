"""A sparse-view CT scan through a matrix, and a multi-coil MRI of a complex image.

python examples/scans.py [picture.png]
"""

import math
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional as F

import torchfej as fej

DATA = Path(__file__).parents[1] / "data"


def scanner(side: int, views: int) -> Tensor:
    """Parallel rays as a sparse matrix. Each pixel is shared between the two nearest rays."""
    rays, places = math.ceil(1.42 * side) + 3, torch.arange(side) - (side - 1) / 2
    angles = (torch.arange(views) * math.pi / views)[:, None, None]
    across = (places * angles.cos() + places[:, None] * angles.sin()).flatten(1) + rays // 2
    rows = across.long() + rays * torch.arange(views)[:, None]
    rows, shares = torch.stack([rows, rows + 1]), torch.stack([1 - across.frac(), across.frac()])
    entries = torch.stack([rows.flatten(), torch.arange(side**2).repeat(2 * views)])
    shape = views * rays, side**2
    return torch.sparse_coo_tensor(entries, shares.flatten(), shape, check_invariants=True)


def subject(side: int) -> Tensor:
    """A photograph inside a round field of view, `(1, 1, side, side)`."""
    image = F.interpolate(fej.read_image(DATA / "camera.png")[None], side, mode="area")
    places = torch.linspace(-1, 1, side)
    return image * (places.square() + places[:, None].square() < 0.95)


def tomography(side: int) -> dict[str, Tensor]:
    truth, matrix = subject(side), scanner(side, views=side // 5)
    seen = (matrix @ truth.flatten() + 0.1 * torch.randn(len(matrix)))[None]
    radius = fej.noise_radius(len(matrix), sigma=0.1)
    sets, zeros = [fej.ResidualBall(matrix, seen, radius), fej.Box(0, 1)], torch.zeros_like(truth)
    return {
        f"{side // 5} views of": truth,
        "solve": fej.solve(sets, zeros).x,
        'minimize("tv")': fej.minimize("tv", sets, zeros).x,
    }


def resonance(side: int) -> dict[str, Tensor]:
    places, turns = torch.linspace(-1, 1, side), torch.arange(8)[:, None, None] * math.pi / 4
    plane = torch.complex(*torch.meshgrid(places, places, indexing="xy"))
    coils = torch.exp(1j * turns - (plane - 1.2 * torch.exp(1j * turns)).abs().square())
    coils = coils / coils.norm(dim=0)
    rows = (torch.arange(side) % 4 == 0) | (torch.fft.fftfreq(side).abs() < 0.05)

    def scan(image: Tensor) -> Tensor:
        return torch.fft.fft2(coils * image, norm="ortho")[..., rows, :]

    truth = subject(side) * torch.exp(2j * plane.real * plane.imag)
    seen = scan(truth) + 0.005 * 2**0.5 * torch.randn_like(scan(truth))
    ball = fej.ResidualBall(scan, seen, fej.noise_radius(2 * seen.numel(), sigma=0.005))
    return {
        "8 coils, a third of k-space of": truth,
        "solve": fej.solve([ball], torch.zeros_like(truth)).x,
        "restore": fej.restore([ball], torch.zeros_like(truth)).x,
    }


def main(picture: Path, side: int = 128) -> list[list[float]]:
    """Returns the PSNR of each scan's results."""
    torch.manual_seed(0)
    figure, scores = Figure(figsize=(9, 6.4), layout="constrained"), []
    for row, scan in zip(figure.subplots(2, 3), (tomography(side), resonance(side)), strict=True):
        truth, *results = scan.values()
        scores.append([float(-10 * (x - truth).abs().square().mean().log10()) for x in results])
        notes = [" this", *(f": {score:.1f} dB" for score in scores[-1])]
        for axes, (name, x), note in zip(row, scan.items(), notes, strict=True):
            axes.imshow(x[0, 0].abs(), cmap="gray", vmin=0, vmax=1)
            axes.set(title=name + note, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    return scores


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if sys.argv[1:] else "scans.png")))
