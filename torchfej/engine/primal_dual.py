"""Minimise a convex function over sets, by the primal-dual method of Chambolle and Pock.

Each term has a multiplier, and a penalty that is its step size. The best penalty is the distance
that the multiplier has to go over the distance that the image has, so at each check it is set from
how far the two have just moved. A function that gives only gradients enters as in the
variant of Condat and Vu, with a curvature that is learned on the way.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.autograd import value_and_slope
from torchfej.core.tensors import Map, dot, flat, norm, probe_like, ratio, spread
from torchfej.engine.method import OnWholeBatch, State
from torchfej.engine.terms import Kept, Term, size_of

CHECK_EVERY = 10
_RELAXATION = 1.8
# How far the answer is guessed to be, relative to the image's size: to set the first penalties,
# and the steps across a kink.
_FIRST_REACH, _REACH = 0.05, 0.3
_SETTLING = 200  # steps after which the penalties follow half as fast, so that they converge
_FORGETTING = 0.8  # of a function's curvature, at each step
_MEANS_IN_A_RUN = 20  # under a function, the result is the mean over this part of the steps
_RESOLVED = 100  # a distance is taken as at least this many times its rounding error
_LEAST_PENALTY = 1e-2  # relative to the greatest, for a set that does not bind at the moment


class _Dual(NamedTuple):
    """A term's part of the state. Its multiplier is ``penalty * scaled``."""

    penalty: Tensor
    scaled: Tensor
    checked: Tensor  # the multiplier at the last check
    kept: Kept


class _Memory(NamedTuple):
    """All that is no image is ``(B,)``."""

    residual: Tensor  # what the run reports as its violation
    x: Tensor  # the relaxed iterate
    checked: Tensor  # the image at the last check
    curvature: Tensor  # the function's, as far as it has shown
    force: Tensor  # the greatest gradient on the image so far
    slope: Tensor  # the function's gradient at the step before
    move: Tensor  # the last step
    is_sound: Tensor  # whether the gradient was finite
    duals: Sequence[_Dual]


def weight_for(force: Tensor, x: Tensor) -> Tensor:
    """A first penalty, for an objective whose gradient has this length."""
    return force / (_FIRST_REACH * size_of(x))


