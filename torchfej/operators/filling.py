"""Normalised convolution: a smooth image from samples that are unevenly spread."""

from torch import Tensor

from torchfej.operators.fourier import filter_with, last, roughness
from torchfej.operators.tensors import ratio

# Length scales of the low-pass filters, in pixels. The wider filters weigh less, so they dominate
# only where no sample is near.
_REACHES = (1.0, 4.0, 16.0, 64.0)
_LEAST_WEIGHT = 1e-6


def local_mean(weighted: Tensor, weights: Tensor, dims: int) -> Tensor:
    """The local sum of ``weighted`` divided by that of ``weights``, which must be at most 1."""
    mean = ratio(*(values.sum(last(dims), keepdim=True) for values in (weighted, weights)))
    bumps = roughness(weighted, dims)
    lowpass = sum(reach**-2 / (1 + reach**2 * bumps) for reach in _REACHES)
    assert isinstance(lowpass, Tensor)
    total, weight = (filter_with(v, lowpass, dims) for v in (weighted - mean * weights, weights))
    return mean + total / weight.clamp_min(_LEAST_WEIGHT)
