"""The default method: project onto the deepest combination of all new cuts and some old ones.

The table of cuts has this step's, then those of families that had the largest weights before, then
the combined cuts of the last steps, newest first. Old normals have unit length, or none.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfej.core.host import is_unchecked
from torchfej.core.tensors import constant, root, to_device
from torchfej.engine.deepest import Deepest
from torchfej.engine.intersection import Intersection
from torchfej.engine.method import Draws, OnSets, State, relaxed_move
from torchfej.engine.relaxation import Relaxer
from torchfej.engine.rng import RandomStream
from torchfej.sets.cutter import Cutter
from torchfej.sets.rows import pick
from torchfej.sets.space import Point

# A violation this small is rounding error. In units of machine epsilon.
_ROUNDING = 4.0
# Without a bounded set, infeasibility cannot be proved. A run stalls instead once its steps show
# any solution to be this many times as far away as the size of the start and of the first step.
_HORIZON = 1e3
_EARLY_STEPS, _COMBINED = 4, 3
# Families' cuts are kept only for vectors up to this long. Beyond it they cost more than they save.
_SHORT = 2**13
_MOST_REPLAYED_VALUES = 2**21  # a larger step no longer waits for the host


class _Memory(NamedTuple):
    normals: tuple[Tensor, ...]  # the old rows of the table, in parts
    depths: Tensor  # (B, old): how far the previous iterate lay beyond each
    travelled: Tensor  # (B, 1): the length of the step taken since


class DeepCuts(OnSets):
    """The default method. docs/paper.md says why it converges.

    The first step projects onto the first affine set, if there is one, and all later steps are
    parallel to it. The cut of a family, such as `Slabs`, sums only the members that are violated
    now, so its old cuts hold what the new one lacks, and have rows of their own.
    """

    patience = 100
    prefers_best = True

    def __init__(self, intersection: Intersection, relaxer: Relaxer, rng: RandomStream) -> None:
        self.intersection, self.relaxer, self.rng = intersection, relaxer, rng
        self.space = intersection.leader.space
        self.affine, self.cutters = _affine_and_rest(intersection)
        self.first_cut = 0 if self.affine is None else 1

    @classmethod
    def by_default(cls, intersection: Intersection, rng: RandomStream | None = None) -> Self:
        return cls(intersection, Relaxer(1.0), rng or RandomStream([0]))

    def start(self, x0: Tensor, budget: Tensor | None) -> State:
        x = self.space.encode(x0[:, None])
        self.new = sum(cutter.cut_count for cutter in self.cutters)
        families = sum(cutter.cut_count for cutter in self.cutters if cutter.members > 1)
        self.kept = families if x.shape[2] <= _SHORT else 0
        self.combined = 1 if self.kept > _COMBINED else _COMBINED
        return State.at(x, budget)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        if state.findings:  # a replayed step ends with this
            return state, state.findings[0].amax(1)
        point, seed = Point(state.x, self.space), self.rng.seed_at(iteration)
        each, findings = zip(*(c.examine(point, seed) for c in self.cutters), strict=True)
        violations = constant(_join(each))
        violation = violations.amax(1)
        if iteration < self.first_cut:
            violation = violation.maximum(self.intersection.leader.cuts(point, 0).violation[:, 0])
        return state._replace(findings=(violations, *findings)), violation

    def step(self, state: State, iteration: int) -> State:
        if iteration < self.first_cut:
            return self.enter(state)
        memory = _Memory(*state.memory) if state.memory else self._prepare(state.x)
        new_normals, new_excess = self._new_cuts(state, iteration)
        normals = torch.cat([*new_normals, *memory.normals], 1)
        gram = torch.bmm(normals, normals.mT)
        # Update the old cuts' depths for the last step, with a margin so that rounding error
        # never overstates one.
        overlaps = gram[:, self.new + self.kept, self.new :] + self.rounding
        old_depths = memory.depths.addcmul(memory.travelled, overlaps, value=-1)
        excess = torch.cat([new_excess, old_depths], 1)
        weights, least_length, extrapolation = self.deepest(gram, excess[:, None])

        # The normal's length is measured, so inexact weights give a shallower but valid cut.
        normal = torch.bmm(weights, normals)
        length = torch.linalg.vector_norm(normal, dim=2, keepdim=True)
        length = length.masked_fill(length <= least_length, torch.inf)
        normal, depth = normal / length, (weights.bmm(excess[..., None]) / length)[:, 0]
        if not state.memory:
            state = state._replace(budget=_budget_or_horizon(state, gram, excess))
        elif is_unchecked():  # a run that has failed would overflow, and make its gradient NaN
            depth = depth.where(state.budget[:, None] >= 0, 0)
        uniforms = self.rng.uniforms(iteration)
        relaxation = self.relaxer.draw(uniforms, iteration, lambda: self.image(state.x))
        distance = depth.view(-1)
        moved = relaxed_move(state, normal, relaxation, distance, (distance, distance), sign=-1)

        rows = [normal, *memory.normals[bool(self.kept) :][: self.combined - 1]]
        depths = [depth, old_depths[:, self.kept : -1]]
        if self.kept:
            heavy_normals, heavy_depths = self._heaviest(normals, gram, excess, weights)
            rows, depths = [heavy_normals, *rows], [heavy_depths, *depths]
        memory = _Memory(tuple(rows), torch.cat(depths, 1), _times(relaxation, depth))
        return moved._replace(extrapolation=extrapolation, memory=memory)

    def can_replay(self, state: State) -> bool:
        return (
            self.intersection.needs_no_autograd(state.x)
            and bool(state.findings)
            and state.x.numel() <= _MOST_REPLAYED_VALUES
            and self.deepest.is_small
            and isinstance(self.relaxer.relaxation, float)
        )

    def draws(self, state: State, iterations: range) -> Draws:
        return Draws((), [state.relaxation] * len(iterations))

    def step_with(self, state: State, drawn: Sequence[Tensor]) -> State:
        late = _EARLY_STEPS + 1  # all steps from there on are alike
        return self.examine(self.step(state, late), late)[0]

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.affine, narrowed.cutters = _affine_and_rest(narrowed.intersection)
        return narrowed

    def _prepare(self, x: Tensor) -> _Memory:
        """Make what only steps need, and return a memory of no cuts."""
        old, eps = self.kept + self.combined, torch.finfo(x.dtype).eps
        self.deepest = Deepest(self.new + old, self.new, x)
        # Kept as tensors, since a Python number is converted anew in every operation.
        self.zero, self.rounding = x.new_zeros(()), x.new_full((), _ROUNDING * eps)
        counts = [self.kept] * bool(self.kept) + [1] * self.combined
        normals = tuple(self.zero.expand(x.shape[0], count, x.shape[2]) for count in counts)
        return _Memory(normals, self.zero.expand(x.shape[0], old), self.zero.expand(x.shape[0], 1))

    def _new_cuts(self, state: State, iteration: int) -> tuple[list[Tensor], Tensor]:
        """Their normals within the affine set, in a block for each cutter, and their excess."""
        violations, *findings = state.findings or self.examine(state, iteration)[0].findings
        is_early = iteration < self.first_cut + _EARLY_STEPS
        free = None if self.affine is None else self.affine.free
        blocks, parts = [], []
        for cutter, own in zip(self.cutters, findings, strict=True):
            is_alike = cutter.space.dims == self.space.dims
            normals, excess = cutter.cuts_from(own, free if is_alike else None, is_early)
            normals = self.space.adopt(normals, cutter.space)
            blocks.append(normals if free is None else normals * free)
            parts.append(excess)
        # Ignore an excess within rounding error: divided by a short normal, it would look deep.
        excess = _join(parts)
        return blocks, excess.where(violations > self.rounding, excess.minimum(self.zero))

    def _heaviest(
        self, normals: Tensor, gram: Tensor, excess: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Unit normals and depths of the families' cuts with the largest weights in this step."""
        first, lengths = self.new - self.kept, root(gram.diagonal(dim1=1, dim2=2))
        shares = constant(weights[:, 0] * lengths).narrow(1, first, 2 * self.kept)
        rows = shares.topk(self.kept).indices
        rows = rows + first if first else rows
        lengths = lengths.gather(1, rows)
        lengths = lengths.masked_fill(lengths == 0, torch.inf)
        return pick(normals, rows) / lengths[..., None], excess.gather(1, rows) / lengths


def _affine_and_rest(intersection: Intersection) -> tuple[Cutter | None, list[Cutter]]:
    """The affine set to stay in, and those that give cuts, families last. A lone one does both."""
    affine = intersection.leader if intersection.leader.is_affine else None
    rest = [each for each in intersection.cutters if each is not affine] or intersection.cutters
    return affine, sorted(rest, key=lambda cutter: cutter.members > 1)


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)


def _times(relaxation: tuple[float, ...], depth: Tensor) -> Tensor:
    if len(relaxation) > 1:
        return depth * to_device(relaxation, depth.device, depth.dtype)[:, None]
    return depth if relaxation == (1.0,) else depth * relaxation[0]


def _budget_or_horizon(state: State, gram: Tensor, excess: Tensor) -> Tensor:
    depths = (constant(excess) / constant(gram).diagonal(dim1=1, dim2=2).sqrt()).nan_to_num_(0, 0)
    horizon = (_HORIZON * (constant(state.x).norm(dim=(1, 2)) + depths.amax(1))).square()
    return state.budget.where(state.budget < torch.inf, horizon)
