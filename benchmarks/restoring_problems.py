"""Problems for `restore`, each on a grey 256 x 256 photograph but for the mosaic."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import torchfej as fej
from benchmarks.problems import DATA, ImageProblem, grey, shake_kernel


class Case(NamedTuple):
    name: str
    truth: Tensor
    sets: list[fej.ConvexSet]  # all but the box


def cases(side: int = 256) -> Iterator[Case]:
    generator = torch.Generator().manual_seed(0)
    crop = (
        ...,
        slice((256 - side) // 4, (256 + 3 * side) // 4),
        slice((256 - side) // 2, (256 + side) // 2),
    )
    truth, colour = grey("camera")[None][crop], fej.read_image(DATA / "chelsea.png")[None][crop]

    def ball(operator, sigma: float) -> fej.ResidualBall:
        clean = operator(truth)
        noise = sigma * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        return fej.ResidualBall(operator, clean + noise, 1.01 * noise.norm())

    paper = ImageProblem.simulate(255 * truth, seed=0)
    blur = fej.Blur(paper.kernel)
    balls = [fej.ResidualBall(blur, y / 255, paper.radius / 255) for y in paper.observations]
    known = fej.KnownFrequencies(torch.fft.fft2(truth), paper.mask)
    yield Case("the paper's image", truth, [*balls, known])

    kept = torch.rand(side, side, generator=generator) < 0.4
    yield Case("60% of pixels lost", truth, [fej.KnownPixels(truth * kept, kept)])

    smaller = fej.Downsample(2) @ fej.Blur(fej.gaussian_kernel(0.8), "reflect")
    yield Case("enlarging twofold", truth, [ball(smaller, 0.004)])

    bayer = torch.zeros(3, side, side, dtype=torch.bool)
    bayer[0, ::2, ::2] = bayer[1, ::2, 1::2] = bayer[1, 1::2, ::2] = bayer[2, 1::2, 1::2] = True
    yield Case("colour mosaic", colour, [fej.KnownPixels(colour * bayer, bayer)])

    shakes = [fej.Blur(kernel, "reflect") for kernel in (shake_kernel(17), shake_kernel(21).T)]
    yield Case("two shaken shots", truth, [ball(shake, 0.02) for shake in shakes])

    rows = (torch.fft.fftfreq(side).abs() <= 0.05) | (torch.rand(side, generator=generator) < 0.17)

    def scan(x: Tensor) -> Tensor:
        return torch.fft.fft2(x, norm="ortho")[..., rows, :]

    yield Case("a quarter of k-space", truth, [ball(scan, 0.005)])
