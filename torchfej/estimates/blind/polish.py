"""Refit a kernel against the learned prior's image, which has texture as well as edges."""

import torch
from torch.fft import rfft2

from torchfej.core.fourier import power
from torchfej.estimates.blind.fitting import fitted
from torchfej.estimates.blind.level import Level
from torchfej.estimates.blind.search import Found
from torchfej.operators.kernel_support import magnified, reaches, without_specks
from torchfej.priors.learned import network_for
from torchfej.priors.regime import Regime

# Which of the network's passes each round takes. The first steepens edges, which keeps the kernel
# wide enough, and a later one keeps more texture.
_PASSES = (0, 1, 1, 1) * 2 + (1, 1, 2, 4)
# In standard deviations of the image. A wrong kernel leaves echoes, which the prior must remove as
# if they were noise, or the next fit would only confirm that kernel.
_FIRST_ECHOES, _LAST_ECHOES = 0.125, 0.077
_DAMPING, _RIDGE = 0.1, 0.015


def polished(found: Found) -> Found:
    kernel = magnified(found.kernel, 1)
    level = Level(found.level.picture, found.level.scale, kernel.shape[2:])
    x, noise = level.canvas(found.level.frame(found.sharp)), level.noise_under(kernel)
    network, deviation = network_for("learned", x), level.frame(level.pixels).std()
    denoising, rows = network.denoising(x, 1 - level.is_seen), network.rows(Regime.BLUR)
    inner = level.inner((0.7 * reaches(kernel)).floor().clamp_min(1))
    for index, row in enumerate(_PASSES):
        transfer = level.transfer(kernel)
        data, gain = level.linear_data(x, transfer), power(transfer)
        rhs = rfft2(data) * transfer.conj() + _DAMPING * rfft2(x)
        noisy = level.filtered(rhs / (gain + _DAMPING))
        echoes = _FIRST_ECHOES * (_LAST_ECHOES / _FIRST_ECHOES) ** (index / (len(_PASSES) - 1))
        strength = torch.hypot(echoes * deviation, 2 * noise)
        x = denoising(noisy, noisy - x, strength, rows.biases[row, :1], rows.phases[row])

        spectrum = rfft2(x)
        residual = rfft2((data - level.filtered(spectrum * transfer)) * inner)
        energy = power(spectrum)
        cross = energy * transfer + spectrum.conj() * residual
        # The prior shrinks frequencies that noise hides, and the kernel would grow to make up for
        # that. Adding their posterior variance, as expectation-maximisation does, prevents it.
        hidden = noise**2 / (gain + (noise / (1.5 * level.detail)) ** 2 * level.roughness + 1e-9)
        energy = energy + 0.2 * x.numel() * hidden
        equations = (level.filtered(each * level.roughness) for each in (energy, cross))
        kernel = fitted(next(equations), next(equations), kernel, _RIDGE, 4)
        kernel = without_specks(kernel, 0.03 * kernel.max(), keeps_fringe=True)
    return found._replace(level=level, kernel=kernel, sharp=x, is_polished=True)
