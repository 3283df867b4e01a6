"""A wide blur, undone at half the size.

It leaves no fine detail to find, and the rings from its errors are wider than the network sees.
At half the size they are within its reach, and it takes a quarter of the time.
"""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import is_true
from torchfej.estimates.observation import Observation
from torchfej.operators.blur import Blur
from torchfej.operators.kernel_support import magnified, tight
from torchfej.priors.problem import Hints
from torchfej.sets.noise import NoiseModel

# The energy of the kernel's gradient under which halving loses nothing. A disk of radius 16 has
# this, and so has a Gaussian of sigma 5.
_LITTLE_DETAIL = 1.4e-4
_NOISE_LEFT = 0.7  # by a mean of four pixels: half of white noise, and all of a kernel's error


def is_wide(kernel: Tensor) -> bool:
    padded = F.pad(kernel.detach(), (1, 1, 1, 1))
    down, across = (padded.diff(dim=axis).square().sum((2, 3)) for axis in (2, 3))
    return is_true(down + across < _LITTLE_DETAIL)


def at_half_size(
    seen: Observation, kernel: Tensor, noise: NoiseModel, hints: Hints
) -> tuple[Observation, Blur, NoiseModel, Hints]:
    small, floor = (F.avg_pool2d(x, 2, ceil_mode=True) for x in (seen.pixels, hints.floor))
    return (
        replace(seen, pixels=small),
        Blur(tight(magnified(kernel, 0.5))),
        replace(noise, level=_NOISE_LEFT * noise.level),
        hints._replace(floor=floor),
    )


def at_full_size(light: Tensor, sides: Sequence[int]) -> Tensor:
    return F.interpolate(light, None, 2, "bicubic")[..., : sides[0], : sides[1]]
