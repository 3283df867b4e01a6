"""The default method: project onto the deepest combination of all new cuts and some old ones."""

from typing import Self

import torch
from torch import Tensor

from torchfej.engine.deepest import Deepest
from torchfej.engine.dice import Dice
from torchfej.engine.memory import Memory, Table
from torchfej.engine.method import OnSets, State, relaxed_move
from torchfej.engine.problem import Problem
from torchfej.engine.relaxation import Relaxer
from torchfej.operators.tensors import to_device
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.space import Point

RELAXATION = 1.0

# In units of the machine's epsilon.
_ROUNDING = 4.0
# With no bounded set to prove it, a step this many times the problem's size has run off.
_HORIZON = 1e3


class DeepCuts(OnSets):
    """The manual's page on the method says why it converges.

    The first step projects onto the first affine set, if there is one, and all later steps are
    parallel to it.
    """

    patience = 100
    prefers_best = True

    def __init__(self, problem: Problem, relaxer: Relaxer, dice: Dice) -> None:
        self.problem, self.relaxer, self.dice = problem, relaxer, dice
        self.space = problem.leader.space
        self.affine, self.cutters = _affine_and_rest(problem)

    @classmethod
    def by_default(cls, problem: Problem, dice: Dice | None = None) -> Self:
        return cls(problem, Relaxer(RELAXATION), dice or Dice([0]))

    def start(self, x0: Tensor, room: Tensor | None) -> State:
        x = self.space.encode(x0[:, None])
        self.table = Table(self.cutters, x)
        self.deepest = Deepest(self.table.size, x)
        # A Python number costs a conversion each time that it meets a tensor.
        self.rounding = x.new_full((), _ROUNDING * torch.finfo(x.dtype).eps)
        self.zero, self.endless = x.new_zeros(()), x.new_full((), torch.inf)
        return State.at(x, room)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point = Point(state.x, self.space)
        cuts = [self._cuts(cutter, point, iteration) for cutter in self.cutters]
        violations = _join([cut.violation for cut in cuts])
        excess = _join([cut.excess for cut in cuts])
        # An excess of rounding size is no excess, however short the normal makes it look deep.
        excess = excess.where(violations > self.rounding, excess.minimum(self.zero))
        violation = violations.amax(1)
        if self.affine is not None and iteration <= 1:
            violation = violation.maximum(self.affine.cuts(point, 0).violation[:, 0])
        if state.memory:
            memory = Memory(*state.memory)
            violation = self.endless.where(memory.travelled.view(-1) > memory.horizon, violation)
        return state._replace(findings=(excess, *(cut.normals for cut in cuts))), violation

    def step(self, state: State, iteration: int) -> State:
        if self.affine is not None and iteration == 0:
            return self.enter(state)
        excess, *blocks = state.findings or self.examine(state, iteration)[0].findings
        table = self.table
        memory = Memory(*state.memory) if state.memory else table.empty(state.x, self.endless)
        pairs = zip(blocks, self.cutters, strict=True)
        blocks = [self.space.adopt(block, cutter.space) for block, cutter in pairs]
        free = None if self.affine is None else self.affine.free
        normals = table.with_new(memory.normals, blocks, free, is_traced=excess.requires_grad)

        products = torch.bmm(normals, normals.mT)
        squares = products.diagonal(dim1=1, dim2=2)
        unit = squares.where(squares > self.zero, self.endless).rsqrt().unsqueeze(2)
        gram = products * unit * unit.mT
        # The last step's effect on the old cuts. Rounding must never make one look deeper.
        overlaps = gram.narrow(2, table.slot(iteration - 1), 1) + self.rounding
        old_depths = memory.depths.addcmul(memory.travelled, overlaps, value=-1)
        new_depths = table.column(excess) * unit
        depths, plain = new_depths.where(table.is_new, old_depths), new_depths.relu()
        weights, plain_shrink = self.deepest(gram, depths, plain)
        normal, shrink, depth = self._combine(normals, unit, depths, weights)

        rolls = self.dice.roll(iteration)
        relaxation = self.relaxer.draw(rolls, iteration, lambda: self.image(state.x))
        moved = relaxed_move(state, normal, relaxation, -depth * shrink, depth.view(-1).square())
        extrapolation = (depth.detach() * plain_shrink).view(-1).mul_(table.new)

        cuts = table.remember((normals, depths), (normal, depth), weights, iteration)
        if relaxation != (1.0,):
            depth = depth * to_device(relaxation, depth.device, depth.dtype).view(-1, 1, 1)
        horizon = memory.horizon if state.memory else _horizon(state, plain)
        return moved._replace(
            extrapolation=extrapolation.nan_to_num_(1.0, 1.0), memory=(*cuts, depth, horizon)
        )

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.affine, narrowed.cutters = _affine_and_rest(narrowed.problem)
        return narrowed

    def _combine(
        self, normals: Tensor, unit: Tensor, depths: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The combined normal, its inverse length and the depth: zeros if it cancels to rounding.

        Its length is measured anew, so that errors in the weights cost speed but never safety.
        """
        row = weights.mT
        normal = torch.bmm(row * unit.mT, normals)
        square = torch.linalg.vector_norm(normal, dim=2, keepdim=True).square()
        has_cancelled = square <= self.rounding * torch.bmm(row, weights)
        shrink = self.endless.where(has_cancelled, square).rsqrt()
        return normal, shrink, (torch.bmm(row, depths) * shrink).relu()

    def _cuts(self, cutter: Cutter, point: Point, iteration: int) -> Cuts:
        seed, affine = self.dice.seed_at(iteration), self.affine
        if iteration != (0 if affine is None else 1):  # costly cuts pay only in the first free step
            return cutter.cuts(point, seed)
        free = affine.free if affine and affine.space.dims == cutter.space.dims else None
        return cutter.costly_cuts(point, seed, free)


def _affine_and_rest(problem: Problem) -> tuple[Cutter | None, list[Cutter]]:
    """The set to stay inside, and those that give cuts, families last. A lone set is both."""
    affine = problem.leader if problem.leader.is_affine else None
    rest = [cutter for cutter in problem.cutters if cutter is not affine] or problem.cutters
    return affine, sorted(rest, key=lambda cutter: cutter.members > 1)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


@torch.no_grad()
def _horizon(state: State, first_depths: Tensor) -> Tensor:
    size = (state.x.norm(dim=2) + first_depths.amax(1))[:, 0]
    return (_HORIZON * size).masked_fill(state.room.isfinite(), torch.inf)
