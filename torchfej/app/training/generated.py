"""Training images made from random numbers: dead leaves, line art, spots and specimens."""

import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional as F

from torchfej.operators.blur import Blur
from torchfej.operators.kernels import gaussian_kernel

SIDE = 256
_DRAWN_SIDE = 2 * SIDE  # drawn large and reduced, so that edges are anti-aliased
_BENDS = np.array([[0.3], [0.5], [0.15]])  # spread of a fibre's place, direction and curvature


def dead_leaves(photograph: Tensor, texture: Tensor, rng: np.random.Generator) -> Tensor:
    """Overlapping shapes with power-law sizes, which share the edge statistics of photographs.

    Each shape takes a colour from ``photograph``, a shading, and perhaps stripes or ``texture``.
    """
    owner, centres, radii = _scatter_shapes(rng)
    count = len(radii)

    def normal(*shape: int) -> Tensor:
        return torch.from_numpy(rng.standard_normal((count, *shape), dtype=np.float32))

    def sometimes(chance: float) -> Tensor:
        return torch.from_numpy(rng.random(count) < chance) * normal()

    axis = torch.arange(_DRAWN_SIDE, dtype=torch.float32)
    offset = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1) - centres[owner]
    shading = (offset * (0.12 * normal(2) / radii[:, None])[owner]).sum(-1).tanh()
    bend = offset.square().sum(-1) * (0.1 * normal() / radii)[owner]
    stripes = ((offset * (0.3 * normal(2))[owner]).sum(-1) + bend).sin().mul(2).tanh()
    zoom = (normal(1).mul(0.3).exp() / texture.shape[-1]) * 1.2
    place = (offset * zoom[owner] + 0.5 * normal(2)[owner])[None]
    grey = texture.mean(0, keepdim=True)[None]
    grain = F.grid_sample(grey - grey.mean(), place, padding_mode="reflection", align_corners=False)
    relief = shading + (0.15 * sometimes(0.12))[owner] * stripes
    relief += (0.6 * sometimes(0.5))[owner] * grain[0, 0]

    palette = photograph.flatten(1)
    colours = palette[:, torch.from_numpy(rng.integers(palette.shape[1], size=count))].T
    colours = colours + rng.uniform(0, 0.12) * normal(3) + rng.uniform(0, 0.2) * normal(1)
    image = colours.clamp(0.02, 0.98)[owner].permute(2, 0, 1)
    return _reduce(image + relief * (0.4 + image), rng)


def line_art(rng: np.random.Generator) -> Tensor:
    """Text and thin strokes on a plain ground."""
    ground, ink = rng.permutation([rng.integers(0, 70, 3), rng.integers(170, 256, 3)]).tolist()
    canvas = Image.new("RGB", (_DRAWN_SIDE, _DRAWN_SIDE), tuple(ground))
    draw = ImageDraw.Draw(canvas)
    size = int(rng.integers(18, 64))
    font = ImageFont.load_default(size)
    letters = list(string.ascii_letters + string.digits + " " * 12)
    for top in range(0, int(rng.integers(2 * _DRAWN_SIDE)), int(1.3 * size)):
        draw.text((0, top), "".join(rng.choice(letters, 70)), tuple(ink), font)
    for _ in range(rng.integers(2, 25)):
        draw.line(rng.uniform(0, _DRAWN_SIDE, 4).tolist(), tuple(ink), int(rng.integers(2, 7)))
    return _reduce(torch.from_numpy(np.array(canvas)).permute(2, 0, 1) / 255, rng)


def spots(rng: np.random.Generator) -> Tensor:
    """Small bright dots on a dark ground, as in a fluorescence micrograph."""
    count = int(rng.integers(40, 600))
    centres = rng.uniform(0, SIDE, (2, count, 1))
    widths = rng.uniform(0.5, rng.uniform(1, 3), (count, 1))
    rows, columns = np.exp(-0.5 * ((np.arange(SIDE) - centres) / widths) ** 2)
    colours = rng.uniform(0.1, 1, (count, 1)) * rng.uniform(0.2, 1, (count, 3))
    image = np.stack([(rows * colour[:, None]).T @ columns for colour in colours.T])
    return torch.from_numpy(image + rng.uniform(0, 0.1)).float().clamp(0, 1)


