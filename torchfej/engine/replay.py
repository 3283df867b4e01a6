"""Steps replayed from a CUDA graph. A small step otherwise spends its time on the host's calls."""

import functools
import threading
from typing import Any

import torch
from torch import Tensor

from torchfej.core.tensors import is_true
from torchfej.core.windows import map_tensors
from torchfej.engine.method import Method, State

_LEAST_STEPS = 32  # a capture costs as much as a few steps, so this many must be left
_DRAWN_AT_ONCE = 64
# A replay may differ from the plain step by this share of the move, and so many roundings.
_AGREEMENT, _ROUNDING = 0.01, 4
_FFT_PLANS = 64  # a graph uses its plans' memory, so they must not drop out of a small cache


class Stepper:
    """Takes a run's steps: from a graph while the method allows it. `close` frees the graph."""

    def __init__(self, max_iter: int) -> None:
        self.max_iter = max_iter
        self._method: Method | None = None
        self._graph: _Graph | None = None

    def __call__(self, method: Method, state: State, iteration: int, is_seen: bool) -> State:
        """The next state. Unless it ``is_seen``, the step after it may overwrite its iterate."""
        if method is not self._method:  # the batch has changed
            self.close()
            self._method, self._capture_at = method, iteration + method.steps_before_replay
        is_due = iteration == self._capture_at and self.max_iter - iteration >= _LEAST_STEPS
        if is_due and method.can_replay(state) and _can_capture(state):
            self._graph = _Graph(method, state, iteration)
        if self._graph is None:
            return method.step(state, iteration)
        state = self._graph.step(iteration)
        if not is_seen:
            return state
        return state._replace(x=state.x.clone(), extrapolation=state.extrapolation.clone())

    def close(self) -> None:
        if self._graph is not None:
            self._graph.close()
        self._method = self._graph = None


class _Graph:
    """One step, which reads its draws from fixed tensors and updates a fixed state.

    The first is taken plainly, since it makes plans and tables that a capture must not. The second
    is captured. Unless its replay repeats the plain step, all later ones are plain too.
    """

    def __init__(self, method: Method, state: State, iteration: int) -> None:
        self.method, self.capture_at = method, iteration + 1
        self.state = map_tensors(state, torch.clone)
        self.graph: torch.cuda.CUDAGraph | None = None
        self._draw_from(iteration)
        self.drawn = [each[0].clone() for each in self.draws.tensors]

    def step(self, iteration: int) -> State:
        if iteration - self.first == _DRAWN_AT_ONCE:
            self._draw_from(iteration)
        for fixed, rows in zip(self.drawn, self.draws.tensors, strict=True):
            fixed.copy_(rows[iteration - self.first])
        if self.graph is not None:
            self.graph.replay()
        elif iteration == self.capture_at:
            self._step_and_capture()
        else:
            self._step_in_place()
        return self.state._replace(relaxation=self.draws.relaxations[iteration - self.first])

    def close(self) -> None:
        if self.graph is not None:
            torch.cuda.current_stream(self.state.x.device).synchronize()
            self.graph.reset()  # the pool gives its memory back only once no graph uses it
            self.graph = None
            del self.pool

    def _draw_from(self, iteration: int) -> None:
        self.first = iteration
        self.draws = self.method.draws(self.state, range(iteration, iteration + _DRAWN_AT_ONCE))

    def _step_in_place(self) -> None:
        _overwrite(self.state, self._next_tensors())

    def _next_tensors(self) -> list[Tensor]:
        fixed, new = self.state.tensors(), self.method.step_with(self.state, self.drawn).tensors()
        # What only changes its place in the state must be saved before that place is written.
        return [each.clone() if any(each is old for old in fixed) else each for each in new]

    def _step_and_capture(self) -> None:
        plain, x = self._next_tensors(), self.state.x
        allowed = _AGREEMENT * plain[0].dist(x) + _ROUNDING * torch.finfo(x.dtype).eps * x.norm()
        try:
            self._capture().replay()
            is_faithful = is_true(plain[0].dist(x) <= allowed)
        except RuntimeError:  # as when there is no memory for the graph
            is_faithful = False
        if not is_faithful:
            self.close()
        _overwrite(self.state, plain)

    def _capture(self) -> torch.cuda.CUDAGraph:
        """Not by `torch.cuda.graph`, which first empties the allocator's cache."""
        device = self.state.x.device
        own, side = torch.cuda.current_stream(device), _side_stream(device)
        side.wait_stream(own)
        with torch.cuda.device(device), torch.cuda.stream(side):
            self.pool, self.graph = torch.cuda.MemPool(), torch.cuda.CUDAGraph()
            pool: Any = self.pool.id
            self.graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            try:
                self._step_in_place()
            finally:
                self.graph.capture_end()
        own.wait_stream(side)
        return self.graph


def _overwrite(state: State, tensors: list[Tensor]) -> None:
    for place, values in zip(state.tensors(), tensors, strict=True):
        place.copy_(values)


def _can_capture(state: State) -> bool:
    """A process can make one capture at a time, so only its main thread does."""
    return (
        state.x.is_cuda
        and threading.current_thread() is threading.main_thread()
        and torch.cuda.get_allocator_backend() == "native"
        and torch.backends.cuda.cufft_plan_cache[state.x.device].max_size >= _FFT_PLANS
    )


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """Always the same one: cuBLAS keeps a workspace for each stream, which is made here."""
    stream = torch.cuda.Stream(device)
    with torch.cuda.stream(stream):
        matrices = torch.ones(2, 2, 2, device=device)
        matrices.bmm(matrices)
    return stream
