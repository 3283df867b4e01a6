"""Reading values from the device. Each read synchronises with it, so two modes avoid reads.

Within `few_reads`, reads that no decision depends on are deferred and sent with the next `read`.
Within `unchecked`, nothing is read, so control flow never depends on the data.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

_DeferredRead = tuple[Tensor, Callable[[list[Any]], object]]


class _Mode(threading.local):
    is_unchecked = False
    deferred: list[_DeferredRead] | None = None


_mode = _Mode()


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """The mode of a layer with ``check=False``, which allows tracing, `vmap` and graph capture."""
    before, _mode.is_unchecked = _mode.is_unchecked, True
    try:
        yield
    finally:
        _mode.is_unchecked = before


def is_unchecked() -> bool:
    return _mode.is_unchecked


@contextlib.contextmanager
def few_reads() -> Iterator[None]:
    """Defer each `read_later` in this block until the next `read`, or the end of the block."""
    before, _mode.deferred = _mode.deferred, _mode.deferred or []
    try:
        yield
        _flush()
    finally:
        _mode.deferred = None if before is None else []


def may_peek() -> bool:
    """Whether an optional read, which could only save a little arithmetic, is allowed."""
    return not _mode.is_unchecked and _mode.deferred is None


def read(values: Tensor) -> list[Any]:
    """A vector or a matrix as Python lists. Booleans may come back as 0 and 1."""
    if not _mode.deferred:
        return values.tolist()
    answers: list[list[Any]] = []
    _mode.deferred.append((values, answers.append))
    _flush()
    return answers[0]


def read_later(values: Tensor, use: Callable[[list[Any]], object]) -> None:
    """Call ``use`` with what `read` would give, unless the values cannot be read."""
    if _mode.is_unchecked or values.is_meta:
        return
    if _mode.deferred is None:
        use(values.tolist())
    else:
        _mode.deferred.append((values, use))


def send(values: Tensor, device: torch.device) -> Tensor:
    """Copy from the host, asynchronously only on CUDA: MPS could read memory already freed."""
    return values.to(device, non_blocking=device.type == "cuda")


def _flush() -> None:
    """Carry out the deferred reads, with one transfer from each device."""
    deferred, _mode.deferred = _mode.deferred or [], []
    numbers = {}
    for device in {values.device for values, _ in deferred}:
        parts = [values.detach().flatten() for values, _ in deferred if values.device == device]
        numbers[device] = iter(torch.cat(parts).tolist())
    for values, use in deferred:
        own, count = numbers[values.device], values.shape[:-1].numel()
        rows = [list(itertools.islice(own, values.shape[-1])) for _ in range(count)]
        use(rows if values.ndim == 2 else rows[0])
