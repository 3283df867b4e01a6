"""What a method gives the loop: a running state, a step and a measure of violation."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchfej.core.tensors import constant, fit, spread, to_device
from torchfej.core.windows import map_tensors
from torchfej.engine.intersection import Intersection
from torchfej.engine.rng import RandomStream
from torchfej.sets.cutter import squared_lengths
from torchfej.sets.rows import Rows
from torchfej.sets.space import Space

Errors = Callable[[int, Tensor], Tensor]


class State(NamedTuple):
    """Everything that changes during a run. The first dimension of each tensor is the batch.

    Attributes:
        x: The iterate, in whatever coordinates the method likes.
        budget: A bound on the squared distance from ``x`` to the solutions, if there are any.
            Each step lowers it by what Fejér monotonicity guarantees, so a negative value
            says that there are none. Infinite at the start when no bound is known; a
            method may then put in a guess.
        extrapolation: The factor ``L`` of the last step.
        relaxation: The factor ``lambda`` of the last step: one for the batch, or one per image.
        memory: What the method keeps from step to step: tensors, or tuples of them.
        findings: What ``examine`` computed at ``x`` and ``step`` can use again.
    """

    x: Tensor
    budget: Tensor
    extrapolation: Tensor
    relaxation: tuple[float, ...] = (1.0,)
    memory: tuple[Any, ...] = ()
    findings: tuple[Any, ...] = ()

    @classmethod
    def at(cls, x: Tensor, budget: Tensor | None = None) -> "State":
        ones = x.real.new_ones(x.shape[0])
        return cls(x, torch.inf * ones if budget is None else budget.detach(), ones)

    def take(self, keep: Tensor, positions: list[int]) -> "State":
        shared = len(self.relaxation) == 1
        relaxation = self.relaxation if shared else tuple(self.relaxation[i] for i in positions)
        narrowed = map_tensors(self, lambda each: each.index_select(0, keep))
        return narrowed._replace(relaxation=relaxation)

    def tensors(self) -> list[Tensor]:
        found: list[Tensor] = []
        map_tensors(self, lambda each: found.append(each) or each)  # type: ignore[func-returns-value]
        return found


class Draws(NamedTuple):
    """Some steps' random choices, with a row for each step: on the device, and for the report."""

    tensors: tuple[Tensor, ...]
    relaxations: list[tuple[float, ...]]


class Method:
    """A rule for one step. It must depend only on the state and the iteration's number, so that
    checkpointing can recompute it in the backward pass.

    Attributes:
        patience: Steps without progress after which an image has stalled. None never gives up.
        progress: A violation counts as progress below this share of the least so far. Where the
            sets do not meet, smaller gains come from fitting noise.
        prefers_best: Whether an unfinished run returns its best iterate, not its last.
        steps_before_replay: After so many on one batch, the run is taken to be a long one.
    """

    rng: RandomStream
    patience: int | None = None
    progress = 0.9
    prefers_best = False
    steps_before_replay = 16

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        """The state with its findings, and each image's violation."""
        raise NotImplementedError

    def step(self, state: State, iteration: int) -> State:
        raise NotImplementedError

    def can_replay(self, state: State) -> bool:
        """Whether `step_with` may stand for `step`, and is worth capturing in a CUDA graph."""
        return False

    def draws(self, state: State, iterations: range) -> Draws:
        """All that is random in some steps."""
        raise NotImplementedError

    def step_with(self, state: State, drawn: Sequence[Tensor]) -> State:
        """`step`, from its row of each tensor of `draws`, by the same operations every time."""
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

    intersection: Intersection
    space: Space

    def image(self, x: Tensor) -> Tensor:
        return self.space.decode(x)[:, 0]

    def enter(self, state: State) -> State:
        """Project onto ``intersection.leader``, which must be affine."""
        affine = self.intersection.leader
        x = affine.target.addcmul(state.x, affine.free)
        budget = state.budget - squared_lengths(constant(x - state.x)).view(-1)
        return State(x, budget, state.extrapolation)

    def take(self, keep: Tensor, positions: list[int]) -> Self:
        narrowed = super().take(keep, positions)
        narrowed.intersection = self.intersection.take(keep)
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
    relaxation: tuple[float, ...] | Tensor,
    scale: Tensor | None = None,
    squared_depth: tuple[Tensor, Tensor] | None = None,
    sign: int = 1,
) -> State:
    """``x + sign * relaxation * scale * direction``: the step that every method ends with.

    If the unrelaxed step projects onto a cut, its squared length is the product of the two ``(B,)``
    factors of ``squared_depth``.
    """
    x, budget, factor = state.x, state.budget, 1.0
    first, second = map(constant, squared_depth or (budget, budget))
    if isinstance(relaxation, tuple) and len(relaxation) == 1:
        (factor,) = relaxation
    else:
        factors = (
            to_device(relaxation, x.device, budget.dtype)
            if isinstance(relaxation, tuple)
            else relaxation
        )
        scale = factors if scale is None else factors * scale.reshape(-1)
        if squared_depth is not None:
            first = factors * (2 - factors) * first
    if scale is None:
        x = x.add(direction, alpha=sign * factor)
    else:
        x = x.addcmul(direction, spread(scale, x), value=sign * factor)
    if squared_depth is not None:
        budget = budget.addcmul(first, second, value=factor * (factor - 2))
    drawn = relaxation if isinstance(relaxation, tuple) else state.relaxation
    return State(x, budget, state.extrapolation, drawn, state.memory)
