"""Splitting methods: Krasnosel'skii-Mann iterations that minimise a sum of convex functions.

``prox(x, step)`` is always the proximity operator of ``step`` times its function, on a batch.
"""

from dataclasses import replace

from torch import Tensor

from torchfej.core.tensors import Map, require, require_positive, without_autocast, working_dtype
from torchfej.engine.fixed_point import Mann
from torchfej.engine.relaxation import Relaxation
from torchfej.engine.result import Callback, Result
from torchfej.engine.rng import Seed
from torchfej.engine.stopping import Settings
from torchfej.sets.implicit import Prox


def forward_backward(
    prox: Prox,
    gradient: Map,
    x0: Tensor,
    *,
    lipschitz: float,
    step: float | None = None,
    relaxation: Relaxation = 1.0,
    tol: float = 1e-6,
    max_iter: int = 1000,
    check_every: int = 1,
    seed: Seed = 0,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``f + h`` by iterating ``T x = prox(x - step * gradient(x), step)``.

    Arguments not listed here are those of `krasnoselskii_mann`.

    Args:
        prox: ``prox(x, step)`` of ``f``.
        gradient: Of ``h``.
        x0: Where to start. The first dimension is the batch.
        lipschitz: A Lipschitz constant of the gradient.
        step: In ``]0, 2 / lipschitz[``; the middle of that range unless given.
        relaxation: In ``]0, 2 - step * lipschitz / 2[``.

    Example:
        >>> import torch
        >>> nonnegative = lambda x, step: x.relu()
        >>> target = torch.tensor([[2.0, -1.0]])
        >>> forward_backward(nonnegative, lambda x: x - target, torch.zeros(1, 2), lipschitz=1).x
        tensor([[2., 0.]])
    """
    size, alpha = _step_and_alpha(step, lipschitz)
    method = Mann(lambda x: prox(x - size * gradient(x), size) - x, alpha, relaxation)
    return method.run(x0, Settings(tol, max_iter, check_every, callback), seed)


def douglas_rachford(
    prox_f: Prox,
    prox_g: Prox,
    x0: Tensor,
    *,
    step: float = 1.0,
    relaxation: Relaxation = 1.0,
    tol: float = 1e-6,
    max_iter: int = 1000,
    check_every: int = 1,
    seed: Seed = 0,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``f + g`` by iterating ``T z = z + prox_g(2 x - z) - x``, with ``x = prox_f(z)``.

    The result is ``x``; a callback sees ``z``. Arguments not listed here are those of
    `krasnoselskii_mann`.

    Args:
        prox_f: ``prox(x, step)`` of ``f``.
        prox_g: That of ``g``.
        x0: The first ``z``. The first dimension is the batch.
        step: Any positive number.
        relaxation: In ``]0, 2[``.
    """
    require_positive("step", step)

    def displacement(z: Tensor) -> Tensor:
        x = prox_f(z, step)
        return prox_g(z.lerp(x, 2.0), step) - x

    settings = Settings(tol, max_iter, check_every, callback)
    return _shadow(Mann(displacement, 0.5, relaxation).run(x0, settings, seed), prox_f, step)


def davis_yin(
    prox_f: Prox,
    prox_g: Prox,
    gradient: Map,
    x0: Tensor,
    *,
    lipschitz: float,
    step: float | None = None,
    relaxation: Relaxation = 1.0,
    tol: float = 1e-6,
    max_iter: int = 1000,
    check_every: int = 1,
    seed: Seed = 0,
    callback: Callback | None = None,
) -> Result:
    """Minimise ``f + g + h``: `douglas_rachford` with a gradient step on ``h`` before ``prox_g``.

    ``gradient``, ``lipschitz``, ``step`` and ``relaxation`` are as for `forward_backward`.
    """
    size, alpha = _step_and_alpha(step, lipschitz)

    def displacement(z: Tensor) -> Tensor:
        x = prox_f(z, size)
        return prox_g(z.lerp(x, 2.0) - size * gradient(x), size) - x

    settings = Settings(tol, max_iter, check_every, callback)
    return _shadow(Mann(displacement, alpha, relaxation).run(x0, settings, seed), prox_f, size)


def _step_and_alpha(step: float | None, lipschitz: float) -> tuple[float, float]:
    require_positive("lipschitz", lipschitz)
    step = 1 / lipschitz if step is None else step
    require(
        0 < step < 2 / lipschitz,
        f"step must lie in ]0, 2 / lipschitz[ = ]0, {2 / lipschitz:g}[, got {step:g}.",
    )
    return step, 2 / (4 - step * lipschitz)


def _shadow(result: Result, prox: Prox, step: float) -> Result:
    z = result.x
    with without_autocast(z.device):
        return replace(result, x=prox(z.to(working_dtype(z)), step).to(z.dtype))