def specimen(patch: Tensor, rng: np.random.Generator) -> Tensor:
    """A specimen on a dark ground, peak near 1: bodies shaped by ``patch``, fibres and points."""
    side, is_sky = patch.shape[-1], rng.random() < 0.3
    bodies = (patch - rng.uniform(0, 1) * patch.median()).relu() ** rng.uniform(1, 2.2)
    bodies = bodies / (bodies.max() + 0.05) * (0 if is_sky else rng.choice([0, 0.3, 0.5, 1, 1]))
    thin, along = np.zeros((side, side), np.float32), np.linspace(-1, 1, 6 * side)
    for _ in range(0 if is_sky else rng.choice([0, 1, 2, 4, 7])):
        path = side * np.polynomial.polynomial.polyval(along, rng.normal(0, 1, (3, 2)) * _BENDS)
        path = (path + side / 2).round().astype(int)
        thin[tuple(path[:, ((path >= 0) & (path < side)).all(0)])] = rng.uniform(0.3, 1.5)
    points = rng.integers(side, size=(2, rng.integers(2, 14 if is_sky else 8)))
    thin[tuple(points)] = np.exp(rng.uniform(-1, 6.5 if is_sky else 1.8, points.shape[1]))
    lens = Blur(gaussian_kernel(rng.uniform(0.2, 0.6) if is_sky else rng.uniform(0.5, 1.1)))
    tint = torch.from_numpy(rng.uniform(0.4, 1, (len(patch), 1, 1))).float()
    return lens(bodies + tint * torch.from_numpy(thin)).relu()


def _scatter_shapes(rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Which shape covers each pixel, and the centre and radius of each shape."""
    smallest, largest = np.exp(rng.uniform(np.log(4), np.log(60))), 300.0
    count = int(np.clip(1.5e5 / smallest**2, 60, 3000))
    radii = (largest**-2 + rng.random(count) * (smallest**-2 - largest**-2)) ** -0.5
    centres = rng.uniform(0, _DRAWN_SIDE, (count, 2))
    radii[0] = largest  # shape 0 is the background
    canvas = Image.new("I", (_DRAWN_SIDE, _DRAWN_SIDE), 0)
    draw = ImageDraw.Draw(canvas)
    upright = rng.random() < 0.4
    for index in range(1, count):
        corners = int(rng.choice([3, 4, 4, 48, 48, 48]))
        angles = (np.arange(corners) + 0.5) * 2 * np.pi / corners
        wobble = rng.normal(0, 0.12, (4, 1)) * np.sin(np.outer([2, 3, 5, 7], angles) + index)
        outline = np.exp(1j * angles) * (1 + (corners > 4) * rng.random() * wobble.sum(0))
        stretch = np.exp(abs(rng.normal(0, 0.9)))
        turn = rng.integers(2) * np.pi / 2 + rng.normal(0, 0.03) if upright else rng.uniform(0, 7)
        outline = (outline.real * stretch + 1j * outline.imag / stretch) * np.exp(1j * turn)
        points = centres[index] + radii[index] * np.stack([outline.real, outline.imag], 1)
        draw.polygon(points.ravel().tolist(), index)
    owner = torch.from_numpy(np.array(canvas)).long()
    return owner, torch.from_numpy(centres).float(), torch.from_numpy(radii).float()


def _reduce(image: Tensor, rng: np.random.Generator) -> Tensor:
    """Downsample by two, after a Gaussian blur of random width."""
    taps = torch.exp(-0.5 * (torch.arange(-3.5, 4) / rng.uniform(0.5, 1.5)) ** 2)
    lens = torch.outer(taps, taps) / taps.sum() ** 2
    padded = F.pad(image[:, None], (3, 3, 3, 3), mode="replicate")
    return F.conv2d(padded, lens[None, None], stride=2)[:, 0].clamp(0, 1)
