"""A blurred image as a problem on a periodic canvas, whose unobserved margin stops wrap-around."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core import host
from torchfej.core.curves import Curve
from torchfej.core.filling import bridged
from torchfej.core.fourier import crop, fast_size, last, pad
from torchfej.core.tensors import spread
from torchfej.estimates.observation import Observation
from torchfej.operators.blur import Margins, kernel_reach
from torchfej.operators.varying import AnyBlur
from torchfej.priors.problem import Hints, Problem
from torchfej.priors.unet import ALIGNMENT
from torchfej.sets.base import ConvexSet
from torchfej.sets.interval_ball import NoiseBall
from torchfej.sets.likelihood import Measurement
from torchfej.sets.noise import NoiseModel

# Under this fraction of its peak a 3-D kernel counts as out-of-focus haze, and above it as core.
_HAZE = 0.02
_SIDES_OF_A_MARGIN = 8  # a margin for haze is worth this part of a side


def on_canvas(
    seen: Observation, blur: AnyBlur, noise: NoiseModel, hints: Hints, margins: Margins
) -> tuple[Problem, Measurement]:
    """The problem of the scene with these margins around the frame, and its measurement.

    ``seen`` is in linear light. The blur is periodic, so that a data step is one division.
    """
    pixels, (lower, upper) = seen.pixels, seen.bounds()
    chroma = None if noise.chroma is None else spread(noise.chroma, pixels)
    level = noise.level if noise.level.ndim > 1 else spread(noise.level, pixels)
    noise = NoiseModel(_extended(level, margins), noise.curve, chroma)
    data = Measurement(blur, pad(lower, margins, -math.inf), pad(upper, margins, math.inf), noise)
    hints = hints._replace(floor=_extended(hints.floor, margins))
    return Problem([NoiseBall(data)], bridged(seen.filled(), margins), blur.dims, hints=hints), data


def with_constraints(
    problem: Problem,
    constraints: Sequence[ConvexSet],
    margins: Margins,
    encoding: Curve,
    top: Tensor,
) -> Problem:
    """The constraints are on the frame's stored values, in which ``top`` stands for any more."""
    frame = crop(problem.x0, margins)

    def carry(values: Tensor) -> Tensor:
        values = values.expand(*values.shape[:2], *frame.shape[2:])
        light = encoding.inverse(values.where(values < spread(top, frame), math.nan))
        return pad(light, margins, math.nan)

    carried = (
        each.for_window(frame, carry) or _OnCanvas(each, margins, encoding, top)
        for each in constraints
    )
    return replace(problem, sets=[*problem.sets, *carried])


class _OnCanvas(ConvexSet):
    """A set of returned images, applied to the light of a scene."""

    def __init__(self, known: ConvexSet, margins: Margins, encoding: Curve, top: Tensor) -> None:
        super().__init__()
        self.known, self.margins, self.encoding, self.top = known, margins, encoding, top

    def forward(self, x: Tensor) -> Tensor:
        encoding = self.encoding
        stored = encoding(crop(x, self.margins)).minimum(spread(self.top, x))
        move = encoding.inverse(self.known.apply_to(stored)) - encoding.inverse(stored)
        return x + pad(move, self.margins)


def _extended(values: Tensor, margins: Margins) -> Tensor:
    """Values for each pixel of a frame, continued over its margins. One for each image stays."""
    widths = [width for both in reversed(margins) for width in both]
    return F.pad(values, widths, "replicate") if values.shape[2:].numel() > 1 else values


def margins_for(kernel: Tensor, sizes: Sequence[int]) -> Margins:
    """Those that hold the blur's reach, and make the canvas a fast size for the FFT."""
    reach = kernel_reach(kernel, len(sizes))
    is_flat = len(sizes) == 2
    widths = [max(2, sum(both)) for both in reach] if is_flat else _stack_margins(kernel, sizes)
    margins = []
    for size, width, (before, _) in zip(sizes, widths, reach, strict=True):
        width = fast_size(size + width, ALIGNMENT if is_flat else 2) - size
        # The margin in front depends on the kernel alone, so that all tiles share one pixel grid.
        front = min(max(before, 1), width)
        margins.append((front, width - front))
    return margins


def _stack_margins(kernel: Tensor, sizes: Sequence[int]) -> list[int]:
    """Total padding per axis: the core's radius on both sides, and the haze's radius once.

    A small stack gets as little as half of the latter. Its haze then wraps around between opposite
    sides, which moves about 1% of the flux. The canvas is never smaller than the kernel.
    """
    if kernel.is_meta or host.is_unchecked():
        return [max(2, taps - 1) for taps in kernel.shape[2:]]
    is_core = kernel.detach() > _HAZE * kernel.detach().amax(last(3), keepdim=True)
    cores = []
    for axis in last(3):
        taps = kernel.shape[axis]
        distances = (torch.arange(taps, device=kernel.device) - taps // 2).abs()
        cores.append((is_core.movedim(axis, 0).flatten(1).any(1) * distances).amax())
    axes = zip(map(int, host.read(torch.stack(cores))), kernel.shape[2:], sizes, strict=True)
    margins = []
    for core, taps, size in axes:
        haze = max(taps // 4, min(taps // 2, size // _SIDES_OF_A_MARGIN))
        margins.append(max(2, min(2 * core + 2, taps - 1), haze, taps - size))
    return margins
