"""All that is read off a batch before it is restored, as plain values."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchfej.estimates.observation import Observation
from torchfej.estimates.sensor import Sensor
from torchfej.operators.base import Map
from torchfej.operators.colour import light_to_srgb, srgb_to_light
from torchfej.operators.spans import in_bands
from torchfej.operators.tensors import ratio, spread


@dataclass(frozen=True)
class Estimates:
    """Each tensor is ``(B,)``. The *stabilised scale* is where the noise has constant variance.

    Attributes:
        observation: Linear light, with defects as NaN. Its contrast is on the stabilised scale.
        sensor: The model, for the report.
        origin: That scale is ``sqrt(light - origin)``, or the light itself if this is ``-inf``.
        noise: The level to report, in stored values, as given or estimated.
        assumed_noise: The level that the prior works with, on the stabilised scale.
        tolerated_noise: The level that the certificate allows, on the same scale.
        chroma: How many times less colour is trusted than brightness.
        is_coloured: Whether the noise is not white.
        is_saturated: Whether more than a few pixels are saturated.
        floor: The least light that the prior may propose.
        low: With ``high``, the range of the result, as light.
        white: For sRGB, the stored value of white.
        has_roots: Whether any ``origin`` is finite.
        misfit_share: For an uncertain kernel, the fraction of the residual added to the result.
    """

    observation: Observation
    sensor: Sensor
    origin: Tensor
    noise: Tensor
    assumed_noise: Tensor
    tolerated_noise: Tensor
    chroma: Tensor
    is_coloured: Tensor
    is_saturated: Tensor
    floor: Tensor
    low: Tensor
    high: Tensor
    is_srgb: Tensor
    white: float
    has_roots: bool
    misfit_share: Tensor | None = None

    @property
    def is_counted(self) -> Tensor:
        """Whether the values are photon counts, but for a gain and an offset."""
        return (self.sensor.gain > 0) & ~self.is_srgb

    def within(self, largest: float) -> "Estimates":
        return replace(self, low=self.low.clamp_min(-largest), high=self.high.clamp_max(largest))

    def allowing_for(self, error: Tensor) -> "Estimates":
        """With the kernel's error, given relative to the contrast, added as extra noise."""
        more = error * self.observation.contrast
        assumed, tolerated = self.assumed_noise.hypot(more), self.tolerated_noise.hypot(more)
        share = ratio(more, assumed).square().square()
        return replace(self, assumed_noise=assumed, tolerated_noise=tolerated, misfit_share=share)

    def stored(self, light: Tensor) -> Tensor:
        """Linear light converted to the image's stored values."""
        if "srgb" not in self.sensor.light:
            return light
        return curved(light_to_srgb, light, self.is_srgb, self.white)

    def light(self, stored: Tensor) -> Tensor:
        if "srgb" not in self.sensor.light:
            return stored
        return curved(srgb_to_light, stored, self.is_srgb, self.white)


def curved(curve: Map, values: Tensor, is_srgb: Tensor, white: float) -> Tensor:
    """``curve`` applied to a batch's sRGB images. ``values`` may also be one number per image."""

    def apply(part: Tensor) -> Tensor:
        finite = part.nan_to_num(0, 0, 0)
        return (curve(finite / white) * white).where(spread(is_srgb, part) & part.isfinite(), part)

    return in_bands(apply, values)
