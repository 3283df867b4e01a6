"""Random blur kernels for training, and the ways in which a measured one is wrong."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.operators.kernels import disk_kernel, gaussian_kernel, motion_kernel


def random_kernel(side: int, rng: np.random.Generator, shakes: float = 0.55) -> Tensor:
    """Camera shake with probability ``shakes``, else a lens blur or a streak. ``side`` is odd."""
    kind = rng.random()
    if rng.random() < shakes:
        kernel = _shake(side, rng)
    elif kind < 0.12:  # Moffat: the long tails of diffraction or of the atmosphere
        squares = (torch.arange(side) - side // 2).square() / (rng.uniform(0.06, 0.2) * side) ** 2
        kernel = (1 + squares[:, None] + squares) ** -rng.uniform(1.8, 4)
    elif kind < 0.58:
        sigma = rng.uniform(0.35, 1) * side / 6.5
        kernel = gaussian_kernel([sigma, sigma * np.exp(rng.normal(0, 0.15))])
    elif kind < 0.83:
        kernel = disk_kernel(rng.uniform(0.3, 1) * side / 3)
    elif kind < 0.97:
        kernel = motion_kernel(rng.uniform(0.3, 1) * (side - 1), rng.uniform(0, 180))
    else:
        kernel = torch.ones(1, 1)
    rows, columns = ((side - size) // 2 for size in kernel.shape)
    kernel = F.pad(kernel, (columns, columns, rows, rows))
    return kernel / kernel.sum()


def resized(kernel: Tensor, factor: float) -> Tensor:
    warped = _warped(kernel, torch.eye(2) / factor).relu()
    return warped / warped.sum()


def mismeasured(kernel: Tensor, rng: np.random.Generator, error: float) -> Tensor:
    """Stretched and turned, with noisy taps and its faint parts lost. An error of 1 is slight."""
    warped = _warped(kernel, torch.eye(2) + torch.tensor(rng.normal(0, 0.035 * error, (2, 2))))
    noisy = warped * torch.tensor(rng.normal(1, 0.12 * error, kernel.shape)).float()
    wrong = noisy.where(noisy > 0.03 * error * rng.random() * noisy.max(), 0)
    return wrong / wrong.sum()


def _warped(kernel: Tensor, matrix: Tensor) -> Tensor:
    grid = F.affine_grid(F.pad(matrix, (0, 1))[None].float(), [1, 1, *kernel.shape], False)
    return F.grid_sample(kernel[None, None], grid, "bicubic", align_corners=False)[0, 0]


def _shake(side: int, rng: np.random.Generator) -> Tensor:
    """Camera shake: a random path with inertia, blurred by a slightly soft lens."""
    speed = rng.normal(0, 4, (2, 1)) * rng.random() + np.zeros((2, 200))
    for step in range(1, 200):
        speed[:, step] = 0.97 * speed[:, step - 1] + rng.normal(0, 1, 2)
    path = speed.cumsum(1)
    path -= (path.max(1, keepdims=True) + path.min(1, keepdims=True)) / 2
    path *= rng.uniform(0.6, 1) * (side / 2 - 1.5) / np.abs(path).max()
    offsets = np.arange(side)[:, None] - side // 2
    rows, columns = np.exp(-0.5 * ((offsets - path[:, None]) / rng.uniform(0.3, 0.75)) ** 2)
    # Exposure varies along the path: a hand lingers in places, which makes ghosts of every edge.
    pace = np.sin(rng.uniform(0, 2 * np.pi) + np.linspace(0, rng.uniform(4, 14), 200))
    exposure = np.exp(max(0.0, rng.uniform(-1.2, 2.3)) * pace)
    return torch.from_numpy((rows * exposure) @ columns.T).float()
