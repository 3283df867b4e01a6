"""The parts of an optimisation problem, each a convex function of a linear map of the image."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import Map, as_real, flags_of, flat, norm, probe_like, ratio, spread
from torchfej.engine.deepest import Deepest
from torchfej.operators.base import LinearOperator
from torchfej.operators.differences import Differences
from torchfej.sets.base import ConvexSet
from torchfej.sets.likelihood import predict
from torchfej.sets.norm_balls import slope_lengths
from torchfej.sets.space import Point, Space

Kept = tuple[Tensor, ...]

# Power iteration approaches an operator's norm from below, so its estimate is raised a little.
_POWER_STEPS, _POWER_MARGIN = 6, 1.15
_CUTS = 6
# Curvatures that differ by this factor are still minimised well together.
_MILD_SPREAD = 100.0
_ROW_PROBES, _SOFTEST_SHARE = 8, 0.1


class Term:
    """``g(operator(x))``. A subclass defines ``g``. With no operator it is ``g(x)``."""

    def __init__(self, operator: LinearOperator | None, like: Tensor) -> None:
        self.operator, self.like = operator, like

    def output(self, x: Tensor) -> tuple[Tensor, Map]:
        """``operator(x)``, and the adjoint."""
        return (x, lambda y: y) if self.operator is None else predict(self.operator, x)

    @torch.no_grad()
    def squared_norm(self) -> Tensor:
        """``(B,)``, of the operator. The probe has a mean, which most operators pass best."""
        x, square = probe_like(self.like) + 1, self.like.real.new_ones(len(self.like))
        for _ in range(0 if self.operator is None else _POWER_STEPS):
            output, adjoint = self.output(ratio(x, spread(norm(x), x)))
            x = adjoint(output)
            square = _POWER_MARGIN * norm(x)
        return square.where(square > 0, 1)

    def first_kept(self, output: Tensor) -> Kept:
        return ()

    def excess(self, v: Tensor, penalty: Tensor, kept: Kept, seed: int) -> tuple[Tensor, Kept]:
        """``v`` less the proximity operator of ``g / penalty`` at ``v``, and what to keep."""
        raise NotImplementedError


class TotalVariation(Term):
    def __init__(self, like: Tensor, dims: int) -> None:
        super().__init__(Differences(dims=dims), like)
        self.dims = dims

    def squared_norm(self) -> Tensor:
        return self.like.real.new_full((len(self.like),), 4 * self.dims)

    def excess(self, v: Tensor, penalty: Tensor, kept: Kept, seed: int) -> tuple[Tensor, Kept]:
        lengths = slope_lengths(v, self.dims, self.like.is_complex())
        return v / (lengths * penalty).clamp_min(1), ()


class SetTerm(Term):
    """Zero inside a set. Outside it is infinite, or ``weight / 2`` times the squared miss.

    A set around a measurement is missed by its samples, and any other by the image.
    """

    def __init__(self, constraint: ConvexSet, like: Tensor, weight: float = math.inf) -> None:
        self.weight: Tensor | float = weight
        self.is_hard, self.bundle = weight == math.inf, None
        is_of_samples = not self.is_hard and constraint.is_measured
        self.project = None if is_of_samples else constraint.projector_for(like)
        super().__init__(None, like)
        if self.project is not None:
            return
        if self.is_hard or is_of_samples:
            self.operator, constraint = constraint.as_preimage(like) or (None, constraint)
        output = self.output(like)[0]
        self.project = constraint.projector_for(output)
        self.bundle = None if self.project else _Bundle(constraint, output)

    @functools.cached_property
    def curvature(self) -> Tensor:
        """``(B,)``: a bound on that of its weighted squared miss."""
        return self.weight * self.squared_norm()

    def sample_curvatures(self) -> Tensor:
        """`curvature` for each output, in proportion to the squared length of its row."""
        probe = probe_like(self.like)
        if self.operator is None:
            return spread(self.curvature, probe)
        probes = (flat(probe).roll(shift, 1).view(probe.shape) for shift in range(_ROW_PROBES))
        rows = torch.stack([self.output(each)[0].square() for each in probes]).sum(0)
        return rows * spread(ratio(self.curvature, flat(rows).amax(1)), rows)

    def softened(self, curvatures: Tensor, most: Tensor) -> "SetTerm":
        """A copy in which no output has a curvature above ``most``."""
        softer = copy.copy(self)
        softer.weight = self.weight * (spread(most, curvatures) / curvatures).clamp_max(1)
        softer.curvature = self.curvature.minimum(most)
        return softer

    def first_kept(self, output: Tensor) -> Kept:
        return () if self.project or self.bundle is None else self.bundle.empty(output)

    def excess(self, v: Tensor, penalty: Tensor, kept: Kept, seed: int) -> tuple[Tensor, Kept]:
        if self.project is not None:
            miss = v - self.project(v)
        else:
            assert self.bundle is not None
            miss, kept = self.bundle.miss(v, _Cuts(*kept), seed)
        return miss if self.is_hard else miss / (1 + penalty / self.weight), kept


class _Cuts(NamedTuple):
    normals: Tensor  # (B, n, D), of unit length or zero. The first combines all earlier ones.
    depths: Tensor  # (B, n): how far `point` lies beyond each
    point: Tensor
    nearest: Tensor


class _Bundle:
    """The projection onto a set that gives only cuts: Haugazeau's method, one step at each call.

    It projects onto the cuts at the point and at the last few projections, and onto the half-space
    that touched the last of those. So it becomes exact as the points that it is given settle.
    """

    def __init__(self, constraint: ConvexSet, like: Tensor) -> None:
        self.cutter, self.space = constraint.make_cutter(like), Space(like)
        self.deepest = Deepest(_CUTS, _CUTS, like.real)

    def empty(self, v: Tensor) -> _Cuts:
        point = self.space.encode(v[:, None])
        normals = torch.zeros_like(point).repeat(1, _CUTS - 2, 1)
        return _Cuts(normals, normals.sum(2), point, point)

    def miss(self, v: Tensor, old: _Cuts, seed: int) -> tuple[Tensor, _Cuts]:
        point = self.space.encode(v[:, None])
        moved = old.depths + torch.linalg.vecdot(old.normals, point - old.point)
        cuts = self._cut(point, point, seed), self._cut(old.nearest, point, seed + 1)
        columns = zip(*cuts, (old.normals, moved), strict=True)
        normals, depths = (torch.cat(parts, 1) for parts in columns)
        weights = self.deepest(normals @ normals.mT, depths[:, None]).weights
        normal, depth = _unit(weights @ normals, torch.linalg.vecdot(weights, depths[:, None]))
        miss = normal * depth.relu()[..., None]
        rows = [1, *range(3, _CUTS - 1)]
        normals = torch.cat([normal, normals[:, rows]], 1)
        depths = torch.cat([depth, depths[:, rows]], 1)
        return self.space.decode(miss)[:, 0], _Cuts(normals, depths, point, point - miss)

    def _cut(self, at: Tensor, point: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        normal, excess, _ = self.cutter.cuts(Point(at, self.space), seed)
        normal = self.space.adopt(normal, self.cutter.space)
        return _unit(normal, excess + torch.linalg.vecdot(normal, point - at))


def _unit(normals: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    lengths = norm(normals)[:, None]
    return ratio(normals, lengths[..., None]), ratio(excess, lengths)


def pixelwise_projector(sets: list[ConvexSet], like: Tensor) -> Map:
    """Onto sets that each hold a pixel to an interval, for which one sweep is exact."""
    projectors = [each.projector_for(like) or each.apply_to for each in sets]

    def project(x: Tensor) -> Tensor:
        for projector in projectors:
            x = projector(x)
        return x

    return project


def curvature_of(terms: Sequence[SetTerm]) -> Tensor:
    """``(B,)``: a bound on that of the sum of their weighted squared misses."""
    return torch.stack([term.curvature for term in terms]).sum(0)


def softened_stages(terms: Sequence[SetTerm]) -> list[list[SetTerm]]:
    """The terms under a rising limit on their curvatures. There are none if those are alike."""
    curvatures = [term.sample_curvatures() for term in terms]
    least = []
    for each in map(flat, curvatures):  # rows of zeros and a few short ones do not count
        ordered = each.where(each > 0, math.inf).sort().values
        least.append(ordered.gather(1, (_SOFTEST_SHARE * (each > 0).sum(1, keepdim=True)).long()))
    most = _MILD_SPREAD**0.5 * torch.cat(least, 1).amin(1)
    stages = []
    while any(flags_of((_MILD_SPREAD * most < curvature_of(terms)) & most.isfinite())):
        stages.append([t.softened(c, most) for t, c in zip(terms, curvatures, strict=True)])
        most = _MILD_SPREAD * most
    return stages


def size_of(x: Tensor) -> Tensor:
    """``(B,)``: the length of an image's variation about its mean, or if it has none, of itself."""
    values = flat(as_real(x.detach()))
    size = norm(values - values.mean(1, keepdim=True)).maximum(1e-3 * norm(values))
    return size.where(size > 0, 1)
