"""Iterations of a user's functions, and the first of them: that of Krasnosel'skii and Mann."""

from dataclasses import dataclass

from torch import Tensor

from torchfej.core.tensors import Map, norm, ratio, require, without_autocast
from torchfej.engine.loop import empty_result, run, starting_point
from torchfej.engine.method import Errors, OnRows, State, relaxed_move
from torchfej.engine.relaxation import Relaxation, Relaxer
from torchfej.engine.result import Callback, Result
from torchfej.engine.rng import RandomStream, Seed
from torchfej.engine.stopping import Settings
from torchfej.sets.rows import Rows


def krasnoselskii_mann(
    operator: Map,
    x0: Tensor,
    *,
    alpha: float = 1.0,
    relaxation: Relaxation | None = None,
    errors: Errors | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
    check_every: int = 1,
    seed: Seed = 0,
    callback: Callback | None = None,
) -> Result:
    """Find a fixed point of ``T`` by ``x <- x + relaxation * (T x + error - x)``.

    The violation is ``|T x - x|`` over the largest of ``|x|``, ``|x0|`` and the first such move.
    Arguments not listed here are those of `solve`.

    Args:
        operator: ``T``, on a batch.
        x0: Where to start. The first dimension is the batch.
        alpha: ``T`` is ``alpha``-averaged: 1 if it is only nonexpansive, 1/2 if firmly so.
        relaxation: In ``]0, 1 / alpha[``, random or not; the middle of that range unless given.
        errors: ``errors(iteration, x)``, with summable norms.

    Example:
        >>> import torch
        >>> krasnoselskii_mann(lambda x: 2 - x, torch.tensor([[5.0]])).x
        tensor([[1.]])
    """
    require(0 < alpha <= 1, f"alpha must lie in ]0, 1], got {alpha}.")
    relaxation = 0.5 / alpha if relaxation is None else relaxation
    method = Mann(lambda x: operator(x) - x, alpha, relaxation, errors)
    return method.run(x0, Settings(tol, max_iter, check_every, callback), seed)


class OnFunctions(OnRows):
    """A method that needs nothing but a user's functions."""

    def run(self, x0: Tensor, settings: Settings, seed: Seed) -> Result:
        x = starting_point(x0)
        if x.shape[0] == 0:
            return empty_result(x0)
        self.rows, self.rng = Rows(x), RandomStream.for_batch(seed, len(x))
        with without_autocast(x.device):
            return run(self, State.at(x), x0, settings)


def relative_move(state: State, move: Tensor) -> tuple[State, Tensor]:
    """``|move|`` over the largest of ``|x|``, and ``|x|`` and ``|move|`` at the first check.

    ``|x|`` alone would not do: it vanishes together with the move if the solution is zero.
    """
    length, size = norm(move.detach()), norm(state.x.detach())
    (scale,) = state.memory or (size.maximum(length),)
    return state._replace(memory=(scale,)), ratio(length, scale.maximum(size))


@dataclass
class Mann(OnFunctions):
    displacement: Map  # T x - x, which a splitting method gives directly
    alpha: float
    relaxation: Relaxation
    errors: Errors | None = None

    def __post_init__(self) -> None:
        self.relaxer = Relaxer(self.relaxation, 1 / self.alpha)

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        move = self.rows.apply(self.displacement, state.x)
        return relative_move(state._replace(findings=(move,)), move)

    def step(self, state: State, iteration: int) -> State:
        (move,) = state.findings or (self.rows.apply(self.displacement, state.x),)
        if self.errors is not None:
            move = move + self.error(self.errors, iteration, state.x)
        relaxation = self.relaxer.draw(self.rng.uniforms(iteration), iteration, lambda: state.x)
        return relaxed_move(state, move, relaxation)
