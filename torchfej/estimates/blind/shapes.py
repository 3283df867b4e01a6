"""The disk and the straight streak that best explain the zeros in a photograph's spectrum."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfej.core.fourier import transfer_function
from torchfej.estimates.blind.edges import sparsity
from torchfej.estimates.blind.octaves import Octave, first_to_hold
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.kernel_support import centres, offsets
from torchfej.operators.kernels import disk_kernel, motion_kernel

# The radii that are tried on each octave, in its pixels.
_RATIO = 1.07
_RADII = [1.5 * _RATIO**n for n in range(31)]
_WIDE = 16


def disk_radii(octaves: Sequence[Octave]) -> list[float]:
    """The best two on each octave, since a disk shares zeros with one of twice its size."""
    radii = []
    for octave in octaves:
        first = 0 if octave.scale == 1 else 12  # a finer octave shows the small ones better
        misfits = octave.spectrum.misfit(_disks()[first:].to(octave.level.pixels)).tolist()
        dips = [n for n in range(1, len(misfits) - 1) if misfits[n] == min(misfits[n - 1 : n + 2])]
        for dip in sorted(dips, key=misfits.__getitem__)[:2]:
            before, least, after = misfits[dip - 1 : dip + 2]
            vertex = (before - after) / (2 * (before - 2 * least + after) + 1e-12)
            radii.append(_RADII[first + dip] * _RATIO**vertex / octave.scale)
    return [radius for radius in radii if math.isfinite(radius)]


def least_ringing(radius: float, octaves: Sequence[Octave]) -> float:
    """That radius, or one near it. The spectrum confuses wide disks, but a wrong one rings."""
    if radius < _WIDE:
        return radius
    octave = first_to_hold(octaves, radius, _RADII[-1])
    radii = [radius, *(radius * 1.025**step for step in range(-20, 15) if step)]
    disks = stacked([disk_kernel(octave.scale * each)[None] for each in radii])
    transfer = transfer_function(disks.to(octave.level.pixels), octave.level.sides)
    merits = sparsity(octave.level, transfer, octave.noise)
    return radii[int(merits.argmax())] if merits.max() > merits[0] + 0.05 else radius


def streak_like(kernel: Tensor, octaves: Sequence[Octave]) -> tuple[float, float]:
    """The length and angle of a streak, fitted from the spread of a ``(1, 1, h, w)`` kernel."""
    down, across = (
        offsets(taps, kernel) - centre
        for taps, centre in zip(kernel.shape[2:], centres(kernel)[0], strict=True)
    )
    moment = complex((kernel * torch.complex(across, -down[:, None]).square()).sum())
    length = max(2.0, math.sqrt(12 * abs(moment)))
    angle = math.degrees(math.atan2(moment.imag, moment.real)) / 2
    octave = first_to_hold(octaves, length)
    for step in (0.08, 0.025):
        trials = [
            (length * (1 + i * step), angle + 25 * j * step)
            for i in range(-2, 3)
            for j in (-1, 0, 1)
        ]
        streaks = stacked([motion_kernel(octave.scale * n, turn)[None] for n, turn in trials])
        length, angle = trials[int(octave.spectrum.misfit(streaks.to(kernel)).argmin())]
    return length, angle % 180


@functools.cache
def _disks() -> Tensor:
    with torch.inference_mode(False), torch.device("cpu"):
        return stacked([disk_kernel(radius)[None] for radius in _RADII])
