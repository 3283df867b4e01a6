"""The last steps, with the learned prior for the sharp image: it has texture as well as edges."""

import torch
from torch import Tensor
from torch.fft import rfft2

from torchfej.estimates.blind.fitting import fitted
from torchfej.estimates.blind.level import Level
from torchfej.estimates.blind.support import reaches, without_specks
from torchfej.operators.fourier import power, transfer_function
from torchfej.priors.first_network import FirstNetwork
from torchfej.priors.learned import network_for
from torchfej.priors.weights import SHIPPED_WEIGHTS

_ROUNDS = 8
# In deviations of the image. The prior must take the echoes of the kernel's error for noise.
_FIRST_NOISE, _LAST_NOISE = 0.09, 0.055
_NOISE_FACTOR, _DENOISING, _DAMPING, _NETWORK_PASS = 1.5, 1.9, 0.025, 1
_RIDGE, _UNCERTAINTY, _FAINT = 0.03, 0.05, 0.02
_MIRRORS = ((), (2, 3), (2,), (3,))


def polished(level: Level, kernel: Tensor, sharp: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel and its sharp image. ``noise`` is the sensor's, on this level."""
    network, contrast = network_for(SHIPPED_WEIGHTS, sharp), level.frame(level.pixels).std()
    assert isinstance(network, FirstNetwork)
    inner = level.inner((0.7 * reaches(kernel)).floor().clamp_min(1))
    for index in range(_ROUNDS):
        echoes = _FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** (index / (_ROUNDS - 1))
        strength = _DENOISING * torch.hypot(echoes * contrast, _NOISE_FACTOR * noise)
        transfer, axes = transfer_function(kernel, level.sides), _MIRRORS[index % 4]
        data, gain = level.linear_data(sharp, transfer), power(transfer)
        pull = rfft2(data) * transfer.conj() + _DAMPING * rfft2(sharp)
        noisy = level.filtered(pull / (gain + _DAMPING))
        seen = noisy.flip(axes), strength.view(1, 1, 1, 1), (noisy - sharp).flip(axes)
        sharp = network.denoise(*seen, _NETWORK_PASS).flip(axes)

        spectrum = rfft2(sharp)
        residual = rfft2((data - level.filtered(spectrum * transfer)) * inner)
        energy = power(spectrum)
        cross = energy * transfer + spectrum.conj() * residual
        # Where noise hides the image, its estimate is weak, and the kernel would make up for it.
        hidden = noise**2 / (gain + (noise / (1.5 * level.detail)) ** 2 * level.roughness + 1e-9)
        energy = energy + _UNCERTAINTY * sharp.numel() * hidden
        equations = (level.filtered(each * (level.roughness + 1e-4)) for each in (energy, cross))
        kernel = fitted(next(equations), next(equations), kernel, _RIDGE, 4)
        kernel = without_specks(kernel, _FAINT * kernel.max(), keeps_fringe=True)
    return kernel, sharp
