"""Whether to use an estimate. A good fit cannot tell, since no blur at all fits perfectly."""

import enum
import math

from torch import Tensor

from torchfej.estimates.blind.search import Found
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.operators.fourier import power, roughness, transfer_function

# Salient edges are steps, so even a sharp photograph gets a kernel that is a little soft.
_SHARP_CONTRAST, _FINE_DETAIL = 0.55, 0.2
# The kernel must leave at most this share of the spectrum's misfit without any blur.
_MOST_MISFIT = 0.65


class Verdict(enum.Enum):
    BLURRED = enum.auto()
    SHARP = enum.auto()
    UNIDENTIFIED = enum.auto()


def judged(found: Found, spectrum: PowerSpectrum) -> Verdict:
    if found.scale == 1 and least_contrast(found.kernel) > _SHARP_CONTRAST:
        return Verdict.SHARP
    blurred, untouched = map(spectrum.misfit, (found.kernel, found.kernel.new_ones(1, 1, 1, 1)))
    import os
    if os.environ.get("V"): print(f"mtf {least_contrast(found.kernel):.2f} misfit {float(blurred):.2f} {float(untouched):.2f}",end=" ")
    return Verdict.BLURRED if blurred < _MOST_MISFIT * untouched else Verdict.UNIDENTIFIED


def least_contrast(kernel: Tensor) -> float:
    """The modulation transfer function's minimum, up to `_FINE_DETAIL` cycles a pixel."""
    sides = [max(64, 2 * taps) for taps in kernel.shape[2:]]
    gain, bumps = power(transfer_function(kernel, sides)), roughness(kernel.new_empty(sides), 2)
    is_finer = bumps > 4 * math.sin(math.pi * _FINE_DETAIL) ** 2
    return math.sqrt(gain.masked_fill(is_finer, 1).min())
