"""The default method: project onto the deepest combination of all new cuts and some old ones."""

from typing import Self

import torch
from torch import Tensor

from torchfej.engine.deepest import deepest_weights
from torchfej.engine.dice import Dice
from torchfej.engine.method import Method, State, relaxed_move
from torchfej.engine.problem import Problem
from torchfej.engine.relaxation import Relaxer
from torchfej.operators.tensors import ratio, root
from torchfej.sets.cutter import Cutter
from torchfej.sets.space import Point

MEMORY = 8
RELAXATION = 1.0
_RIDGE = 8.0
_MARGIN = 4.0


class DeepCuts(Method):
    """See "The default method" in the manual for why it converges.

    The first step projects onto the first affine set, if there is one, and all later steps are
    parallel to it. The memory holds the unit normals of the last steps' cuts, their Gram matrix,
    and how far the iterate lies beyond each.
    """

    patience = 100
    prefers_best = True

    def __init__(self, problem: Problem, relaxer: Relaxer, dice: Dice) -> None:
        self.relaxer, self.dice, self.cutters = relaxer, dice, list(problem.cutters)
        self.affine = next((cutter for cutter in self.cutters if cutter.is_affine), None)
        if self.affine is not None and self.cutters[1:]:
            self.cutters.remove(self.affine)
        leader = self.affine or max(self.cutters, key=lambda cutter: cutter.space.dims)
        self.space = leader.space

    def start(self, x0: Tensor, room: Tensor | None) -> State:
        x = self.space.encode(x0[:, None])
        normals = x.new_zeros(len(x), MEMORY, x.shape[2])
        gram, depths = (x.new_zeros(len(x), MEMORY, width) for width in (MEMORY, 1))
        return State.at(x, room)._replace(memory=(normals, gram, depths))

    def image(self, x: Tensor) -> Tensor:
        return self.space.decode(x)[:, 0]

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point, seed = Point(state.x, self.space), self.dice.seed_at(iteration)
        cuts = [cutter.cuts(point, seed) for cutter in self.cutters]
        violations = [cut.violation for cut in cuts]
        if self.affine is not None and iteration <= 1:
            violations.append(self.affine.cuts(point, seed).violation)
        normals = [
            self.space.adopt(cut.normals, cutter.space)
            for cut, cutter in zip(cuts, self.cutters, strict=True)
        ]
        findings = _join(normals), _join([cut.excess for cut in cuts])
        return state._replace(findings=findings), _join(violations).amax(1)

    def step(self, state: State, iteration: int) -> State:
        if self.affine is not None and iteration == 0:
            return self._enter(self.affine, state)
        normals, excess = state.findings or self.examine(state, iteration)[0].findings
        if self.affine is not None:
            normals = self.affine.tangent(normals)
        remembered, old_gram, old_depths = state.memory
        count, rounding = normals.shape[1], torch.finfo(normals.dtype).eps

        products = normals @ normals.mT
        lengths = root(products.diagonal(dim1=1, dim2=2))[..., None]
        unit = ratio(torch.ones_like(lengths), lengths)
        new_gram, cross = products * unit * unit.mT, (normals @ remembered.mT) * unit
        gram = torch.cat([torch.cat([new_gram, cross], 2), torch.cat([cross.mT, old_gram], 2)], 1)
        depths = torch.cat([excess[..., None] * unit, old_depths], 1)
        plain = torch.cat([depths[:, :count].relu(), torch.zeros_like(old_depths)], 1)
        weights = deepest_weights(gram, depths, plain, _RIDGE * rounding)

        # The cut is measured anew, so that errors in the weights cost speed but never safety.
        normal = ((weights[:, :count] * unit).mT @ normals).baddbmm_(
            weights[:, count:].mT, remembered
        )
        length = root(torch.linalg.vecdot(normal, normal))[..., None]
        shrink = ratio(torch.ones_like(length), length)
        normal = normal * shrink
        depth = ((weights.mT @ depths) * shrink).relu()
        relaxation = self.relaxer.draw(
            self.dice.roll(iteration), iteration, lambda: self.image(state.x)
        )
        moved = relaxed_move(state, normal, relaxation, -depth.view(-1), depth.view(-1).square())

        with torch.no_grad():
            average = (plain.mT @ gram @ plain).sqrt_() / count
            extrapolation = (depth / average).view(-1).nan_to_num_(1.0, 1.0)
        memory = self._remember(state, moved, normal, depth, iteration % MEMORY)
        return moved._replace(extrapolation=extrapolation, memory=memory)

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.cutters = [cutter.take(keep) for cutter in self.cutters]
        narrowed.affine = self.affine and self.affine.take(keep)
        return narrowed

    def _enter(self, affine: Cutter, state: State) -> State:
        move = affine.moves(Point(state.x, self.space), [[0]])
        return relaxed_move(state, move, (1.0,), None, torch.linalg.vecdot(move, move).view(-1))

    def _remember(
        self, before: State, after: State, normal: Tensor, depth: Tensor, slot: int
    ) -> tuple[Tensor, ...]:
        remembered, gram, depths = before.memory
        gram, depths = gram.clone(), depths.clone()
        if normal.requires_grad:
            remembered = remembered.clone()
        remembered[:, slot, None] = normal
        depths[:, slot, None] = depth
        overlaps = normal @ remembered.mT
        gram[:, slot, None] = overlaps
        gram[:, :, slot, None] = overlaps.mT
        # Rounding must never make an old cut look deeper than it is.
        margin = _MARGIN * torch.finfo(normal.dtype).eps
        factors = after.relaxation
        travelled = depth * (
            factors[0] if len(factors) == 1 else depth.new_tensor(factors)[:, None, None]
        )
        return remembered, gram, depths - travelled * (overlaps.mT + margin)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
