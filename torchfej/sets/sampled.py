"""Infinite families of sets, known through a sampler."""

import random
from collections.abc import Callable

import torch
from torch import Tensor

from torchfej.core.tensors import dot, ratio, require, spread
from torchfej.sets.base import ConvexSet, CutSet, PlainCutter
from torchfej.sets.cutter import Cuts, Cutter, Members, Moves
from torchfej.sets.space import Point

# A member's index is the seed that draws it. torch's CPU generator uses only 32 bits of a seed.
_SEEDS = 2**32


class SampledFamily(CutSet):
    """The images that lie in almost every set that a sampler can return.

    Not every member can be checked. A run stops when ``draws`` fresh members all hold, which
    makes it unlikely that more than about ``3 / draws`` of the family is violated by more than
    ``tol``. The violation is the worst among those drawn.

    Args:
        sampler: Returns one random member, using the CPU generator that it is given.
        draws: How many members a check, or a step of the default method, looks at.

    Example:
        >>> from torchfej import HalfSpace, solve
        >>> def tangent_to_circle(generator):
        ...     direction = torch.randn(2, generator=generator)
        ...     return HalfSpace(direction, direction.norm())
        >>> solve([SampledFamily(tangent_to_circle)], torch.tensor([[3.0, 4.0]])).x.norm() < 1.01
        tensor(True)
    """

    def __init__(self, sampler: Callable[[torch.Generator], ConvexSet], draws: int = 200) -> None:
        super().__init__()
        require(draws >= 1, f"draws must be at least 1, got {draws}.")
        self.sampler, self.draws = sampler, draws

    def _member(self, name: int, x: Tensor) -> ConvexSet:
        member = self.sampler(torch.Generator().manual_seed(name))
        if not isinstance(member, ConvexSet):
            raise TypeError(f"The sampler must return a ConvexSet, got {type(member).__name__}.")
        # The member was just built on the CPU, so the family's `to` has not moved it.
        return member if x.is_cpu else member.to(x.device, non_blocking=x.is_cuda)

    def cut_at(self, x: Tensor, seed: int = 0) -> Cuts:
        rng = random.Random(seed)
        normals, (total, worst) = torch.zeros_like(x), x.real.new_zeros(2, x.shape[0])
        for _ in range(self.draws):
            normal, excess, violation = self._member(rng.randrange(_SEEDS), x).cut_at(x)
            weight = ratio(excess.relu(), dot(normal, normal))
            normals = normals + spread(weight, x) * normal
            total, worst = total + weight * excess, worst.maximum(violation)
        return Cuts(normals, total, worst)

    def make_cutter(self, x: Tensor) -> Cutter:
        return _SampledCutter(self, x)


class _SampledCutter(PlainCutter):
    constraint: SampledFamily
    members = _SEEDS
    is_endless = True

    def cuts(self, point: Point, seed: int) -> Cuts:
        return self.running_part(self.constraint.cut_at(self.batch(point), seed))

    def moves(self, point: Point, members: Members) -> Moves:
        assert isinstance(members, list)
        x, by_row = self.batch(point), []
        for row in members:
            moves = (self.constraint._member(name, x).apply_to(x) - x for name in row)
            by_row.append(torch.cat([self.vectors(move) for move in moves], 1))
        if len(by_row) == 1:
            return Moves.of(by_row[0])
        return Moves.of(torch.stack([moves[image] for image, moves in enumerate(by_row)]))
