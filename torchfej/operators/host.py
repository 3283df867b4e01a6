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

_Errand = tuple[Tensor, Callable[[list[Any]], object]]


class _Mode(threading.local):
    is_unchecked = False
    errands: list[_Errand] | None = None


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
    before, _mode.errands = _mode.errands, _mode.errands or []
    try:
        yield
        _run_errands()
    finally:
        _mode.errands = None if before is None else []


def may_peek() -> bool:
    """Whether an optional read, which could only save a little arithmetic, is allowed."""
    return not _mode.is_unchecked and _mode.errands is None


def read(values: Tensor) -> list[Any]:
    """A vector or a matrix as Python lists. Booleans may come back as 0 and 1."""
    if not _mode.errands:
        return values.tolist()
    answers: list[list[Any]] = []
    _mode.errands.append((values, answers.append))
    _run_errands()
    return answers[0]


def read_later(values: Tensor, use: Callable[[list[Any]], object]) -> None:
    """Call ``use`` with what `read` would give, unless the values cannot be read."""
    if _mode.is_unchecked or values.is_meta:
        return
    if _mode.errands is None:
        use(values.tolist())
    else:
        _mode.errands.append((values, use))


def send(values: Tensor, device: torch.device) -> Tensor:
    """Copy from the host, asynchronously only on CUDA: MPS could read memory already freed."""
    return values.to(device, non_blocking=device.type == "cuda")


def _run_errands() -> None:
    """Carry out the deferred reads, with one transfer from each device."""
    errands, _mode.errands = _mode.errands or [], []
    numbers = {}
    for device in {values.device for values, _ in errands}:
        parts = [values.detach().flatten() for values, _ in errands if values.device == device]
        numbers[device] = iter(torch.cat(parts).tolist())
    for values, use in errands:
        own, count = numbers[values.device], values.shape[:-1].numel()
        rows = [list(itertools.islice(own, values.shape[-1])) for _ in range(count)]
        use(rows if values.ndim == 2 else rows[0])
