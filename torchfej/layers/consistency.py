"""Move an estimate into the residual ball of its observation: the work of `DataConsistency`."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.core.host import is_unchecked
from torchfej.core.tensors import fit, flat, norm, require, spread, to_device, working_dtype
from torchfej.engine import loop
from torchfej.engine.fallback import fallback
from torchfej.engine.result import Status
from torchfej.engine.solve import certify, tied_to_sets
from torchfej.imaging.arguments import as_batch, as_tensor, is_for_each_pixel, noise_levels
from torchfej.operators.base import LinearOperator
from torchfej.operators.matrices import Matrix
from torchfej.operators.sampling import Mask
from torchfej.sets.base import ConvexSet
from torchfej.sets.likelihood import reached_samples
from torchfej.sets.residual_ball import ResidualBall

_EXACT = 1e-2  # what a noise level of zero stands for, relative to the least of the others


def paired_batches(
    operator: LinearOperator, estimate: Tensor, observation: Tensor
) -> tuple[Tensor, Tensor]:
    """Estimate and observation with a batch axis first. One observation may serve all estimates."""
    x, dims = estimate.to(working_dtype(estimate)), operator.mixed_dims()
    is_batch = _has_columns(operator, x.shape[1:].numel())
    if dims == 1 or x.ndim == 1:
        x = torch.atleast_2d(x)
    elif dims or not (is_batch or x.ndim >= 4):  # an operator of unknown kind gets it as given
        x = as_batch(x, dims or 2)
    if observation.shape == estimate.shape and not _has_columns(operator, x[0].numel()):
        return x, observation.reshape(x.shape)

    given = tuple(observation.shape)
    if observation.ndim == estimate.ndim > x.ndim:
        observation = observation.flatten(0, estimate.ndim - x.ndim)
    wanted = tuple(operator(x.detach()).shape)
    observation = observation[(None,) * (len(wanted) - observation.ndim)]
    require(
        observation.shape[1:] == wanted[1:]
        and (observation.shape[0] == 1 or observation.shape[0] == x.shape[0]),
        f"The observation has shape {given}, but the operator turns the estimate into {wanted}. "
        "Give that shape, or one observation for the whole batch.",
    )
    return x, observation


def _has_columns(operator: LinearOperator, count: int) -> bool:
    return any(isinstance(each, Matrix) and each.columns == count for each in operator.modules())


def noisy_samples(
    operator: LinearOperator, x: Tensor, observation: Tensor, noise: Tensor | float
) -> tuple[LinearOperator, Tensor, Tensor | int, Tensor]:
    """An operator and an observation with even noise; how many samples have it, and its level.

    Samples that the operator does not reach, as behind a mask, are left out.
    """
    if not is_for_each_pixel(noise, x.shape[0], observation.ndim):
        level = noise_levels(noise, x.real)
    else:
        observation = observation.expand(x.shape[0], *observation.shape[1:])
        levels = fit(as_tensor(noise, "noise"), observation.real, "noise")
        require(levels >= 0, "noise must be a standard deviation, >= 0, or inf where unobserved.")
        least = flat(levels.detach().where(levels > 0, torch.inf)).amin(1)
        unit = spread(least.nan_to_num(1, 1), levels)
        # An exact sample would outweigh the rest without bound.
        weights = unit / levels.where(levels > 0, _EXACT * unit)
        operator, observation = (
            Mask(weights) @ operator,
            (weights * observation).where(weights > 0, 0),
        )
        level = least.nan_to_num(0, 0)
    if operator._transfer(x) is not None:
        return operator, observation, observation[0].numel(), level
    is_reached = reached_samples(operator, x)
    if observation.is_complex():
        is_reached = is_reached.any(-1)
    require(
        is_reached.shape[1:] == observation.shape[1:],
        f"The observation has shape {tuple(observation.shape)}, but the operator gives "
        f"{tuple(is_reached.shape)} real values. They must agree in all but the batch.",
    )
    count = flat(is_reached).sum(1).to(level.dtype) * (2 if observation.is_complex() else 1)
    return operator, observation.where(is_reached, 0), count, level


@dataclass(frozen=True)
class Correction:
    """What an estimate must agree with, apart from its observation. ``radius`` is ``(B,)``."""

    operator: LinearOperator
    radius: Tensor
    constraints: Sequence[ConvexSet]
    tol: float
    max_iter: int | None

    def __call__(self, x: Tensor, observation: Tensor) -> tuple[Tensor, Sequence[Status]]:
        """The corrected batch. An image whose data is not finite is left as it is."""
        if is_unchecked():
            is_bad = ~(flat(x.detach()).sum(1) + flat(observation.detach()).sum(1)).isfinite()
            return self._without(is_bad, x, observation), ()
        corrected, statuses = self._correct(x, observation)
        if Status.NOT_FINITE in statuses:
            is_bad = to_device([s is Status.NOT_FINITE for s in statuses], x.device, torch.bool)
            corrected = self._without(is_bad, x, observation)
        return corrected, statuses

    def _without(self, is_bad: Tensor, x: Tensor, observation: Tensor) -> Tensor:
        """Correct with non-finite images zeroed, or their NaN would reach every weight gradient."""
        blanked = (data.where(~spread(is_bad, data), 0) for data in (x, observation))
        return x.where(spread(is_bad, x), self._correct(*blanked)[0])

    def _correct(self, x: Tensor, observation: Tensor) -> tuple[Tensor, Sequence[Status]]:
        ball = ResidualBall(self.operator, observation, self.radius)
        if not self.constraints and (cutter := ball._periodic_cutter(x)):
            plausible = norm(x.detach()) + norm(observation.detach())
            projected, reached = cutter.project(x, plausible[:, None])
            statuses = [] if is_unchecked() else _statuses(projected, reached)
            if failed := [image for image, s in enumerate(statuses) if s is Status.STALLED]:
                rows = to_device(failed, x.device, torch.long)
                projected = projected.index_copy(0, rows, fallback([ball], x, failed, self.tol).x)
            return tied_to_sets(projected, [ball]), statuses
        sets = [ball, *self.constraints]
        result = certify(sets, x, is_proposal=False, tol=self.tol, max_iter=self.max_iter)
        return result.x, result.status


def _statuses(x: Tensor, reached: Tensor) -> list[Status]:
    facts = torch.stack([reached, x.detach().flatten(1).sum(1).isfinite()], 1)
    return [
        Status.NOT_FINITE if not is_finite else Status.FEASIBLE if is_reached else Status.STALLED
        for is_reached, is_finite in loop.read_on_host(facts)
    ]
