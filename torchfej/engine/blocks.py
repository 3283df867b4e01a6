"""The paper's method: average the moves of a random block of sets, and extrapolate."""

import bisect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import ratio, require, root, to_device
from torchfej.engine.intersection import Intersection
from torchfej.engine.method import Draws, Errors, OnRows, OnSets, State, relaxed_move
from torchfej.engine.relaxation import Relaxer
from torchfej.engine.rng import RandomStream
from torchfej.sets.cutter import Members, Moves, quotient, squared_lengths
from torchfej.sets.rows import Rows
from torchfej.sets.space import Point, Space

Weights = Sequence[float] | Callable[[Tensor], Tensor]

# This much weight is added in equal shares to what a weight function returns. The convergence
# theorem needs the longest move's weight to stay above some delta > 0.
_EQUAL_SHARE = 0.01
_MOST_REPLAYED_VALUES, _MOST_REPLAYED_CUTTERS = 2**24, 8


class _Block(NamedTuple):
    """For each place in a block, the index of a cutter and that of its member."""

    cutters: list[int]
    members: list[int]

    def members_of(self, cutter: int) -> list[int]:
        """With its first member in the places of other cutters."""
        return [member * (own == cutter) for own, member in zip(*self, strict=True)]


class Sampler:
    """Draws a set for each of some uniform numbers in [0, 1)."""

    def __init__(self, intersection: Intersection, probabilities: Sequence[float] | None) -> None:
        cutters = [intersection.cutters[index] for index, _ in intersection.places]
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
                intersection.places, cutters, probabilities, strict=True
            )
        ]

    def __call__(self, uniforms: list[float]) -> _Block:
        total, edges, count = self.edges[-1], self.edges, len(self.targets)
        if count == 1:  # a large block from one family is drawn several times as fast
            size = self.targets[0][3] + 1
            return _Block([0] * len(uniforms), [int(uniform * size) for uniform in uniforms])
        draws = _Block([], [])
        for uniform in uniforms:
            uniform *= total
            chosen = bisect.bisect(edges, uniform, 0, count) - 1
            index, first, density, last = self.targets[chosen]
            member = int((uniform - edges[chosen]) * density)
            draws.cutters.append(index)
            draws.members.append(first + (member if member < last else last))
        return draws


class _Part(NamedTuple):
    """Some moves of a block, in the coordinates of ``space``. Each counts ``weight`` times."""

    moves: Moves
    space: Space
    weight: float = 1.0

    def weighted(self, weights: Tensor) -> "_Part":
        """With ``(B or 1, block_size, 1)`` weights. A move that is given once gets their sum."""
        if self.moves.directions.shape[1] < weights.shape[1]:
            weights = weights.sum(1, keepdim=True)
        sizes = weights if self.moves.sizes is None else weights * self.moves.sizes
        return self._replace(moves=self.moves._replace(sizes=sizes))

    def whole(self, space: Space) -> Tensor:
        """``(B, members, D)``: each of its moves in ``space``."""
        directions, sizes, _, places = self.moves
        values = directions if sizes is None else directions * sizes
        if places is not None:
            zeros = values.new_zeros(*values.shape[:2], self.space.shape.numel())
            values = zeros.scatter_add(2, places, values)
        return space.adopt(values, self.space)

    def summed(self, space: Space) -> Moves:
        """The sum of its moves in ``space``, as one whose `Moves.squares` is the sum of theirs."""
        directions, sizes, excess, places = moves = self.moves
        if places is not None:
            values = (directions if sizes is None else directions * sizes).flatten(1)
            zeros = values.new_zeros(values.shape[0], self.space.shape.numel())
            total = zeros.scatter_add(1, places.flatten(1), values)[:, None]
        elif directions.shape[1] > 1:
            total = directions.sum(1, keepdim=True) if sizes is None else sizes.mT @ directions
        else:
            return Moves(space.adopt(directions, self.space), sizes, excess)
        return Moves(space.adopt(total, self.space), None, moves.squares.sum(1, keepdim=True))


