"""The total-variation prior, by Douglas-Rachford splitting.

It minimises ``misfit(x) / 2 + weight * TV(x)`` inside the other sets. The unknown of the splitting
is the stack ``(x, differences of x, operators' outputs)``. One operator projects onto the stacks
that come from some ``x``, by least squares; the other acts on each part alone. The parts are
weighted in the inner product, by the penalties below.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.autograd import is_tracked
from torchfej.core.fourier import last, roughness
from torchfej.core.tensors import Map, add_product_, flat
from torchfej.engine.fixed_point import repeat
from torchfej.priors.fidelity import Fidelity, SplitStep
from torchfej.priors.least_squares import Solution

_WEIGHT, _EXPONENT = 0.76, 1.5

# The constants below set how fast the splitting converges, not what it converges to.
_THRESHOLD, _THRESHOLD_EXPONENT = 0.092, 0.4
_DATA_PENALTY, _DATA_EXPONENT = 0.16, 0.18
# A box is active at few pixels. Other sets, such as known pixels, may be the only data there is.
_BOX_PENALTY, _SET_PENALTY = 0.05, 1.0
# Gaps between exact pixels fill at the pace that suits this noise level.
_GAP_NOISE = 0.02
_RELAXATION = 1.9
# A blur flattens edges, so the initial differences are scaled up, by 1 + this for the strongest.
_STEEPER = 2.1


def weight_for(noise: Tensor, channels: int) -> Tensor:
    """The weight of the total variation, with everything in units of the contrast."""
    return _WEIGHT * channels**0.5 * noise**_EXPONENT


def total_variation(fidelity: Fidelity, iterations: int) -> Tensor:
    """The image after a fixed number of steps. Colour channels share their edges.

    A blur's canvas is periodic. In any other problem a jump between opposite borders is free.
    """
    splitting = _Splitting(fidelity)
    stack = repeat(splitting.move, splitting.first_stack(), _RELAXATION, iterations)
    return splitting.nearest(splitting.parts_of(stack)).x


class _Parts(NamedTuple):
    copies: list[Tensor]  # of the image: one for the boxes, and one for each other set
    slopes: list[Tensor]
    outputs: list[Tensor]
    guess: list[Tensor]  # the last solution, if it is needed to warm-start conjugate gradients


class _Splitting:
    def __init__(self, fidelity: Fidelity) -> None:
        start, dims, noise = fidelity.start, fidelity.dims, fidelity.noise
        self.fidelity, self.axes, channels = fidelity, last(dims), start.shape[1:-dims].numel()
        self.channel_axes = tuple(range(1, start.ndim - dims)) if channels > 1 else ()
        self.counted = (
            None if fidelity.regime.is_blur else [all_but_last(start, a) for a in self.axes]
        )
        self.strength = fidelity.lost_share.square()
        others = fidelity.known.others
        self.projectors: list[Map] = [
            fidelity.clip,
            *(partial(fidelity.project, s) for s in others),
        ]
        self.penalties = [_BOX_PENALTY] + [_SET_PENALTY] * len(others)
        pace = noise.clamp_min(_GAP_NOISE) if others else noise
        self.threshold = (
            _THRESHOLD * channels**0.5 * (1 + self.strength) * pace**_THRESHOLD_EXPONENT
        )
        self.least_square = self.threshold.square()
        slope_penalty = weight_for(noise, channels) / self.threshold
        regulariser = roughness(start, dims)[(None,) * (start.ndim - dims)] + sum(self.penalties)
        data_penalty = _DATA_PENALTY * slope_penalty**_DATA_EXPONENT
        self.data = SplitStep(fidelity, data_penalty, regulariser, slope_penalty)

    def first_stack(self) -> Tensor:
        x, steeper = self.fidelity.start, 1 + _STEEPER * self.strength
        parts = _Parts(
            [x] * len(self.penalties),
            [steeper * slope for slope in self._slopes(x)],
            self.data.first_memory(),
            [] if self.data.system.is_exact else [x],
        )
        self.shapes = [[part.shape for part in group] for group in parts]
        self.sizes = [shape[1:].numel() for group in self.shapes for shape in group]
        return _joined(parts)

    def parts_of(self, stack: Tensor) -> _Parts:
        parts = iter(stack.split_with_sizes(self.sizes, 1))
        return _Parts(*([next(parts).view(shape) for shape in group] for group in self.shapes))

    def nearest(self, parts: _Parts) -> Solution:
        """The least-squares projection: the ``x`` whose stack is nearest to ``parts``."""
        rhs = parts.copies[0] * self.penalties[0]
        for copy, penalty in zip(parts.copies[1:], self.penalties[1:], strict=True):
            rhs = rhs.add_(copy, alpha=penalty)
        for axis, slope in zip(self.axes, parts.slopes, strict=True):
            add_rolled_(rhs, slope, axis).sub_(slope)
        return self.data.solve(parts.outputs, rhs, *parts.guess)

    def move(self, stack: Tensor) -> Tensor:
        """``T z - z``, as in `douglas_rachford`."""
        parts = self.parts_of(stack)
        solution = self.nearest(parts)
        x, outputs = solution.x, self.fidelity.predict(solution)
        pairs, slopes = zip(self.projectors, parts.copies, strict=True), self._slopes(x)
        lifted = _Parts([x] * len(parts.copies), slopes, outputs, parts.guess)
        proximal = _Parts(
            [project(copy.lerp(x, 2.0)) for project, copy in pairs],
            self._shrunk(
                [old.lerp(new, 2.0) for old, new in zip(parts.slopes, slopes, strict=True)]
            ),
            self.data.fitted(parts.outputs, outputs),
            [guess.lerp(x, 1 / _RELAXATION) for guess in parts.guess],
        )
        if is_tracked(stack, *(part for group in proximal for part in group)):
            return _joined(proximal) - _joined(lifted)
        moves = torch.empty_like(stack)  # written in place, which spares a pass over the stack
        for groups in zip(proximal, lifted, self.parts_of(moves), strict=True):
            for new, old, place in zip(*groups, strict=True):
                torch.sub(new, old, out=place)
        return moves

    def _slopes(self, x: Tensor) -> list[Tensor]:
        return [x.roll(-1, axis).sub_(x) for axis in self.axes]

    def _shrunk(self, reflected: list[Tensor]) -> list[Tensor]:
        counted = reflected
        if self.counted is not None:
            counted = [slope * mask for slope, mask in zip(reflected, self.counted, strict=True)]
        squares = counted[0].square()
        for slope in counted[1:]:
            squares = add_product_(squares, slope, slope)
        if self.channel_axes:
            squares = squares.sum(self.channel_axes, keepdim=True)
        lost = self.threshold * squares.maximum(self.least_square).rsqrt()
        pairs = zip(reflected, counted, strict=True)
        return [whole.addcmul(part, lost, value=-1) for whole, part in pairs]


def add_rolled_(total: Tensor, values: Tensor, axis: int, factor: int = 1) -> Tensor:
    """Add ``factor * values.roll(1, axis)`` in place, without the copy that a roll makes."""
    rest = values.shape[axis] - 1
    total.narrow(axis, 1, rest).add_(values.narrow(axis, 0, rest), alpha=factor)
    total.narrow(axis, 0, 1).add_(values.narrow(axis, rest, 1), alpha=factor)
    return total


def all_but_last(like: Tensor, axis: int) -> Tensor:
    places = torch.arange(like.shape[axis], device=like.device)
    return (places < like.shape[axis] - 1).to(like.dtype).view(-1, *[1] * (-axis - 1))


def _joined(parts: _Parts) -> Tensor:
    return torch.cat([flat(part) for group in parts for part in group], 1)
