"""Refit a kernel against the learned prior's image, which has texture as well as edges."""

from collections.abc import Callable

from torch import Tensor
from torch.fft import rfft2

from torchfej.estimates.blind.fitting import fitted
from torchfej.estimates.blind.level import Level
from torchfej.operators.fourier import power, transfer_function
from torchfej.operators.kernel_support import reaches, without_specks

Sharpen = Callable[[Level, Tensor, Tensor, Tensor], Tensor]
"""The prior's image of a level, given a kernel, the image so far and a noise level."""

# For each round, in standard deviations of the image. A wrong kernel leaves echoes, which the prior
# must remove as if they were noise, or the next fit would only confirm that kernel.
_ECHOES = 0.08, 0.07, 0.06, 0.05, 0.045
_RIDGE, _UNCERTAINTY, _FAINT = 0.06, 0.05, 0.02


def polished(
    level: Level, kernel: Tensor, x: Tensor, noise: Tensor, sharpen: Sharpen
) -> tuple[Tensor, Tensor]:
    """The kernel and its sharp image, from ``x``. ``noise`` is the sensor's, on this level."""
    inner = level.inner((0.7 * reaches(kernel)).floor().clamp_min(1))
    for echoes in _ECHOES:
        x = sharpen(level, kernel, x, noise.hypot(echoes * level.frame(level.pixels).std()))
        transfer = transfer_function(kernel, level.sides)
        data, spectrum, gain = level.linear_data(x, transfer), rfft2(x), power(transfer)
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
    return kernel, x