class Blocks(OnSets, OnRows):
    """Theorem 5.4 of the paper or, without extrapolation, the error-tolerant Remark 5.7."""

    def __init__(
        self,
        intersection: Intersection,
        sampler: Sampler,
        relaxer: Relaxer,
        rng: RandomStream,
        weights: Weights | None,
        extrapolate: bool,
        errors: Errors | None,
    ) -> None:
        self.intersection, self.sampler, self.relaxer = intersection, sampler, relaxer
        self.weights, self.extrapolate, self.errors = weights, extrapolate, errors
        self.rng, self.block_size = rng, rng.count - 1
        self.spaces = [cutter.member_space or cutter.space for cutter in intersection.cutters]
        self.space = max(self.spaces, key=lambda space: space.dims)
        require(
            weights is None
            or callable(weights)
            or (len(weights) == self.block_size and all(0 < w < torch.inf for w in weights)),
            f"weights needs {self.block_size} positive numbers, one for each place in the block.",
        )

    def start(self, x0: Tensor, budget: Tensor | None) -> State:
        self.rows, self.zero, self.one = Rows(x0), x0.real.new_zeros(()), x0.real.new_ones(())
        shares = None if callable(self.weights) else self.weights
        shares = [1.0] * self.block_size if shares is None else shares
        whole = sum(shares)
        self.shares = to_device([[[each / whole] for each in shares]], x0.device, self.zero.dtype)
        return State.at(self.space.encode(x0[:, None]), budget if self.extrapolate else None)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        point, seed = Point(state.x, self.space), self.rng.seed_at(iteration)
        with torch.no_grad():
            violations = [cutter.examine(point, seed)[0] for cutter in self.intersection.cutters]
        return state, torch.cat(violations, 1).amax(1)

    def step(self, state: State, iteration: int) -> State:
        point, uniforms = Point(state.x, self.space), self.rng.uniforms(iteration)
        blocks = [self.sampler(row[:-1]) for row in uniforms]
        if len(blocks) == 1 and self.weights is None and self.errors is None:
            parts = self._equal_parts(point, blocks[0])
        else:
            drawn = sorted({index for block in blocks for index in block.cutters})
            members = {i: [block.members_of(i) for block in blocks] for i in drawn}
            places = [[[[own == i] for own in block.cutters] for block in blocks] for i in drawn]
            is_drawn = to_device(places, state.x.device, self.zero.dtype)
            parts = self._weighted_parts(point, members, is_drawn, self._errors(state, iteration))
        relaxation = self.relaxer.draw(uniforms, iteration, lambda: self.image(state.x))
        return self._moved(state, parts, relaxation)

    def can_replay(self, state: State) -> bool:
        """A replayed step applies every cutter, drawn or not, so it pays only while it is small."""
        cutters, is_own_draw = self.intersection.cutters, len(self.rng.seeds) > 1
        size = len(cutters) * self.block_size * state.x.numel()
        return (
            (is_own_draw or size <= _MOST_REPLAYED_VALUES)
            and len(cutters) <= _MOST_REPLAYED_CUTTERS
            and not any(map(callable, (self.relaxer.relaxation, self.weights, self.errors)))
            and self.intersection.needs_no_autograd(state.x)
        )

    def draws(self, state: State, iterations: range) -> Draws:
        device, uniforms = state.x.device, [self.rng.uniforms(each) for each in iterations]
        blocks = [[self.sampler(row[:-1]) for row in rows] for rows in uniforms]
        drawn, members = to_device(blocks, device, torch.long)[:, None].unbind(3)
        cutters = torch.arange(len(self.intersection.cutters), device=device)
        is_drawn = drawn == cutters[:, None, None]
        relaxations = [self.relaxer.draw(rows, 0, lambda: state.x) for rows in uniforms]
        factors = to_device(relaxations, device, self.zero.dtype)
        return Draws((members * is_drawn, is_drawn[..., None].to(factors), factors), relaxations)

    def step_with(self, state: State, drawn: Sequence[Tensor]) -> State:
        members, is_drawn, relaxation = drawn
        parts = self._weighted_parts(Point(state.x, self.space), dict(enumerate(members)), is_drawn)
        return self._moved(state, parts, relaxation)

    def _equal_parts(self, point: Point, block: _Block) -> list[_Part]:
        """The moves of a block that the batch shares. A set that is drawn twice is applied once."""
        by_cutter: dict[int, list[int]] = {}
        for index, member in zip(*block, strict=True):
            by_cutter.setdefault(index, []).append(member)
        parts, share = [], 1 / self.block_size
        for index, members in by_cutter.items():
            cutter, space = self.intersection.cutters[index], self.spaces[index]
            if cutter.members > 1:
                parts.append(_Part(cutter.nonzero_moves(point, members), space, share))
                continue
            for member in dict.fromkeys(members):
                weight = members.count(member) / self.block_size
                parts.append(_Part(cutter.moves(point, [[member]]), space, weight))
        return parts

    def _weighted_parts(
        self,
        point: Point,
        members: Mapping[int, Members],
        is_drawn: Tensor,
        errors: Tensor | None = None,
    ) -> list[_Part]:
        """Each cutter's moves for the whole block, with no weight where another was drawn.

        ``is_drawn`` is ``(len(members), B or 1, block_size, 1)``.
        """
        cutters, weights = self.intersection.cutters, self.shares
        parts = [_Part(cutters[i].moves(point, own), self.spaces[i]) for i, own in members.items()]
        if errors is not None:  # each is part of its move, also in the length that sets a weight
            pairs = zip(parts, is_drawn, strict=True)
            moves = sum((own * part.whole(self.space) for part, own in pairs), errors)
            parts, is_drawn = [_Part(Moves.of(moves), self.space)], is_drawn.sum(0, keepdim=True)
        if callable(self.weights):
            squares = [part.moves.squares * own for part, own in zip(parts, is_drawn, strict=True)]
            lengths = root(torch.stack(squares).sum(0)[..., 0])
            raw = self.weights(lengths).to(lengths.dtype).relu()
            weights = ratio(raw, raw.sum(1, keepdim=True)) + _EQUAL_SHARE / self.block_size
            weights = (weights / weights.sum(1, keepdim=True))[..., None]
        return [part.weighted(own) for part, own in zip(parts, is_drawn * weights, strict=True)]

    def _errors(self, state: State, iteration: int) -> Tensor | None:
        if self.errors is None:
            return None
        image = self.image(state.x)
        drawn = [self.error(self.errors, iteration, image) for _ in range(self.block_size)]
        return self.space.encode(torch.stack(drawn, 1))

    def _moved(
        self, state: State, parts: list[_Part], relaxation: tuple[float, ...] | Tensor
    ) -> State:
        """The step along the weighted mean of the moves."""
        terms = [(part.summed(self.space), part.weight) for part in parts]
        if len(terms) == 1 and parts[0].weight == parts[0].moves.directions.shape[1] == 1:
            direction, size, excess, _ = terms[0][0]  # of the only set that was drawn
            state = state._replace(extrapolation=self.one.expand(len(state.x)))
            squared_depth = excess.view(-1), self.one if size is None else size.view(-1)
            return relaxed_move(state, direction, relaxation, size, squared_depth)
        mean, mean_square = self.zero, self.zero
        for (direction, size, excess, _), weight in terms:
            if size is None:
                mean = mean.add(direction, alpha=weight)
                mean_square = mean_square.add(excess, alpha=weight)
            else:
                mean = mean.addcmul(direction, size, value=weight)
                mean_square = mean_square.addcmul(excess, size, value=weight)
        if not self.extrapolate:
            return relaxed_move(state, mean, relaxation)
        extrapolation = quotient(mean_square, squared_lengths(mean), 1).view(-1)
        squared_depth = extrapolation, mean_square.view(-1)
        moved = relaxed_move(state, mean, relaxation, extrapolation, squared_depth)
        return moved._replace(extrapolation=extrapolation)
