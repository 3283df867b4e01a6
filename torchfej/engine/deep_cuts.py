"""The default method: project onto the deepest combination of all new cuts and some old ones."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.engine.deepest import Deepest
from torchfej.engine.dice import Dice
from torchfej.engine.method import OnSets, State, relaxed_move
from torchfej.engine.problem import Problem
from torchfej.engine.relaxation import Relaxer
from torchfej.operators.tensors import to_device
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.space import Point

RELAXATION = 1.0
MEMORY = 4

# In units of the machine's epsilon.
_ROUNDING = 4.0
# With no bounded set to prove it, an iterate this many times the first step away has run off.
_HORIZON = 1e3


class _Memory(NamedTuple):
    table: Tensor  # the sets' normals, followed by those of the last few steps
    depths: Tensor  # how far the previous iterate lay beyond each of those cuts
    travelled: Tensor  # the length of the step taken since
    horizon: Tensor  # the norm at which an iterate has run off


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
        self.count = sum(cutter.cut_count for cutter in self.cutters)

    def start(self, x0: Tensor, room: Tensor | None) -> State:
        self.deepest = Deepest(self.count + MEMORY, x0)
        # A Python number costs a conversion each time that it meets a tensor.
        self.rounding = x0.new_full((), _ROUNDING * torch.finfo(x0.dtype).eps)
        self.zero, self.endless = x0.new_zeros(()), x0.new_full((), torch.inf)
        self.is_new = (torch.arange(self.count + MEMORY, device=x0.device) < self.count)[:, None]
        return State.at(self.space.encode(x0[:, None]), room)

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
            size = torch.linalg.vector_norm(state.x, dim=(1, 2))
            violation = self.endless.where(size > _Memory(*state.memory).horizon, violation)
        return state._replace(findings=(excess, *(cut.normals for cut in cuts))), violation

    def step(self, state: State, iteration: int) -> State:
        if self.affine is not None and iteration == 0:
            # Twice, since from far away the first move leaves a rounding error behind.
            return self._enter(self.affine, self._enter(self.affine, state))
        excess, *normals = state.findings or self.examine(state, iteration)[0].findings
        memory = _Memory(*state.memory) if state.memory else self._empty_memory(state.x)
        table = self._with_new_normals(memory.table, normals, is_traced=excess.requires_grad)

        products = torch.bmm(table, table.mT)
        squares = products.diagonal(dim1=1, dim2=2)
        unit = squares.where(squares > self.zero, self.endless).rsqrt().unsqueeze(2)
        gram = products * unit * unit.mT
        # The last step's effect on the old cuts. Rounding must never make one look deeper.
        overlaps = gram.narrow(2, self._slot(iteration - 1), 1) + self.rounding
        old_depths = memory.depths.addcmul(memory.travelled, overlaps, value=-1)
        depths = (F.pad(excess, (0, MEMORY)).unsqueeze(2) * unit).where(self.is_new, old_depths)
        plain = depths.relu().where(self.is_new, self.zero)
        weights, plain_square = self.deepest(gram, depths, plain)
        normal, depth = self._combine(table, unit, depths, weights)

        rolls = self.dice.roll(iteration)
        relaxation = self.relaxer.draw(rolls, iteration, lambda: self.image(state.x))
        moved = relaxed_move(state, normal, relaxation, -depth, depth.view(-1).square())
        extrapolation = (depth.detach() * plain_square.rsqrt()).view(-1).mul_(self.count)

        if normal.requires_grad:
            table, depths = table.clone(), depths.clone()
        table.narrow(1, self._slot(iteration), 1).copy_(normal)
        depths.narrow(1, self._slot(iteration), 1).copy_(depth)
        if relaxation != (1.0,):
            depth = depth * to_device(relaxation, depth.device, depth.dtype).view(-1, 1, 1)
        horizon = memory.horizon if state.memory else _horizon(state, plain)
        return moved._replace(
            extrapolation=extrapolation.nan_to_num_(1.0, 1.0),
            memory=_Memory(table, depths, depth, horizon),
        )

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.affine, narrowed.cutters = _affine_and_rest(narrowed.problem)
        return narrowed

    def _enter(self, affine: Cutter, state: State) -> State:
        move = affine.moves(Point(state.x, self.space), [[0]])
        return relaxed_move(state, move, (1.0,), None, move.norm(dim=(1, 2)).square())

    def _combine(
        self, table: Tensor, unit: Tensor, depths: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The combined cut's unit normal and depth; zeros if the normal cancels to rounding.

        Its length is measured anew, so that errors in the weights cost speed but never safety.
        """
        normal = torch.bmm((weights * unit).mT, table)
        square = torch.linalg.vector_norm(normal, dim=2, keepdim=True).square()
        has_cancelled = square <= self.rounding * torch.bmm(weights.mT, weights)
        shrink = self.endless.where(has_cancelled, square).rsqrt()
        return normal * shrink, (torch.bmm(weights.mT, depths) * shrink).relu()

    def _slot(self, iteration: int) -> int:
        return self.count + iteration % MEMORY

    def _cuts(self, cutter: Cutter, point: Point, iteration: int) -> Cuts:
        seed, affine = self.dice.seed_at(iteration), self.affine
        if iteration != (0 if affine is None else 1):  # costly cuts pay only in the first free step
            return cutter.cuts(point, seed)
        free = affine.free if affine and affine.space.dims == cutter.space.dims else None
        return cutter.costly_cuts(point, seed, free)

    def _empty_memory(self, x: Tensor) -> _Memory:
        table = x.new_empty(len(x), self.count + MEMORY, x.shape[2])
        table[:, self.count :].zero_()
        depths = x.new_zeros(*table.shape[:2], 1)
        return _Memory(table, depths, depths[:, :1], self.endless)

    def _with_new_normals(self, table: Tensor, normals: list[Tensor], is_traced: bool) -> Tensor:
        """Write in place, unless autograd needs the old table."""
        pairs = zip(normals, self.cutters, strict=True)
        blocks = [self.space.adopt(block, cutter.space) for block, cutter in pairs]
        free = None if self.affine is None else self.affine.free
        if is_traced or table.requires_grad or any(block.requires_grad for block in blocks):
            blocks = blocks if free is None else [block * free for block in blocks]
            return torch.cat([*blocks, table[:, self.count :]], 1)
        places = table.split([*(block.shape[1] for block in blocks), MEMORY], 1)
        for block, place in zip(blocks, places, strict=False):
            if free is None:
                place.copy_(block)
            else:
                torch.mul(block, free, out=place)
        return table


def _affine_and_rest(problem: Problem) -> tuple[Cutter | None, list[Cutter]]:
    """The set to stay inside, and those that give cuts. A set on its own is both."""
    affine = problem.leader if problem.leader.is_affine else None
    return affine, [cutter for cutter in problem.cutters if cutter is not affine] or problem.cutters


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


@torch.no_grad()
def _horizon(state: State, first_depths: Tensor) -> Tensor:
    size = (state.x.norm(dim=2) + first_depths.amax(1))[:, 0]
    return (_HORIZON * size).masked_fill(state.room.isfinite(), torch.inf)
