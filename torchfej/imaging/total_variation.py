"""The total-variation prior, by Douglas-Rachford splitting.

It minimises ``dist(blur(x), data)^2 / 2 + weight * TV(x)`` over ``x >= floor``. The unknown of the
splitting is the stack ``(blur(x), x, differences of x)``. One operator projects onto the stacks
that come from some ``x``, by FFT; the other acts on each pixel alone. The three parts are weighted
in the inner product, by the penalties below.
"""

import torch
from torch import Tensor

from torchfej.engine.splitting import douglas_rachford
from torchfej.imaging.scene import Scene
from torchfej.operators.fourier import last, roughness

ITERATIONS = 18
_WEIGHT, _EXPONENT = 0.7, 1.5
_THRESHOLD = 0.03
_DATA_PENALTY = 0.6
_FLOOR_PENALTY = 0.1
_RELAXATION = 1.8


def weight_for(noise: Tensor, channels: int) -> Tensor:
    """The weight of the total variation, with everything in units of the contrast."""
    return _WEIGHT * channels**0.5 * noise**_EXPONENT


def total_variation(scene: Scene, iterations: int) -> Tensor:
    """The canvas after a fixed number of steps. Colour channels share their edges."""
    axes, channels = last(scene.dims), scene.start.shape[1]
    threshold = _THRESHOLD * channels**0.5
    slope_penalty = weight_for(scene.noise, channels) / threshold
    data_penalty = _DATA_PENALTY * slope_penalty.sqrt()
    inverse = 1 / (
        data_penalty * scene.gain
        + slope_penalty * (roughness(scene.start, scene.dims) + _FLOOR_PENALTY)
    )
    from_data = scene.transfer.conj() * (data_penalty * inverse)
    from_rest = (slope_penalty * inverse).to(from_data.dtype)
    trust = 1 / (1 + data_penalty)

    def lift(blurred: Tensor, x: Tensor) -> Tensor:
        return torch.stack([blurred, x, *(x.roll(-1, axis).sub_(x) for axis in axes)], 1)

    def onto_graph(stack: Tensor, step: float) -> Tensor:
        blurred, x, *slopes = stack.unbind(1)
        rest = x * _FLOOR_PENALTY
        for axis, slope in zip(axes, slopes, strict=True):
            rest = rest.add_(slope.roll(1, axis)).sub_(slope)
        spectrum = (scene.fft(blurred) * from_data).addcmul_(scene.fft(rest), from_rest)
        return lift(scene.inverse_fft(spectrum * scene.transfer), scene.inverse_fft(spectrum))

    def pixelwise(stack: Tensor, step: float) -> Tensor:
        blurred, x, slopes = stack[:, :1], stack[:, 1:2], stack[:, 2:]
        squares = slopes.square().sum((1, 2), keepdim=True)
        kept = 1 - threshold * squares.clamp_min(threshold**2).rsqrt()
        fitted = blurred[:, 0].lerp(scene.nearest_data(blurred[:, 0]), trust)
        return torch.cat([fitted[:, None], x.maximum(scene.floor[:, None]), slopes * kept], 1)

    result = douglas_rachford(
        onto_graph,
        pixelwise,
        lift(scene.start, scene.start),
        relaxation=_RELAXATION,
        tol=0,
        max_iter=iterations,
        check_every=iterations,
    )
    return result.x[:, 1]
