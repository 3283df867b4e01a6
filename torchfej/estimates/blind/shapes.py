"""The disk and the straight streak that best explain the zeros in a photograph's spectrum."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchfej.estimates.blind.candidate import Candidate, Kind
from torchfej.estimates.blind.edges import sparsity
from torchfej.estimates.blind.octaves import Octave, first_to_hold
from torchfej.operators.kernel_geometry import stacked
from torchfej.operators.kernel_support import centres, offsets
from torchfej.operators.kernels import disk_kernel, motion_kernel

# The radii that are tried on each octave, in its pixels.
_RATIO = 1.07
_RADII = [1.5 * _RATIO**n for n in range(31)]
_WIDE = 16


def disks(octaves: Sequence[Octave]) -> Iterator[Candidate]:
    """The best two on each octave, since a disk shares zeros with one of twice its size."""
    for octave in octaves:
        first = 0 if octave.scale == 1 else 12  # a finer octave shows the small ones better
        misfits = octave.spectrum.misfit(_all_disks()[first:].to(octave.pixels)).tolist()
        dips = [n for n in range(1, len(misfits) - 1) if misfits[n] == min(misfits[n - 1 : n + 2])]
        for dip in sorted(dips, key=misfits.__getitem__)[:2]:
            before, least, after = misfits[dip - 1 : dip + 2]
            vertex = (before - after) / (2 * (before - 2 * least + after) + 1e-12)
            if math.isfinite(vertex):
                yield _disk(_RADII[first + dip] * _RATIO**vertex / octave.scale, octave)


def least_ringing(disk: Candidate, octaves: Sequence[Octave]) -> Candidate:
    """That disk, or one near it. The spectrum confuses wide disks, but a wrong one rings."""
    if (radius := disk.figures[0]) < _WIDE:
        return disk
    octave = first_to_hold(octaves, radius, _RADII[-1])
    radii = [radius, *(radius * 1.025**step for step in range(-20, 15) if step)]
    trials = stacked([disk_kernel(octave.scale * each)[None] for each in radii])
    merits = sparsity(octave, octave.transfer(trials.to(octave.pixels)))
    return _disk(radii[int(merits.argmax())], octave) if merits.max() > merits[0] + 0.05 else disk


def streak_like(kernel: Tensor, octaves: Sequence[Octave]) -> Candidate:
    """Fitted from the spread of a ``(1, 1, h, w)`` kernel."""
    row, column = centres(kernel)[0]
    down, across = offsets(kernel.shape[2], kernel) - row, offsets(kernel.shape[3], kernel) - column
    moment = complex((kernel * torch.complex(across, -down[:, None]).square()).sum())
    length = max(2.0, math.sqrt(12 * abs(moment)))
    angle = math.degrees(math.atan2(moment.imag, moment.real)) / 2
    octave = first_to_hold(octaves, length)
    for step in (0.08, 0.025):
        lengths = [length * (1 + i * step) for i in range(-2, 3)]
        trials = [(each, angle + 25 * j * step) for each in lengths for j in (-1, 0, 1)]
        streaks = stacked([motion_kernel(octave.scale * n, turn)[None] for n, turn in trials])
        length, angle = trials[int(octave.spectrum.misfit(streaks.to(kernel)).argmin())]
    kernel = motion_kernel(length, angle % 180).to(kernel)[None, None]
    return Candidate(Kind.STREAK, kernel, (length, angle % 180), price=-0.1)


def _disk(radius: float, octave: Octave) -> Candidate:
    return Candidate(Kind.DEFOCUS, disk_kernel(radius).to(octave.pixels)[None, None], (radius,))


@functools.cache
def _all_disks() -> Tensor:
    with torch.inference_mode(False), torch.device("cpu"):
        return stacked([disk_kernel(radius)[None] for radius in _RADII])
