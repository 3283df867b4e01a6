"""How far to trust an estimate. A good fit cannot tell, since no blur at all fits perfectly."""

import math
from typing import NamedTuple

from torch import Tensor

from torchfej.estimates.blind.defocus import disk_instead
from torchfej.estimates.blind.search import Found
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.estimates.blind.support import reach_of
from torchfej.operators.fourier import power, roughness, transfer_function

# Salient edges are steps, so even a sharp photograph gets a kernel that is a little soft: it keeps
# this much contrast, up to so many cycles a pixel.
_SHARP_CONTRAST, _FINE_DETAIL = 0.55, 0.2
_ERASED = 0.05


class Judged(NamedTuple):
    """An estimate, and the evidence for it.

    Attributes:
        disk: The disk to use instead of the kernel, if any.
        doubt: The misfit of the power spectrum with the kernel, over that with no blur.
        contrast: The least of the kernel's modulation transfer function, short of the finest detail.
    """

    found: Found
    disk: Tensor | None
    doubt: float
    contrast: float

    @classmethod
    def of(cls, found: Found) -> "Judged":
        kernel = found.kernel
        slight = cls(found, None, 1.0, _least_contrast(kernel) if found.scale == 1 else 0.0)
        if slight.is_slight:
            return slight
        spectrum = PowerSpectrum(found.level, max(32, 2 * reach_of(kernel)))
        disk, none = disk_instead(spectrum, kernel), kernel.new_ones(1, 1, 1, 1)
        doubt = spectrum.misfit(kernel if disk is None else disk) / spectrum.misfit(none)
        return cls(found, disk, float(doubt.nan_to_num(1.0)), slight.contrast)

    @property
    def is_slight(self) -> bool:
        """Whether the kernel is hardly a blur."""
        return self.contrast > _SHARP_CONTRAST

    @property
    def is_motion(self) -> bool:
        """A path erases some frequencies. A background that is out of focus only weakens them."""
        return self.disk is None and self.contrast < _ERASED


def _least_contrast(kernel: Tensor) -> float:
    sides = [max(64, 2 * taps) for taps in kernel.shape[2:]]
    gain, bumps = power(transfer_function(kernel, sides)), roughness(kernel.new_empty(sides), 2)
    is_finer = bumps > 4 * math.sin(math.pi * _FINE_DETAIL) ** 2
    return math.sqrt(gain.masked_fill(is_finer, 1).min())
