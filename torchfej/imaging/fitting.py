"""Moving an image into the ball of its data, one window at a time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.curves import Curve
from torchfej.core.heap import releasing
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import Map, dot, flags_of, is_traced, ratio, root, to_device
from torchfej.core.windows import Window
from torchfej.engine.loop import feasible_result
from torchfej.engine.result import Result, Status
from torchfej.engine.solve import TOLERANCE
from torchfej.imaging.result import worst_of
from torchfej.sets.base import ConvexSet
from torchfej.sets.box import Box
from torchfej.sets.interval_ball import NoiseBall
from torchfej.sets.likelihood import Measurement
from torchfej.sets.noise import unit_radius

CONFIDENCE = 0.99

Engine = Callable[[Sequence[ConvexSet], Tensor], Result]
"""Moves a proposal into sets, and reports."""

# Correcting a window disturbs the edges of its neighbours. So each overcorrects by this share, and
# all are corrected up to so many times.
_SPARE, _ROUNDS = 0.1, 3


class FrameBall(NoiseBall):
    """The stored values whose light explains a measurement.

    Args:
        data: The measurement, in light.
        encoding: From light to stored values. Under sRGB the set is only nearly convex.
        withheld: The scene's light that the stored values do not hold.
        stray: The light that each sample gets from outside, if any.
        is_free: False at the pixels that are no part of the scene, if any.
    """

    def __init__(
        self,
        data: Measurement,
        encoding: Curve,
        withheld: Tensor,
        stray: Tensor | None,
        is_free: Tensor | None,
    ) -> None:
        super().__init__(data)
        self.encoding, self.withheld, self.stray, self.is_free = encoding, withheld, stray, is_free

    def predicted(self, x: Tensor) -> tuple[Tensor, Map]:
        light = self.encoding.inverse(self.of_the_scene(x))
        samples, adjoint = super().predicted(light + self.withheld)

        def pulled_back(residual: Tensor) -> Tensor:
            pull = self.of_the_scene(adjoint(residual))
            return pull if self.encoding.is_linear else pull / self.encoding.slope(light)

        return samples if self.stray is None else samples + self.stray, pulled_back

    def of_the_scene(self, x: Tensor) -> Tensor:
        return x if self.is_free is None else x.where(self.is_free, 0)

    def sums(self, x: Tensor) -> Tensor:
        """``(3, B)``: the sample count, and the residual's energy on its curve and as stored."""
        samples, curve = self.predicted(x)[0], self.data.noise.curve
        miss = samples - self.data.nearest(samples)
        residual = curve.rise(samples, miss)
        energy = dot(residual, residual)
        return torch.stack(
            [self.count(), energy, energy if curve is self.encoding else dot(miss, miss)]
        )


class Part(NamedTuple):
    """The sets for one window of the result."""

    ball: FrameBall
    box: Box
    constraints: Sequence[ConvexSet]


class Fit(NamedTuple):
    """`FrameBall.sums`, each ``(windows, B)``."""

    counts: Tensor
    energies: Tensor
    stored_energies: Tensor

    @property
    def rms(self) -> Tensor:
        return root(self.energies.sum(0) / self.counts.sum(0))

    @property
    def stored_rms(self) -> Tensor:
        return root(self.stored_energies.sum(0) / self.counts.sum(0))

    def violation(self, level: Tensor) -> Tensor:
        length, radius = root(self.energies.sum(0)), self._radius(level)
        return ratio((length - radius).relu(), radius.where(radius > 0, length)).detach()

    def radii(self, level: Tensor) -> Tensor:
        """A radius for each window, such that the whole image is in its ball if all are in theirs.

        Each residual is to shrink by the same factor, and room to spare is shared out.
        """
        # A little less than is allowed, since the last clipping to the range may undo that much.
        energy, allowed = self.energies.sum(0), (0.9999 * self._radius(level)).square()
        shortfall = (1 - root(ratio(allowed, energy))).relu() * (
            1 + _SPARE * (len(self.counts) > 1)
        )
        room = (allowed - energy).relu() * self.counts / self.counts.sum(0)
        return root((1 - shortfall).relu().square() * self.energies + room).nan_to_num(0, 0)

    def _radius(self, level: Tensor) -> Tensor:
        return level * unit_radius(self.counts.sum(0), CONFIDENCE)


def certify_in_windows(
    x: Tensor,
    windows: Sequence[Window],
    part_in: Callable[[Window], Part],
    level: Tensor,
    engine: Engine,
) -> tuple[Result, Fit]:
    """Move ``x``, in place, into the ball of this noise level, the range and the constraints.

    The ball is that of the whole image. Windows only bound the memory.
    """
    reports: list[Result] = []

    @functools.lru_cache(1)
    def part(index: int) -> Part:
        return part_in(windows[index])

    def pixels(index: int) -> Tensor:
        own = windows[index].cut(x)
        return own.clone() if is_traced(own) else own  # a gradient needs them as they are now

    def measured() -> Fit:
        sums = [part(i).ball.sums(pixels(i)) for i in releasing(range(len(windows)))]
        return Fit(*torch.stack(sums, 1))

    fit, is_constrained = measured(), bool(part(len(windows) - 1).constraints)
    is_outside = flags_of(~(fit.violation(level) <= TOLERANCE))
    has_failed = [False] * len(is_outside)
    for _ in range(_ROUNDS):
        is_hopeful = any(
            out and not failed for out, failed in zip(is_outside, has_failed, strict=True)
        )
        if not (is_hopeful or ((is_constrained or is_unchecked()) and not reports)):
            break
        radii = fit.radii(level)
        for index in releasing(range(len(windows))):
            if all(has_failed) and not is_constrained:
                break
            radius = radii[index]
            if any(has_failed):  # such an image has only its constraints left to meet
                failed = to_device(has_failed, x.device, torch.bool)
                radius = radius.where(~failed, 2 * root(fit.energies[index]).nan_to_num(0, 0))
            report = _moved(pixels(index), part(index), radius, engine)
            x[windows[index].read] = report.x
            reports.append(replace(report, x=x))
            for image, status in enumerate(report.status):
                has_failed[image] |= status is not Status.FEASIBLE
        if is_unchecked():
            return worst_of(reports, x), fit
        fit = measured()
        is_outside = flags_of(~(fit.violation(level) <= TOLERANCE))
    if not reports:
        return feasible_result(x), fit

    result, is_convex = worst_of(reports, x), part(len(windows) - 1).ball.encoding.is_linear
    is_proof = is_convex and len(windows) == 1
    statuses = (
        Status.STALLED
        if (out and status is Status.FEASIBLE) or (status is Status.INFEASIBLE and not is_proof)
        else status
        for status, out in zip(result.status, is_outside, strict=True)
    )
    whole = fit.violation(level)
    violation = whole.where(whole > TOLERANCE, result.violation)
    return replace(result, status=tuple(statuses), violation=violation), fit


def _moved(x: Tensor, part: Part, radius: Tensor, engine: Engine) -> Result:
    ball, box, constraints = part
    ball.radius = radius
    # Only a constraint may change a pixel that is kept.
    is_spared = ball.is_free is not None and not constraints
    result = engine([ball, *constraints, box], box(ball.of_the_scene(x) if is_spared else x))
    inside = box(result.x)  # exactly, not only within the tolerance
    return replace(result, x=inside.where(ball.is_free, x) if is_spared else inside)
