"""Problems for `restore`, stated as sets in the way that a user would."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.app.training.blurs import random_kernel
from torchfej.app.training.example import Draws, Example
from torchfej.core.tensors import norm
from torchfej.operators.base import FunctionOperator, LinearOperator
from torchfej.operators.blur import Blur, Boundary
from torchfej.operators.kernels import gaussian_kernel
from torchfej.operators.sampling import Downsample, Mask
from torchfej.priors.fidelity import Fidelity, Knowledge
from torchfej.priors.start import contrast_for, first_estimate
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.known import KnownFrequencies, KnownPixels
from torchfej.sets.residual_ball import ResidualBall

Sets = Callable[[Tensor, Draws], list[ConvexSet]]


def stated_by(make_sets: Sets) -> Callable[[Tensor, Draws], Example]:
    def example(sharp: Tensor, draws: Draws) -> Example:
        sets = make_sets(sharp, draws)
        return _example(sharp, [*sets, Box(0, 1)] if draws.shared.random() < 0.7 else sets, draws)

    return example


def _example(sharp: Tensor, sets: list[ConvexSet], draws: Draws) -> Example:
    zeros = torch.zeros_like(sharp)
    known = Knowledge.of(sets, zeros, 2)
    start, _ = first_estimate(known, zeros)
    contrast = draws.contrast_around(contrast_for(known, start), 0.45, 1.2)
    fidelity = Fidelity.of(known, start, contrast)
    return Example(fidelity, sharp / fidelity.contrast)


def noise(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    return [_ball(Blur(torch.ones(1, 1)), sharp, draws, 0.008, 0.2)]


def holes(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """Pixels that are lost at random, or in scratches and blots."""
    count, side = len(sharp), sharp.shape[-1]
    if draws.shared.random() < 0.65:
        kept = draws.log_uniform(0.15, 0.8, count)
        return _sampled(
            sharp, torch.from_numpy(draws.own.random((count, 1, side, side))) < kept, draws
        )
    coarse = draws.white_noise(sharp[:, :1, :5, :5])
    field = F.interpolate(coarse, side, mode="bicubic")
    is_lost = (field.abs() < draws.log_uniform(0.03, 0.25, count)) | (field > 1.5)
    return _sampled(sharp, ~is_lost, draws)


def mosaic(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """Bayer's pattern, in any of its four positions."""
    rows, columns = (
        (torch.arange(side) + int(draws.own.integers(2))) % 2 for side in sharp.shape[2:]
    )
    return _sampled(sharp, F.one_hot(rows[:, None] + columns, 3).permute(2, 0, 1).bool(), draws)


def reduced(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    factor = int(draws.shared.choice([2, 2, 2, 4]))
    lens = Blur(gaussian_kernel(draws.own.uniform(0.15, 0.6) * factor), _boundary(draws))
    return [_ball(Downsample(factor) @ lens, sharp, draws, 0.001, 0.02)]


def shots(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """One scene through up to three blurs."""
    side, boundary = int(draws.shared.choice([9, 13, 17, 21])), _boundary(draws)
    level = draws.log_uniform(0.003, 0.05, 1).item()
    kernels = (
        torch.stack([random_kernel(side, draws.own) for _ in sharp])[:, None]
        for _ in range(draws.shared.choice([1, 1, 2, 2, 3]))
    )
    return [_ball(Blur(each, boundary), sharp, draws, level, 1.5 * level) for each in kernels]


def low_frequencies(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """A block of low frequencies is known, with or without a very blurred copy of the image."""
    rows, columns = (torch.fft.fftfreq(side) for side in sharp.shape[2:])
    mask = rows[:, None].abs().maximum(columns.abs()) < draws.own.uniform(0.07, 0.25)
    if draws.shared.random() < 0.5:  # two quadrants only
        mask &= rows[:, None] * columns * draws.own.choice([-1, 1]) >= 0
    sets: list[ConvexSet] = [KnownFrequencies(torch.fft.fft2(sharp), mask)]
    if draws.shared.random() < 0.75:
        sets.append(
            _ball(Blur(gaussian_kernel(draws.own.uniform(3, 9))), sharp, draws, 0.002, 0.02)
        )
    return sets


def scan(sharp: Tensor, draws: Draws) -> list[ConvexSet]:
    """Some rows or columns of the Fourier plane, as in magnetic resonance imaging."""
    return [_ball(FunctionOperator(_lines_of_spectrum(sharp, draws)), sharp, draws, 0.002, 0.02)]


def complex_scan(sharp: Tensor, draws: Draws) -> Example:
    """The same of an image with a smooth phase, whose two parts are channels."""
    size = sharp[: -(-len(sharp) // 2)]
    phase = F.interpolate(draws.white_noise(size[..., :3, :3]), size.shape[2:], mode="bicubic")
    lines = _lines_of_spectrum(sharp, draws)
    operator = FunctionOperator(lambda x: lines(torch.complex(x[:, :1], x[:, 1:])))
    parts = torch.cat([size * phase.cos(), size * phase.sin()], 1)
    return _example(parts, [_ball(operator, parts, draws, 0.002, 0.02)], draws)


def _lines_of_spectrum(like: Tensor, draws: Draws) -> Callable[[Tensor], Tensor]:
    side, rng = like.shape[-1], draws.own
    lines = torch.fft.fftfreq(side).abs() < rng.uniform(0.03, 0.08)
    lines |= torch.from_numpy(rng.random(side) < rng.uniform(0.08, 0.35))
    axis, kept = int(rng.choice([-2, -1])), lines.nonzero()[:, 0]
    return lambda x: torch.fft.fft2(x, norm="ortho").index_select(axis, kept)


def _sampled(sharp: Tensor, mask: Tensor, draws: Draws) -> list[ConvexSet]:
    if draws.shared.random() < 0.75:
        return [KnownPixels(sharp * mask, mask)]
    return [_ball(Mask(mask), sharp, draws, 0.003, 0.05)]


def _boundary(draws: Draws) -> Boundary:
    return "periodic" if draws.shared.random() < 0.5 else "reflect"


def _ball(
    operator: LinearOperator, sharp: Tensor, draws: Draws, low: float, high: float
) -> ResidualBall:
    """A residual ball around ``operator(sharp)`` plus white noise of level ``low`` to ``high``."""
    clean = operator(sharp)
    noise = draws.white_noise(clean)
    if clean.is_complex():
        noise = torch.complex(noise, draws.white_noise(clean)) / math.sqrt(2)
    noise = noise * draws.log_uniform(low, high, len(sharp))
    noise = operator(noise) if isinstance(operator, Mask) else noise
    return ResidualBall(operator, clean + noise, 1.02 * norm(noise.abs()))
