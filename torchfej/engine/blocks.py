"""The paper's method: average the moves of a random block of sets, and extrapolate."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import ratio, require, root, to_device
from torchfej.engine.intersection import Intersection
from torchfej.engine.method import Errors, OnRows, OnSets, State, relaxed_move
from torchfej.engine.relaxation import Relaxer
from torchfej.engine.rng import RandomStream
from torchfej.sets.rows import Rows
from torchfej.sets.space import Point, Space

Weights = Sequence[float] | Callable[[Tensor], Tensor]

# This much weight is added in equal shares to what a weight function returns. The convergence
# theorem needs the longest move's weight to stay above some delta > 0.
_EQUAL_SHARE = 0.01


class _Draws(NamedTuple):
    """For each place in a block, the index of a cutter and that of its member."""

    cutters: list[int]
    members: list[int]


class Sampler:
    """Draws a set for each of some uniform numbers in [0, 1)."""

    def __init__(self, problem: Intersection, probabilities: Sequence[float] | None) -> None:
        cutters = [problem.cutters[index] for index, _ in problem.places]
        if probabilities is None:
            probabilities = [1 if cutter.is_endless else cutter.members for cutter in cutters]
        require(
            len(probabilities) == len(cutters) and all(0 < p < torch.inf for p in probabilities),
            f"probabilities needs a positive number for each of the {len(cutters)} sets: "
            "one that is never drawn is never satisfied.",
        )
        self.edges = [0.0, *itertools.accumulate(probabilities)]
        self.targets = [
            (index, position * cutter.members, cutter.members / chance, cutter.members - 1)
            for (index, position), cutter, chance in zip(
                problem.places, cutters, probabilities, strict=True
            )
        ]

    def __call__(self, uniforms: list[float]) -> _Draws:
        total, edges, count = self.edges[-1], self.edges, len(self.targets)
        if count == 1:  # a large block from one family is drawn several times as fast
            size = self.targets[0][3] + 1
            return _Draws([0] * len(uniforms), [int(uniform * size) for uniform in uniforms])
        draws = _Draws([], [])
        for uniform in uniforms:
            uniform *= total
            chosen = bisect.bisect(edges, uniform, 0, count) - 1
            index, first, density, last = self.targets[chosen]
            member = int((uniform - edges[chosen]) * density)
            draws.cutters.append(index)
            draws.members.append(first + (member if member < last else last))
        return draws


class _Moves(NamedTuple):
    """One cutter's `SparseMoves` in a block. They fill ``slots``, or the whole block."""

    values: Tensor
    places: Tensor | None
    space: Space
    slots: list[int] | None

    def squares(self) -> Tensor:
        return torch.linalg.vector_norm(self.values, dim=2).square()

    def whole(self) -> Tensor:
        if self.places is None:
            return self.values
        zeros = self.values.new_zeros(*self.values.shape[:2], self.space.shape.numel())
        return zeros.scatter_add(2, self.places, self.values)

    def total(self, weights: Tensor | None) -> Tensor:
        """``(B, 1, D)``: their sum, given ``(B or 1, block_size)`` weights or none."""
        values = self.values
        if weights is not None:
            values = values * (weights if self.slots is None else weights[:, self.slots])[..., None]
        if self.places is not None:
            places = self.places.flatten(1)[:, None]
            return self._replace(values=values.flatten(1)[:, None], places=places).whole()
        return values if values.shape[1] == 1 else values.sum(1, keepdim=True)


