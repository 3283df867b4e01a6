"""The pool of sharp tiles that training draws its patches from."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import cbook
from PIL import Image
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import DataLoader

from torchfej.app.training import generated
from torchfej.io.formats import READABLE_SUFFIXES
from torchfej.io.reading import read_picture
from torchfej.operators.blur import Blur
from torchfej.operators.kernels import gaussian_kernel

TILE = generated.SIDE // 2
_LOT = 15  # tiles, of which four are generated

# CC0 or public domain, each with its share of the tiles. None of them is used to show quality.
_SCIKIT_IMAGE = {
    "astronaut": 7.0,
    "coffee": 5.0,
    "rocket": 2.0,
    "coins": 1.5,
    "brick": 1.0,
    "grass": 0.7,
    "gravel": 0.7,
    "immunohistochemistry": 1.0,
    "hubble_deep_field": 0.5,
    "retina": 0.3,
    "text": 0.5,
}
# PyWavelets' `ascent` and matplotlib's `grace_hopper` are in the public domain. scikit-learn's
# `china` and `flower` are CC BY 2.0; docs/prior.md credits them.
_OTHER_SHARES = {"ascent": 4.0, "grace_hopper": 3.5, "china": 6.0, "flower": 2.0}


def packaged_photographs() -> tuple[list[Tensor], list[float]]:
    """The sample photographs of some Python packages, and the weight with which each is drawn."""
    try:
        import pywt.data
        import skimage.data
        import sklearn.datasets
    except ImportError as error:
        raise ValueError(
            f"Training needs {error.name}: install torchfej's `train` extra."
        ) from error
    arrays = [getattr(skimage.data, name)() for name in _SCIKIT_IMAGE] + [pywt.data.ascent()]
    arrays.append(np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg", False))))
    arrays += [sklearn.datasets.load_sample_image(f"{name}.jpg") for name in ("china", "flower")]
    images = [torch.tensor(np.atleast_3d(array)).permute(2, 0, 1) / 255 for array in arrays]
    return images, [*_SCIKIT_IMAGE.values(), *_OTHER_SHARES.values()]


def photographs_in(folder: Path) -> tuple[list[Tensor], list[float]]:
    """Every page of every image under ``folder``, grey or RGB, stretched to [0, 1].

    Each is drawn by how much detail it holds.
    """
    found = (path for path in folder.rglob("[!.]*") if path.is_file())  # not macOS's "._" files
    paths = sorted(path for path in found if path.suffix.lower() in READABLE_SUFFIXES)
    pages = (page.pixels.nan_to_num(0, 0, 0) for path in paths for page in read_picture(path).pages)
    images = [page if len(page) == 3 else page.mean(0, keepdim=True) for page in pages]
    if not images:
        raise ValueError(f"{folder} holds no images. Name a folder of sharp photographs.")
    images = [(image - image.min()) / (image.max() - image.min() + 1e-30) for image in images]
    return images, [float(1 + image[0].diff().abs().sum()) ** 0.5 for image in images]


def in_workers(make: Callable, numbers: Any, workers: int, pin: bool = False) -> Iterable[Any]:
    """``make`` of each number, in order. This process counts as one of the ``workers``."""
    own = torch.Generator()  # or it would draw from the global one
    return DataLoader(
        numbers, None, num_workers=workers - 1, collate_fn=make, pin_memory=pin, generator=own
    )


def build_pool(folder: Path | None, tiles: int, seed: int, workers: int = 1) -> Tensor:
    """(tiles, 3, TILE, TILE) in float16, from the packaged photographs or those of a folder."""
    photographs, shares = packaged_photographs() if folder is None else photographs_in(folder)
    make, lots = partial(_lot, photographs, shares, seed), range(math.ceil(tiles / _LOT))
    pool = torch.empty(_LOT * len(lots), 3, TILE, TILE, dtype=torch.float16)
    for place, lot in zip(pool.split(_LOT), in_workers(make, lots, workers), strict=True):
        place.copy_(lot)
    return pool[:tiles]


def _lot(photographs: list[Tensor], shares: list[float], seed: int, number: int) -> Tensor:
    """The quarters of a generated image, and views of the photographs."""
    rng = np.random.default_rng([seed, number])

    def any_photograph() -> Tensor:
        chosen = rng.choice(len(shares), p=np.divide(shares, sum(shares)))
        return photographs[chosen].expand(3, -1, -1)

    if (kind := rng.random()) < 0.12:
        image = generated.line_art(rng) if kind < 0.08 else generated.spots(rng)
    else:
        image = generated.dead_leaves(any_photograph(), any_photograph(), rng)
    tiles = [tile for half in image.split(TILE, 1) for tile in half.split(TILE, 2)]
    while len(tiles) < _LOT:
        view = _random_view(any_photograph(), rng)
        if view[1, ::8, ::8].diff().abs().mean() > 0.04 * rng.random() - 0.003:  # few flat ones
            tiles.append(view)
    return torch.stack(tiles[::-1]).half()


def draw_patches(
    pool: Tensor, count: int, side: int, channels: int, rng: np.random.Generator
) -> Tensor:
    """(count, channels, side, side): random crops, turned, mirrored and recoloured."""
    patches = []
    for index in rng.integers(len(pool), size=count):
        top, left = rng.integers(TILE - side + 1, size=2)
        patch = pool[index, :, top : top + side, left : left + side].float()
        patch = patch.rot90(int(rng.integers(4)), (1, 2))
        patch = patch.flip(2) if rng.random() < 0.5 else patch
        patch = patch[rng.permutation(3)] if rng.random() < 0.2 else patch
        if channels == 1:
            mix = torch.from_numpy(rng.dirichlet([3, 5, 2])).float()
            patch = (patch * mix[:, None, None]).sum(0, keepdim=True)
        if rng.random() < 0.3:  # more contrast
            darkest, brightest = patch.aminmax()
            patch = patch.lerp((patch - darkest) / (brightest - darkest + 0.15), rng.random())
        patches.append(1 - patch if rng.random() < 0.1 else patch)
    return torch.stack(patches)


def _random_view(photograph: Tensor, rng: np.random.Generator) -> Tensor:
    """A tile at a random place, zoom and angle. Reducing also removes the photograph's noise."""
    turned = rng.random() < 0.25
    margin = math.ceil(0.21 * TILE) if turned else 0
    drawn = TILE + 2 * margin
    side = min(round(drawn * max(1, math.exp(rng.uniform(-0.15, 1.4)))), *photograph.shape[1:])
    top, left = (rng.integers(size - side + 1) for size in photograph.shape[1:])
    crop = photograph[None, :, top : top + side, left : left + side]
    crop = F.interpolate(crop, drawn, mode="bicubic", antialias=True)
    if turned:
        angle = rng.uniform(0, math.pi / 2)
        cos, sin = (TILE / drawn * f(angle) for f in (math.cos, math.sin))
        rotation = torch.tensor([[[cos, -sin, 0], [sin, cos, 0]]])
        grid = F.affine_grid(rotation, [1, 3, TILE, TILE], align_corners=False)
        crop = F.grid_sample(crop, grid, "bicubic", "reflection", align_corners=False)
    if rng.random() < 0.25:  # resampling has softened it
        grey = crop.mean(1, keepdim=True)
        crop = crop + rng.uniform(0, 1) * (grey - Blur(gaussian_kernel(0.6), "reflect")(grey))
    return crop[0].clamp(0, 1) ** math.exp(rng.normal(0, 0.13))
