"""A scene as an instrument with a Gaussian point-spread function would show it."""

import math

import torch
from torch import Tensor

from torchfej.core.fourier import last
from torchfej.core.morphology import extended
from torchfej.core.windows import in_bands

FWHM_OF_SIGMA = math.sqrt(8 * math.log(2))


def at_resolution(light: Tensor, fwhm: float) -> Tensor:
    """Smoothed along each spatial axis. Sums of shifts leave no rounding from a far bright star."""
    sigma = fwhm / FWHM_OF_SIGMA
    reach = math.ceil(4 * sigma)
    taps = [math.exp(-0.5 * (place / sigma) ** 2) for place in range(-reach, reach + 1)]

    def smoothed(band: Tensor) -> Tensor:
        for axis in last(light.ndim - 2):
            wide, size = extended(band, axis, reach, reach), band.shape[axis]
            band = torch.zeros_like(band)
            for place, tap in enumerate(taps):
                band = band.add(wide.narrow(axis, place, size), alpha=tap / sum(taps))
        return band

    return in_bands(smoothed, light, reach)
