"""The network and schedule of version 0.2.0, for the weights that users trained with it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfej.core.tensors import spread, without_autocast
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping
from torchfej.priors.network import FINE, Block, Denoising, Memory, UNet
from torchfej.priors.photon_variation import rough_estimate
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.splitting import DAMPING, Pass, falling_level, split
from torchfej.priors.unrolled import shown_share
from torchfej.stored.solver import as_trained, gathered, sparing_peaks

_MIDDLE, _COARSE, _PHASES, _TRAITS = 72, 96, 3, 5
# The rows of the schedule for each kind of problem.
_BLUR, _PHOTOGRAPH, _COUNTS, _ANY = range(6), range(6, 10), range(10, 15), range(15, 24)
_DIFFERENCES = ((2, (0, 0, 0, 1)), (3, (0, 1, 0, 0)))
_REFILLS = 1.0, 1.2, 1.2


class _Phase(nn.Module):
    coarse = middle = fine = nn.Identity()

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Parameter(torch.zeros(FINE, 3 * 3, 4, 4))
        self.block = Block(FINE, FINE)
        self.tail = nn.Parameter(torch.zeros(3 * 4, FINE, 3, 3))
        self.keep_fine = nn.Parameter(torch.zeros(FINE, 1, 1))
        self.keep_middle = nn.Parameter(torch.zeros(_MIDDLE, 1, 1))


class Network(UNet):
    """It sees the differences between neighbouring pixels, and has no gate."""

    def __init__(self) -> None:
        super().__init__()
        del self.context
        self.gaps = nn.Parameter(torch.zeros(FINE, 3, 4, 4))
        self.phases = nn.ModuleList(_Phase() for _ in range(_PHASES))
        self.middle, self.coarse = Block(_MIDDLE, FINE), Block(_COARSE, FINE)
        self.down_fine = nn.Conv2d(FINE, _MIDDLE, 2, stride=2, bias=False)
        self.down_middle = nn.Conv2d(_MIDDLE, _COARSE, 2, stride=2, bias=False)
        self.up_middle = nn.ConvTranspose2d(_COARSE, _MIDDLE, 2, stride=2, bias=False)
        self.up_fine = nn.ConvTranspose2d(_MIDDLE, FINE, 2, stride=2, bias=False)
        self.schedule = nn.Parameter(torch.zeros(_ANY.stop, _TRAITS, 3))
        self.biases = nn.Parameter(torch.zeros(_ANY.stop, _TRAITS, FINE))

    def first_features(self, gaps: Tensor, brightness: Tensor) -> Tensor:
        return self.analysed(gaps.to(self.gaps.dtype), self.gaps)

    def forward(
        self, detail: Tensor, change: Tensor, level: Tensor, memory: Memory, bias: Tensor, own: Any
    ) -> tuple[Tensor, Memory]:
        slopes = (F.pad(detail.diff(dim=axis), margins) for axis, margins in _DIFFERENCES)
        inputs = (torch.cat([*slopes, change], 1) / level).to(own.head.dtype)
        memory = self.refined(self.analysed(inputs, own.head), level, memory, bias, own)
        noise = F.conv2d(memory.fine, self.for_colours(own.tail, detail.shape[1]), padding=1)
        return F.pixel_shuffle(noise.contiguous(), 2).to(detail.dtype) * -level, memory

    def passes(self, fidelity: Fidelity, iterations: int | None = None) -> Iterator[Tensor]:
        fidelity = as_trained(fidelity)
        if isinstance(fidelity, PhotonFidelity) and fidelity.is_photograph and not iterations:
            x = gathered(fidelity, 8)
        else:
            x = rough_estimate(fidelity, iterations)
        return split(x, self.schedule_for(fidelity, x))

    def schedule_for(self, fidelity: Fidelity, start: Tensor) -> Iterator[Pass]:
        noise, rows = fidelity.noise, _BLUR if fidelity.is_blur else _ANY
        if isinstance(fidelity, PhotonFidelity):
            rows = _PHOTOGRAPH if fidelity.is_photograph else _COUNTS
        denoising = Denoising(self, torch.zeros_like(start), fidelity.gaps(is_blurred=True))

        def denoise(level: Tensor, bias: Tensor, phase: int, x: Tensor, change: Tensor) -> Tensor:
            return fidelity.clip(denoising(x, change, level, bias, phase))

        first, least = (0.175, 0.009) if rows is _ANY else (25 / 255, 0.002)
        traits, schedule, levels = _traits(fidelity), [], []
        for index, row in enumerate(rows):
            with without_autocast(noise.device):
                settings, bias = traits @ self.schedule[row], traits @ self.biases[row]
            louder, damped, momentum = (spread(each, noise) for each in settings.T)
            level = falling_level(first, noise.clamp(least, 1), (index + 1) / len(rows))
            damping = Damping(DAMPING * damped.exp() * (noise / level).square())
            step = partial(fidelity.step, damping=damping, refills=_REFILLS)
            levels.append(level * louder.exp())
            phase = _PHASES * (2 * index + 1) // (2 * len(rows))
            schedule.append(Pass(momentum, step, partial(denoise, levels[-1], bias, phase)))
        return sparing_peaks(fidelity, schedule, levels)


def _traits(fidelity: Fidelity) -> Tensor:
    shown = shown_share(fidelity, 0.05)
    loudness = ((fidelity.noise.flatten() / 0.01).log() / 2).tanh()
    one, is_colour = torch.ones_like(shown), fidelity.start.shape[1:-2].numel() == 3
    return torch.stack([one, one * is_colour, loudness, loudness.square(), 2 * shown - 1], 1)
