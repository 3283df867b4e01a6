"""Refit a kernel against a network's image, which has texture as well as edges."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.fft import rfft2

from torchfej.core.fourier import power, transfer_function
from torchfej.estimates.blind.fitting import fitted
from torchfej.estimates.blind.level import Level
from torchfej.operators.kernel_support import reaches, without_specks
from torchfej.priors.learned import network_for
from torchfej.priors.splitting import Pass, split

# The network of 0.2.0. Each of its passes sharpens. Those of the default leave that to their last,
# and a kernel that is fitted to them breaks up into specks.
_WEIGHTS = Path(__file__).with_name("polish.safetensors")
# Which of the network's passes each round takes. A later pass keeps more texture.
_PASSES = (0,) + (1,) * 8 + (2,) * 3
# In standard deviations of the image. A wrong kernel leaves echoes, which the prior must remove as
# if they were noise, or the next fit would only confirm that kernel.
_FIRST_NOISE, _LAST_NOISE = 0.09, 0.055
_NOISE_FACTOR, _DENOISING, _DAMPING = 1.5, 1.6, 0.05
_RIDGE, _UNCERTAINTY, _FAINT = 0.06, 0.05, 0.02


def polished(level: Level, kernel: Tensor, sharp: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel and its sharp image. ``noise`` is the sensor's, on this level."""
    network, contrast = network_for(_WEIGHTS, sharp), level.frame(level.pixels).std()
    denoising = network.denoising(0 * sharp, 1 - level.is_seen)
    inner = level.inner((0.7 * reaches(kernel)).floor().clamp_min(1))
    transfer, data = transfer_function(kernel, level.sides), level.pixels

    def step(x: Tensor) -> Tensor:
        nonlocal data
        data = level.linear_data(x, transfer)
        pull = rfft2(data) * transfer.conj() + _DAMPING * rfft2(x)
        return level.filtered(pull / (power(transfer) + _DAMPING)) - x

    def schedule() -> Iterator[Pass]:
        for index, row in enumerate(_PASSES):
            echoes = _FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** (index / (len(_PASSES) - 1))
            strength = _DENOISING * torch.hypot(echoes * contrast, _NOISE_FACTOR * noise)
            bias, phase = network.weights["biases"][row, :1], row // 2
            yield Pass(0.0, step, partial(denoising, level=strength, bias=bias, phase=phase))

    for x in split(sharp, schedule()):
        spectrum, gain = rfft2(x), power(transfer)
        residual = rfft2((data - level.filtered(spectrum * transfer)) * inner)
        energy = power(spectrum)
        cross = energy * transfer + spectrum.conj() * residual
        # The prior shrinks frequencies that noise hides, and the kernel would grow to make up for
        # that. Adding their posterior variance, as expectation-maximisation does, prevents it.
        hidden = noise**2 / (gain + (noise / (1.5 * level.detail)) ** 2 * level.roughness + 1e-9)
        energy = energy + _UNCERTAINTY * x.numel() * hidden
        equations = (level.filtered(each * (level.roughness + 1e-4)) for each in (energy, cross))
        kernel = fitted(next(equations), next(equations), kernel, _RIDGE, 4)
        kernel = without_specks(kernel, _FAINT * kernel.max(), keeps_fringe=True)
        transfer = transfer_function(kernel, level.sides)
    return kernel, x
