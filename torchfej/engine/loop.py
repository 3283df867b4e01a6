"""The one loop that drives every method.

An image leaves the batch at the check that ends its run. When a gradient is wanted, stretches of
the run are replayed during the backward pass instead of being kept in memory.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfej.engine.heap import release_freed_memory, reuse_freed_memory
from torchfej.engine.journal import Journal
from torchfej.engine.method import Method, State
from torchfej.engine.result import Progress, Result, Status
from torchfej.engine.stopping import Record, Settings, judge
from torchfej.operators.autograd import untracked_if
from torchfej.operators.tensors import require, spread, to_device, working_dtype

_STRETCH = 20


class _Outcome(NamedTuple):
    image: int
    x: Tensor
    status: Status
    iterations: int
    violation: float


class _Run(NamedTuple):
    """A moment of a run. It is never changed, so that the run can be replayed from it."""

    method: Method
    state: State
    images: tuple[int, ...]
    best: Tensor
    records: tuple[Record, ...]
    iteration: int = 0
    finished: tuple[_Outcome, ...] = ()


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
    """The only place where a run waits for its device: once for each check."""
    return values.tolist()


def run(
    method: Method, state: State, x0: Tensor, settings: Settings, untracked: bool = False
) -> Result:
    """Step from ``state``, which stands for ``x0``, until every image has a status.

    ``untracked`` promises that no derivative is wanted and that no user's code is called.
    """
    reuse_freed_memory()
    batch = len(x0)
    loop = _Loop(settings, Journal(batch))
    now = _Run(method, state, tuple(range(batch)), state.x, (Record(),) * batch)
    with untracked_if(untracked):
        now = loop.inspect(now)
        while now.images:
            if now.state.x.requires_grad and torch.is_grad_enabled():
                now = checkpoint(lambda at=now: loop.advance(at, _STRETCH), use_reentrant=False)
            else:
                now = loop.advance(now, 1)
    return _result(sorted(now.finished, key=lambda outcome: outcome.image), x0, loop.journal)


def empty_result(x0: Tensor) -> Result:
    """The result for a batch of no images."""
    return _result([], x0, Journal(0))


class _Loop:
    def __init__(self, settings: Settings, journal: Journal) -> None:
        self.settings, self.journal, self._reported = settings, journal, -1

    def advance(self, now: _Run, steps: int) -> _Run:
        if steps > 1 and now.iteration > _STRETCH:
            release_freed_memory()
        for _ in range(steps):
            if now.images:
                state = now.method.step(now.state, now.iteration)
                now = self.inspect(now._replace(state=state, iteration=now.iteration + 1))
        return now

    def inspect(self, now: _Run) -> _Run:
        settings, iteration = self.settings, now.iteration
        is_news, self._reported = iteration > self._reported, max(iteration, self._reported)
        if iteration % settings.check_every and iteration < settings.max_iter:
            if is_news:
                self._call_back(now, checked=False)
            return now
        state, measured = now.method.examine(now.state, iteration)
        now = now._replace(state=state)
        readings = torch.stack([measured.detach(), state.room, state.extrapolation.detach()])
        violation, room, extrapolation = read_on_host(readings)
        if is_news:
            self.journal.note(iteration, now.images, violation, extrapolation, state.relaxation)
            self._call_back(now, checked=True)
        return self._dismiss(_update_records(now, violation, room), violation, room)

    def _dismiss(self, now: _Run, violation: list[float], room: list[float]) -> _Run:
        """Take the images that have a status out of the batch."""
        finished, staying = list(now.finished), []
        for position, (image, record) in enumerate(zip(now.images, now.records, strict=True)):
            status, use_record = judge(
                violation[position],
                room[position],
                record,
                now.iteration,
                now.method,
                self.settings,
            )
            if status is None:
                staying.append(position)
                continue
            source = now.best if use_record else now.state.x
            x = now.method.image(source[position : position + 1]).clone()
            left = record.violation if use_record else violation[position]
            finished.append(_Outcome(image, x, status, now.iteration, left))
        if len(staying) == len(now.images):
            return now
        if not staying:
            return now._replace(images=(), finished=tuple(finished))
        keep = to_device(staying, now.best.device, torch.long)
        return _Run(
            now.method.take(keep, staying),
            now.state.take(keep, staying),
            tuple(now.images[position] for position in staying),
            now.best.index_select(0, keep),
            tuple(now.records[position] for position in staying),
            now.iteration,
            tuple(finished),
        )

    def _call_back(self, now: _Run, checked: bool) -> None:
        if self.settings.callback is None:
            return

        def assemble() -> Tensor:
            running = zip(now.images, now.method.image(now.state.x).split(1), strict=True)
            rows = dict(itertools.chain(running, (outcome[:2] for outcome in now.finished)))
            return torch.cat([rows[image] for image in sorted(rows)])

        state, journal = now.state, self.journal
        facts = now.iteration, journal.seconds, tuple(journal.latest_violation), checked
        # What a callback computes must stay out of the stretch that is being recorded.
        with journal.paused(), torch.no_grad():
            self.settings.callback(
                Progress(*facts, state.extrapolation, state.relaxation, assemble)
            )


def _update_records(now: _Run, violation: list[float], room: list[float]) -> _Run:
    # The step that proves the sets empty may have gone anywhere, so it sets no record.
    beaten = [
        left >= 0 and new < now.method.progress * record.violation
        for record, new, left in zip(now.records, violation, room, strict=True)
    ]
    if not any(beaten):
        return now
    best = now.state.x
    if not all(beaten):
        best = best.where(spread(to_device(beaten, best.device, torch.bool), best), now.best)
    records = tuple(
        Record(new, now.iteration) if is_beaten else record
        for record, new, is_beaten in zip(now.records, violation, beaten, strict=True)
    )
    return now._replace(best=best, records=records)


def _result(outcomes: Sequence[_Outcome], x0: Tensor, journal: Journal) -> Result:
    # An image that took no step is returned as it came, not through a transform and back.
    rows = [x0[o.image, None] if o.iterations == 0 else o.x.to(x0.dtype) for o in outcomes]
    return Result(
        torch.cat(rows) if rows else x0.clone(),
        tuple(outcome.status for outcome in outcomes),
        to_device([outcome.iterations for outcome in outcomes], x0.device, torch.long),
        to_device([outcome.violation for outcome in outcomes], x0.device, working_dtype(x0)),
        journal.history(),
    )
