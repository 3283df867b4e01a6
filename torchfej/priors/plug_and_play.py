"""Priors given by a denoiser: alternate a data step with a denoising step.

This is half-quadratic splitting. The denoiser's level falls from pass to pass, and the step is
damped by ``DAMPING * (noise / level)^2``, so the data counts for less as the estimate improves.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfej.operators.autograd import is_replayed
from torchfej.operators.tensors import require, spread
from torchfej.priors.fidelity import Fidelity

Denoiser = Callable[[Tensor, Tensor], Tensor]

Pass = Callable[[Tensor, Tensor, Tensor, int], Tensor]
"""Denoises, given the image, its noise level, the data step just added, and the pass's index."""

DAMPING = 0.23


class Schedule(NamedTuple):
    """Levels are in units of the contrast."""

    passes: int
    first_level: float
    least_level: float
    momentum: float


FROM_NEAR = Schedule(12, 25 / 255, 0.0, 0.0)
"""For a start that lacks only fine detail, as after a blur."""

FROM_AFAR = Schedule(18, 0.175, 0.009, 0.25)
"""For any problem. Gaps fill only at high levels, and exact data still needs some denoising."""

# The cap on the final denoising level. Even noise that drowns the image needs no more smoothing.
_HIGHEST_LEVEL = 1.0
# Axes to flip at each pass. A denoiser that always sees one orientation amplifies its artefacts.
_MIRRORS = ((), (-2, -1), (-2,), (-1,))


def descend(fidelity: Fidelity, x: Tensor, denoise: Pass, schedule: Schedule) -> Tensor:
    """The image after all the passes of a schedule."""
    last_level = fidelity.noise.clamp(schedule.least_level, _HIGHEST_LEVEL)

    def one_pass(ahead: Tensor, index: int) -> Tensor:
        level = falling_level(schedule.first_level, last_level, (index + 1) / schedule.passes)
        change = fidelity.step(ahead, DAMPING * (fidelity.noise / level).square())
        return mirrored(fidelity, index, denoise, ahead + change, level, change)

    previous = x
    for index in range(schedule.passes):
        ahead, previous = x.lerp(previous, -schedule.momentum), x
        if is_replayed(x):
            x = checkpoint(one_pass, ahead, index, use_reentrant=False)
        else:
            x = one_pass(ahead, index)
    return x


def in_users_units(denoiser: Denoiser, fidelity: Fidelity) -> Pass:
    def denoise(image: Tensor, level: Tensor, change: Tensor, index: int) -> Tensor:
        scale, shift = (spread(values, image) for values in fidelity.users_scale())
        clean = denoiser(image * scale + shift, level * scale)
        require(
            isinstance(clean, torch.Tensor) and clean.shape == image.shape,
            "The denoiser must return a tensor shaped like its input.",
        )
        return (clean.to(image.dtype) - shift) / scale

    return denoise


def mirrored(
    fidelity: Fidelity, index: int, denoise: Pass, x: Tensor, level: Tensor, change: Tensor
) -> Tensor:
    """Denoise as ``(B, C, *sides)``, flipped differently at each pass, and clip to the boxes."""
    axes = [axis for axis in _MIRRORS[index % 4] if -axis <= fidelity.dims]
    shape = len(x), -1, *x.shape[-fidelity.dims :]
    if (peaks := fidelity.peaks(x, level)) is not None:
        x, change = x - peaks, change * (peaks == 0)
    image, change = (values.reshape(shape).flip(axes) for values in (x, change))
    clean = denoise(image, spread(level, image), change, index)
    clean = clean.flip(axes).reshape(x.shape)
    return fidelity.clip(clean if peaks is None else clean + peaks)


def falling_level(above: float, last: Tensor, progress: Tensor | float) -> Tensor:
    """Falls geometrically to ``last`` as ``progress`` goes from 0 to 1."""
    first = (last.square() + above**2).sqrt()
    return first * (last / first) ** progress
