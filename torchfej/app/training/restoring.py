"""Problems for `restore`, stated as sets in the way that a user would."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

import torchfej as fej
from torchfej.app.training.blurs import random_kernel
from torchfej.app.training.example import Draws, Example, of_one_shape
from torchfej.core.tensors import norm
from torchfej.operators.blur import Boundary
from torchfej.priors.problem import Problem
from torchfej.sets.base import ConvexSet

Sets = Callable[[Tensor, Draws], list[ConvexSet]]
_WIDEST = 31  # taps


def stated_by(make_sets: Sets) -> Callable[[Tensor, Draws], Example]:
    def example(sharp: Tensor, draws: Draws) -> Example:
        sets = [*make_sets(sharp, draws), fej.Box(0.0, 1.0) if draws.chance(0.7) else fej.Box()]
        return Example(Problem(sets, torch.zeros_like(sharp), 2), sharp, draws.contrast(len(sharp)))

    return example


def noise(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    return [_ball(_blur(torch.ones(1, 1), sharp, "periodic"), sharp, draws, 0.008, 0.2)]


def holes(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """Pixels that are lost at random, or in scratches and blots."""
    count, side = len(sharp), sharp.shape[-1]
    if draws.chance(0.65):
        kept = draws.log_uniform(0.15, 0.8, count)
        lots = torch.from_numpy(draws.rng.random((count, 1, side, side)))
        return _sampled(sharp, lots < kept, draws)
    coarse = draws.white_noise(sharp[:, :1, :5, :5])
    field = F.interpolate(coarse, side, mode="bicubic")
    is_lost = (field.abs() < draws.log_uniform(0.03, 0.25, count)) | (field > 1.5)
    return _sampled(sharp, ~is_lost, draws)


def mosaic(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """Bayer's pattern, in any of its four positions."""
    rows, columns = (
        (torch.arange(side) + int(draws.rng.integers(2))) % 2 for side in sharp.shape[2:]
    )
    return _sampled(sharp, F.one_hot(rows[:, None] + columns, 3).permute(2, 0, 1).bool(), draws)


def reduced(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    factor = int(draws.rng.choice([2, 2, 2, 4]))
    lens = _blur(
        fej.gaussian_kernel(draws.rng.uniform(0.15, 0.6) * factor), sharp, _boundary(draws)
    )
    return [_ball(fej.Downsample(factor) @ lens, sharp, draws, 0.001, 0.02)]


def shots(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """One scene through up to three blurs."""
    side, boundary = int(draws.rng.choice([9, 13, 17, 21, 27, _WIDEST])), _boundary(draws)
    level = draws.log_uniform(0.003, 0.05, 1).item()
    sets: list[ConvexSet] = []
    for _ in range(draws.rng.choice([1, 1, 1, 2, 2, 3])):
        kernels = torch.stack([random_kernel(side, draws.rng) for _ in sharp])[:, None]
        sets.append(_ball(_blur(kernels, sharp, boundary), sharp, draws, level, 1.5 * level))
    return sets


def low_frequencies(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """A block of low frequencies is known, with or without a very blurred copy of the image."""
    rows, columns = (torch.fft.fftfreq(side) for side in sharp.shape[2:])
    mask = rows[:, None].abs().maximum(columns.abs()) < draws.rng.uniform(0.07, 0.25)
    if draws.chance(0.5):  # two quadrants only
        mask &= rows[:, None] * columns * draws.rng.choice([-1, 1]) >= 0
    sets: list[ConvexSet] = [fej.KnownFrequencies(torch.fft.fft2(sharp), mask)]
    if draws.chance(0.75):
        lens = fej.Blur(of_one_shape(fej.gaussian_kernel(draws.rng.uniform(3, 9)), sharp))
        sets.append(_ball(lens, sharp, draws, 0.002, 0.02))
    return sets


def scan(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """Some rows or columns of the Fourier plane, as in magnetic resonance imaging.

    To a real image that is a periodic blur, whose gain is the mean of a line's and its mirror's.
    """
    side, rng = sharp.shape[-1], draws.rng
    lines = torch.fft.fftfreq(side).abs() < rng.uniform(0.03, 0.08)
    lines = (lines | torch.from_numpy(rng.random(side) < rng.uniform(0.08, 0.35))).float()
    taps = torch.fft.ifft(((lines + lines.flip(0).roll(1)) / 2).sqrt()).real.roll(side // 2)
    kernel = torch.outer(taps, (torch.arange(side) == side // 2).float())
    kernel = (kernel.T if draws.chance(0.5) else kernel).expand(len(sharp), 1, side, side)
    return [_ball(fej.Blur(kernel), sharp, draws, 0.0014, 0.014)]


def _sampled(sharp: Tensor, mask: Tensor, draws: Draws) -> list[ConvexSet]:
    mask = mask.expand_as(sharp)
    if draws.chance(0.75):
        return [fej.KnownPixels(sharp * mask, mask)]
    return [_ball(fej.Mask(mask), sharp, draws, 0.003, 0.05)]


def _blur(kernels: Tensor, like: Tensor, boundary: Boundary) -> fej.Blur:
    return fej.Blur(of_one_shape(kernels, like, _WIDEST), boundary)


def _boundary(draws: Draws) -> Boundary:
    return "periodic" if draws.chance(0.5) else "reflect"


def _ball(
    operator: fej.LinearOperator, sharp: Tensor, draws: Draws, low: float, high: float
) -> fej.ResidualBall:
    """A residual ball around ``operator(sharp)`` plus white noise of level ``low`` to ``high``."""
    clean = operator(sharp)
    noise = draws.white_noise(clean) * draws.log_uniform(low, high, len(sharp))
    noise = operator(noise) if isinstance(operator, fej.Mask) else noise
    return fej.ResidualBall(operator, clean + noise, 1.02 * norm(noise))
