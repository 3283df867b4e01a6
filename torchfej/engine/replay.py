"""Steps replayed from a CUDA graph. A small step otherwise spends its time on the host's calls."""

import functools
import threading

import torch

from torchfej.engine.method import Method, State

_LEAST_STEPS = 32  # a capture costs as much as a few steps, so this many must be left
_DRAWN_AT_ONCE = 64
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
    """One step, which reads its draws from fixed tensors and updates a fixed state."""

    def __init__(self, method: Method, state: State, iteration: int) -> None:
        self.method, self.state = method, state.mapped(torch.clone)
        self.graph: torch.cuda.CUDAGraph | None = None
        self._draw_from(iteration)
        self.drawn = [each[0].clone() for each in self.draws.tensors]
        self.is_warm = False

    def step(self, iteration: int) -> State:
        if iteration - self.first == _DRAWN_AT_ONCE:
            self._draw_from(iteration)
        for fixed, rows in zip(self.drawn, self.draws.tensors, strict=True):
            fixed.copy_(rows[iteration - self.first])
        if self.is_warm:
            self._replay()
        else:  # a first step makes the plans and tables that a capture must not
            self._step_in_place()
            self.is_warm = True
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
        fixed, new = self.state.tensors(), self.method.step_with(self.state, self.drawn).tensors()
        # What only changes its place in the state must be saved before that place is written.
        new = [each.clone() if any(each is old for old in fixed) else each for each in new]
        for place, values in zip(fixed, new, strict=True):
            place.copy_(values)

    def _replay(self) -> None:
        with torch.cuda.device(self.state.x.device):
            (self.graph or self._capture()).replay()

    def _capture(self) -> torch.cuda.CUDAGraph:
        """Not by `torch.cuda.graph`, which first empties the allocator's cache."""
        own, side = torch.cuda.current_stream(), _side_stream(self.state.x.device)
        self.graph, self.pool = torch.cuda.CUDAGraph(), torch.cuda.MemPool()
        side.wait_stream(own)
        with torch.cuda.stream(side):
            self.graph.capture_begin(self.pool.id, "thread_local")  # type: ignore[arg-type]
            try:
                self._step_in_place()
            finally:
                self.graph.capture_end()
        own.wait_stream(side)
        return self.graph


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
