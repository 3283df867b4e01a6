"""Hot, dead and stuck pixels and cosmic rays: what is sharper than the blur allows.

Light has passed through the blur, and a defect has not. A morphological opening takes off whatever
is narrower than its window. Of a real point of light it takes at most a share that follows from the
kernel, however bright the point is, so a star or a bead is never taken for a defect.
"""

import torch
from torch import Tensor

from torchfej.operators.fourier import pad
from torchfej.operators.morphology import erode, opening
from torchfej.operators.tensors import spread

# In standard deviations. Noise alone does not get so far in a hundred million pixels.
_LEAST_HEIGHT = 9.0
# A factor and an exponent that enlarge `point_shares`, as the real blur may be narrower than the
# given one. For a sharp peak the ratio then grows as a power.
_MARGIN, _NARROWER = 3.0, 1.6
_NEIGHBOURS, _SURROUNDINGS = 5, 9
# A floor on `value - origin`, since no pixel is less noisy than the read noise. The unit is the
# noise variance on the square-root scale, which is a quarter of a photon.
_DARKEST = 16.0


@torch.no_grad()
def point_shares(kernel: Tensor) -> list[tuple[int, Tensor]]:
    """For each window size, the height that an opening takes off the PSF over the height left."""
    # Of a stack's kernel the sharpest plane counts, since a defect is a pixel of the camera.
    planes = pad(kernel.abs().reshape(*kernel.shape[:2], -1, *kernel.shape[-2:]), [(2, 2)] * 2)
    plane = planes.take_along_dim(planes.amax((3, 4), keepdim=True).argmax(2, keepdim=True), 2)
    shares = []
    for side in (2, 3):
        left = opening(plane, side)
        # Two hard edges, as of overlapping disks, make a ridge as high as the steepest step.
        steepest = (plane.diff(dim=axis).abs().amax((2, 3, 4)) for axis in (3, 4))
        taken = (plane - left).amax((2, 3, 4)).maximum(torch.maximum(*steepest))
        shares.append((side, taken / left.amax((2, 3, 4)).maximum(1e-6 * plane.amax((2, 3, 4)))))
    return shares


@torch.no_grad()
def find_defects(
    values: Tensor,
    noise: Tensor,
    shares: list[tuple[int, Tensor]],
    origin: Tensor,
    dark: Tensor,
    is_one_of_many: bool = False,
) -> Tensor:
    """True at the defects among finite ``values``, ``(B, C, ..., H, W)``.

    ``noise`` is on the scale of ``sqrt(value - origin)``, or of the values if the origin is
    ``-inf``. ``dark`` is the level of the image's darkest region. ``is_one_of_many`` marks a band
    of a large image: most have no peak that is high enough, so it pays to check for one first.
    """
    is_defect = torch.zeros_like(values, dtype=torch.bool)
    if min(values.shape[-2:]) < _SURROUNDINGS:
        return is_defect
    noise, origin = spread(noise, values), spread(origin, values)
    is_rooted, darkest = origin.isfinite(), _DARKEST * noise**2
    even, growing = noise * ~is_rooted, 2 * noise * is_rooted
    origin = origin.nan_to_num(neginf=0.0)
    for sign in (1, -1):
        for side, share in shares if sign > 0 else shares[:1]:
            signed = values if sign > 0 else -values
            rest = opening(signed, side)
            height = signed - rest
            # The noise halfway up the peak, or down the gap.
            light = (values - origin).sub_(height, alpha=sign / 2)
            deviation = light.maximum(darkest).sqrt_().mul_(growing).add_(even)
            excess = height.sub(deviation, alpha=_LEAST_HEIGHT)
            if is_one_of_many and excess.is_cpu and excess.max() <= 0:
                continue
            relief = -erode(-rest, _NEIGHBOURS) - erode(rest, _SURROUNDINGS) + deviation
            share = share.view(*share.shape, *[1] * (values.ndim - 2))
            is_found = excess > (_MARGIN * share).maximum((1 + share) ** _NARROWER - 1) * relief
            if sign < 0:  # a dead pixel has lost most of its light, unlike a gap between threads
                is_found &= height > (-rest - spread(dark, values)) / 2
            is_defect |= is_found
            # Flatten what was found, or the gap between two hot pixels would count as a dead one.
            values = values.where(~is_found, sign * rest)
    return is_defect
