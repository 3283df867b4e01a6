"""The solver that the network is trained in: a few data steps, each followed by a network pass.

It is half-quadratic splitting, as for any denoiser. But training has also set each pass's level,
damping and momentum, as functions of a few traits of the problem.
"""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.operators.fourier import roughness
from torchfej.operators.tensors import flat, spread, without_autocast
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.network import ALIGNMENT, PHASES, Memory, Network
from torchfej.priors.photons import PhotonFidelity
from torchfej.priors.plug_and_play import DAMPING, FROM_AFAR, FROM_NEAR, falling_level


class Kind(enum.Enum):
    """A kind of problem: the first of its rows in the network's schedule, and how many passes."""

    BLUR = 0, 6
    PHOTOGRAPH = 6, 4
    COUNTS = 10, 5
    ANY = 15, 9

    @classmethod
    def of(cls, fidelity: Fidelity) -> "Kind":
        if isinstance(fidelity, PhotonFidelity):
            return cls.PHOTOGRAPH if fidelity.is_photograph else cls.COUNTS
        return cls.BLUR if fidelity.is_blur else cls.ANY


_TRAITS = 5
# Bounds on the last denoising level, relative to the contrast. Noiseless data needs some too.
_LEAST_LEVEL, _HIGHEST_LEVEL = 0.002, 1.0
_USUAL_NOISE, _USUAL_SLOPE = 0.01, 0.05


def untrained_network() -> Network:
    return Network(sum(kind.value[1] for kind in Kind), _TRAITS)


class Pass(NamedTuple):
    """The settings of one pass. Each tensor has a value for each image.

    Attributes:
        momentum: How far to go on along the last move, before the step towards the data.
        damping: The weight that keeps the data step near its start.
        level: The noise that the network is told of.
        bias: With ``phase``, as for `Network.forward`.
    """

    momentum: Tensor
    damping: Tensor
    level: Tensor
    bias: Tensor
    phase: int


def plan(fidelity: Fidelity, network: Network, kind: Kind) -> Iterator[Pass]:
    (first_row, passes), noise = kind.value, fidelity.noise
    first, least = FROM_AFAR[1:3] if kind is Kind.ANY else (FROM_NEAR.first_level, _LEAST_LEVEL)
    last, traits = noise.clamp(least, _HIGHEST_LEVEL), _traits(fidelity)
    rows = slice(first_row, first_row + passes)
    with without_autocast(noise.device):  # training turns it on, for the convolutions
        settings, biases = traits @ network.schedule[rows], traits @ network.biases[rows]
    for index, bias in enumerate(biases):
        louder, damped, momentum = (spread(each, noise) for each in settings[index].T)
        level = falling_level(first, last, (index + 1) / passes)
        damping = DAMPING * damped.exp() * (noise / level).square()
        yield Pass(momentum, damping, level * louder.exp(), bias, _phase(index, passes))


def unrolled(fidelity: Fidelity, x: Tensor, network: Network, kind: Kind) -> Iterator[Tensor]:
    """The estimate after each pass."""
    denoise, previous = Denoising(network, fidelity.gaps()), x
    for settings in plan(fidelity, network, kind):
        ahead, previous = x.lerp(previous, -settings.momentum), x
        change = fidelity.step(ahead, settings.damping)
        x = ahead + change
        if (peaks := fidelity.peaks(x, settings.level)) is not None:
            x, change = x - peaks, change * (peaks == 0)
        x = denoise(x, change, settings.level, settings.bias, settings.phase)
        x = fidelity.clip(x if peaks is None else x + peaks)
        yield x


class Denoising:
    """The network's passes over one batch of any shape. Channels other than RGB pass one by one."""

    def __init__(self, network: Network, gaps: Tensor) -> None:
        self.network, self.gaps, self.channels = network, gaps, gaps.shape[1:-2].numel()
        self.memory: Memory | None = None

    def __call__(
        self, x: Tensor, change: Tensor, level: Tensor, bias: Tensor, phase: int
    ) -> Tensor:
        level = level.reshape(-1, 1, 1, 1)
        if self.channels not in (1, 3):
            level, bias = (each.repeat_interleave(self.channels, 0) for each in (level, bias))
        memory = self.memory or self.network.first_memory(self._aligned(self.gaps), level)
        clean, self.memory = self.network(
            self._aligned(x), self._aligned(change), level, memory, bias, phase
        )
        return clean[..., : x.shape[-2], : x.shape[-1]].reshape(x.shape)

    def as_for_a_blur(self, x: Tensor, change: Tensor, level: Tensor, index: int) -> Tensor:
        """Pass ``index`` of `Kind.BLUR` on a grey image, for a caller with its own data step."""
        first_row, passes = Kind.BLUR.value
        bias = self.network.biases[first_row + index, :1]
        return self(x, change, level, bias, _phase(index, passes))

    def _aligned(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = x.reshape(-1, 3 if self.channels == 3 else 1, height, width)
        margins = 0, -width % ALIGNMENT, 0, -height % ALIGNMENT
        return F.pad(x, margins, "replicate") if any(margins) else x


def _phase(index: int, passes: int) -> int:
    return PHASES * (2 * index + 1) // (2 * passes)


def _traits(fidelity: Fidelity) -> Tensor:
    """``(B, n)``, each of about unit size: colour, noise, and how much detail the data shows."""
    noise, start = fidelity.noise, fidelity.start
    hidden = (noise / _USUAL_SLOPE).square() * roughness(start, 2) + 1e-12
    gain = fidelity.total_gain()
    shown = flat(gain / (gain + hidden)).mean(1)
    loudness = ((noise.flatten() / _USUAL_NOISE).log() / 2).tanh()
    one, is_colour = torch.ones_like(shown), start.shape[1:-2].numel() == 3
    return torch.stack([one, one * is_colour, loudness, loudness.square(), 2 * shown - 1], 1)
