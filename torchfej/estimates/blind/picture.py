"""A photograph as the proposers see it: grey light, and the pixels that say less or nothing."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.colour import srgb_to_light
from torchfej.core.filling import filled
from torchfej.core.morphology import dilate, erode
from torchfej.core.windows import in_bands
from torchfej.estimates.noise import estimate_noise
from torchfej.estimates.observation import Observation

_EVEN_PAPER, _FEW_BLOTS = 0.8, 0.12  # of a page, each relative to its ink


class Picture(NamedTuple):
    """One image on one response curve."""

    planes: Tensor  # (1, 3, H, W): grey light with white at 1, and clipped and missing pixels
    noise: float  # the level of white noise in the grey
    is_srgb: bool

    @classmethod
    def of(cls, seen: Observation, white: float | None = None) -> "Picture":
        """With a ``white``, the stored values are decoded from sRGB."""
        span, channels = seen.brightest - seen.darkest, seen.pixels.split(1, 1)
        # A clipped edge looks sharp, so the channels that clip least count most.
        clipped = torch.stack([(channel > seen.white).count_nonzero() for channel in channels])
        weights = (clipped / channels[0].numel() + 0.005) ** -2
        weights = (weights / weights.sum()).to(span.dtype).view(-1, 1, 1)

        def planes_of(band: Tensor) -> Tensor:
            light = (band - seen.darkest) / span if white is None else srgb_to_light(band / white)
            grey, saturated = ((weights * each).sum(1) for each in (light, band > seen.white))
            return torch.stack([grey, saturated, ~grey.isfinite()], 1)

        planes = planes_of(seen.pixels) if len(channels) != 3 else in_bands(planes_of, seen.pixels)
        noise = float(estimate_noise(planes[:, :1]))
        if seen.has_gaps:
            planes[:, :1] = filled(planes[:, :1], 2)
        return cls(planes, noise, white is not None)

    def is_a_page(self) -> bool:
        """Whether it is thin, dark strokes on a ground that is bright all over."""
        small = F.avg_pool2d(self.planes[:, :1], max(2, min(self.planes.shape[2:]) // 200))
        side = min(small.shape[2:])
        paper = dilate(small, side // 7 | 1)
        ink = paper - small
        blots = erode(ink, side // 10 | 1)
        is_even = paper.std() < _EVEN_PAPER * ink.std()
        return bool(is_even & (blots.norm() < _FEW_BLOTS * ink.norm()))
