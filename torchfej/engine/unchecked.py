"""A run with no reads from the device. Every image takes every step, and masks pick its result."""

import torch
from torch import Tensor

from torchfej.core.tensors import spread
from torchfej.engine.method import Method, State
from torchfej.engine.result import History, Result
from torchfej.engine.stopping import Settings


def run_unchecked(method: Method, state: State, x0: Tensor, settings: Settings) -> Result:
    """The result has no status and no history, since those live on the host.

    An image keeps its first feasible iterate, or else its last. If its steps show that the sets do
    not meet, it keeps the best one before that, as in a checked run.
    """
    state, violation = method.examine(state, 0)
    is_running = is_moved = (violation > settings.tol) & violation.isfinite()
    x, best, least = state.x, state.x, violation
    iterations = torch.zeros_like(violation, dtype=torch.long)
    for iteration in range(settings.max_iter):
        state, new = method.examine(method.step(state, iteration), iteration + 1)
        is_sound = is_running & new.isfinite() & (state.budget >= 0)
        is_record = is_sound & (new < method.progress * least)
        best, least = state.x.where(spread(is_record, x), best), new.where(is_record, least)
        x = state.x.where(spread(is_sound, x), best.where(spread(is_running, x), x))
        violation = new.where(is_sound, least.where(is_running, violation))
        iterations, is_running = iterations + is_running, is_sound & (new > settings.tol)
    x = method.image(x).to(x0.dtype).where(spread(is_moved, x0), x0)
    nothing = violation.new_empty(0)
    return Result(x, (), iterations, violation.relu(), History(*[nothing] * 5))
