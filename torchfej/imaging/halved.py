"""A wide blur, undone at half the size.

It leaves no fine detail to find, and the rings from its errors are wider than the network sees.
At half the size they are within its reach, and it takes a quarter of the time.
"""

from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import is_true
from torchfej.estimates.observation import Observation
from torchfej.imaging.canvas import Canvas
from torchfej.operators.blur import Blur
from torchfej.operators.kernel_support import magnified, tight
from torchfej.priors.choice import Propose
from torchfej.priors.problem import Hints, Problem, Proposal
from torchfej.sets.noise import NoiseModel

# The energy of the kernel's gradient under which halving loses nothing. A disk of radius 16 has
# this, and so has a Gaussian of sigma 5.
_LITTLE_DETAIL = 1.4e-4
_NOISE_LEFT = 0.7  # by a mean of four pixels: half of white noise, and all of a kernel's error


def is_wide(kernel: Tensor) -> bool:
    padded = F.pad(kernel.detach(), (1, 1, 1, 1))
    down, across = (padded.diff(dim=axis).square().sum((2, 3)) for axis in (2, 3))
    return is_true(down + across < _LITTLE_DETAIL)


@dataclass(frozen=True, kw_only=True)
class Halved(Problem):
    """``x0`` is a frame, and ``canvas`` its problem at half the size."""

    canvas: Canvas

    @classmethod
    def of(
        cls,
        seen: Observation,
        kernel: Tensor,
        noise: NoiseModel,
        hints: Hints,
        share: Tensor | None,
    ) -> "Halved":
        """As `Canvas.around`, with its ``residual_share``."""
        small, floor = (F.avg_pool2d(x, 2, ceil_mode=True) for x in (seen.pixels, hints.floor))
        canvas = Canvas.around(
            replace(seen, pixels=small),
            Blur(tight(magnified(kernel, 0.5))),
            replace(noise, level=_NOISE_LEFT * noise.level),
            hints._replace(floor=floor),
        )
        return cls([], seen.pixels, 2, canvas=replace(canvas, residual_share=share))

    def proposal(self, propose: Propose) -> Proposal:
        light = F.interpolate(self.canvas.proposal(propose).light, None, 2, "bicubic")
        return Proposal(light[..., : self.x0.shape[2], : self.x0.shape[3]])
