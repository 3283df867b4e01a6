"""What a method gives the loop: a running state, a step and a measure of violation."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfej.core.tensors import constant, fit, spread, to_device
from torchfej.engine.intersection import Intersection
from torchfej.engine.rng import RandomStream
from torchfej.sets.rows import Rows
from torchfej.sets.space import Point, Space

Errors = Callable[[int, Tensor], Tensor]


class State(NamedTuple):
    """Everything that changes during a run. The first dimension of each tensor is the batch.

    Attributes:
        x: The iterate, in whatever coordinates the method likes.
        budget: A bound on the squared distance from ``x`` to the solutions, if there are any.
            Each step lowers it by what Fejér monotonicity guarantees, so a negative value
            proves that there are none. Infinite at the start when no bound is known; a
            method may then put in a guess.
        extrapolation: The factor ``L`` of the last step.
        relaxation: The factor ``lambda`` of the last step: one for the batch, or one per image.
        memory: What the method keeps from step to step.
        findings: What ``examine`` computed at ``x`` and ``step`` can use again.
    """

    x: Tensor
    budget: Tensor
    extrapolation: Tensor
    relaxation: tuple[float, ...] = (1.0,)
    memory: tuple[Tensor, ...] = ()
    findings: tuple[Tensor, ...] = ()

    @classmethod
    def at(cls, x: Tensor, budget: Tensor | None = None) -> "State":
        ones = x.real.new_ones(len(x))
        return cls(x, torch.inf * ones if budget is None else budget.detach(), ones)

    def take(self, keep: Tensor, positions: list[int]) -> "State":
        x, budget, extrapolation = (t.index_select(0, keep) for t in self[:3])
        memory, findings = (tuple(t.index_select(0, keep) for t in part) for part in self[4:])
        shared = len(self.relaxation) == 1
        relaxation = self.relaxation if shared else tuple(self.relaxation[i] for i in positions)
        return State(x, budget, extrapolation, relaxation, memory, findings)


class Method:
    """A rule for one step. It must depend only on the state and the iteration's number, so that
    checkpointing can recompute it in the backward pass.

    Attributes:
        patience: Steps without progress after which an image has stalled. None never gives up.
        progress: A violation counts as progress below this share of the least so far. Where the
            sets do not meet, smaller gains come from fitting noise.
        prefers_best: Whether an unfinished run returns its best iterate, not its last.
    """

    rng: RandomStream
    patience: int | None = None
    progress = 0.9
    prefers_best = False

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        """The state with its findings, and each image's violation."""
        raise NotImplementedError

    def step(self, state: State, iteration: int) -> State:
        raise NotImplementedError

    def image(self, x: Tensor) -> Tensor:
        """The iterate converted from the method's coordinates to images."""
        return x

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        """This method for the images at ``positions``. ``keep`` is that list as a device tensor."""
        narrowed = copy.copy(self)
        narrowed.rng = self.rng.take(positions)
        return narrowed


class OnSets(Method):
    """A method over sets, whose iterate is held in the coordinates of ``space``."""

    problem: Intersection
    space: Space

    def image(self, x: Tensor) -> Tensor:
        return self.space.decode(x)[:, 0]

    def enter(self, state: State) -> State:
        """Project onto ``problem.leader``, which must be affine."""
        for _ in range(2):  # from far away, the first move leaves a rounding error behind
            move = self.problem.leader.moves(Point(state.x, self.space), [[0]])
            state = relaxed_move(state, move, (1.0,), None, move.norm(dim=(1, 2)).square())
        return state

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.problem = self.problem.take(keep)
        return narrowed


class OnRows(Method):
    """A method that calls a user's functions, which expect the whole batch."""

    rows: Rows

    def error(self, errors: Errors, iteration: int, x: Tensor) -> Tensor:
        """One draw of a user's errors, for the running images ``x``."""
        return self.rows.apply(
            lambda batch: fit(errors(iteration, batch), batch, "error").expand_as(batch), x
        )

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.rows = self.rows.take(keep)
        return narrowed


class OnWholeBatch(Method):
    """A method whose data is for the whole batch. A finished image's row runs a copy of another.

    The first tensor of its memory is the residual by which it stops.
    """

    running: Tensor | None = None
    sources: Tensor | None = None

    def __init__(self, batch: int) -> None:
        self.rng, self.batch = RandomStream([0]), batch

    def advance(self, state: State, iteration: int) -> State:
        """A step of the whole batch."""
        raise NotImplementedError

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        return state, state.memory[0]

    def step(self, state: State, iteration: int) -> State:
        if self.running is None or self.sources is None:
            return self.advance(state, iteration)
        return self.advance(state.take(self.sources, []), iteration).take(self.running, [])

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.running = keep if self.running is None else self.running[keep]
        places = torch.arange(len(keep), device=keep.device)
        narrowed.sources = keep.new_zeros(self.batch).index_copy(0, narrowed.running, places)
        return narrowed


def relaxed_move(
    state: State,
    direction: Tensor,
    relaxation: tuple[float, ...],
    scale: Tensor | None = None,
    depth_squared: Tensor | None = None,
    sign: int = 1,
) -> State:
    """``x + sign * relaxation * scale * direction``: the step that every method ends with.

    ``depth_squared`` is the squared length of the unrelaxed step, if that projects onto a cut.
    """
    x, budget = state.x, state.budget
    if len(relaxation) == 1:
        (factor,) = relaxation
        if scale is None:
            x = x.add(direction, alpha=sign * factor)
        else:
            x = x.addcmul(direction, spread(scale, x), value=sign * factor)
        if depth_squared is not None:
            budget = budget.sub(constant(depth_squared), alpha=factor * (2 - factor))
    else:
        factors = to_device(relaxation, x.device, budget.dtype)
        sizes = factors if scale is None else factors * scale.reshape(-1)
        x = x.addcmul(direction, spread(sizes, x), value=sign)
        if depth_squared is not None:
            budget = budget - factors * (2 - factors) * depth_squared.detach()
    return State(x, budget, state.extrapolation, relaxation, state.memory)
