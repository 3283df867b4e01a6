"""Roughly back from observed data to an image, without solving anything."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

import torchfej as fej
from torchfej.app.experiments.files import spatial_dims
from torchfej.core.tensors import norm, ratio, spread
from torchfej.operators.blur import kernel_reach
from torchfej.operators.matrices import Matrix


def first_guess(steps: Sequence[fej.LinearOperator], data: Tensor) -> Tensor:
    """An image that resembles what was observed: gaps filled, enlarged, but not deblurred."""
    for step in reversed(steps):
        if isinstance(step, fej.Mask):
            data = _filled(data, step.mask.to(data).expand_as(data))
        elif isinstance(step, fej.Differences):
            data = torch.zeros_like(data[:, 0])
        elif isinstance(step, Matrix):  # the back-projection, scaled to fit the data best
            image = step.adjoint(data)
            data = image * spread(ratio(norm(image), norm(step(image))).square(), image)
        else:
            data = enlarged([step], data)
    return data


def enlarged(steps: Sequence[fej.LinearOperator], data: Tensor) -> Tensor:
    """`data` at the size that it had before the steps."""
    is_signal = data.ndim == 2
    data = data[:, None] if is_signal else data
    for step in reversed(steps):
        if isinstance(step, fej.Downsample):
            mode = "linear" if is_signal else "bicubic"
            data = functional.interpolate(data, scale_factor=step.factor, mode=mode)
        elif isinstance(step, fej.Blur) and step.boundary == "valid":
            widths = [w for pair in reversed(kernel_reach(step.kernel, step.dims)) for w in pair]
            data = functional.pad(data, widths, mode="replicate")
    return data[:, 0] if is_signal else data


def _filled(data: Tensor, known: Tensor) -> Tensor:
    """Give each gap the local mean of the known values, at the finest scale that has some."""
    dims, sigma = spatial_dims(data), 0.7
    filled, is_open = data * known, known == 0
    while is_open.any() and sigma < max(data.shape[-dims:]):
        weight, total = known, data * known
        for axis in range(dims):
            kernel = fej.gaussian_kernel(sigma, dims=1).to(data)
            blur = fej.Blur(kernel.view([-1 if a == axis else 1 for a in range(dims)]), "zero")
            weight, total = blur(weight), blur(total)
        is_reached = is_open & (weight > 0.02)
        filled, is_open = (total / weight).where(is_reached, filled), is_open & ~is_reached
        sigma *= 2
    return filled
