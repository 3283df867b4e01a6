"""The default method: project onto the deepest combination of all new cuts and some old ones."""

from typing import Self

import torch
from torch import Tensor

from torchfej.core.tensors import constant, ratio, to_device
from torchfej.engine.deepest import Combination, Deepest
from torchfej.engine.intersection import Intersection
from torchfej.engine.memory import Memory, Table
from torchfej.engine.method import OnSets, State, relaxed_move
from torchfej.engine.relaxation import Relaxer
from torchfej.engine.rng import RandomStream
from torchfej.sets.cutter import Cuts, Cutter
from torchfej.sets.space import Point

RELAXATION = 1.0

# A violation this small is rounding error. In units of machine epsilon.
_ROUNDING = 4.0
# Without a bounded set, infeasibility cannot be proved. A run stalls instead once its steps show
# any solution to be this many times as far away as the size of the start plus the first step.
_HORIZON = 1e3


class DeepCuts(OnSets):
    """The default method. docs/method.md says why it converges.

    The first step projects onto the first affine set, if there is one, and all later steps are
    parallel to it.
    """

    patience = 100
    prefers_best = True

    def __init__(self, problem: Intersection, relaxer: Relaxer, rng: RandomStream) -> None:
        self.problem, self.relaxer, self.rng = problem, relaxer, rng
        self.space = problem.leader.space
        self.affine, self.cutters = _affine_and_rest(problem)

    @classmethod
    def by_default(cls, problem: Intersection, rng: RandomStream | None = None) -> Self:
        return cls(problem, Relaxer(RELAXATION), rng or RandomStream([0]))

    def start(self, x0: Tensor, budget: Tensor | None) -> State:
        x = self.space.encode(x0[:, None])
        self.table = Table(self.cutters, x)
        self.deepest = Deepest(self.table.size, self.table.new, x)
        # Kept as tensors, since a Python number is converted anew in every operation.
        self.rounding = x.new_full((), _ROUNDING * torch.finfo(x.dtype).eps)
        self.zero, self.endless = x.new_zeros(()), x.new_full((), torch.inf)
        return State.at(x, budget)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point = Point(state.x, self.space)
        cuts = [self._cuts(cutter, point, iteration) for cutter in self.cutters]
        violations = _join([cut.violation for cut in cuts])
        excess = _join([cut.excess for cut in cuts])
        # Ignore an excess within rounding error: divided by a short normal, it would look deep.
        excess = excess.where(violations > self.rounding, excess.minimum(self.zero))
        violation = violations.amax(1)
        if self.affine is not None and iteration <= 1:
            violation = violation.maximum(self.affine.cuts(point, 0).violation[:, 0])
        return state._replace(findings=(excess, *(cut.normals for cut in cuts))), violation

    def step(self, state: State, iteration: int) -> State:
        if self.affine is not None and iteration == 0:
            return self.enter(state)
        new_excess, *blocks = state.findings or self.examine(state, iteration)[0].findings
        table = self.table
        memory = Memory(*state.memory) if state.memory else table.empty(state.x)
        pairs = zip(blocks, self.cutters, strict=True)
        blocks = [self.space.adopt(block, cutter.space) for block, cutter in pairs]
        free = None if self.affine is None else self.affine.free
        normals = table.with_new(memory.normals, blocks, free, new_excess)

        gram = torch.bmm(normals, normals.mT)
        # Update the old cuts' depths for the last step, with a margin so that rounding error
        # never overstates one.
        overlaps = gram[:, table.slot(iteration - 1), table.new :] + self.rounding
        old_depths = memory.depths.addcmul(memory.travelled, overlaps, value=-1)
        excess = torch.cat([new_excess, old_depths], 1)
        if not state.memory:
            state = state._replace(budget=_budget_or_horizon(state, gram, excess))
        normal, depth, chosen = self._deepest_cut(normals, gram, excess.unsqueeze(1))

        uniforms = self.rng.uniforms(iteration)
        relaxation = self.relaxer.draw(uniforms, iteration, lambda: self.image(state.x))
        distance = depth.view(-1)
        moved = relaxed_move(state, normal, relaxation, distance, distance.square(), sign=-1)
        cuts = [(table.slot(iteration), normal, depth)]
        if table.kept:
            cuts.append((table.new, *table.heaviest(normals, gram, excess, chosen.weights)))
        remembered = table.remember(normals, old_depths, cuts)
        return moved._replace(
            extrapolation=constant(distance / chosen.plain_length).nan_to_num_(1, 1),
            memory=(*remembered, _times(relaxation, depth)),
        )

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.affine, narrowed.cutters = _affine_and_rest(narrowed.problem)
        return narrowed

    def _deepest_cut(
        self, normals: Tensor, gram: Tensor, excess: Tensor
    ) -> tuple[Tensor, Tensor, Combination]:
        """Its unit normal and its depth, which are zero if the normals cancel to rounding error.

        The normal's length is recomputed, so inexact weights give a shallower but still valid cut.
        """
        chosen = self.deepest(gram, excess)
        normal = torch.bmm(chosen.weights, normals)
        length = torch.linalg.vector_norm(normal, dim=2)
        length = length.where(length > chosen.least_length, self.endless)
        depth = torch.linalg.vecdot(chosen.weights, excess) / length
        return normal / length.unsqueeze(2), depth, chosen

    def _cuts(self, cutter: Cutter, point: Point, iteration: int) -> Cuts:
        seed, affine = self.rng.seed_at(iteration), self.affine
        # Costly cuts pay off only in the first step, not counting the one onto the affine set.
        if iteration != (0 if affine is None else 1):
            return cutter.cuts(point, seed)
        free = affine.free if affine and affine.space.dims == cutter.space.dims else None
        return cutter.costly_cuts(point, seed, free)


def _affine_and_rest(problem: Intersection) -> tuple[Cutter | None, list[Cutter]]:
    """The affine set to stay in, and those that give cuts, families last. A lone one does both."""
    affine = problem.leader if problem.leader.is_affine else None
    rest = [cutter for cutter in problem.cutters if cutter is not affine] or problem.cutters
    return affine, sorted(rest, key=lambda cutter: cutter.members > 1)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _times(relaxation: tuple[float, ...], depth: Tensor) -> Tensor:
    if len(relaxation) > 1:
        return depth * to_device(relaxation, depth.device, depth.dtype)[:, None]
    return depth if relaxation == (1.0,) else depth * relaxation[0]


def _budget_or_horizon(state: State, gram: Tensor, excess: Tensor) -> Tensor:
    first_depths = ratio(excess.detach().relu(), gram.detach().diagonal(dim1=1, dim2=2).sqrt())
    size = state.x.detach().norm(dim=(1, 2)) + first_depths.amax(1)
    return state.budget.where(state.budget.isfinite(), (_HORIZON * size).square())
