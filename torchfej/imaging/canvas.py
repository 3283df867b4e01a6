"""A photograph as sets on a periodic canvas, whose margin is unobserved so that nothing wraps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.estimates.observation import Observation
from torchfej.operators.blur import Blur, kernel_reach
from torchfej.operators.fourier import fast_size, last, pad
from torchfej.operators.tensors import spread
from torchfej.priors.choice import Propose
from torchfej.priors.network import ALIGNMENT
from torchfej.priors.restore import propose_from
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.interval_ball import IntervalBall, observed_count


@dataclass(frozen=True)
class Canvas:
    """The scene that a photograph shows, with as much around it as its blur reaches.

    Attributes:
        observation: The photograph.
        blur: Periodic, so that a step towards the data is one division.
        lower: With ``upper``, the interval in which each blurred pixel lies, up to noise.
        start: The observation, continued smoothly over the margin.
        noise: ``(B,)``, the level that the prior should assume.
        floor: ``(B,)``, the least value of a pixel.
        window: Where the photograph lies.
    """

    observation: Observation
    blur: Blur
    lower: Tensor
    upper: Tensor
    start: Tensor
    noise: Tensor
    floor: Tensor
    window: tuple[slice, ...]

    @classmethod
    def around(
        cls,
        observation: Observation,
        kernel: Tensor,
        noise: Tensor,
        floor: Tensor,
        sides: Sequence[int] | None = None,
    ) -> "Canvas":
        """``sides`` overrides its size."""
        pixels = observation.pixels
        sizes, dims = pixels.shape[2:], pixels.ndim - 2
        reach = kernel_reach(kernel, dims)
        if sides is None:
            multiple = ALIGNMENT if dims == 2 else 2
            sides = [
                fast_size(size + max(sum(both), 2), multiple)
                for size, both in zip(sizes, reach, strict=True)
            ]
        # The margin in front depends on the kernel alone, so that all tiles share one pixel grid.
        fronts = [
            min(max(r[0], 1), side - size)
            for r, side, size in zip(reach, sides, sizes, strict=True)
        ]
        margins = [(f, side - size - f) for f, side, size in zip(fronts, sides, sizes, strict=True)]
        lower, upper = observation.bounds()
        return cls(
            observation,
            Blur(kernel, dims=dims),
            pad(lower, margins, -math.inf),
            pad(upper, margins, math.inf),
            _bridge(observation.filled(), margins),
            noise,
            floor,
            tuple(slice(front, front + size) for front, size in zip(fronts, sizes, strict=True)),
        )

    def sets(self) -> list[ConvexSet]:
        radius = self.noise * observed_count(self.lower, self.upper).sqrt()
        ball = IntervalBall(self.blur, self.lower, self.upper, radius.nan_to_num(0, 0))
        return [ball, Box(spread(self.floor, self.start))]

    def restored(self, propose: Propose) -> Tensor:
        return propose_from(self.sets(), self.start, self.observation.contrast, propose)

    def photograph(self, x: Tensor) -> Tensor:
        """The part that was in the frame."""
        return x[:, :, *self.window]


def _bridge(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Pad by a smooth blend from each last pixel round to the first."""
    for axis, (front, back) in zip(last(len(margins)), margins, strict=True):
        width = front + back
        ramp = torch.arange(1, width + 1, dtype=x.dtype, device=x.device) / (width + 1)
        ramp = (ramp.square() * (3 - 2 * ramp)).view(-1, *[1] * (-axis - 1))
        blend = x.narrow(axis, -1, 1).lerp(x.narrow(axis, 0, 1), ramp)
        x = torch.cat([blend.narrow(axis, back, front), x, blend.narrow(axis, 0, back)], axis)
    return x
