"""Refit a kernel against the learned prior's image, which has texture as well as edges."""

import torch
from torch import Tensor
from torch.fft import rfft2

from torchfej.estimates.blind.fitting import fitted
from torchfej.estimates.blind.level import Level
from torchfej.operators.fourier import power, transfer_function
from torchfej.operators.kernel_support import reaches, without_specks
from torchfej.priors.learned import network_for
from torchfej.priors.network import Denoising, UNet
from torchfej.priors.weights import SHIPPED_WEIGHTS

# Which of the network's passes each round takes. A later pass keeps more texture.
_PASSES = (0,) + (1,) * 8 + (2,) * 3
# In standard deviations of the image. A wrong kernel leaves echoes, which the prior must remove as
# if they were noise, or the next fit would only confirm that kernel.
_FIRST_NOISE, _LAST_NOISE = 0.09, 0.055
_NOISE_FACTOR, _DENOISING, _DAMPING = 1.5, 1.6, 0.05
_RIDGE, _UNCERTAINTY, _FAINT = 0.06, 0.05, 0.02


def polished(level: Level, kernel: Tensor, sharp: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel and its sharp image. ``noise`` is the sensor's, on this level."""
    network, contrast = network_for(SHIPPED_WEIGHTS, sharp), level.frame(level.pixels).std()
    assert isinstance(network, UNet)
    denoising = Denoising(network, 0 * sharp, 1 - level.is_seen)
    inner = level.inner((0.7 * reaches(kernel)).floor().clamp_min(1))
    for index, network_pass in enumerate(_PASSES):
        echoes = _FIRST_NOISE * (_LAST_NOISE / _FIRST_NOISE) ** (index / (len(_PASSES) - 1))
        strength = _DENOISING * torch.hypot(echoes * contrast, _NOISE_FACTOR * noise)
        transfer = transfer_function(kernel, level.sides)
        data, gain = level.linear_data(sharp, transfer), power(transfer)
        pull = rfft2(data) * transfer.conj() + _DAMPING * rfft2(sharp)
        noisy = level.filtered(pull / (gain + _DAMPING))
        sharp = denoising(
            noisy, noisy - sharp, strength, network.biases[network_pass, :1], network_pass // 2
        )

        spectrum = rfft2(sharp)
        residual = rfft2((data - level.filtered(spectrum * transfer)) * inner)
        energy = power(spectrum)
        cross = energy * transfer + spectrum.conj() * residual
        # The prior shrinks frequencies that noise hides, and the kernel would grow to make up for
        # that. Adding their posterior variance, as expectation-maximisation does, prevents it.
        hidden = noise**2 / (gain + (noise / (1.5 * level.detail)) ** 2 * level.roughness + 1e-9)
        energy = energy + _UNCERTAINTY * sharp.numel() * hidden
        equations = (level.filtered(each * (level.roughness + 1e-4)) for each in (energy, cross))
        kernel = fitted(next(equations), next(equations), kernel, _RIDGE, 4)
        kernel = without_specks(kernel, _FAINT * kernel.max(), keeps_fringe=True)
    return kernel, sharp
