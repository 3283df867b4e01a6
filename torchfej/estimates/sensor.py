"""One model of the sensor, for photographs and photon counts alike."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

Light = Literal["auto", "srgb", "linear"]


class Stated(NamedTuple):
    """What the user said. Tensors are ``(B,)``, in the image's units.

    But ``unevenness``, if given, is shaped like the batch: each pixel's noise over ``noise``.
    """

    light: Light = "linear"
    noise: Tensor | None = None
    gain: Tensor | None = None
    offset: Tensor | None = None
    read_noise: Tensor | None = None
    value_range: tuple[float, float] | None = None
    unevenness: Tensor | None = None

    @property
    def has_a_level(self) -> bool:
        return self.noise is not None or self.gain is not None

    @property
    def is_of_a_detector(self) -> bool:
        return any(value is not None for value in (self.gain, self.offset, self.read_noise))

    @property
    def white(self) -> float:
        """The stored value that sRGB's white would have."""
        top = math.inf if self.value_range is None else self.value_range[1]
        return top if 0 < top < math.inf else 1.0


@dataclass(frozen=True)
class Sensor:
    """How each image was recorded, as far as it shows or was said. Tensors are ``(B,)``.

    The light passes through the blur. The sensor adds an offset, and noise whose variance is
    ``gain * (light - offset) + read_noise^2``. It clips at its saturation, and may store the result
    through the sRGB curve. Values are in the image's units, after that curve is undone.

    Attributes:
        light: For each image, ``"linear"`` or ``"srgb"``.
        gain: Zero where the noise does not grow with the light.
        offset: The value without light. One image cannot tell it from the read noise, so unless
            one of the two is given, the read noise is taken to be two photons.
        read_noise: The standard deviation without light.
        saturation: From here up a pixel is only a lower bound. Infinite if none is clipped.
        defects: How many values were treated as unobserved, being sharper than the blur allows.
    """

    light: tuple[str, ...]
    gain: Tensor
    offset: Tensor
    read_noise: Tensor
    saturation: Tensor
    defects: Tensor
