"""The paper's general scheme: the user supplies the cuts, and the engine relaxes and steps."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.core.tensors import Map, dot, fit, norm, per_image, ratio
from torchfej.engine.fixed_point import OnFunctions
from torchfej.engine.method import State, relaxed_move
from torchfej.engine.relaxation import Relaxation, Relaxer
from torchfej.engine.result import Callback, Result
from torchfej.engine.stopping import Settings

CutOracle = Callable[[Tensor, torch.Generator], tuple[Tensor, Tensor | float]]


def solve_with_cuts(
    cut: CutOracle,
    x0: Tensor,
    *,
    violation: Callable[[Tensor], Tensor] | None = None,
    relaxation: Relaxation = 1.0,
    tol: float = 1e-6,
    max_iter: int = 10_000,
    check_every: int = 20,
    seed: int = 0,
    callback: Callback | None = None,
) -> Result:
    """Step towards a half-space ``{z : <z, t> <= eta}`` of your choice, again and again.

    ``x <- x - relaxation * max(0, <x, t> - eta) t / |t|^2``. Each half-space must contain all
    the solutions. Arguments not listed here are those of `solve`.

    Args:
        cut: ``cut(x, generator)`` returns ``t``, which broadcasts against ``x``, and ``eta``, one
            number or one for each image. Draw from the generator to keep the run seeded. It is on
            the CPU wherever ``x`` is, so draw there and move the result to ``x.device``.
        x0: Where to start. The first dimension is the batch.
        violation: How far each image is from a solution. By default it is the longest step since
            the last check, relative to ``|x|``; with random cuts that is evidence, not proof.

    Example:
        >>> def tangent(x, generator):  # of the unit ball
        ...     return x, x.norm(dim=1)
        >>> solve_with_cuts(tangent, torch.tensor([[3.0, 4.0]])).x
        tensor([[0.6000, 0.8000]])
    """
    method = _UserCuts(cut, violation, Relaxer(relaxation, allow_super=True))
    return method.run(x0, Settings(tol, max_iter, check_every, callback), seed)


@dataclass
class _UserCuts(OnFunctions):
    cut: CutOracle
    violation: Map | None
    relaxer: Relaxer

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        # Before the first step it is 1, so that the check fails, or NaN if x is not finite.
        (longest,) = state.memory or (1 + 0 * norm(state.x.detach()),)
        measured = longest if self.violation is None else self.rows.apply(self.violation, state.x)
        return state._replace(memory=(torch.zeros_like(longest),)), measured.to(longest.dtype)

    def step(self, state: State, iteration: int) -> State:
        x = self.rows.widen(state.x)
        normal, offset = self.cut(x, self.rng.generator(iteration))
        normal = self.rows.narrow(fit(normal, x, "cut's normal").expand_as(x))
        if not isinstance(offset, Tensor):
            offset = x.new_full((), offset)
        excess = dot(state.x, normal) - self.rows.narrow(per_image(offset, x, "cut's offset"))
        size = ratio(excess.relu(), dot(normal, normal))
        relaxation = self.relaxer.draw(self.rng.uniforms(iteration), iteration, lambda: state.x)
        length = (size * norm(normal)).detach()
        longest = state.memory[0].maximum(ratio(length, norm(state.x.detach()).maximum(length)))
        return relaxed_move(state, normal, relaxation, size, sign=-1)._replace(memory=(longest,))
