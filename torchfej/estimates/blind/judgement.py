"""How far to trust an estimate. A good fit cannot tell, since no blur at all fits perfectly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.estimates.blind.search import Found
from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.operators.fourier import power, roughness, transfer_function
from torchfej.operators.kernel_support import in_window, likeness, magnified, reach_of
from torchfej.operators.kernels import disk_kernel

# The search models edges as perfect steps, so even a sharp photograph gets a slightly soft kernel.
# It counts as no blur if its MTF stays above the first value up to the second, in cycles per pixel.
_SHARP_CONTRAST, _FINE_DETAIL = 0.55, 0.2
_ERASED = 0.05
_LEVELS_BACK, _UNEXPLAINED, _AGREES = 4, 0.5, 0.82
_LEAST_RADIUS, _RATIO = 1.2, 1.08
# A free-form kernel overfits the scene's spectrum, so a disk wins with up to this times its misfit.
_ALLOWANCE, _ALIKE = 1.2, 0.8


class Judged(NamedTuple):
    """An estimate, and the evidence for it.

    Attributes:
        disk: The disk to use instead of the kernel, if any.
        doubt: The power spectrum's misfit with the kernel over that with no blur. Lower is better.
        contrast: The minimum of the kernel's modulation transfer function (MTF) up to the
            frequency ``_FINE_DETAIL``, or 0 if the search stopped short of full size.
        coarse_doubt: The doubt on a level of a quarter the size, where a long, faint path shows.
        agreement: The kernel's likeness to the best guess on that level.
    """

    found: Found
    disk: Tensor | None
    doubt: float
    contrast: float
    coarse_doubt: float = 0.0
    agreement: float = 1.0

    @classmethod
    def of(cls, found: Found) -> "Judged":
        kernel = found.kernel
        slight = cls(found, None, 1.0, _least_contrast(kernel) if found.scale == 1 else 0.0)
        if slight.is_slight:
            return slight
        spectrum = PowerSpectrum(found.level, max(32, 2 * reach_of(kernel)))
        if (disk := _disk_instead(spectrum, kernel)) is not None:
            return slight._replace(disk=disk, doubt=_doubt(spectrum, disk))
        judged = slight._replace(doubt=_doubt(spectrum, kernel))
        if len(found.coarser) < _LEVELS_BACK:
            return judged
        coarse = found.coarser[-_LEVELS_BACK]
        spectrum = PowerSpectrum(coarse.level, min(32, min(coarse.level.sides) // 3))
        small = magnified(kernel, coarse.scale / found.scale)
        return judged._replace(
            coarse_doubt=_doubt(spectrum, small), agreement=likeness(small, coarse.kernel)
        )

    @property
    def leaves_blur(self) -> bool:
        return self.coarse_doubt > _UNEXPLAINED

    @property
    def is_incomplete(self) -> bool:
        """Whether the coarse level saw a longer blur, which the kernel has lost."""
        return self.leaves_blur and self.agreement < _AGREES

    def beats(self, other: "Judged") -> bool:
        return self.coarse_doubt < 0.7 * other.coarse_doubt and self.doubt < 1.25 * other.doubt

    @property
    def is_slight(self) -> bool:
        """Whether the kernel is hardly a blur."""
        return self.contrast > _SHARP_CONTRAST

    @property
    def is_motion(self) -> bool:
        """Motion blur erases some frequencies. An out-of-focus background only weakens them."""
        return self.disk is None and self.contrast < _ERASED


def _disk_instead(spectrum: PowerSpectrum, kernel: Tensor) -> Tensor | None:
    """The disk that explains the spectrum about as well as ``kernel`` does, if there is one.

    A lens out of focus blurs by a disk, and one radius is easier to estimate than hundreds of taps.
    """
    largest = min(max(kernel.shape) / 2, spectrum.sides[0] / 4)
    radii = [_LEAST_RADIUS]
    while radii[-1] * _RATIO < largest:
        radii.append(radii[-1] * _RATIO)
    disks, misfits = _tried(spectrum, radii, kernel)
    nearest = radii[int(misfits.argmin())]
    disks, misfits = _tried(spectrum, [nearest * _RATIO ** (n / 4) for n in range(-3, 4)], kernel)
    disk = disks[None, int(misfits.argmin())]
    is_as_good = bool(misfits.min() < _ALLOWANCE * spectrum.misfit(kernel))
    return disk if is_as_good and likeness(disk, kernel) > _ALIKE else None


def _tried(spectrum: PowerSpectrum, radii: list[float], like: Tensor) -> tuple[Tensor, Tensor]:
    disks = [disk_kernel(radius, dtype=like.dtype)[None, None] for radius in radii]
    batch = torch.cat([in_window(disk, disks[-1].shape[2:]) for disk in disks]).to(like.device)
    return batch, spectrum.misfit(batch)


def _doubt(spectrum: PowerSpectrum, kernel: Tensor) -> float:
    ratio = spectrum.misfit(kernel) / spectrum.misfit(kernel.new_ones(1, 1, 1, 1))
    return float(ratio.nan_to_num(1.0))


def _least_contrast(kernel: Tensor) -> float:
    sides = [max(64, 2 * taps) for taps in kernel.shape[2:]]
    gain, bumps = power(transfer_function(kernel, sides)), roughness(kernel.new_empty(sides), 2)
    is_finer = bumps > 4 * math.sin(math.pi * _FINE_DETAIL) ** 2
    return math.sqrt(gain.masked_fill(is_finer, 1).min())