class Blocks(OnSets, OnRows):
    """Theorem 5.4 of the paper or, without extrapolation, the error-tolerant Remark 5.7."""

    def __init__(
        self,
        problem: Intersection,
        sampler: Sampler,
        relaxer: Relaxer,
        rng: RandomStream,
        weights: Weights | None,
        extrapolate: bool,
        errors: Errors | None,
    ) -> None:
        self.problem, self.sampler, self.relaxer, self.rng = problem, sampler, relaxer, rng
        self.weights, self.extrapolate, self.errors = weights, extrapolate, errors
        self.block_size = rng.count - 1
        spaces = [cutter.member_space or cutter.space for cutter in problem.cutters]
        self.space = max(spaces, key=lambda space: space.dims)
        require(
            weights is None
            or callable(weights)
            or (len(weights) == self.block_size and all(0 < w < torch.inf for w in weights)),
            f"weights needs {self.block_size} positive numbers, one for each place in the block.",
        )

    def start(self, x0: Tensor, budget: Tensor | None) -> State:
        self.rows = Rows(x0)
        return State.at(self.space.encode(x0[:, None]), budget if self.extrapolate else None)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point, seed = Point(state.x, self.space), self.rng.seed_at(iteration)
        with torch.no_grad():
            violations = [cutter.cuts(point, seed).violation for cutter in self.problem.cutters]
        return state, torch.cat(violations, 1).amax(1)

    def step(self, state: State, iteration: int) -> State:
        uniforms = self.rng.uniforms(iteration)
        parts = self._moves(state.x, [self.sampler(row[:-1]) for row in uniforms])
        if self.errors is not None:
            parts = [self._with_errors(parts, self.errors, state.x, iteration)]
        relaxation = self.relaxer.draw(uniforms, iteration, lambda: self.image(state.x))
        squares = self._in_order(parts, [part.squares() for part in parts])
        if self.block_size == 1:
            move = self._combined(parts, None)
            return relaxed_move(state, move, relaxation, None, squares.view(-1))
        if self.weights is None:
            average = self._combined(parts, None) / self.block_size
            mean_square = squares.mean(1)
        else:
            weights = self._weights(self.weights, squares)
            average, mean_square = self._combined(parts, weights), (weights * squares).sum(1)
        if not self.extrapolate:
            return relaxed_move(state, average, relaxation)
        extrapolation = ratio(mean_square, average.norm(dim=(1, 2)).square())
        moved = relaxed_move(state, average, relaxation, extrapolation, extrapolation * mean_square)
        return moved._replace(extrapolation=extrapolation.clamp_min(1))

    def _moves(self, x: Tensor, draws: list[_Draws]) -> list[_Moves]:
        """``T x - x`` for the whole block, in one part for each cutter that was drawn."""
        point, parts = Point(x, self.space), []
        drawn = sorted(set().union(*(row.cutters for row in draws)))
        for index in drawn:
            cutter, slots, members = (
                self.problem.cutters[index],
                None,
                [row.members for row in draws],
            )
            if len(drawn) > 1 and len(draws) == 1:
                slots = [slot for slot, own in enumerate(draws[0].cutters) if own == index]
                members = [[members[0][slot] for slot in slots]]
            elif len(drawn) > 1:  # each image drew its own sets
                members = [[m * (i == index) for i, m in zip(*row, strict=True)] for row in draws]
            values, places, moving = cutter.sparse_moves(point, members)
            if len(drawn) > 1 and len(draws) > 1:
                wanted = [[[own == index] for own in row.cutters] for row in draws]
                values = values.where(to_device(wanted, x.device, torch.bool), 0)
            if moving is not None:
                slots = moving if slots is None else [slots[each] for each in moving]
            parts.append(_Moves(values, places, cutter.member_space or cutter.space, slots))
        return parts

    def _in_order(self, parts: list[_Moves], values: list[Tensor]) -> Tensor:
        """``(B, block_size, ...)`` from each part's values for its own slots."""
        if parts[0].slots is None:
            return sum(values[1:], values[0])
        joined = torch.cat(values, 1)
        if joined.shape[1] == self.block_size and self.weights is None and self.errors is None:
            return joined  # nothing tells one slot from another
        slots = to_device(
            [slot for part in parts for slot in part.slots or ()], joined.device, torch.long
        )
        whole = joined.new_zeros(len(joined), self.block_size, *joined.shape[2:])
        return whole.index_copy(1, slots, joined)

    def _combined(self, parts: list[_Moves], weights: Tensor | None) -> Tensor:
        terms = [self.space.adopt(part.total(weights), part.space) for part in parts]
        return sum(terms[1:], terms[0])

    def _with_errors(
        self, parts: list[_Moves], errors: Errors, x: Tensor, iteration: int
    ) -> _Moves:
        image = self.image(x)
        drawn = torch.stack(
            [self.error(errors, iteration, image) for _ in range(self.block_size)], 1
        )
        moves = self._in_order(parts, [self.space.adopt(p.whole(), p.space) for p in parts])
        return _Moves(moves + self.space.encode(drawn), None, self.space, None)

    def _weights(self, rule: Weights, squares: Tensor) -> Tensor:
        if not callable(rule):
            return to_device([w / sum(rule) for w in rule], squares.device, squares.dtype)[None]
        raw = rule(root(squares)).to(squares.dtype).relu()
        weights = ratio(raw, raw.sum(1, keepdim=True)) + _EQUAL_SHARE / self.block_size
        return weights / weights.sum(1, keepdim=True)
