"""Sharp and blurred images with known answers, in two halves that share no photograph."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional as F

import torchfej as fej
from torchfej.app.training import generated
from torchfej.app.training.blurs import random_kernel
from torchfej.app.training.camera import recorded
from torchfej.app.training.example import Draws
from torchfej.core.colour import light_to_srgb, srgb_to_light

SIDE, _REACH = 256, 16
_DRAWN = SIDE + 2 * _REACH
HALVES = "tuning", "held out"

Rng = np.random.Generator


class Case(NamedTuple):
    """``kernel`` is None if the image is sharp, at least in part."""

    kind: str
    seen: Tensor
    truth: Tensor
    kernel: Tensor | None


def cases(half: str) -> Iterator[Case]:
    """The 104 images of one of `HALVES`."""
    photographs = _photographs(half)

    def photograph(rng: Rng) -> Tensor:
        image = photographs[rng.integers(len(photographs))]
        side = min(round(_DRAWN * rng.uniform(1, 1.6)), *image.shape[1:])
        top, left = (rng.integers(size - side + 1) for size in image.shape[1:])
        crop = image[None, :, top : top + side, left : left + side]
        return srgb_to_light(F.interpolate(crop, _DRAWN, mode="bicubic", antialias=True)[0].relu())

    def shallow(rng: Rng) -> Tensor:
        rows, columns = (torch.arange(_DRAWN) / _DRAWN - rng.uniform(0.3, 0.7) for _ in range(2))
        subject = (_DRAWN * (rng.uniform(0.2, 0.35) - rows[:, None].hypot(columns))).clamp(0, 1)
        behind = fej.Blur(fej.disk_kernel(rng.uniform(2.5, 8)), "reflect")(photograph(rng))
        return behind.lerp(photograph(rng), subject)

    def night(rng: Rng) -> Tensor:
        return rng.uniform(0.05, 0.2) * photograph(rng) + _points(rng, 3, 14, 10, 400, 0.6)

    recipes: dict[str, tuple[int, Callable[[Rng], Tensor], Callable[[Rng], Tensor] | None]] = {
        "sharp photograph": (14, photograph, None),
        "shallow depth of field": (10, shallow, None),
        "pattern": (10, _pattern, None),
        "drawing": (5, _drawing, None),
        "sharp page": (3, _page, None),
        "sharp night": (3, night, None),
        "shake": (14, photograph, _shake),
        "streak": (6, photograph, _streak),
        "defocus": (10, photograph, lambda rng: fej.disk_kernel(rng.uniform(2.5, 10))),
        "soft lens": (9, photograph, lambda rng: fej.gaussian_kernel(rng.uniform(1, 2.2))),
        "soft pattern": (4, _pattern, lambda rng: fej.gaussian_kernel(rng.uniform(1, 1.6))),
        "shaken night": (6, night, _shake),
        "shaken page": (6, _page, _shake),
    }
    for number, (kind, (count, scene, blur)) in enumerate(recipes.items()):
        for index in range(count):
            rng = np.random.default_rng([2 * HALVES.index(half), number, index])
            yield _taken(kind, scene(rng), blur and blur(rng), rng)
    for index in range(4):
        yield _stars(np.random.default_rng([2 * HALVES.index(half), len(recipes), index]))


def _photographs(half: str) -> list[Tensor]:
    import pywt.data
    import skimage.data
    import sklearn.datasets

    china, flower = sklearn.datasets.load_sample_images().images
    arrays = (
        [skimage.data.astronaut(), skimage.data.coins(), pywt.data.ascent(), china, flower],
        [
            *(skimage.data.camera(), skimage.data.coffee(), skimage.data.chelsea()),
            *(skimage.data.stereo_motorcycle()[0], pywt.data.aero()),
        ],
    )[HALVES.index(half)]
    return [
        (torch.tensor(np.atleast_3d(each)).permute(2, 0, 1) / 255).expand(3, -1, -1)
        for each in arrays
    ]


def _taken(kind: str, light: Tensor, kernel: Tensor | None, rng: Rng) -> Case:
    """Most pass through a camera. The rest get white noise, and were blurred in light or not."""
    blur = fej.Blur(torch.ones(1, 1) if kernel is None else kernel, "reflect")
    way, inner = rng.random(), slice(_REACH, -_REACH)
    if way < 0.65:
        photons = torch.tensor(rng.uniform(1500, 10_000))
        seen, truth = (
            x[0] for x in recorded(blur(light)[None], light[None], photons, Draws(rng, rng))
        )
    else:
        truth = light_to_srgb(light)
        seen = light_to_srgb(blur(light)) if way < 0.82 or "night" in kind else blur(truth)
        seen = seen + torch.tensor(rng.normal(0, rng.uniform(0.003, 0.012), seen.shape)).float()
        seen = (255 * seen.clamp(0, 1)).round() / 255
    return Case(kind, seen[:, inner, inner], truth.clamp(0, 1)[:, inner, inner], kernel)


def _shake(rng: Rng) -> Tensor:
    return random_kernel(2 * int(rng.integers(6, 14)) + 1, rng, shakes=1)


def _streak(rng: Rng) -> Tensor:
    return fej.motion_kernel(rng.uniform(6, 22), rng.uniform(0, 180))


def _pattern(rng: Rng) -> Tensor:
    """Stripes, blinds, chequers, a grid of windows or dots, drawn large and reduced."""
    places, period = torch.arange(2.0 * _DRAWN), rng.uniform(14, 60)
    angle = rng.choice([0, rng.normal(0, 0.05), rng.uniform(0, 3)])
    one = (places[:, None] * np.sin(angle) + places * np.cos(angle)) / period % 1
    other = (places[:, None] * np.cos(angle) - places * np.sin(angle)) / period % 1
    is_inked = [
        one < 0.5,
        other < 0.2,
        (one < 0.5) ^ (other < 0.5),
        (one < 0.6) & (other < 0.7),
        (one - 0.5).hypot(other - 0.5) < 0.25,
    ][rng.integers(5)]
    dark, bright = (torch.tensor(rng.uniform(*ends, (3, 1, 1))) for ends in ((0, 0.1), (0.4, 0.9)))
    return F.avg_pool2d(torch.where(is_inked, bright, dark).float(), 2)


def _drawing(rng: Rng) -> Tensor:
    return srgb_to_light(F.pad(generated.line_art(rng), [_REACH] * 4, "reflect"))


def _page(rng: Rng) -> Tensor:
    size, paper = int(rng.integers(24, 48)), int(rng.integers(170, 245))
    sheet = Image.new("L", (2 * _DRAWN, 2 * _DRAWN), paper)
    ink, letters = int(rng.integers(10, 70)), list("etaoinshrdlcumwfgypbTAS0123" + " " * 6)
    for top in range(20, 2 * _DRAWN, round(rng.uniform(1.2, 1.7) * size)):
        line = "".join(rng.choice(letters, 60))
        ImageDraw.Draw(sheet).text((40, top), line, ink, ImageFont.load_default(size))
    return srgb_to_light(F.avg_pool2d(torch.tensor(np.array(sheet))[None] / 255, 2)).repeat(3, 1, 1)


def _points(
    rng: Rng, channels: int, count: int, faintest: float, brightest: float, width: float
) -> Tensor:
    rows, columns = np.exp(
        -0.5 * ((np.arange(_DRAWN) - rng.uniform(0, _DRAWN, (2, count, 1))) / width) ** 2
    )
    fluxes = np.geomspace(faintest, brightest, count) * rng.uniform(0.5, 1, (channels, count))
    planes = [(rows * flux[:, None]).T @ columns / (2 * np.pi * width**2) for flux in fluxes]
    return torch.tensor(np.stack(planes)).float()


def _stars(rng: Rng) -> Case:
    """Counts, scaled to the full well, at which the brightest stars saturate."""
    light = _points(rng, 1, int(rng.integers(30, 150)), 500, 2e6, 0.45) + rng.uniform(50, 500)
    rows, columns = (torch.arange(-15, 16) / rng.uniform(2.5, 4) for _ in range(2))
    kernel = (1 + rows[:, None] ** 2 + columns**2) ** -rng.uniform(2.5, 4.5)
    counts = rng.poisson(fej.Blur(kernel / kernel.sum(), "reflect")(light).relu().numpy())
    seen = torch.tensor(counts + rng.normal(100, 4, counts.shape)).float().clamp_max(65535)
    inner = slice(_REACH, -_REACH)
    seen, truth = (each[:, inner, inner] / 65535 for each in (seen, light + 100))
    return Case("stars", seen, truth.clamp_max(1), kernel / kernel.sum())
