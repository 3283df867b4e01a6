"""The paper's method: average the moves of a random block of sets, and extrapolate."""

import bisect
import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfej.engine.dice import Dice
from torchfej.engine.method import Errors, OnRows, OnSets, State, relaxed_move
from torchfej.engine.problem import Problem
from torchfej.engine.relaxation import Relaxer
from torchfej.operators.tensors import ratio, require, root, to_device
from torchfej.sets.rows import Rows
from torchfej.sets.space import Point

Weights = Sequence[float] | Callable[[Tensor], Tensor]

# This much weight is added in equal shares to what a weight function returns. The convergence
# theorem needs the longest move's weight to stay above some delta > 0.
_EQUAL_SHARE = 0.01


class Sampler:
    """Draws a set: maps a uniform number in [0, 1) to the indices of a cutter and its member."""

    def __init__(self, problem: Problem, probabilities: Sequence[float] | None) -> None:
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

    def __call__(self, roll: float) -> tuple[int, int]:
        roll *= self.edges[-1]
        chosen = bisect.bisect(self.edges, roll, hi=len(self.targets)) - 1
        index, first, density, last = self.targets[chosen]
        return index, first + min(int((roll - self.edges[chosen]) * density), last)


class Blocks(OnSets, OnRows):
    """Theorem 5.4 of the paper or, without extrapolation, the error-tolerant Remark 5.7."""

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        relaxer: Relaxer,
        dice: Dice,
        weights: Weights | None,
        extrapolate: bool,
        errors: Errors | None,
    ) -> None:
        self.problem, self.sampler, self.relaxer, self.dice = problem, sampler, relaxer, dice
        self.weights, self.extrapolate, self.errors = weights, extrapolate, errors
        self.block_size = dice.count - 1
        spaces = [cutter.member_space or cutter.space for cutter in problem.cutters]
        self.space = max(spaces, key=lambda space: space.dims)
        require(
            weights is None
            or callable(weights)
            or (len(weights) == self.block_size and all(0 < w < torch.inf for w in weights)),
            f"weights needs {self.block_size} positive numbers, one for each place in the block.",
        )

    def start(self, x0: Tensor, room: Tensor | None) -> State:
        self.rows = Rows(x0)
        return State.at(self.space.encode(x0[:, None]), room if self.extrapolate else None)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point, seed = Point(state.x, self.space), self.dice.seed_at(iteration)
        with torch.no_grad():
            violations = [cutter.cuts(point, seed).violation for cutter in self.problem.cutters]
        return state, torch.cat(violations, 1).amax(1)

    def step(self, state: State, iteration: int) -> State:
        rolls = self.dice.roll(iteration)
        moves = self._moves(state.x, [list(map(self.sampler, row[:-1])) for row in rolls])
        if self.errors is not None:
            image = self.image(state.x)
            drawn = [self.error(self.errors, iteration, image) for _ in range(self.block_size)]
            moves = moves + self.space.encode(torch.stack(drawn, 1))
        relaxation = self.relaxer.draw(rolls, iteration, lambda: self.image(state.x))
        squares = torch.linalg.vector_norm(moves, dim=2).square()
        if self.block_size == 1:
            return relaxed_move(state, moves, relaxation, None, squares.view(-1))
        if self.weights is None:
            average = moves.sum(1, keepdim=True).div_(self.block_size)
            mean_square = squares.mean(1)
        else:
            weights = self._weights(self.weights, squares)
            average, mean_square = weights[:, None] @ moves, (weights * squares).sum(1)
        if not self.extrapolate:
            return relaxed_move(state, average, relaxation)
        extrapolation = ratio(mean_square, average.norm(dim=(1, 2)).square())
        moved = relaxed_move(state, average, relaxation, extrapolation, extrapolation * mean_square)
        return moved._replace(extrapolation=extrapolation.clamp_min(1))

    def _moves(self, x: Tensor, draws: list[list[tuple[int, int]]]) -> Tensor:
        """``T x - x`` for each place in the block: ``(B, block_size, D)``."""
        point = Point(x, self.space)

        def moves_of(index: int, members: list[list[int]]) -> Tensor:
            cutter = self.problem.cutters[index]
            return self.space.adopt(
                cutter.moves(point, members), cutter.member_space or cutter.space
            )

        drawn = {index for row in draws for index, _ in row}
        if len(drawn) == 1:
            return moves_of(drawn.pop(), [[member for _, member in row] for row in draws])
        if len(draws) == 1:
            columns: dict[int, Tensor] = {}
            for index in drawn:
                places = [place for place, draw in enumerate(draws[0]) if draw[0] == index]
                moves = moves_of(index, [[draws[0][place][1] for place in places]])
                columns.update(zip(places, moves.split(1, 1), strict=True))
            return torch.cat([columns[place] for place in sorted(columns)], 1)
        # Each image drew its own sets: apply every one that was drawn, and keep what is wanted.
        total = torch.zeros_like(x)
        for index in drawn:
            members = [[member if i == index else 0 for i, member in row] for row in draws]
            wanted = to_device(
                [[[i == index] for i, _ in row] for row in draws], x.device, torch.bool
            )
            total = moves_of(index, members).where(wanted, total)
        return total

    def _weights(self, rule: Weights, squares: Tensor) -> Tensor:
        if not callable(rule):
            return to_device([w / sum(rule) for w in rule], squares.device, squares.dtype)[None]
        raw = rule(root(squares)).to(squares.dtype).relu()
        weights = ratio(raw, raw.sum(1, keepdim=True)) + _EQUAL_SHARE / self.block_size
        return weights / weights.sum(1, keepdim=True)
