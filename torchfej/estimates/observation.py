"""What can be read off a blurred image: its contrast, and which pixels to believe."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfej.core.filling import filled
from torchfej.core.tensors import Map, flat, is_true, spread
from torchfej.core.windows import Window, for_images, sum_in_bands
from torchfej.priors.start import contrast_of, sample_of

# The image is clipped if this many pixels share its maximum. Values within this fraction of the
# range below it count as clipped too, to allow for JPEG's ripple.
_LEAST_PILE, _CLIPPING_BAND = 4, 0.008
NOISELESS, _FEW_PHOTONS = 1e-3, 10


@dataclass(frozen=True)
class Observation:
    """A batch ``(B, C, *sides)``, with one value for each image in the other fields.

    The contrast is about the span of an ordinary photograph's values. Everything that has the unit
    of a pixel is set relative to it, so that no default depends on the data's scale.
    """

    pixels: Tensor  # NaN where unobserved, and never infinite
    darkest: Tensor  # the least observed value
    brightest: Tensor
    black: Tensor  # from here down a pixel counts as clipped. -inf unless the least value is 0
    white: Tensor  # above this a pixel counts as clipped. inf unless several share the maximum
    contrast: Tensor
    has_gaps: bool  # whether any pixel is unobserved

    @classmethod
    def of(cls, pixels: Tensor, has_gaps: bool | None = None) -> "Observation":
        """Unless ``has_gaps`` is given, finding it takes a device-to-host read."""
        if has_gaps is not False:
            pixels = pixels.nan_to_num(math.nan, math.nan, math.nan)
            has_gaps = has_gaps or not is_true(flat(pixels).amax(1) < math.inf)
        values = flat(pixels.detach())
        darkest = (values.nan_to_num(math.inf) if has_gaps else values).amin(1)
        brightest = (values.nan_to_num(-math.inf) if has_gaps else values).amax(1)
        unit = (brightest - darkest).nan_to_num(0, 0, 0)
        ties = sum_in_bands(lambda band: band == spread(brightest, band), pixels)
        white = (brightest - _CLIPPING_BAND * unit).masked_fill(ties < _LEAST_PILE, math.inf)
        contrast = contrast_of(pixels, darkest, brightest, has_gaps)
        black = darkest.masked_fill(darkest != 0, -math.inf)
        return cls(pixels, darkest, brightest, black, white, contrast, has_gaps)

    def within(self, window: Window) -> "Observation":
        """A window, still judged by the whole image's values."""
        return replace(for_images(self, window.images), pixels=window.cut(self.pixels))

    def mapped(self, curve: Map) -> "Observation":
        """Mapped by an increasing curve that preserves infinities. The contrast is unchanged."""
        ends = curve(torch.stack([self.darkest, self.brightest, self.black, self.white], 1))
        darkest, brightest, black, white = ends.unbind(1)
        pixels = curve(self.pixels)
        return Observation(pixels, darkest, brightest, black, white, self.contrast, self.has_gaps)

    def contrast_after(self, curve: Map) -> Tensor:
        sample = curve(sample_of(self.pixels))
        return contrast_of(sample, curve(self.darkest), curve(self.brightest))

    def given_noise(self, noise: Tensor) -> "Observation":
        """Without noise, any flat area ties at the maximum, so ties mean clipping only at 1."""
        is_plateau = (noise < NOISELESS * self.contrast) & (self.brightest != 1)
        return replace(self, white=self.white.masked_fill(is_plateau, math.inf))

    def with_zero_counted(self) -> "Observation":
        """Among a few photons, zero is a count like any other, and nothing was clipped to it."""
        values = sample_of(self.pixels.detach())
        photon = values.where(values > 0, math.inf).amin(1)
        is_few = values.nan_to_num(0, 0, 0).mean(1) < _FEW_PHOTONS * photon
        is_few &= photon < self.brightest  # or it is a drawing in two tones
        return replace(self, black=self.black.masked_fill(is_few, -math.inf))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The interval in which each pixel's true value lies, up to noise.

        A pixel at the sensor's limit says only "at least this bright", and one clipped to zero
        "at most".
        """
        pixels = self.pixels
        lower = pixels.where(pixels > spread(self.black, pixels), -math.inf)
        return lower, pixels.where(pixels <= spread(self.white, pixels), math.inf)

    def filled(self) -> Tensor:
        """The pixels, with each gap filled from its surroundings."""
        return filled(self.pixels, self.pixels.ndim - 2) if self.has_gaps else self.pixels
