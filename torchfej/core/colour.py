"""Brightness and colour differences, and the sRGB curve."""

from torch import Tensor

OPPONENT = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)
"""From RGB to luma and two chroma channels. It is orthonormal, so white noise stays white."""

_TOE, _SLOPE, _LIFT, _GAMMA = 0.04045, 12.92, 0.055, 2.4


def scale_chroma(image: Tensor, factor: Tensor) -> Tensor:
    """Multiply the differences between the channels, and keep their mean."""
    return image.mean(1, keepdim=True).lerp(image, factor)


def srgb_to_light(stored: Tensor) -> Tensor:
    """Decode sRGB to linear light, with white at 1. The curve is extended beyond [0, 1]."""
    power = ((stored.clamp_min(_TOE) + _LIFT) / (1 + _LIFT)) ** _GAMMA
    return power.where(stored > _TOE, stored / _SLOPE)


def light_to_srgb(light: Tensor) -> Tensor:
    power = (1 + _LIFT) * light.clamp_min(_TOE / _SLOPE) ** (1 / _GAMMA) - _LIFT
    return power.where(light > _TOE / _SLOPE, light * _SLOPE)


def srgb_slope(light: Tensor) -> Tensor:
    """The derivative of `light_to_srgb`."""
    power = (1 + _LIFT) / _GAMMA * light.clamp_min(_TOE / _SLOPE) ** (1 / _GAMMA - 1)
    return power.where(light > _TOE / _SLOPE, _SLOPE)
