"""The total-variation prior, by Douglas-Rachford splitting.

It minimises ``misfit(x) / 2 + weight * TV(x)`` inside the other sets. The unknown of the splitting
is the stack ``(x, differences of x, operators' outputs)``. One operator projects onto the stacks
that come from some ``x``, by least squares; the other acts on each part alone. The parts are
weighted in the inner product, by the penalties below.
"""

from functools import partial

import torch
from torch import Tensor

from torchfej.core.tensors import Map, flat, ratio, spent, spread
from torchfej.engine.loop import Parts, unroll
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping, Solution
from torchfej.priors.slopes import divergence_of, inner_slopes, slopes_of, squared_lengths
from torchfej.sets.likelihood import predict

_WEIGHT, _EXPONENT = 0.76, 1.5
_STRONG_LOSS, _MILD_SLOPE, _MOST_EXTRA_WEIGHT = 0.75, 4.5, 2.3  # a Gaussian of 0.6 loses 0.75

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


def factor_for_a_mild_blur(fidelity: Fidelity) -> Tensor:
    """A blur filters out most of the noise on the way back. Without one, the weight must."""
    return 1 + (_MILD_SLOPE * (_STRONG_LOSS - fidelity.lost_share)).clamp(0.0, _MOST_EXTRA_WEIGHT)


def total_variation(fidelity: Fidelity, iterations: int, factor: Tensor | float = 1.0) -> Tensor:
    """The image after a fixed number of steps. Colour channels share their edges.

    A blur's canvas is periodic. In any other problem a jump between opposite borders is free.
    ``factor`` multiplies the weight.
    """
    splitting = _Splitting(fidelity, factor)
    return splitting.nearest(unroll(splitting.step, splitting.first_parts(), iterations)).x


class _Splitting:
    """The stack's parts are the slopes, copies of the image, and each operator's output.

    One copy is for the boxes, and one for each other set. Outputs as parts of their own keep
    intervals and per-sample weights out of the linear system, so a blur needs one Fourier division.
    Any other system is solved from the last ``x``, which leads the stack. Its own outputs follow.
    """

    def __init__(self, fidelity: Fidelity, factor: Tensor | float) -> None:
        start, dims, noise = fidelity.start, fidelity.dims, fidelity.noise
        self.fidelity, channels = fidelity, start.shape[1:-dims].numel()
        self.counted = None if fidelity.regime.is_blur else inner_slopes(start, dims)
        self.strength = fidelity.lost_share.square()
        others = fidelity.known.others
        self.projectors: list[Map] = [
            fidelity.clip,
            *(partial(fidelity.project, s) for s in others),
        ]
        self.penalties = [_BOX_PENALTY] + [_SET_PENALTY] * len(others)
        level = noise.clamp_min(_GAP_NOISE) if others else noise
        self.threshold = (
            _THRESHOLD * channels**0.5 * (1 + self.strength) * level**_THRESHOLD_EXPONENT
        )
        self.least_square = self.threshold.square()
        slope_penalty = factor * weight_for(noise, channels) / self.threshold
        data_penalty = (_DATA_PENALTY * slope_penalty**_DATA_EXPONENT).flatten()
        penalties = [spread(data_penalty * flat(w).mean(1), w) for w in fidelity.weights]
        self.trusts = [ratio(w, w + p) for w, p in zip(fidelity.weights, penalties, strict=True)]
        # The system is divided by the slopes' penalty.
        one = start.new_ones([1] * start.ndim)
        weights = [each / spread(slope_penalty, each) for each in penalties]
        self.system = fidelity.system_with(Damping(sum(self.penalties) * one, one), weights)

    def first_parts(self) -> Parts:
        x, known = self.fidelity.start, self.fidelity.known
        slopes = (1 + _STEEPER * self.strength) * slopes_of(x, known.dims)
        outputs = (  # a start is smooth, so it may stand for its own blur
            data.nearest(x if model.is_blur else predict(model.operator, x)[0])
            for data, model in zip(known.measurements, known.models, strict=True)
        )
        return x, slopes, *[x] * len(self.penalties), *outputs

    def nearest(self, parts: Parts) -> Solution:
        """The least-squares projection: the ``x`` whose stack is nearest to ``parts``."""
        slopes, copies, outputs, of_the_guess = self._sorted(parts)
        rhs = divergence_of(slopes).neg_()
        for copy, penalty in zip(copies, self.penalties, strict=True):
            rhs = rhs.add(copy, alpha=penalty)
        last = None if self.system.is_exact else Solution(parts[0], outputs=of_the_guess)
        return self.system.solve(outputs, rhs, last, steps=1)  # so near, one step will do

    def step(self, parts: Parts, iteration: int) -> Parts:
        """As in `douglas_rachford`: reflect each part in the projection, and move by its prox."""
        solution, fidelity = self.nearest(parts), self.fidelity
        x, (slopes, copies, outputs, _) = solution.x, self._sorted(parts)
        moved = [self._shrunk(slopes, slopes_of(x, fidelity.dims))]
        for project, copy in zip(self.projectors, copies, strict=True):
            moved.append(copy.add(project(copy.lerp(x, 2.0)) - x, alpha=_RELAXATION))
        predicted, measurements = fidelity.predict(solution), fidelity.known.measurements
        for old, new, data, trust in zip(
            outputs, predicted, measurements, self.trusts, strict=True
        ):
            reflected = old.lerp(new, 2.0)
            shortfall = data.nearest(reflected) - reflected
            moved.append(old.lerp(new, _RELAXATION).addcmul(trust, shortfall, value=_RELAXATION))
        return x, *moved, *(() if self.system.is_exact else predicted)

    def _shrunk(self, old: Tensor, new: Tensor) -> Tensor:
        reflected = old.lerp(new, 2.0)
        counted = reflected if self.counted is None else reflected * self.counted
        lost = self.threshold * squared_lengths(counted).maximum(self.least_square).rsqrt()
        moved = torch.lerp(old, new, _RELAXATION, out=spent(new))
        return torch.addcmul(moved, counted, lost, value=-_RELAXATION, out=spent(moved))

    def _sorted(self, parts: Parts) -> tuple[Tensor, Parts, Parts, Parts]:
        first = 2 + len(self.penalties)
        end = first + len(self.trusts)
        return parts[1], parts[2:first], parts[first:end], parts[end:]
