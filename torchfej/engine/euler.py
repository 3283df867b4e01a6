"""The stochastic Euler method, and stochastic gradient descent as its special case."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfej.core.autograd import recording
from torchfej.core.tensors import Map, require, require_positive
from torchfej.engine.fixed_point import OnFunctions, relative_move
from torchfej.engine.method import State, relaxed_move
from torchfej.engine.result import Callback, Result
from torchfej.engine.stopping import Settings

Estimator = Callable[[Tensor, torch.Generator], Tensor]
_CHECK_DRAWS = 32


def stochastic_euler(
    estimate: Estimator,
    x0: Tensor,
    *,
    cocoercivity: float,
    decay: float = 0.75,
    exact: Map | None = None,
    tol: float = 1e-3,
    max_iter: int = 10_000,
    check_every: int = 500,
    seed: int = 0,
    callback: Callback | None = None,
) -> Result:
    """Find a zero of a cocoercive operator ``B`` from noisy evaluations of it.

    Step ``n`` is ``x <- x - 2 cocoercivity / (n + 1)^decay * estimate(x)``. The violation is the
    length of ``cocoercivity * B x``, scaled as in `krasnoselskii_mann`. Arguments not listed here
    are those of `solve`.

    Args:
        estimate: ``estimate(x, generator)``: unbiased for ``B x``, with bounded variance. Draw
            from the generator to keep the run seeded. It is on the CPU wherever ``x`` is, so
            draw there and move the result to ``x.device``.
        x0: Where to start. The first dimension is the batch.
        cocoercivity: The ``beta`` with ``<B x - B y, x - y> >= beta |B x - B y|^2``.
        decay: In ``]2/3, 1]``.
        exact: ``B`` itself, for the checks only. Without it they average 32 estimates, so the
            violation cannot fall below the noise of that mean.
    """
    require_positive("cocoercivity", cocoercivity)
    require(2 / 3 < decay <= 1, f"decay must lie in ]2/3, 1], got {decay}.")
    method = _Euler(estimate, exact, cocoercivity, decay)
    return method.run(x0, Settings(tol, max_iter, check_every, callback), seed)


def stochastic_gradient_descent(
    loss: Estimator,
    x0: Tensor,
    *,
    lipschitz: float,
    decay: float = 0.75,
    exact: Map | None = None,
    tol: float = 1e-3,
    max_iter: int = 10_000,
    check_every: int = 500,
    seed: int = 0,
    callback: Callback | None = None,
) -> Result:
    """Minimise a smooth convex function by `stochastic_euler` on its gradient, from autograd.

    Args:
        loss: ``loss(x, generator)``: a random loss for each image, whose mean is the function.
        x0: Where to start. The first dimension is the batch.
        lipschitz: A Lipschitz constant of the function's gradient.
        exact: The function itself, for the checks only.
    """
    require_positive("lipschitz", lipschitz)
    return stochastic_euler(
        lambda x, generator: _gradient(lambda at: loss(at, generator), x),
        x0,
        cocoercivity=1 / lipschitz,
        decay=decay,
        exact=None if exact is None else lambda x: _gradient(exact, x),
        tol=tol,
        max_iter=max_iter,
        check_every=check_every,
        seed=seed,
        callback=callback,
    )


def _gradient(function: Map, x: Tensor) -> Tensor:
    with recording():
        probe = x.detach().clone().requires_grad_()
        return torch.autograd.grad(function(probe).sum(), probe)[0]


@dataclass
class _Euler(OnFunctions):
    estimate: Estimator
    exact: Map | None
    cocoercivity: float
    decay: float

    def examine(self, state: State, iteration: int) -> tuple[State, Tensor]:
        generator = self.rng.generator(-2 - iteration)  # independent of the steps' draws

        def mean_estimate(x: Tensor) -> Tensor:
            return torch.stack([self.estimate(x, generator) for _ in range(_CHECK_DRAWS)]).mean(0)

        value = self.rows.apply(self.exact or mean_estimate, state.x)
        return relative_move(state, self.cocoercivity * value)

    def step(self, state: State, iteration: int) -> State:
        generator = self.rng.generator(iteration)
        value = self.rows.apply(lambda x: self.estimate(x, generator), state.x)
        relaxation = (iteration + 1) ** -self.decay
        return relaxed_move(state, -2 * self.cocoercivity * value, (relaxation,))
