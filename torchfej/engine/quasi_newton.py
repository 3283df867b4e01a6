"""The least weighted squared miss of some sets, within bounds on each pixel, by L-BFGS.

Such problems are often so ill-conditioned that a first-order method would need a hundred times the
steps. As in L-BFGS-B, the pixels that a gradient step pushes against a bound stay there, and the
others take the Newton step of the model that is restricted to them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchfej.core.tensors import Map, dot, ratio
from torchfej.engine.method import OnWholeBatch, State
from torchfej.engine.terms import SetTerm, curvature_of
from torchfej.sets.space import Space

CHECK_EVERY = 50
_PAIRS = 10
_SUFFICIENT, _BACKTRACK = 1e-4, 0.3


class _Model(NamedTuple):
    """Vectors are ``(B, 1, D)``, and numbers ``(B, 1, 1)``."""

    residual: Tensor  # (B,): the value's relative fall since the check before
    value: Tensor  # half the weighted squared miss
    slope: Tensor
    checked: Tensor  # the value at the last check
    length: Tensor  # the share of the model's step to try next
    curvature: Tensor  # the model's, across the steps that it remembers
    pairs: Tensor  # past steps of unit length, then the change of slope along each; 0 if unused


class QuasiNewton(OnWholeBatch):
    """Each step tries one point. An image that does not gain stays, and tries a nearer one next."""

    def __init__(self, terms: Sequence[SetTerm], clip: Map, like: Tensor) -> None:
        super().__init__(len(like))
        self.terms, self.clip, self.space = terms, clip, Space(like)

    def start(self, x0: Tensor) -> State:
        x = self.space.encode(self.clip(x0)[:, None])
        value, slope = self._value_and_slope(x)
        curvature = curvature_of(self.terms)
        ones, pairs = torch.ones_like(value), torch.zeros_like(x).repeat(1, 2 * _PAIRS, 1)
        model = _Model(ones.flatten(), value, slope, value, ones, curvature.view_as(value), pairs)
        return State.at(x)._replace(memory=model)

    def image(self, x: Tensor) -> Tensor:
        return self.space.decode(x)[:, 0]

    def advance(self, state: State, iteration: int) -> State:
        x, model = state.x, _Model(*state.memory)
        trial = self._clipped(x.addcmul(self._direction(x, model, iteration), model.length))
        value, slope = self._value_and_slope(trial)
        step, change = trial - x, slope - model.slope
        promised, bend = _inner(model.slope, step), _inner(change, step)
        # By convexity, a slope that still falls proves a gain too small for the values to show.
        gains = (value <= model.value + _SUFFICIENT * promised) | (promised + bend <= 0)
        gains = gains & (promised < 0)
        is_bent = gains & (bend > 0)
        pair = torch.cat([step, change], 1) * _inner(step, step).rsqrt().where(is_bent, 0)
        model.pairs[:, iteration % _PAIRS :: _PAIRS] = pair
        model = model._replace(
            value=value.where(gains, model.value),
            slope=slope.where(gains, model.slope),
            length=(_BACKTRACK * model.length).masked_fill(gains, 1).clamp_min(1e-6),
            curvature=(_inner(change, change) / bend).where(is_bent, model.curvature),
        )
        if (iteration + 1) % CHECK_EVERY == 0:
            fall = ratio(model.checked - model.value, model.value).flatten()
            model = model._replace(residual=fall, checked=model.value)
        return state._replace(x=trial.where(gains, x), memory=model)

    def _direction(self, x: Tensor, model: _Model, iteration: int) -> Tensor:
        """By the compact form of Byrd, Nocedal and Schnabel, in units of the curvature."""
        slope = model.slope / model.curvature
        downhill = x - slope
        bounded = self._clipped(downhill)
        is_free = bounded == downhill
        steps, changes = model.pairs.split(_PAIRS, 1)
        pairs = torch.cat([steps, changes / model.curvature], 1)
        free = pairs * is_free
        products = steps @ pairs.mT
        ages = (torch.arange(_PAIRS, device=x.device) - iteration) % _PAIRS
        crossed = products[..., _PAIRS:]
        lower, bends = crossed * (ages[:, None] > ages), crossed.diagonal(dim1=1, dim2=2)
        top = torch.cat([products[..., :_PAIRS], lower], 2)
        middle = torch.cat([top, torch.cat([lower.mT, -bends.diag_embed()], 2)], 1)
        unused = (bends == 0).repeat(1, 2).to(x.dtype).diag_embed()
        weights = torch.linalg.solve_ex(middle - free @ free.mT + unused, free @ slope.mT).result
        newton = -slope - weights.nan_to_num(0, 0, 0).mT @ free
        return newton.where(is_free, bounded - x)

    def _clipped(self, x: Tensor) -> Tensor:
        return self.space.encode(self.clip(self.image(x))[:, None])

    def _value_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        image, values, slopes = self.image(x), [], []
        for term in self.terms:
            assert term.project is not None
            output, adjoint = term.output(image)
            miss = output - term.project(output)
            weighted = term.weight * miss
            values.append(dot(weighted, miss) / 2)
            slopes.append(adjoint(weighted))
        value, slope = (sum(parts[1:], parts[0]) for parts in (values, slopes))
        return value.view(-1, 1, 1), self.space.encode(slope[:, None])


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return vecdot(first, second).unsqueeze(2)
