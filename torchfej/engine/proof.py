"""Proofs that sets do not meet, which allow for their own rounding.

A run whose steps outgrow its distance bound suggests that there is no common point. But its cuts
are rounded, and where sets barely touch, cuts that nearly cancel magnify that error without limit.
So the claim is tested by a second run, whose cuts are all moved back by more than their error.
"""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchfej.core.tensors import flags_of, norm, probe_like, ratio, spread, to_device
from torchfej.engine.deep_cuts import DeepCuts
from torchfej.engine.intersection import Intersection, distance_bound
from torchfej.engine.loop import run
from torchfej.engine.result import Result, Status, images_with, marked
from torchfej.engine.stopping import Settings
from torchfej.sets.base import ConvexSet
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.space import Point

_ROUNDING = 16  # how far data and results may be off, in units of epsilon times their size
_STEPS = 300


def with_proofs(result: Result, sets: Sequence[ConvexSet], x0: Tensor, is_sound: bool) -> Result:
    """``result``, with STALLED for each INFEASIBLE that cannot be proved.

    ``is_sound`` says that a set is bounded, and that all cuts are right but for rounding.
    """
    claims = images_with(result, Status.INFEASIBLE)
    if not claims:
        return result
    proved = _proved_empty(sets, result.x.detach().to(x0.dtype), claims) if is_sound else []
    return marked(result, {*claims} - {*proved}, Status.STALLED)


@torch.no_grad()
def _proved_empty(sets: Sequence[ConvexSet], x: Tensor, images: list[int]) -> list[int]:
    bound = distance_bound(sets, x)
    is_bounded = [False] * len(x) if bound is None else flags_of(bound.isfinite())
    images = [image for image in images if is_bounded[image]]
    if bound is None or not images:
        return []
    index = to_device(images, x.device, torch.long)
    start, reach = x[index], bound[index].sqrt()
    size, intersection = norm(start) + reach, Intersection(sets, x).take(index)
    intersection.cutters = [_Widened(each, start, size) for each in intersection.cutters]
    method = DeepCuts.by_default(intersection)
    state = method.start(start, (reach + _rounding_of(size)).square())
    widened = run(method, state, start, Settings(0, _STEPS))
    return [images[place] for place in images_with(widened, Status.INFEASIBLE)]


def _rounding_of(size: Tensor) -> Tensor:
    return _ROUNDING * torch.finfo(size.dtype).eps * size


class _Widened(Cutter):
    """Cuts that hold in spite of rounding, for images no longer than ``size``.

    Each is moved back by the rounding of such an image, and by that of the violation. The latter is
    in proportion to the violation at such images, which shows how large the terms in it can be.
    """

    per_image = ("floor", "margin")

    def __init__(self, exact: Cutter, like: Tensor, size: Tensor) -> None:
        self.exact, self.space, self.members = exact, exact.space, exact.members
        self.count, self.is_affine = exact.cut_count, exact.is_affine
        if self.is_affine:
            self.free, self.target = exact.free, exact.target
        violations = []
        for probe in torch.ones_like(like), -torch.ones_like(like), probe_like(like):
            vector = self.space.encode((probe * spread(size / norm(probe), probe))[:, None])
            violations.append(exact.cuts(Point(vector, self.space), 0).violation.abs())
        self.floor = _rounding_of(1 + torch.stack(violations).amax(0))
        self.margin = _rounding_of(size)[:, None]

    def cuts(self, point: Point, seed: int) -> Cuts:
        normals, excess, violation = self.exact.cuts(point, seed)
        excess = excess * ratio(violation - self.floor, violation).where(violation > 0, 0)
        excess = excess - self.margin * normals.norm(dim=2)
        is_cut = (violation > self.floor) & (excess > 0)
        return Cuts(normals * is_cut[..., None], excess * is_cut, violation * is_cut)

    def take(self, keep: Tensor) -> Self:
        narrowed = super().take(keep)
        narrowed.exact = self.exact.take(keep)
        if self.is_affine:
            narrowed.free, narrowed.target = narrowed.exact.free, narrowed.exact.target
        return narrowed