class PrimalDual(OnWholeBatch):
    """Minimises the terms, plus ``function(x)`` or ``|x - centre|^2 / 2``, within ``clip``."""

    def __init__(
        self,
        terms: Sequence[Term],
        clip: Map,
        like: Tensor,
        function: Callable[[Tensor], Tensor] | None = None,
        centre: Tensor | None = None,
    ) -> None:
        super().__init__(len(like))
        self.terms, self.clip, self.function, self.centre = terms, clip, function, centre
        self.norms = [term.squared_norm() for term in terms]

    def start(
        self, x: Tensor, weight: Tensor | None = None, residual: Tensor | None = None
    ) -> State:
        """``weight`` is the first penalty. A function gives its own, and `centre` has 1."""
        x, ones = self.clip(x), x.real.new_ones(len(x))
        if self.function is not None:
            self.nudge = probe_like(x) * torch.finfo(x.dtype).eps ** 0.75
            weight = weight_for(norm(self._slope(x.detach()).nan_to_num(0, 0, 0)).detach(), x)
        weight, duals = ones if weight is None else weight.where(weight > 0, 1), []
        self.adjoints = []
        for term, square in zip(self.terms, self.norms, strict=True):
            output, adjoint = term.output(x)
            zeros, kept = torch.zeros_like(output), term.first_kept(output.detach())
            duals.append(_Dual(spread(weight / square, zeros), zeros, zeros, kept))
            self.adjoints.append(adjoint)
        curvature = weight if self.function is not None or not duals else 0 * ones
        slope, move = x.new_zeros(2, *x.shape)
        residual = ones if residual is None else residual
        memory = _Memory(residual, x, x, curvature, 0 * ones, slope, move, ones > 0, duals)
        return State.at(x)._replace(memory=memory)

    def advance(self, state: State, iteration: int) -> State:
        memory, relaxation = _Memory(*state.memory), _RELAXATION
        x, duals = memory.x, memory.duals
        pairs = zip(self.adjoints, duals, strict=True)
        gradients = [adjoint(dual.penalty * dual.scaled) for adjoint, dual in pairs]
        if self.function is not None:
            memory, relaxation = self._with_slope(memory, iteration), 1.0
            gradients.append(memory.slope)
        inverse_step = memory.curvature
        for dual, square in zip(duals, self.norms, strict=True):
            inverse_step = inverse_step.addcmul(dual.penalty.flatten(), square)
        if self.centre is not None:
            gradients.append(x - self.centre)
            inverse_step = inverse_step + 1
        gradient = sum(gradients[1:], gradients[0])
        image = self.clip(x.addcmul(gradient, spread(inverse_step.reciprocal(), x), value=-1))
        move, moved = image - x, []
        ahead, seed = image + move, self.rng.seed_at(iteration)
        for term, (penalty, scaled, checked, kept) in zip(self.terms, duals, strict=True):
            excess, kept = term.excess(scaled + term.output(ahead)[0], penalty, kept, seed)
            moved.append(_Dual(penalty, scaled.lerp(excess, relaxation), checked, kept))
        memory = memory._replace(x=x.add(move, alpha=relaxation), move=move, duals=moved)
        if self.function is not None:  # the mean does not zigzag across a kink
            image = state.x.lerp(image, 1 / (1 + iteration / _MEANS_IN_A_RUN))
        if (iteration + 1) % CHECK_EVERY == 0:
            memory = self._checked(image, memory, gradients, inverse_step, iteration)
        return state._replace(x=image, relaxation=(relaxation,), memory=memory)

    def _slope(self, x: Tensor) -> Tensor:
        """Taken a little beside ``x``: autograd gives NaN at a flat spot's root, or at log 0."""
        assert self.function is not None
        nudge = self.nudge * spread(size_of(x) + norm(x.detach()), x) / x[0].numel() ** 0.5
        beside = self.clip(x + nudge)
        return value_and_slope(self.function, beside.where(beside != x, self.clip(x - nudge)))[1]

    def _with_slope(self, memory: _Memory, iteration: int) -> _Memory:
        """A kink is a bend without bound, so steps shorten only as a subgradient method's do."""
        given = self._slope(memory.x)
        slope = given.nan_to_num(0, 0, 0)
        with torch.no_grad():
            square, length, size = dot(memory.move, memory.move), norm(slope), size_of(memory.x)
            bend = ratio(dot(slope - memory.slope, memory.move), square)
            force = memory.force.maximum(length)
            # A step that rounding has swallowed was far too short.
            forgetting = torch.where(square > 0, _FORGETTING, 0.01).where(length > 0, 1)
            kept = memory.curvature * forgetting
            most = force * (1 + iteration) ** 0.5 / (_REACH * size)
            curvature = bend.maximum(kept).maximum(length / (size + norm(memory.x))).minimum(most)
        curvature, is_sound = curvature.where(curvature > 0, 1), flat(given).isfinite().all(1)
        return memory._replace(slope=slope, curvature=curvature, force=force, is_sound=is_sound)

    def _checked(
        self,
        image: Tensor,
        memory: _Memory,
        gradients: list[Tensor],
        inverse_step: Tensor,
        iteration: int,
    ) -> _Memory:
        """Measure the drift since the last check, and balance the penalties by it."""
        duals = memory.duals
        multipliers = [dual.penalty * dual.scaled for dual in duals]
        with torch.no_grad():
            rounding = 2 * torch.finfo(inverse_step.dtype).eps * norm(memory.x)
            drift = (norm(image - memory.checked) - rounding).relu()
            force = torch.stack([norm(gradient) for gradient in gradients]).amax(0)
            # At a minimum that no set bounds, all forces vanish.
            size = size_of(image).maximum(0.03 * norm(image))
            usual = memory.curvature * size if self.function else memory.force
            force = force.maximum(1e-3 * usual)
            residual = ratio(drift * inverse_step, force)
            is_frozen = ~(ratio(rounding * inverse_step, force) < 1)  # no drift could have shown
            weights, changes, sizes, gap = [], 0 * drift, 0 * drift, 0 * drift
            for dual, multiplier, square in zip(duals, multipliers, self.norms, strict=True):
                weight = dual.penalty.flatten() * square
                length, root = norm(multiplier), square.sqrt()
                change = norm(multiplier - dual.checked) * root
                change = (change - CHECK_EVERY * weight * rounding).relu()
                if not dual.kept:  # the multiplier of a bundle of cuts never comes to rest
                    changes, sizes = changes + change, sizes + length * root
                    gap = gap + length * root * change / weight
                factor = (change / (weight * drift)).nan_to_num(1).masked_fill(is_frozen, 0)
                if self.function is not None:  # a set that does not bind must not brake the steps
                    weight = weight.where(length > 0, weight.minimum(memory.curvature))
                weights.append(
                    weight * factor.clamp(0.1, 10) ** (0.5 / (1 + iteration / _SETTLING))
                )
            residual = residual.maximum(ratio(changes, sizes.maximum(force)))
            if self.centre is not None:
                # Where the sets meet in a thin sliver, large multipliers cancel, and hide both.
                distance = norm(image - self.centre).maximum(_RESOLVED * rounding)
                residual = residual.maximum(ratio(drift * inverse_step, distance))
                residual = residual.maximum(ratio(gap, distance.square()))
            residual = (residual / CHECK_EVERY).masked_fill(is_frozen | ~memory.is_sound, 1)
            least = _LEAST_PENALTY * torch.stack([memory.curvature, *weights]).amax(0)
        balanced, rows = [], zip(duals, multipliers, weights, self.norms, strict=True)
        for dual, multiplier, weight, square in rows:
            penalty = spread(weight.maximum(least) / square, multiplier)
            balanced.append(_Dual(penalty, multiplier / penalty, multiplier.detach(), dual.kept))
        force = force.maximum(memory.force)
        return memory._replace(residual=residual, checked=image, force=force, duals=balanced)
