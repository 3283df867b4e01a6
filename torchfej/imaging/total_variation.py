"""The total-variation prior, by Douglas-Rachford splitting.

It minimises ``dist(blur(x), data)^2 / 2 + weight * TV(x)`` over ``x >= floor``. The unknown of the
splitting is the stack ``(blur(x), x, differences of x)``. One operator projects onto the stacks
that come from some ``x``, by FFT; the other acts on each pixel alone. The three parts are weighted
in the inner product, by the penalties below.
"""

import torch
from torch import Tensor

from torchfej.engine.fixed_point import repeat
from torchfej.imaging.scene import Scene
from torchfej.operators.fourier import last, roughness

# Stacks are often sparse and strongly blurred, and the light of a bead gathers slowly.
ITERATIONS = {2: 15, 3: 60}
_WEIGHT, _EXPONENT = 0.7, 1.5

# The rest set how fast the splitting converges, not to what.
_THRESHOLD, _THRESHOLD_EXPONENT = 0.092, 0.4
_DATA_PENALTY, _DATA_EXPONENT = 0.16, 0.18
_FLOOR_PENALTY, _RELAXATION = 0.05, 1.9
# A blur flattens edges, so the differences start enlarged: by this much more after a strong one.
_STEEPER = 2.1


def weight_for(noise: Tensor, channels: int) -> Tensor:
    """The weight of the total variation, with everything in units of the contrast."""
    return _WEIGHT * channels**0.5 * noise**_EXPONENT


def total_variation(scene: Scene, iterations: int) -> Tensor:
    """The canvas after a fixed number of steps. Colour channels share their edges."""
    splitting = _Splitting(scene)
    stack = splitting.lift(scene.start, scene.start)
    stack[:, 2:] *= 1 + _STEEPER * splitting.strength[:, None]
    stack = repeat(splitting.move, stack, _RELAXATION, iterations)
    return scene.inverse_fft(splitting.nearest_spectrum(stack))


class _Splitting:
    def __init__(self, scene: Scene) -> None:
        self.scene, self.axes, channels = scene, last(scene.dims), scene.start.shape[1]
        # From 0 for no blur to 1 for one that removes nearly every frequency.
        self.strength = (1 - scene.gain.mean((1, *self.axes), keepdim=True)).relu().square()
        self.threshold = (
            _THRESHOLD * channels**0.5 * (1 + self.strength) * scene.noise**_THRESHOLD_EXPONENT
        )
        slope_penalty = weight_for(scene.noise, channels) / self.threshold
        data_penalty = _DATA_PENALTY * slope_penalty**_DATA_EXPONENT
        rest = roughness(scene.start, scene.dims) + _FLOOR_PENALTY
        inverse = (data_penalty * scene.gain + slope_penalty * rest).reciprocal()
        self.from_data = scene.transfer.conj() * (data_penalty * inverse)
        self.from_rest = (slope_penalty * inverse).to(self.from_data.dtype)
        self.trust, self.least_square = 1 / (1 + data_penalty), self.threshold.square()

    def move(self, stack: Tensor) -> Tensor:
        """``T z - z``, as in `douglas_rachford`."""
        scene, spectrum = self.scene, self.nearest_spectrum(stack)
        lifted = self.lift(*map(scene.inverse_fft, (spectrum * scene.transfer, spectrum)))
        return self._pixelwise(stack.lerp(lifted, 2.0)).sub_(lifted)

    def lift(self, blurred: Tensor, x: Tensor) -> Tensor:
        return torch.stack([blurred, x, *(x.roll(-1, axis).sub_(x) for axis in self.axes)], 1)

    def nearest_spectrum(self, stack: Tensor) -> Tensor:
        """That of the ``x`` whose stack is nearest."""
        blurred, x, *slopes = stack.unbind(1)
        rest = x * _FLOOR_PENALTY
        for axis, slope in zip(self.axes, slopes, strict=True):
            rest = rest.add_(slope.roll(1, axis)).sub_(slope)
        fft = self.scene.fft
        return (fft(blurred) * self.from_data).addcmul_(fft(rest), self.from_rest)

    def _pixelwise(self, stack: Tensor) -> Tensor:
        blurred, x, *slopes = stack.unbind(1)
        squares = slopes[0].square()
        for slope in slopes[1:]:
            squares = squares.addcmul_(slope, slope)
        if squares.shape[1] > 1:
            squares = squares.sum(1, keepdim=True)
        lost = self.threshold * squares.maximum(self.least_square).rsqrt()
        shrunk = (slope.addcmul(slope, lost, value=-1) for slope in slopes)
        fitted = blurred.lerp(self.scene.nearest_data(blurred), self.trust)
        return torch.stack([fitted, x.maximum(self.scene.floor), *shrunk], 1)
