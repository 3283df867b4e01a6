"""The one loop that drives every method.

An image leaves the batch at the check that ends its run. An unchecked run takes the same steps, but
reads nothing, so every image takes them all and masks pick its result. When a gradient is wanted,
a checked run recomputes stretches of steps in the backward pass instead of keeping them in memory.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfej.core import host
from torchfej.core.autograd import is_replayed, untracked_if
from torchfej.core.heap import release_freed_memory, reuse_freed_memory
from torchfej.core.tensors import constant, require, spread, to_device, working_dtype
from torchfej.engine.journal import Journal
from torchfej.engine.method import Method, State
from torchfej.engine.replay import Stepper
from torchfej.engine.result import History, Progress, Result, Status
from torchfej.engine.stopping import Record, Settings, judge

_STRETCH = 20

Parts = tuple[Tensor, ...]
"""An iterate, and what else its next step needs."""


class _Outcome(NamedTuple):
    image: int
    status: Status
    iterations: int
    violation: float


class _Run(NamedTuple):
    """A snapshot of a run. It is immutable, so that checkpointing can recompute steps from it.

    Attributes:
        results: The images of ``finished``, in its order, with one tensor for each check.
    """

    method: Method
    state: State
    images: tuple[int, ...]
    best: Tensor
    records: tuple[Record, ...]
    iteration: int = 0
    finished: tuple[_Outcome, ...] = ()
    results: tuple[Tensor, ...] = ()


def starting_point(x0: Tensor) -> Tensor:
    """``x0`` in the precision of the run."""
    dtype = working_dtype(x0)
    x = x0.to(dtype)
    require(
        x.ndim >= 2,
        f"x0 has shape {tuple(x.shape)}, but its first dimension must be the batch. Pass x0[None].",
    )
    return x.contiguous()


def read_on_host(values: Tensor) -> list[list[float]]:
    """The only place where the loop waits for its device: once for each check."""
    return host.read(values)


def run(
    method: Method, state: State, x0: Tensor, settings: Settings, untracked: bool = False
) -> Result:
    """Step from ``state``, which stands for ``x0``, until every image has a status.

    ``untracked`` promises that no derivative is wanted and that no user's code is called.
    """
    reuse_freed_memory()
    loop = (_Unchecked if host.is_unchecked() else _Checked)(settings, x0)
    with untracked_if(untracked), closing(loop.stepper):
        now = loop.inspect(loop.start(method, state))
        while now.images:
            if is_replayed(now.state.x):
                now = checkpoint(partial(loop.advance, now, _STRETCH), use_reentrant=False)
            else:
                now = loop.advance(now, 1)
    return loop.result(now)


def tied(x: Tensor, tensors: Iterable[Any]) -> Tensor:
    """``x``, with a gradient of zero for those of ``tensors`` that it does not depend on.

    DistributedDataParallel stops if a parameter gets none, as where a batch was feasible already.
    """
    for each in tensors if torch.is_grad_enabled() else ():
        if isinstance(each, tuple):
            x = tied(x, each)
        elif each.requires_grad:
            values = each if each.layout == torch.strided else each.to_sparse().coalesce().values()
            x = x + values.flatten()[:0].sum().real
    return x


def unroll(step: Callable[[Parts, int], Parts], parts: Parts, count: int) -> Parts:
    """Exactly ``count`` steps, without checks. They are checkpointed for a gradient as in `run`."""

    def advance(parts: Parts, iterations: range) -> Parts:
        if len(iterations) > 1 and iterations.start > _STRETCH:
            release_freed_memory()
        for iteration in iterations:
            parts = step(parts, iteration)
        return parts

    reuse_freed_memory()
    left = range(count)
    while left:
        if is_replayed(parts[0]):
            stretch, left = partial(advance, parts, left[:_STRETCH]), left[_STRETCH:]
            parts = checkpoint(stretch, use_reentrant=False)
        else:
            parts, left = advance(parts, left[:1]), left[1:]
    return parts


def empty_result(x0: Tensor) -> Result:
    """The result for a batch of no images."""
    return _result([], x0.clone(), Journal(0))


def feasible_result(x: Tensor) -> Result:
    """The result for a batch that is known to lie in its sets."""
    journal, images = Journal(len(x)), range(len(x))
    journal.note(0, images, [0.0] * len(x), [1.0] * len(x), [1.0])
    return _result([_Outcome(image, Status.FEASIBLE, 0, 0.0) for image in images], x, journal)


class _Loop:
    """Steps, with an inspection after each."""

    def __init__(self, settings: Settings, x0: Tensor) -> None:
        self.settings, self.x0, self.stepper = settings, x0, Stepper(settings.max_iter)

    def advance(self, now: _Run, steps: int) -> _Run:
        if steps > 1 and now.iteration > _STRETCH:
            release_freed_memory()
        for _ in range(steps):
            if now.images:
                is_seen = self.settings.callback is not None or self.is_check(now.iteration + 1)
                state = self.stepper(now.method, now.state, now.iteration, is_seen)
                now = self.inspect(now._replace(state=state, iteration=now.iteration + 1))
        return now

    def is_check(self, iteration: int) -> bool:
        return iteration % self.settings.check_every == 0 or iteration >= self.settings.max_iter

    def inspect(self, now: _Run) -> _Run:
        """``now``, with no ``images`` once the run is over."""
        raise NotImplementedError


class _Unchecked(_Loop):
    """An image keeps its first feasible iterate, or else its last.

    If its steps show that the sets do not meet, it keeps the best one before, as in a checked run.
    """

    least: Tensor

    def start(self, method: Method, state: State) -> _Run:
        return _Run(method, state, (0,), state.x, ())

    def inspect(self, now: _Run) -> _Run:
        tol, best = self.settings.tol, now.best
        if now.iteration > 0:
            is_open = (self.least > tol) & (now.state.budget >= 0)
            if now.iteration == self.settings.max_iter:
                return now._replace(images=(), best=now.state.x.where(spread(is_open, best), best))
        state, violation = now.method.examine(now.state, now.iteration)
        if now.iteration == 0:
            self.least = self.first = violation.nan_to_num(0, 0)
        else:
            is_record = is_open & (violation < (now.method.progress * self.least).clamp_min(tol))
            best = state.x.where(spread(is_record, best), best)
            self.least = violation.where(is_record, self.least)
        return now._replace(state=state, best=best, images=now.images[: self.settings.max_iter])

    def result(self, now: _Run) -> Result:
        """It has no status and no history, and its violation is the least that was measured."""
        is_moved, nothing = self.first > self.settings.tol, self.least.new_empty(0)
        x = now.method.image(now.best).to(self.x0.dtype).where(spread(is_moved, self.x0), self.x0)
        return Result(x, (), is_moved * now.iteration, self.least, History(*[nothing] * 5))


class _Checked(_Loop):
    def start(self, method: Method, state: State) -> _Run:
        batch = len(self.x0)
        self.journal, self._reported = Journal(batch), -1
        return _Run(method, state, tuple(range(batch)), state.x, (Record(),) * batch)

    def result(self, now: _Run) -> Result:
        x = _in_order(now.results, [outcome.image for outcome in now.finished])
        x = x if now.iteration else tied(x, now.state.findings)
        return _result(sorted(now.finished), x.to(self.x0.dtype), self.journal)

    def inspect(self, now: _Run) -> _Run:
        iteration = now.iteration
        is_news, self._reported = iteration > self._reported, max(iteration, self._reported)
        if not self.is_check(iteration):
            if is_news:
                self._call_back(now, checked=False)
            return now
        state, measured = now.method.examine(now.state, iteration)
        now = now._replace(state=state)
        readings = constant(torch.stack([measured, state.budget, state.extrapolation]))
        signed, budget, extrapolation = read_on_host(readings)
        violation = [0.0 if value < 0 else value for value in signed]
        if is_news:
            self.journal.note(iteration, now.images, violation, extrapolation, state.relaxation)
            self._call_back(now, checked=True)
        return self._dismiss(_update_records(now, violation, budget), violation, budget)

    def _dismiss(self, now: _Run, violation: list[float], budget: list[float]) -> _Run:
        """Take the images that have a status out of the batch."""
        finished, leaving, staying, use_record = list(now.finished), [], [], []
        for position, (image, record) in enumerate(zip(now.images, now.records, strict=True)):
            status, is_record = judge(
                violation[position],
                budget[position],
                record,
                now.iteration,
                now.method,
                self.settings,
            )
            use_record.append(is_record)
            if status is None:
                staying.append(position)
                continue
            left = record.violation if is_record else violation[position]
            finished.append(_Outcome(image, status, now.iteration, left))
            leaving.append(position)
        if not leaving:
            return now
        if now.iteration == 0:  # return the input exactly, with no rounding from an FFT and back
            x = _rows(self.x0, leaving).to(working_dtype(self.x0))
        else:
            x = now.method.image(_rows(_either(use_record, now.best, now.state.x), leaving))
        now = now._replace(finished=tuple(finished), results=(*now.results, x))
        if not staying:
            return now._replace(images=())
        keep = to_device(staying, now.best.device, torch.long)
        return now._replace(
            method=now.method.take(keep, staying),
            state=now.state.take(keep, staying),
            images=tuple(now.images[position] for position in staying),
            best=now.best.index_select(0, keep),
            records=tuple(now.records[position] for position in staying),
        )

    def _call_back(self, now: _Run, checked: bool) -> None:
        if self.settings.callback is None:
            return

        def assemble() -> Tensor:
            images = [*(outcome.image for outcome in now.finished), *now.images]
            return _in_order([*now.results, now.method.image(now.state.x)], images)

        state, journal = now.state, self.journal
        facts = now.iteration, journal.seconds, tuple(journal.latest_violation), checked
        # A callback's operations must stay out of the graph of the checkpointed steps.
        with journal.paused(), torch.no_grad():
            self.settings.callback(
                Progress(*facts, state.extrapolation, state.relaxation, assemble)
            )


def _update_records(now: _Run, violation: list[float], budget: list[float]) -> _Run:
    # The step that proves infeasibility may have gone anywhere, so it never counts as the best.
    beaten = [
        left >= 0 and new < now.method.progress * record.violation
        for record, new, left in zip(now.records, violation, budget, strict=True)
    ]
    records = tuple(
        Record(new, now.iteration) if is_beaten else record
        for record, new, is_beaten in zip(now.records, violation, beaten, strict=True)
    )
    return now._replace(best=_either(beaten, now.state.x, now.best), records=records)


def _either(is_first: list[bool], first: Tensor, second: Tensor) -> Tensor:
    if len(set(is_first)) == 1:
        return first if is_first[0] else second
    return first.where(spread(to_device(is_first, first.device, torch.bool), first), second)


def _rows(batch: Tensor, positions: list[int]) -> Tensor:
    if positions == list(range(len(batch))):
        return batch
    return batch.index_select(0, to_device(positions, batch.device, torch.long))


def _in_order(parts: Sequence[Tensor], images: list[int]) -> Tensor:
    """Concatenate ``parts``, whose rows are the images numbered ``images``, in batch order."""
    return _rows(torch.cat(list(parts)), sorted(range(len(images)), key=images.__getitem__))


def _result(outcomes: Sequence[_Outcome], x: Tensor, journal: Journal) -> Result:
    return Result(
        x,
        tuple(outcome.status for outcome in outcomes),
        to_device([outcome.iterations for outcome in outcomes], x.device, torch.long),
        to_device([outcome.violation for outcome in outcomes], x.device, working_dtype(x.real)),
        journal.history(),
    )
