"""Sharp and blurred images with known answers, for the harm test."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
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

SIDE, _REACH = 224, 32
_DRAWN = SIDE + 2 * _REACH
_INNER = slice(_REACH, -_REACH)

Rng = np.random.Generator
Drawn = Callable[[Rng], Tensor]


class Case(NamedTuple):
    """An image as it was stored, and the right answers.

    Attributes:
        noiseless: What `denoise` should return.
        truth: What `deblur` should return.
        kernel: None if the image is sharp, at least in part.
    """

    kind: str
    seen: Tensor
    noiseless: Tensor
    truth: Tensor
    kernel: Tensor | None


def cases(photographs: Sequence[Tensor], seed: int) -> Iterator[Case]:
    """320 images, from ``(3, H, W)`` photographs and from drawn scenes."""
    photograph, shallow, night = (partial(f, photographs) for f in (_crop, _shallow, _night))
    recipes: dict[str, tuple[int, Drawn, Drawn | None]] = {
        "sharp photograph": (36, photograph, None),
        "shallow depth of field": (16, shallow, None),
        "sharp page": (14, page, None),
        "sharp drawing": (14, _drawing, None),
        "sharp pattern": (12, _pattern, None),
        "sharp night": (14, night, None),
        "shaken photograph": (36, photograph, _shake),
        "streaked photograph": (14, photograph, _streak),
        "defocused photograph": (22, photograph, _defocus),
        "soft photograph": (20, photograph, _soft),
        "shaken beyond the search": (14, photograph, _long_shake),
        "blurred page": (26, page, _any_blur),
        "blurred drawing": (18, _drawing, _any_blur),
        "blurred pattern": (10, _pattern, _any_blur),
        "blurred night": (30, night, _any_blur),
    }
    for number, (kind, (count, scene, blur)) in enumerate(recipes.items()):
        for index in range(count):
            rng = np.random.default_rng([seed, number, index])
            yield _taken(kind, scene(rng), blur and blur(rng), rng)
    for index in range(24):
        yield _stars(np.random.default_rng([seed, len(recipes), index]), is_sharp=index < 6)


def sample_photographs() -> list[Tensor]:
    """Those that come with scikit-image, scikit-learn and PyWavelets."""
    import pywt.data
    import skimage.data
    import sklearn.datasets

    names = "astronaut", "camera", "chelsea", "coffee", "coins", "rocket"
    arrays = [
        *(getattr(skimage.data, name)() for name in names),
        skimage.data.stereo_motorcycle()[0],
        *sklearn.datasets.load_sample_images().images,
        pywt.data.aero(),
        pywt.data.ascent(),
    ]
    return [
        (torch.tensor(np.atleast_3d(each)).permute(2, 0, 1) / 255).expand(3, -1, -1)
        for each in arrays
    ]


def _taken(kind: str, light: Tensor, kernel: Tensor | None, rng: Rng) -> Case:
    """Half pass through a camera. The rest get white noise or none, and some are grey."""
    blur = fej.Blur(torch.ones(1, 1) if kernel is None else kernel, "reflect")
    if rng.random() < 0.5:
        photons, blurred = torch.tensor(np.exp(rng.uniform(6, 9.3))), blur(light).relu()
        # The camera draws its curve and its sharpening from the seed, so both targets share them.
        seed = rng.integers(2**32)
        (seen, truth), (_, noiseless) = (
            recorded(blurred[None], target[None], photons, Draws(np.random.default_rng(seed)))
            for target in (light, blurred)
        )
        seen, noiseless, truth = seen[0], noiseless[0], truth[0]
    else:
        light = light.mean(0, keepdim=True) if rng.random() < 0.3 else light
        truth, is_in_light = light_to_srgb(light), "night" in kind or rng.random() < 0.5
        noiseless = light_to_srgb(blur(light).relu()) if is_in_light else blur(truth)
        level = rng.choice([0, rng.uniform(0.003, 0.012), rng.uniform(0.012, 0.05)])
        seen = noiseless + torch.tensor(rng.normal(0, level, noiseless.shape)).float()
        seen = (255 * seen.clamp(0, 1)).round() / 255
    return Case(kind, *(x.clamp(0, 1)[:, _INNER, _INNER] for x in (seen, noiseless, truth)), kernel)


def _shake(rng: Rng) -> Tensor:
    return random_kernel(2 * int(rng.integers(6, 15)) + 1, rng, shakes=1)


def _long_shake(rng: Rng) -> Tensor:
    return random_kernel(2 * _REACH + 1, rng, shakes=1)


def _streak(rng: Rng) -> Tensor:
    return fej.motion_kernel(rng.uniform(6, 22), rng.uniform(0, 180))


def _defocus(rng: Rng) -> Tensor:
    return fej.disk_kernel(rng.uniform(2.5, 9))


def _soft(rng: Rng) -> Tensor:
    return fej.gaussian_kernel(rng.uniform(1, 2.2))


def _any_blur(rng: Rng) -> Tensor:
    return (_shake, _shake, _streak, _defocus, _soft)[rng.integers(5)](rng)


def _crop(photographs: Sequence[Tensor], rng: Rng) -> Tensor:
    image = photographs[rng.integers(len(photographs))]
    side = min(round(_DRAWN * rng.uniform(1, 1.8)), *image.shape[1:])
    top, left = (rng.integers(size - side + 1) for size in image.shape[1:])
    crop = image[None, :, top : top + side, left : left + side]
    return srgb_to_light(F.interpolate(crop, _DRAWN, mode="bicubic", antialias=True)[0].relu())


def _shallow(photographs: Sequence[Tensor], rng: Rng) -> Tensor:
    rows, columns = (torch.arange(_DRAWN) / _DRAWN - rng.uniform(0.35, 0.65) for _ in range(2))
    subject = (_DRAWN * (rng.uniform(0.18, 0.3) - rows[:, None].hypot(columns))).clamp(0, 1)
    behind = fej.Blur(_defocus(rng), "reflect")(_crop(photographs, rng))
    return behind.lerp(_crop(photographs, rng), subject)


def _night(photographs: Sequence[Tensor], rng: Rng) -> Tensor:
    lamps = _points(rng, 3, int(rng.integers(3, 30)), 10, 400, rng.uniform(0.6, 1.2))
    return rng.uniform(0.05, 0.2) * _crop(photographs, rng) + lamps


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
    drawing = generated.line_art(rng)
    return srgb_to_light(F.pad(drawing, [(_DRAWN - drawing.shape[1]) // 2] * 4, "reflect"))


def page(rng: Rng) -> Tensor:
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


def _stars(rng: Rng, is_sharp: bool) -> Case:
    """Counts, scaled to the full well, at which the brightest stars saturate."""
    light = _points(rng, 1, int(rng.integers(30, 150)), 500, 2e6, 0.45) + rng.uniform(50, 500)
    rows, columns = (torch.arange(-15, 16) / rng.uniform(2.5, 4) for _ in range(2))
    kernel = (1 + rows[:, None] ** 2 + columns**2) ** -rng.uniform(2.5, 4.5)
    kernel = kernel / kernel.sum()
    blurred = light if is_sharp else fej.Blur(kernel, "reflect")(light).relu()
    seen = torch.tensor(rng.poisson(blurred.numpy()) + rng.normal(100, 4, light.shape)).float()
    counts = seen, blurred + 100, light + 100
    images = ((each[:, _INNER, _INNER] / 65535).clamp_max(1) for each in counts)
    kind = "sharp stars" if is_sharp else "blurred stars"
    return Case(kind, *images, None if is_sharp else kernel)
