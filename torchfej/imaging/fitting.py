"""Moving an image into the ball of its data, one window at a time."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.curves import Curve
from torchfej.core.heap import releasing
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
_WITHIN = 0.9999  # of the radius, since the last clipping to the range may undo that much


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
    range: tuple[Tensor, Tensor]
    constraints: Sequence[ConvexSet]


class Fit(NamedTuple):
    """How each image fits its data.

    Attributes:
        sums: ``(windows, 3, B)``, those of `FrameBall.sums`.
        totals: ``(3, B)``, over all windows.
        radius: ``(B,)``, of the whole image's ball.
    """

    sums: Tensor
    totals: Tensor
    radius: Tensor

    @classmethod
    def of(cls, sums: Sequence[Tensor], level: Tensor) -> "Fit":
        totals = sum(sums[1:], sums[0])
        return cls(torch.stack(list(sums)), totals, level * unit_radius(totals[0], CONFIDENCE))

    @property
    def rms(self) -> Tensor:
        """``(2, B)``: the residual's root mean square on its curve, and as stored."""
        totals = self.totals.detach()
        return (totals[1:] / totals[0]).sqrt()

    @property
    def is_inside(self) -> Tensor:
        return self.totals[1].detach().sqrt() <= (1 + TOLERANCE) * self.radius.detach()

    @property
    def violation(self) -> Tensor:
        length, radius = self.totals[1].detach().sqrt(), self.radius.detach()
        return ratio((length - radius).relu(), radius.where(radius > 0, length))

    def radii(self) -> Tensor:
        """A radius for each window, such that the whole image is in its ball if all are in theirs.

        Each residual is to shrink by the same factor, and room to spare is shared out.
        """
        (count, energy, _), (counts, energies, _) = self.totals, self.sums.unbind(1)
        allowed, spare = (_WITHIN * self.radius).square(), _SPARE * (len(self.sums) > 1)
        shortfall = (1 - root(ratio(allowed, energy))).relu() * (1 + spare)
        room = (allowed - energy).relu() * counts / count
        return root((1 - shortfall).relu().square() * energies + room).nan_to_num(0, 0)


def certify_in_windows(
    x: Tensor,
    windows: Sequence[Window],
    sets_in: Callable[[Window], Part],
    level: Tensor,
    engine: Engine,
) -> tuple[Result, Fit]:
    """Move ``x``, in place, into the ball of this noise level, the range and the constraints.

    The ball is that of the whole image. Windows only bound the memory.
    """
    part = functools.lru_cache(1)(lambda index: sets_in(windows[index]))
    fit, last = _measured(x, windows, part, level), part(len(windows) - 1)
    is_constrained, is_convex = bool(last.constraints), last.ball.encoding.is_linear
    is_outside, has_failed, reports = flags_of(~fit.is_inside), [False] * len(x), list[Result]()
    for _ in range(_ROUNDS):
        is_hopeful = any(
            out and not failed for out, failed in zip(is_outside, has_failed, strict=True)
        )
        if not (is_hopeful or (is_constrained and not reports)):
            break
        for index, radius in enumerate(releasing(fit.radii().unbind())):
            if all(has_failed) and not is_constrained:
                break
            if any(has_failed):  # such an image has only its constraints left to meet
                failed = to_device(has_failed, x.device, torch.bool)
                radius = radius.where(~failed, 2 * root(fit.sums[index, 1]).nan_to_num(0, 0))
            reports.append(_moved(x, windows[index], part(index), radius, engine))
            for image, status in enumerate(reports[-1].status):
                has_failed[image] |= status is not Status.FEASIBLE
        fit = _measured(x, windows, part, level)
        is_outside = flags_of(~fit.is_inside)
    if not reports:
        return feasible_result(x), fit

    result, is_proof = worst_of(reports, x), is_convex and len(windows) == 1
    statuses = (
        Status.STALLED
        if (out and status is Status.FEASIBLE) or (status is Status.INFEASIBLE and not is_proof)
        else status
        for status, out in zip(result.status, is_outside, strict=True)
    )
    violation = result.violation.where(fit.is_inside | fit.violation.isnan(), fit.violation)
    return replace(result, status=tuple(statuses), violation=violation), fit


def fit_once(
    x: Tensor,
    windows: Sequence[Window],
    sets_in: Callable[[Window], Part],
    level: Tensor,
    engine: Engine,
) -> Result:
    """The first round of `certify_in_windows`, which needs no read from the device."""
    part = functools.lru_cache(1)(lambda index: sets_in(windows[index]))
    if len(windows) == 1:  # it has the whole radius, whatever its residual
        radii = (_WITHIN * level * unit_radius(part(0).ball.count(), CONFIDENCE))[None]
    else:
        radii = _measured(x, windows, part, level).radii()
    return [_moved(x, each, part(i), radii[i], engine) for i, each in enumerate(windows)][-1]


def _measured(
    x: Tensor, windows: Sequence[Window], part: Callable[[int], Part], level: Tensor
) -> Fit:
    each = enumerate(releasing(windows))
    return Fit.of([part(i).ball.sums(_pixels(x, window)) for i, window in each], level)


def _pixels(x: Tensor, window: Window) -> Tensor:
    own = window.cut(x)
    return own.clone() if is_traced(own) else own  # a gradient needs them as they are now


def _moved(x: Tensor, window: Window, part: Part, radius: Tensor, engine: Engine) -> Result:
    """Move a window of ``x``, in place. The result holds all of ``x``."""
    ball, box, start = part.ball, Box(*part.range), _pixels(x, window)
    ball.radius = radius
    # Only a constraint may change a pixel that is kept.
    is_spared = ball.is_free is not None and not part.constraints
    scene = start if ball.is_free is None else box(ball.of_the_scene(start) if is_spared else start)
    result = engine([ball, *part.constraints, box], scene)
    inside = box(result.x)  # exactly, not only within the tolerance
    x[window.read] = inside.where(ball.is_free, start) if is_spared else inside
    return replace(result, x=x)
