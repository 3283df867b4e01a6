"""Increasing curves of the light: how a file encodes it, or the scale on which noise is even."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.core.colour import light_to_srgb, srgb_slope, srgb_to_light
from torchfej.core.tensors import Map, is_traced, spread


@dataclass(frozen=True)
class Curve:
    """The identity. A subclass defines ``__call__``, `slope` and, if it needs one, `inverse`.

    Its tensors are fields, with one value for each image.
    """

    def __call__(self, light: Tensor) -> Tensor:
        return light

    def slope(self, light: Tensor) -> Tensor:
        return torch.ones_like(light)

    def inverse(self, values: Tensor) -> Tensor:
        return values

    def rise(self, light: Tensor, step: Tensor) -> Tensor:
        """How much the curve rises from ``light - step`` to ``light``."""
        return step if self.is_linear else self(light) - self(light - step)

    @property
    def is_linear(self) -> bool:
        return type(self) is Curve


@dataclass(frozen=True)
class SquareRoot(Curve):
    """``sqrt(light - origin)``, which evens out a variance in proportion to ``light - origin``.

    Below ``origin + knee`` it goes on as its tangent, or it would magnify the read noise.
    """

    origin: Tensor
    knee: Tensor

    def __call__(self, light: Tensor) -> Tensor:
        height, knee = light - spread(self.origin, light), spread(self.knee, light)
        return height.maximum(knee).sqrt() + (height - knee).clamp_max(0) / (2 * knee.sqrt())

    def slope(self, light: Tensor) -> Tensor:
        return 0.5 * (light - spread(self.origin, light)).maximum(spread(self.knee, light)).rsqrt()

    def inverse(self, values: Tensor) -> Tensor:
        knee = spread(self.knee, values).sqrt()
        height = values.maximum(knee).square() + 2 * knee * (values - knee).clamp_max(0)
        return spread(self.origin, values) + height

    def rise(self, light: Tensor, step: Tensor) -> Tensor:
        height, knee = light - spread(self.origin, light), spread(self.knee, light)
        top, bottom = height.maximum(knee), (height - step).maximum(knee)
        # As a quotient, since a difference of roots would cancel where the counts are high.
        curved = top - bottom
        return curved / (top.sqrt() + bottom.sqrt()) + (step - curved) / (2 * knee.sqrt())


@dataclass(frozen=True)
class Srgb(Curve):
    """The sRGB curve, for light and stored values that both reach ``white``."""

    white: float = 1.0

    def __call__(self, light: Tensor) -> Tensor:
        return self._scaled(light_to_srgb, light)

    def slope(self, light: Tensor) -> Tensor:
        return srgb_slope(light / self.white)

    def inverse(self, values: Tensor) -> Tensor:
        return self._scaled(srgb_to_light, values)

    def _scaled(self, curve: Map, values: Tensor) -> Tensor:
        finite = values.nan_to_num(0, 0, 0) if is_traced(values) else values  # or NaN gradients
        curved = curve(finite) if self.white == 1 else curve(finite / self.white) * self.white
        return curved if finite is values else curved.where(values.isfinite(), values)
