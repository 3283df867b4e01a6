"""The network with the schedule that it was trained in.

Training has set each pass's level, damping and momentum, as functions of a few traits of the
problem. They are factors on what theory suggests.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.tensors import flat
from torchfej.priors.fidelity import Fidelity, System
from torchfej.priors.least_squares import Damping
from torchfej.priors.photon_variation import rough_estimate
from torchfej.priors.regime import Regime
from torchfej.priors.splitting import DAMPING, Pass, falling_level, split
from torchfej.priors.unet import Denoising, UNet, Weights

Denoise = Callable[..., Tensor]
"""As `Denoising`."""


class Rows(NamedTuple):
    """A problem's passes: the phase of each, its row of two tables, and its place in the order."""

    phases: tuple[int, ...]
    settings: Tensor
    biases: Tensor
    places: Tensor


class Settings(NamedTuple):
    """Of all passes, along the first axis of each tensor.

    Attributes:
        momentum: As in `Pass`.
        damping: Of the data step.
        refill: As in `Fidelity.step`, for the first half of the passes.
        second_length: Of the second data step, where there is one.
        level: The noise level that the network is told.
        bias: On its finest features.
    """

    momentum: Tensor
    damping: Damping
    refill: Tensor
    second_length: Tensor
    level: Tensor
    bias: Tensor


class Network(UNet):
    """The learned prior, ready for one kind of image."""

    def __init__(self, weights: Weights, dtype: torch.dtype, is_colour: bool) -> None:
        super().__init__(weights, dtype, is_colour)
        self.mixing, self.tables = weights["mixing"], (weights["schedule"], weights["biases"])

    def propose(self, fidelity: Fidelity, iterations: int | None = None) -> Tensor:
        start = self.start(fidelity, iterations)
        return fidelity.kept_where_it_fits(deque(self.passes(fidelity, start), 1)[0], start)

    def start(self, fidelity: Fidelity, iterations: int | None = None) -> Tensor:
        """Where light is spread far or spans decades, cheap steps first gather it."""
        regime = fidelity.regime
        if not regime.start_steps:
            return fidelity.clip(fidelity.start)
        return rough_estimate(
            fidelity, iterations or (None if regime.is_counted else regime.start_steps)
        )

    def passes(self, fidelity: Fidelity, start: Tensor) -> Iterator[Tensor]:
        """The estimate after each."""
        return split(start, self.schedule(fidelity, start))

    def schedule(self, fidelity: Fidelity, start: Tensor) -> Iterator[Pass]:
        regime, gaps = fidelity.regime, fidelity.gaps()
        brightness = [(start / 2).tanh()] if regime.is_on_root else []
        denoising, rows = self.denoising(start, gaps, *brightness), self.rows(regime)
        settings = self.settings(fidelity, rows, gaps)

        def denoise(level: Tensor, bias: Tensor, phase: int, x: Tensor, change: Tensor) -> Tensor:
            return fidelity.clip(denoising(x, change, level, bias, phase))

        momenta, refills, lengths, levels, biases = (
            each.unbind() for each in (settings.momentum, *settings[2:])
        )
        for index, system in enumerate(fidelity.systems(settings.damping)):
            refill = [refills[index]] if 2 * index < len(regime.passes.phases) else []
            step = partial(fidelity.step_with, system, refills=refill)
            if index and regime.step in ("root twice", "beside lamps"):
                step = partial(_twice, fidelity, step, system, lengths[index])
            own = partial(denoise, levels[index], biases[index], rows.phases[index])
            yield Pass(momenta[index], step, own)

    def denoising(self, start: Tensor, *context: Tensor) -> Denoise:
        return Denoising(self, start, *context)

    def rows(self, regime: Regime) -> Rows:
        passes = regime.passes
        settings, biases = (table[passes.rows] for table in self.tables)
        places = torch.arange(len(passes.phases), device=settings.device)
        return Rows(passes.phases, settings, biases, places)

    def settings(self, fidelity: Fidelity, rows: Rows, gaps: Tensor) -> Settings:
        noise, count = fidelity.noise, len(fidelity.regime.passes.phases)
        is_restored = fidelity.regime in (Regime.GAPS, Regime.ANY)
        traits = _traits(fidelity, flat(gaps).mean(1) if is_restored else None)
        mixed = F.silu(traits @ self.mixing.to(noise.dtype)) / 2
        features = torch.cat([traits, mixed], 1)
        logarithms = features @ rows.settings.to(noise.dtype) / 2
        logarithms = logarithms.movedim(2, 0)[(..., *[None] * (noise.ndim - 1))]
        louder, even, rough, chroma, least, refill, second = logarithms[1:].exp().unbind()

        places = rows.places.to(noise.dtype)[(..., *[None] * noise.ndim)]
        last = (2.2 * noise).clamp(0.012, 2.0)
        level = falling_level(0.15 if is_restored else 0.07, last, places / (count - 1))
        weight, late = DAMPING * (noise / level).square(), places / count
        # Early steps are held to smooth changes. The least damping keeps a border from ringing.
        damping = Damping(
            (weight * even * (late + 0.1)).add(least, alpha=0 if is_restored else 0.002),
            weight * rough * (2.7 - 2.7 * late),
            chroma * fidelity.chroma.square(),
        )
        bias = (features @ rows.biases.to(noise.dtype)).to(self.dtype)
        return Settings(logarithms[0], damping, refill, second / 2, level * louder, bias)


def shown_share(fidelity: Fidelity, slope: float) -> Tensor:
    """``(B,)``: the share of its spectrum in which an image with such slopes tops the noise."""
    gain = fidelity.total_gain
    total = (gain + 1e-12).addcmul(fidelity.noise.square(), fidelity.roughness, value=slope**-2)
    return flat(gain / total).mean(1)


def _twice(
    fidelity: Fidelity, step: Callable[[Tensor], Tensor], system: System, length: Tensor, x: Tensor
) -> Tensor:
    moved = fidelity.clip(x + step(x))
    return (moved - x).addcmul(length, fidelity.step_with(system, moved))


def _traits(fidelity: Fidelity, missing: Tensor | None) -> Tensor:
    """``(B, n)``, each of about unit size."""
    regime, loudness = fidelity.regime, ((fidelity.noise.flatten() / 0.01).log() / 2).tanh()
    zero, one = torch.zeros_like(loudness), torch.ones_like(loudness)
    is_colour = fidelity.start.shape[1:-2].numel() == 3
    flags = True, is_colour, regime.is_on_root, regime.is_counted, regime.is_photograph
    measures = (
        loudness,
        loudness.square(),
        2 * shown_share(fidelity, 0.05) - 1,
        2 * shown_share(fidelity, 0.3) - 1,
        one - fidelity.lost_share.flatten(),
        fidelity.chroma.flatten() - one,
        zero + fidelity.colouring,
        zero if missing is None else missing,
    )
    return torch.stack([*(one if flag else zero for flag in flags), *measures], 1)
