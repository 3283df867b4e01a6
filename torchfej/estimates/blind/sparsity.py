"""How like a sharp photograph an image is once a kernel is undone.

Sharp photographs have few large gradients and many tiny ones. Blur evens them out, and so does the
ringing from a wrong kernel.
"""

from torch import Tensor
from torch.fft import rfft2

from torchfej.estimates.blind.level import IMAGE, Level, gradient, squared
from torchfej.estimates.blind.support import unit_sum
from torchfej.operators.fourier import power, transfer_function

# The weight of the squared gradient in the Wiener filter, and what noise adds to it.
_DAMPING, _DAMPING_OF_NOISE = 0.05, 5.0
# A floor inside the logarithm: squared gradients under this fraction of the mean all count as flat.
_FLAT = 0.03


def sparsity(level: Level, kernels: Tensor, noise: float) -> Tensor:
    """``(n,)``: the log of the arithmetic over the geometric mean of the squared gradient.

    ``noise`` is relative to the RMS gradient. Unlike a Wiener filter, the deconvolution keeps the
    frequencies that a kernel removes, so that a kernel cannot score by smoothing alone.
    """
    transfer = transfer_function(kernels, level.sides)
    gain = power(transfer)
    divisor = gain + (_DAMPING + _DAMPING_OF_NOISE * noise**2) * level.roughness
    data = rfft2(
        level.filtered(rfft2(level.pixels) * (gain / divisor)).lerp(level.pixels, level.is_seen)
    )
    sharp = level.filtered(data * transfer.conj() / ((gain + 1e-6) * divisor).sqrt())
    weights = unit_sum(level.inner(sharp.new_full((1, 2), 2)) * level.is_seen)
    energy = squared(gradient(sharp))
    mean = (energy * weights).sum(IMAGE, keepdim=True) + 1e-20
    return -((energy / mean + _FLAT).log() * weights).sum((1, 2, 3))
