"""Half-quadratic splitting: a data step and a denoising step in turn, as a schedule says."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchfej.core.autograd import is_replayed
from torchfej.core.tensors import require, spread
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping

Denoiser = Callable[[Tensor, Tensor], Tensor]
Clean = Callable[[Tensor, Tensor, Tensor, float], Tensor]

DAMPING = 0.23
"""A data step is damped by about ``DAMPING * (noise / level)^2``, where ``level`` is the
denoiser's. It falls from pass to pass, so the data counts for less as the estimate improves."""

# Axes to flip at each pass. A denoiser that always sees one orientation amplifies its artefacts.
_MIRRORS = ((), (-2, -1), (-2,), (-1,))


class Pass(NamedTuple):
    """One entry of a schedule.

    Attributes:
        momentum: How far to go on along the last move, before the step towards the data.
        step: From an estimate to its change.
        denoise: From the changed estimate and that change, which holds all the new noise.
    """

    momentum: Tensor | float
    step: Callable[[Tensor], Tensor]
    denoise: Callable[[Tensor, Tensor], Tensor]

    def __call__(self, ahead: Tensor) -> Tensor:
        change = self.step(ahead)
        return self.denoise(ahead + change, change)


def split(x: Tensor, schedule: Iterable[Pass], may_replay: bool = False) -> Iterator[Tensor]:
    """The estimate after each pass. A pass with no state may be run again, in place of a graph."""
    previous = x
    for one in schedule:
        ahead, previous = x if x is previous else x.lerp(previous, -one.momentum), x
        is_light = may_replay and is_replayed(x)
        x = checkpoint(one.__call__, ahead, use_reentrant=False) if is_light else one(ahead)
        yield x


def falling_level(above: float, last: Tensor, progress: Tensor | float) -> Tensor:
    """Falls geometrically to ``last`` as ``progress`` goes from 0 to 1."""
    first = (last.square() + above**2).sqrt()
    return first * (last / first) ** progress


def plain_levels(fidelity: Fidelity, passes: int) -> list[Tensor]:
    """In units of contrast. Gaps fill only at high levels, and exact data needs some denoising."""
    first, least = (0.1, 0.0) if fidelity.regime.is_blur else (0.175, 0.009)
    last = fidelity.noise.clamp(least, 1.0)
    return [falling_level(first, last, (index + 1) / passes) for index in range(passes)]


def plain_schedule(fidelity: Fidelity, denoise: Clean) -> Iterator[Pass]:
    """For any ``denoise(image, change, level, progress)`` on ``(B, C, *sides)``."""
    passes, momentum = (12, 0.0) if fidelity.regime.is_blur else (18, 0.25)
    for index, level in enumerate(plain_levels(fidelity, passes)):
        damping = Damping(DAMPING * (fidelity.noise / level).square())
        own = partial(mirrored, fidelity, index, denoise, level, index / passes)
        yield Pass(momentum, partial(fidelity.step, damping=damping), own)


def mirrored(
    fidelity: Fidelity,
    index: int,
    denoise: Clean,
    level: Tensor,
    progress: float,
    x: Tensor,
    change: Tensor,
) -> Tensor:
    axes = [axis for axis in _MIRRORS[index % 4] if -axis <= fidelity.dims]
    shape = x.shape[0], -1, *x.shape[-fidelity.dims :]
    image, change = (values.reshape(shape).flip(axes) for values in (x, change))
    clean = denoise(image, change, spread(level, image), progress)
    return fidelity.clip(clean.flip(axes).reshape(x.shape))


def plug_and_play(fidelity: Fidelity, x: Tensor, denoiser: Denoiser) -> Iterator[Tensor]:
    """With a user's denoiser, which works in the user's units and in its weights' type."""
    weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else ()
    dtype = next((each.dtype for each in weights if each.is_floating_point()), x.dtype)

    def denoise(image: Tensor, change: Tensor, level: Tensor, progress: float) -> Tensor:
        scale, shift = (spread(values, image) for values in fidelity.users_scale())
        clean = denoiser((image * scale + shift).to(dtype), (level * scale).to(dtype))
        require(
            isinstance(clean, torch.Tensor) and clean.shape == image.shape,
            "The denoiser must return a tensor shaped like its input.",
        )
        return (clean.to(image.dtype) - shift) / scale

    return split(x, plain_schedule(fidelity, denoise), may_replay=True)
