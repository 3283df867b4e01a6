"""The network and schedule of version 0.2.0, for the weights that users trained with it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import spread
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping
from torchfej.priors.photon_variation import rough_estimate
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.schedule import Network, shown_share
from torchfej.priors.splitting import DAMPING, Pass, falling_level
from torchfej.priors.unet import Denoising, Memory, Phase, UNet, Weights
from torchfej.stored.solver import as_trained, gathered, sparing_peaks

# The rows of the schedule for each kind of problem.
_BLUR, _PHOTOGRAPH, _COUNTS, _ANY = range(6), range(6, 10), range(10, 15), range(15, 24)
_DIFFERENCES = ((2, (0, 0, 0, 1)), (3, (0, 1, 0, 0)))
_REFILLS = 1.0, 1.2, 1.2


class SecondNetwork(Network):
    """It sees the differences between neighbouring pixels, and has no gate."""

    def __init__(self, weights: Weights, dtype: torch.dtype, is_colour: bool) -> None:
        UNet.__init__(self, {**weights, "context": weights["gaps"]}, dtype, is_colour)

    def tails_from(self, tails: Tensor) -> Sequence[Tensor]:
        return self.of_each_phase(self.in_colours(tails.unflatten(1, (3, 4)), 1).flatten(1, 2))

    def denoised(
        self, images: Sequence[Tensor], memory: Memory, settings: Sequence[Tensor], own: Phase
    ) -> tuple[Tensor, Memory]:
        (x, _, change), (level, bias, keep) = images, settings
        slopes = (F.pad(x.diff(dim=axis), margins) for axis, margins in _DIFFERENCES)
        inputs = self.side_by_side([each / level for each in (*slopes, change)])
        fine = F.conv2d(inputs, own.head, stride=2, padding=1)
        memory = self.refined(fine, memory, bias, keep, own)
        noise = F.pixel_shuffle(F.conv2d(memory.fine, own.tail, padding=1).contiguous(), 2)
        return x - noise.to(x.dtype) * level, memory

    def start(self, fidelity: Fidelity, iterations: int | None = None) -> Tensor:
        is_photograph = fidelity.regime.is_photograph
        if isinstance(fidelity, PhotonFidelity) and is_photograph and not iterations:
            return gathered(fidelity, 8)
        return rough_estimate(fidelity, iterations)

    def schedule(self, fidelity: Fidelity, start: Tensor) -> Iterator[Pass]:
        fidelity = as_trained(fidelity)
        noise, regime = fidelity.noise, fidelity.regime
        rows = _BLUR if regime.is_blur else _ANY
        if regime.is_on_root:
            rows = _PHOTOGRAPH if regime.is_photograph else _COUNTS
        denoising = Denoising(self, start, _blurred_gaps(fidelity))

        def denoise(level: Tensor, bias: Tensor, phase: int, x: Tensor, change: Tensor) -> Tensor:
            return fidelity.clip(denoising(x, change, level, bias, phase))

        first, least = (0.175, 0.009) if rows is _ANY else (25 / 255, 0.002)
        traits, schedule, levels = _traits(fidelity), [], []
        tables = [self.weights[name].to(noise.dtype) for name in ("schedule", "biases")]
        refills = [torch.full_like(noise, factor) for factor in _REFILLS]
        for index, row in enumerate(rows):
            settings, bias = (traits @ table[row] for table in tables)
            louder, damped, momentum = (spread(each, noise) for each in settings.T)
            level = falling_level(first, noise.clamp(least, 1), (index + 1) / len(rows))
            damping = Damping(DAMPING * damped.exp() * (noise / level).square())
            step = partial(fidelity.step, damping=damping, refills=refills)
            levels.append(level * louder.exp())
            phase = len(self.phases) * (2 * index + 1) // (2 * len(rows))
            schedule.append(Pass(momentum, step, partial(denoise, levels[-1], bias, phase)))
        return sparing_peaks(fidelity, schedule, levels)


def _blurred_gaps(fidelity: Fidelity) -> Tensor:
    """A convolution's gaps are spread by its adjoint, as those of any operator are."""
    models = [replace(each, is_convolution=False, patches=None) for each in fidelity.known.models]
    return replace(fidelity, known=replace(fidelity.known, models=models)).gaps()


def _traits(fidelity: Fidelity) -> Tensor:
    shown = shown_share(fidelity, 0.05)
    loudness = ((fidelity.noise.flatten() / 0.01).log() / 2).tanh()
    one, is_colour = torch.ones_like(shown), fidelity.start.shape[1:-2].numel() == 3
    return torch.stack([one, one * is_colour, loudness, loudness.square(), 2 * shown - 1], 1)
