"""The default method: project onto the deepest combination of all new cuts and some old ones."""

from typing import Self

import torch
from torch import Tensor

from torchfej.engine.deepest import deepest_weights
from torchfej.engine.dice import Dice
from torchfej.engine.method import Method, State, relaxed_move
from torchfej.engine.problem import Problem
from torchfej.engine.relaxation import Relaxer
from torchfej.operators.tensors import ratio, root, to_device
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.space import Point

RELAXATION = 1.0
MEMORY = 4

# In units of the machine's epsilon.
_RIDGE, _ROUNDING = 8.0, 4.0
# With no bounded set to prove it, an iterate this many times the first step away has run off.
_HORIZON = 1e3


class DeepCuts(Method):
    """The manual's page on the method says why it converges.

    The first step projects onto the first affine set, if there is one, and all later steps are
    parallel to it. The state's memory holds a table of normals, the sets' new ones followed by
    those of the last few steps; how far the previous iterate lay beyond each of the latter; the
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
        self.count = sum(cutter.count for cutter in self.cutters)

    def start(self, x0: Tensor, room: Tensor | None) -> State:
        return State.at(self.space.encode(x0[:, None]), room)

    def image(self, x: Tensor) -> Tensor:
        return self.space.decode(x)[:, 0]

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point = Point(state.x, self.space)
        cuts = [self._cuts(cutter, point, iteration) for cutter in self.cutters]
        violations = torch.cat([cut.violation for cut in cuts], 1)
        excess = torch.cat([cut.excess for cut in cuts], 1)
        # An excess of rounding size is no excess, however short the normal makes it look deep.
        is_real = violations > _ROUNDING * torch.finfo(excess.dtype).eps
        excess = excess.where(is_real, excess.clamp_max(0))
        violation = violations.amax(1)
        if self.affine is not None and iteration <= 1:
            violation = violation.maximum(self.affine.cuts(point, 0).violation[:, 0])
        if state.memory:
            has_escaped = torch.linalg.vector_norm(state.x, dim=(1, 2)) > state.memory[-1]
            violation = violation.masked_fill(has_escaped, torch.inf)
        return state._replace(findings=(excess, *(cut.normals for cut in cuts))), violation

    def step(self, state: State, iteration: int) -> State:
        if self.affine is not None and iteration == 0:
            move = self.affine.moves(Point(state.x, self.space), [[0]])
            return relaxed_move(state, move, (1.0,), None, move.square().sum((1, 2)))
        excess, *normals = state.findings or self.examine(state, iteration)[0].findings
        table, old_depths, pending, *horizon = state.memory or self._empty_memory(state.x)
        table = self._with_new_normals(table, normals, is_traced=excess.requires_grad)
        rounding = torch.finfo(table.dtype).eps

        products = table @ table.mT
        lengths = root(products.diagonal(dim1=1, dim2=2))[..., None]
        unit = ratio(torch.ones_like(lengths), lengths)
        gram = products * unit * unit.mT
        # The last step's effect on the old cuts. Rounding must never make one look deeper.
        slot = self.count + iteration % MEMORY
        overlaps = gram[:, self.count :, self.count + (iteration - 1) % MEMORY, None]
        old_depths = old_depths.addcmul(pending, overlaps + _ROUNDING * rounding, value=-1)
        new_depths = excess[..., None] * unit[:, : self.count]
        depths = torch.cat([new_depths, old_depths], 1)
        plain = torch.cat([new_depths.relu(), torch.zeros_like(old_depths)], 1)
        weights = deepest_weights(gram, depths, plain, _RIDGE * rounding)

        # The cut is measured anew, so that errors in the weights cost speed but never safety.
        # One whose normal has cancelled down to rounding is dropped.
        normal = (weights * unit).mT @ table
        length = torch.linalg.vector_norm(normal, dim=2, keepdim=True)
        length = length * (length.square() > _RIDGE * rounding * (weights.mT @ weights))
        depth = ratio(weights.mT @ depths, length).relu()
        relaxation = self.relaxer.draw(
            self.dice.roll(iteration), iteration, lambda: self.image(state.x)
        )
        moved = relaxed_move(state, normal, relaxation, -ratio(depth, length), depth.view(-1) ** 2)

        if normal.requires_grad:
            table, old_depths = table.clone(), old_depths.clone()
        table[:, slot, None] = normal * length.sign()
        old_depths[:, slot - self.count, None] = depth
        pending = depth * to_device(relaxation, depth.device, depth.dtype).view(-1, 1, 1)
        with torch.no_grad():
            horizon = horizon or [_horizon(state, plain)]
            average = (plain.mT @ gram @ plain).sqrt_()
            extrapolation = (self.count * depth / average).view(-1).nan_to_num_(1.0, 1.0)
        return moved._replace(
            extrapolation=extrapolation, memory=(table, old_depths, pending, *horizon)
        )

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.cutters = [cutter.take(keep) for cutter in self.cutters]
        narrowed.affine = self.affine and self.affine.take(keep)
        return narrowed

    def _cuts(self, cutter: Cutter, point: Point, iteration: int) -> Cuts:
        seed, affine = self.dice.seed_at(iteration), self.affine
        if iteration != (affine is not None):  # costly cuts pay only in the first free step
            return cutter.cuts(point, seed)
        free = affine.free if affine and affine.space.dims == cutter.space.dims else None
        return cutter.costly_cuts(point, seed, free)

    def _empty_memory(self, x: Tensor) -> tuple[Tensor, ...]:
        table = x.new_empty(len(x), self.count + MEMORY, x.shape[2])
        table[:, self.count :].zero_()
        return table, x.new_zeros(len(x), MEMORY, 1), x.new_zeros(len(x), 1, 1)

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


def _horizon(state: State, first_depths: Tensor) -> Tensor:
    size = (state.x.norm(dim=2) + first_depths.amax(1))[:, 0]
    return (_HORIZON * size).masked_fill(state.room.isfinite(), torch.inf)
