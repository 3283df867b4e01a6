"""A photograph at one level of the pyramid, and the image operations that the search uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torchfej.core.colour import srgb_to_light
from torchfej.core.filling import bridged, filled
from torchfej.core.fourier import crop, fast_size, filter_with, pad, roughness
from torchfej.core.morphology import dilate
from torchfej.core.windows import in_bands
from torchfej.estimates.noise import MEDIAN_OF_ABS_NORMAL
from torchfej.estimates.observation import Observation
from torchfej.priors.network import ALIGNMENT

_LEAST_DETAIL = 1e-6
# Caps the sharp estimate, in multiples of white, since saturated pixels give no upper bound.
_BRIGHTEST = 4.0


@dataclass(frozen=True)
class Level:
    """One grey image on a periodic canvas, whose margin is unobserved. White is 1.

    Attributes:
        pixels: ``(1, 1, H, W)`` linear intensity, continued smoothly over the margin.
        is_seen: 1 where a pixel was observed, and 0 elsewhere.
        saturated: 1 where a pixel is clipped, and so is only a lower bound.
        margins: Before and after the frame, along each axis.
        detail: The root mean square of the gradient.
        roughness: The transfer function of minus the Laplacian, i.e. the gradient's squared gain.
    """

    pixels: Tensor
    is_seen: Tensor
    saturated: Tensor
    margins: Sequence[tuple[int, int]]
    detail: Tensor
    roughness: Tensor

    @classmethod
    def of(cls, planes: Tensor, scale: float, window: Sequence[int]) -> "Level":
        """``planes``, from `planes_of`, resized by ``scale``. ``window`` is the kernel's size."""
        sizes = [max(8, round(scale * side)) for side in planes.shape[2:]]
        if tuple(sizes) != planes.shape[2:]:
            planes = F.interpolate(planes, sizes, mode="bilinear", antialias=True)
        grey, saturated, gaps = planes.split(1, 1)
        pairs = zip(sizes, window, strict=True)
        widths = [fast_size(size + 2 * taps // 3, ALIGNMENT) - size for size, taps in pairs]
        margins = [(width // 2, width - width // 2) for width in widths]
        detail = squared(gradient(grey))[..., :-1, :-1].mean().sqrt().clamp_min(_LEAST_DETAIL)
        pixels, is_seen = bridged(grey, margins), pad((gaps < 0.5).to(grey.dtype), margins)
        saturated = pad((3 * saturated).clamp_max(1), margins)
        return cls(pixels, is_seen, saturated, margins, detail, roughness(pixels, 2))

    @property
    def sides(self) -> torch.Size:
        return self.pixels.shape[2:]

    def frame(self, canvas: Tensor) -> Tensor:
        return crop(canvas, self.margins)

    def canvas(self, frame: Tensor) -> Tensor:
        """A frame from any pyramid level, resized to this level and padded to its canvas."""
        sides = self.frame(self.pixels).shape[2:]
        return bridged(F.interpolate(frame, sides, mode="bicubic"), self.margins)

    def inner(self, borders: Tensor) -> Tensor:
        """``(n, 1, H, W)`` masks of the frame, less borders of ``(n, 2)`` widths along the axes."""
        masks = []
        for axis, (before, after) in enumerate(self.margins):
            places = torch.arange(self.sides[axis], device=borders.device)
            depth = (places - before).minimum(self.sides[axis] - after - 2 - places)
            masks.append(depth >= borders[:, axis, None])
        return (masks[0][:, None, :, None] & masks[1][:, None, None]).to(self.pixels.dtype)

    def filtered(self, spectrum: Tensor) -> Tensor:
        return irfft2(spectrum, self.sides)

    def relative_noise(self, noise: float, scale: float) -> float:
        """From the noise at full size, over the RMS gradient. Reducing averages it away."""
        return noise * min(1, 1.5 * scale) / float(self.detail)

    def paper(self) -> Tensor:
        """If this is a page: how bright its paper is, under a light that may be uneven."""
        smooth = F.avg_pool2d(self.pixels, 3, 1, 1, count_include_pad=False)
        side = min(self.sides) // 6
        return local_power(dilate(smooth, 2 * side + 1), side / 2, 4)

    def linear_data(self, sharp: Tensor, transfer: Tensor) -> Tensor:
        """The observation, with unobserved and saturated pixels predicted by blurring ``sharp``.

        The result has no gaps and no clipping, so a plain linear deconvolution applies to it.
        """
        return self.completed(self.filtered(rfft2(sharp.clamp(0, _BRIGHTEST)) * transfer))

    def completed(self, blurred: Tensor) -> Tensor:
        """As `linear_data`, given the prediction."""
        data = self.pixels
        return blurred.lerp(data.addcmul(self.saturated, (blurred - data).relu()), self.is_seen)


def planes_of(seen: Observation, white: float | None) -> Tensor:
    """``(1, 3, H, W)``: grey light, and clipped and missing pixels. ``white`` is for sRGB."""
    span = seen.brightest - seen.darkest
    channels = seen.pixels.split(1, 1)
    # A clipped edge looks sharp, so the channels that clip least count most.
    clipped = torch.stack([(channel > seen.white).count_nonzero() for channel in channels])
    weights = (clipped / channels[0].numel() + 0.005) ** -2
    weights = (weights / weights.sum()).to(span.dtype).view(-1, 1, 1)

    def planes(band: Tensor) -> Tensor:
        light = (band - seen.darkest) / span if white is None else srgb_to_light(band / white)
        grey, saturated = ((weights * each).sum(1) for each in (light, band > seen.white))
        return torch.stack([grey, saturated, ~grey.isfinite()], 1)

    result = planes(seen.pixels) if len(channels) != 3 else in_bands(planes, seen.pixels)
    if seen.has_gaps:
        result[:, :1] = filled(result[:, :1], 2)
    return result


def without(planes: Tensor, regions: Tensor | None) -> Tensor:
    """``planes`` with pixels marked as missing where the coarse map ``regions`` exceeds 0.5."""
    if regions is None:
        return planes
    gaps = F.interpolate(regions, planes.shape[2:], mode="bilinear") > 0.5
    return torch.cat([planes[:, :2], planes[:, 2:].masked_fill(gaps, 1)], 1)


def finest_noise(grey: Tensor) -> Tensor:
    """The standard deviation of white noise, from second differences. It needs no kernel."""
    stride = 1 + grey.shape[2] // 256
    rows = (grey[:, :, row : row - 2 or None : stride] for row in range(3))
    finest = (next(rows) - 2 * next(rows) + next(rows)).diff(2, dim=3).abs() / 6
    return finest.flatten()[::3].median() / MEDIAN_OF_ABS_NORMAL


def gradient(x: Tensor) -> Tensor:
    """``(n, 2, H, W)`` periodic differences."""
    return torch.cat([x.roll(-1, 2), x.roll(-1, 3)], 1).sub_(x)


def gradient_adjoint(slopes: Tensor) -> Tensor:
    down, right = slopes.split(1, 1)
    return down.roll(1, 2).sub_(down).add_(right.roll(1, 3)).sub_(right)


def squared(slopes: Tensor) -> Tensor:
    down, right = slopes.split(1, 1)
    return down.square().addcmul_(right, right)


def local_power(values: Tensor, width: Tensor | float, stride: int) -> Tensor:
    """A local Gaussian average of non-negative values, computed at every ``stride``-th pixel."""
    small = F.avg_pool2d(values, stride, ceil_mode=True)
    lowpass = (-0.5 * (width / stride) ** 2 * roughness(small, 2)).clamp_min(-30).exp()
    return F.interpolate(filter_with(small, lowpass, 2).relu_(), values.shape[2:], mode="bilinear")
