"""The problem that a prior solves: a scene larger than the photograph, seen through a blur."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.imaging.network import ALIGNMENT
from torchfej.imaging.observation import Observation
from torchfej.operators.blur import kernel_reach
from torchfej.operators.fourier import fast_size, filter_with, last, pad, power, transfer_function
from torchfej.operators.tensors import spread


@dataclass(frozen=True)
class Scene:
    """A periodic canvas whose margin is unobserved, so that nothing real wraps around.

    All values are in units of the image's contrast.

    Attributes:
        lower: With ``upper``, the interval in which each blurred pixel lies, up to noise.
        start: The observation, continued smoothly over the margin.
        transfer: That of the blur; ``gain`` is its squared modulus.
        noise: The level that the prior should assume, broadcastable like the next three.
        floor: The least value of a pixel.
        white: The value above which the sensor clips.
        contrast: What turns these units back into the user's.
        window: Where the photograph lies.
    """

    lower: Tensor
    upper: Tensor
    start: Tensor
    transfer: Tensor
    gain: Tensor
    noise: Tensor
    floor: Tensor
    white: Tensor
    contrast: Tensor
    window: tuple[slice, ...]

    @classmethod
    def around(
        cls,
        observation: Observation,
        kernel: Tensor,
        noise: Tensor,
        floor: Tensor,
        sides: Sequence[int] | None = None,
    ) -> "Scene":
        """``noise`` and ``floor`` are ``(B,)``. ``sides`` overrides the size of the canvas."""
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
        contrast = spread(observation.contrast, pixels)
        lower, upper = (_divide_finite(bound, contrast) for bound in observation.bounds())
        transfer = transfer_function(kernel, sides)
        return cls(
            pad(lower, margins, -math.inf),
            pad(upper, margins, math.inf),
            _bridge(observation.filled() / contrast, margins),
            transfer,
            power(transfer),
            spread(noise, pixels) / contrast,
            _divide_finite(spread(floor, pixels), contrast),
            _divide_finite(spread(observation.white, pixels), contrast),
            contrast,
            tuple(slice(front, front + size) for front, size in zip(fronts, sizes, strict=True)),
        )

    @property
    def dims(self) -> int:
        return len(self.window)

    def fft(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=last(self.dims))

    def inverse_fft(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self.start.shape[2:], last(self.dims))

    def blur(self, x: Tensor) -> Tensor:
        return filter_with(x, self.transfer, self.dims)

    def nearest_data(self, blurred: Tensor) -> Tensor:
        return blurred.maximum(self.lower).minimum(self.upper)

    def photograph(self, x: Tensor) -> Tensor:
        """The part of the canvas that was in the frame, in the user's units."""
        return x[:, :, *self.window] * self.contrast


def _divide_finite(values: Tensor, divisor: Tensor) -> Tensor:
    if not divisor.requires_grad:
        return values / divisor
    finite = values.isfinite()  # an infinite value would make the divisor's gradient NaN
    return (values.where(finite, 0) / divisor).where(finite, values)


def _bridge(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """Pad by a smooth blend from each last pixel round to the first."""
    for axis, (front, back) in zip(last(len(margins)), margins, strict=True):
        width = front + back
        ramp = torch.arange(1, width + 1, dtype=x.dtype, device=x.device) / (width + 1)
        ramp = (ramp.square() * (3 - 2 * ramp)).view(-1, *[1] * (-axis - 1))
        blend = x.narrow(axis, -1, 1).lerp(x.narrow(axis, 0, 1), ramp)
        x = torch.cat([blend.narrow(axis, back, front), x, blend.narrow(axis, 0, back)], axis)
    return x
