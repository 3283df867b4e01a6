"""A photograph at one level of the pyramid, and the image operations that the search uses."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional as F

from torchfej.core.filling import bridged
from torchfej.core.fourier import crop, fast_size, pad, power, roughness, transfer_function
from torchfej.core.morphology import dilate
from torchfej.estimates.blind.picture import Picture
from torchfej.estimates.noise import Noise
from torchfej.estimates.observation import Observation
from torchfej.estimates.patches import Patches
from torchfej.priors.unet import ALIGNMENT

# Caps the sharp estimate, in multiples of white, since saturated pixels give no upper bound.
_BRIGHTEST = 4.0


class Level:
    """A picture, resized by ``scale``, on a periodic canvas with room for a kernel's ``window``.

    The canvas's margin is unobserved, and the grey pixels are continued smoothly over it.
    """

    def __init__(self, picture: Picture, scale: float, window: Sequence[int]) -> None:
        self.picture, self.scale, planes = picture, scale, picture.planes
        sizes = [max(8, round(scale * side)) for side in planes.shape[2:]]
        if tuple(sizes) != planes.shape[2:]:
            planes = F.interpolate(planes, sizes, mode="bilinear", antialias=True)
        grey, saturated, gaps = planes.split(1, 1)
        pairs = zip(sizes, window, strict=True)
        widths = [fast_size(size + 2 * taps // 3, ALIGNMENT) - size for size, taps in pairs]
        self.margins = [(width // 2, width - width // 2) for width in widths]
        self.pixels = bridged(grey, self.margins)
        self.sides, self.roughness = self.pixels.shape[2:], roughness(self.pixels, 2)
        self.is_seen = pad((gaps < 0.5).to(grey.dtype), self.margins)
        self.saturated = pad((3 * saturated).clamp_max(1), self.margins)  # 1 at a lower bound
        # The gradient's root mean square, and the noise over that. Reducing averages it away.
        self.detail = squared(gradient(grey))[..., :-1, :-1].mean().sqrt().clamp_min(1e-6)
        self.noise = picture.noise * min(1, 1.5 * scale) / float(self.detail)

    def frame(self, canvas: Tensor) -> Tensor:
        return crop(canvas, self.margins)

    def canvas(self, frame: Tensor) -> Tensor:
        """A frame from any pyramid level, resized to this level and padded to its canvas."""
        sides = self.frame(self.pixels).shape[2:]
        return bridged(F.interpolate(frame, sides, mode="bicubic"), self.margins)

    def inner(self, borders: Tensor | int) -> Tensor:
        """``(n, 1, H, W)`` masks of what was seen, less borders of one width or of ``(n, 2)``."""
        masks = []
        for axis, (before, after) in enumerate(self.margins):
            places = torch.arange(self.sides[axis], device=self.pixels.device)
            depth = (places - before).minimum(self.sides[axis] - after - 2 - places)
            masks.append(depth >= (borders if isinstance(borders, int) else borders[:, axis, None]))
        return (masks[0][..., None, :, None] & masks[1][..., None, None, :]) * self.is_seen

    def transfer(self, kernels: Tensor) -> Tensor:
        return transfer_function(kernels, self.sides)

    def filtered(self, spectrum: Tensor) -> Tensor:
        return irfft2(spectrum, self.sides)

    def noise_under(self, kernel: Tensor) -> Tensor:
        """The level of white noise that would harm a deconvolution as much as the real noise."""
        seen = Observation.of(self.frame(self.pixels)).with_zero_counted()
        return Noise.of(seen, Patches.of(seen), kernel).level[0]

    def paper(self) -> Tensor:
        """If this is a page: how bright its paper is, under a light that may be uneven."""
        smooth = F.avg_pool2d(self.pixels, 3, 1, 1, count_include_pad=False)
        side = min(self.sides) // 6
        return local_power(dilate(smooth, 2 * side + 1), side / 2, 4)

    def linear_data(self, sharp: Tensor, transfer: Tensor) -> Tensor:
        """The observation, with unobserved and saturated pixels predicted by blurring ``sharp``.

        The result has no gaps and no clipping, so a plain linear deconvolution applies to it.
        """
        blurred = self.filtered(rfft2(sharp.clamp(0, _BRIGHTEST)) * transfer)
        data = self.pixels.addcmul(self.saturated, (blurred - self.pixels).relu())
        return blurred.lerp(data, self.is_seen)

    def filled_under(self, transfer: Tensor) -> tuple[Tensor, Tensor]:
        """As `linear_data`, with no sharp image; and the share of each frequency that passes."""
        passed = power(transfer) / (power(transfer) + 0.02 * self.roughness)
        data, is_known = self.pixels, self.is_seen * (1 - self.saturated)
        for _ in range(3):
            data = self.filtered(rfft2(data) * passed).lerp(self.pixels, is_known)
        return data, passed


def gradient(x: Tensor) -> Tensor:
    """``(n, 2, H, W)`` periodic differences."""
    return torch.cat([x.roll(-1, 2), x.roll(-1, 3)], 1).sub_(x)


def squared(slopes: Tensor) -> Tensor:
    down, right = slopes.split(1, 1)
    return down.square().addcmul_(right, right)


def busiest(edges: Tensor, sides: Sequence[int]) -> list[slice]:
    """The window of ``(1, n, H, W)`` strengths in which the product of their ``n`` sums is most."""
    totals = F.pad(edges[..., :-1, :-1], (2, 0, 2, 0))  # the last differences wrap around
    for axis, length in zip((2, 3), sides, strict=True):
        totals, places = totals.cumsum(axis), totals.shape[axis] - length
        totals = totals.narrow(axis, length, places) - totals.narrow(axis, 0, places)
    corner = divmod(int(totals.prod(1).argmax()), totals.shape[3])
    return [slice(first, first + length) for first, length in zip(corner, sides, strict=True)]


def local_power(values: Tensor, width: Tensor | float, stride: int) -> Tensor:
    """A local Gaussian average of non-negative values, computed at every ``stride``-th pixel."""
    small = F.avg_pool2d(values, stride, ceil_mode=True)
    lowpass = (-0.5 * (width / stride) ** 2 * roughness(small, 2)).clamp_min(-30).exp()
    smooth = irfft2(rfft2(small) * lowpass, small.shape[2:])
    return F.interpolate(smooth.relu_(), values.shape[2:], mode="bilinear")
