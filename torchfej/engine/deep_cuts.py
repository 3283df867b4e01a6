"""The default method: project onto the deepest combination of all new cuts and some old ones."""

from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.engine.deepest import Deepest
from torchfej.engine.dice import Dice
from torchfej.engine.method import Method, State, relaxed_move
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


class DeepCuts(Method):
    """The manual's page on the method says why it converges.

    The first step projects onto the first affine set, if there is one, and all later steps are
    parallel to it. The state's memory holds a table of normals, the sets' new ones followed by
    those of the last few steps; how far the previous iterate lay beyond each; the
    length of the step taken since; and the norm at which an iterate has run off.
    """

    patience = 100
    prefers_best = True

    def __init__(self, problem: Problem, relaxer: Relaxer, dice: Dice) -> None:
        self.relaxer, self.dice, self.cutters = relaxer, dice, list(problem.cutters)
        self.space = problem.leader.space
        self.affine = problem.leader if problem.leader.is_affine else None
        if self.affine is not None and self.cutters[1:]:
            self.cutters.remove(self.affine)
        self.count = sum(cutter.cut_count for cutter in self.cutters)

    def start(self, x0: Tensor, room: Tensor | None) -> State:
        self.deepest = Deepest(self.count + MEMORY, x0)
        # A Python number costs a conversion each time that it meets a tensor.
        self.rounding = x0.new_full((), _ROUNDING * torch.finfo(x0.dtype).eps)
        self.zero, self.endless = x0.new_zeros(()), x0.new_full((), torch.inf)
        self.is_new = (torch.arange(self.count + MEMORY, device=x0.device) < self.count)[:, None]
        return State.at(self.space.encode(x0[:, None]), room)

    def image(self, x: Tensor) -> Tensor:
        return self.space.decode(x)[:, 0]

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
            has_escaped = torch.linalg.vector_norm(state.x, dim=(1, 2)) > state.memory[-1]
            violation = self.endless.where(has_escaped, violation)
        return state._replace(findings=(excess, *(cut.normals for cut in cuts))), violation

    def step(self, state: State, iteration: int) -> State:
        if self.affine is not None and iteration == 0:
            move = self.affine.moves(Point(state.x, self.space), [[0]])
            return relaxed_move(state, move, (1.0,), None, move.square().sum((1, 2)))
        excess, *normals = state.findings or self.examine(state, iteration)[0].findings
        table, depths, travelled, *horizon = state.memory or self._empty_memory(state.x)
        table = self._with_new_normals(table, normals, is_traced=excess.requires_grad)
        slot, last_slot = (self.count + n % MEMORY for n in (iteration, iteration - 1))

        products = torch.bmm(table, table.mT)
        unit = self._inverse_root(products.diagonal(dim1=1, dim2=2)).unsqueeze(2)
        gram = products * unit * unit.mT
        # The last step's effect on the old cuts. Rounding must never make one look deeper.
        depths = depths.addcmul(travelled, gram.narrow(2, last_slot, 1) + self.rounding, value=-1)
        depths = (F.pad(excess, (0, MEMORY)).unsqueeze(2) * unit).where(self.is_new, depths)
        plain = depths.relu().where(self.is_new, self.zero)
        weights, plain_square = self.deepest(gram, depths, plain)

        # The cut is measured anew, so that errors in the weights cost speed but never safety.
        normal = torch.bmm((weights * unit).mT, table)
        square = torch.linalg.vector_norm(normal, dim=2, keepdim=True).square()
        has_cancelled = square <= self.rounding * torch.bmm(weights.mT, weights)
        shrink = self.endless.where(has_cancelled, square).rsqrt()
        depth = (torch.bmm(weights.mT, depths) * shrink).relu()
        relaxation = self.relaxer.draw(
            self.dice.roll(iteration), iteration, lambda: self.image(state.x)
        )
        moved = relaxed_move(state, normal, relaxation, -depth * shrink, depth.view(-1).square())

        if normal.requires_grad:
            table, depths = table.clone(), depths.clone()
        table.narrow(1, slot, 1).copy_(normal * shrink)
        depths.narrow(1, slot, 1).copy_(depth)
        travelled = depth
        if relaxation != (1.0,):
            travelled = depth * to_device(relaxation, depth.device, depth.dtype).view(-1, 1, 1)
        extrapolation = (depth.detach() * plain_square.rsqrt()).view(-1).mul_(self.count)
        return moved._replace(
            extrapolation=extrapolation.nan_to_num_(1.0, 1.0),
            memory=(table, depths, travelled, *(horizon or [_horizon(state, plain)])),
        )

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.cutters = [cutter.take(keep) for cutter in self.cutters]
        narrowed.affine = self.affine and self.affine.take(keep)
        return narrowed

    def _inverse_root(self, squares: Tensor) -> Tensor:
        """Zero at zero, also in the gradient."""
        return squares.where(squares > self.zero, self.endless).rsqrt()

    def _cuts(self, cutter: Cutter, point: Point, iteration: int) -> Cuts:
        seed, affine = self.dice.seed_at(iteration), self.affine
        if iteration != (0 if affine is None else 1):  # they pay only in the first free step
            return cutter.cuts(point, seed)
        free = affine.free if affine and affine.space.dims == cutter.space.dims else None
        return cutter.costly_cuts(point, seed, free)

    def _empty_memory(self, x: Tensor) -> tuple[Tensor, ...]:
        table = x.new_empty(len(x), self.count + MEMORY, x.shape[2])
        table[:, self.count :].zero_()
        return table, x.new_zeros(*table.shape[:2], 1), x.new_zeros(len(x), 1, 1)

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


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


@torch.no_grad()
def _horizon(state: State, first_depths: Tensor) -> Tensor:
    size = (state.x.norm(dim=2) + first_depths.amax(1))[:, 0]
    return (_HORIZON * size).masked_fill(state.room.isfinite(), torch.inf)
