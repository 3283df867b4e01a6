"""A lens out of focus blurs by a disk. One radius is easier to estimate than hundreds of taps."""

import torch
from torch import Tensor

from torchfej.estimates.blind.spectrum import PowerSpectrum
from torchfej.estimates.blind.support import in_window, likeness
from torchfej.operators.kernels import disk_kernel

_LEAST_RADIUS, _RATIO = 1.2, 1.08
# A free-form kernel overfits the scene's spectrum, so a disk wins with up to this times its misfit.
_ALLOWANCE = 1.2
_ALIKE = 0.8


def disk_instead(spectrum: PowerSpectrum, kernel: Tensor) -> Tensor | None:
    """The disk that explains the spectrum about as well as ``kernel`` does, if there is one."""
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
