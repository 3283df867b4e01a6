"""Steps replayed from a CUDA graph. A small step otherwise spends its time on the host's calls."""

import functools
import threading

import torch

from torchfej.engine.method import Method, State

# A capture costs as much as several steps, so it waits for a sign that the run is long.
_STEPS_BEFORE, _STEPS_AFTER = 16, 32
_DRAWN_AT_ONCE = 64
_FFT_PLANS = 64  # a graph uses its plans' memory, so they must not drop out of a small cache


class Stepper:
    """Takes a run's steps: from a graph while the method allows it. `close` frees the graph."""

    def __init__(self, max_iter: int) -> None:
        self.max_iter = max_iter
        self._method: Method | None = None
        self._graph: _Graph | None = None

    def __call__(self, method: Method, state: State, iteration: int, is_seen: bool) -> State:
        """The next state. Unless it ``is_seen``, the step after it may overwrite its tensors."""
        if method is not self._method:  # the batch has changed
            self.close()
            self._method, self._capture_at = method, iteration + _STEPS_BEFORE
        is_due = iteration == self._capture_at and self.max_iter - iteration >= _STEPS_AFTER
        if is_due and _can_capture(state) and method.can_replay(state):
            self._graph = _Graph(method, state, iteration)
        if self._graph is None:
            return method.step(state, iteration)
        state = self._graph.step(iteration)
        return _copied(state) if is_seen else state

    def close(self) -> None:
        if self._graph is not None:
            self._graph.close()
        self._method = self._graph = None


class _Graph:
    """One step, which reads its draws from fixed tensors and updates a fixed state."""

    def __init__(self, method: Method, state: State, iteration: int) -> None:
        self.method, self.state = method, _copied(state)
        self._draw_from(iteration)
        self.drawn = [each[0].clone() for each in self.draws.tensors]
        self._capture()

    def step(self, iteration: int) -> State:
        if iteration - self.first == _DRAWN_AT_ONCE:
            self._draw_from(iteration)
        for fixed, rows in zip(self.drawn, self.draws.tensors, strict=True):
            fixed.copy_(rows[iteration - self.first])
        self._replay()
        return self.state._replace(relaxation=self.draws.relaxations[iteration - self.first])

    def close(self) -> None:
        torch.cuda.current_stream(self.state.x.device).synchronize()
        del self.graph  # the pool gives its memory back only once no graph uses it
        del self.pool

    def _draw_from(self, iteration: int) -> None:
        self.first = iteration
        self.draws = self.method.draws(self.state, range(iteration, iteration + _DRAWN_AT_ONCE))

    def _step_in_place(self) -> None:
        moved = self.method.step_with(self.state, self.drawn)
        for fixed, new in zip(self.state[:3], moved[:3], strict=True):
            fixed.copy_(new)

    def _capture(self) -> None:
        """Not by `torch.cuda.graph`, which first empties the allocator's cache."""
        device = self.state.x.device
        own, side = torch.cuda.current_stream(device), _side_stream(device)
        side.wait_stream(own)
        with torch.cuda.device(device), torch.cuda.stream(side):
            self.method.step_with(self.state, self.drawn)  # makes plans and workspaces
            self.graph, self.pool = torch.cuda.CUDAGraph(), torch.cuda.MemPool()
            self.graph.capture_begin(self.pool.id, "thread_local")  # type: ignore[arg-type]
            try:
                self._step_in_place()
            except BaseException:
                self.graph.capture_end()
                self.close()
                raise
            self.graph.capture_end()
        own.wait_stream(side)

    def _replay(self) -> None:
        with torch.cuda.device(self.state.x.device):
            self.graph.replay()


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
    """Always the same one, since cuBLAS keeps a workspace for each stream that it has met."""
    return torch.cuda.Stream(device)


def _copied(state: State) -> State:
    return State(state.x.clone(), state.budget.clone(), state.extrapolation.clone(), *state[3:])
