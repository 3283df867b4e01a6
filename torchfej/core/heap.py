"""Two hints to glibc's allocator, whose defaults suit a loop over images badly."""

import ctypes
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

from torchfej.core.host import is_unchecked

_LARGEST_REUSED_BYTES = 30 * 2**20
_PIECES_PER_RELEASE = 6

Piece = TypeVar("Piece")


def reuse_freed_memory() -> None:
    """Keep freed pages in the heap: faulting them in again would take a fifth of each step.

    glibc retains up to twice the largest block ever freed, so freeing one untouched block suffices.
    """
    if not is_unchecked():  # tracing would record the allocation
        _free_a_large_block()


def release_freed_memory() -> None:
    """Return the heap's free pages to the system. Without glibc it does nothing.

    Autograd's small, long-lived records land inside the holes left by freed images, so glibc can
    neither reuse those holes nor shrink the heap, and a differentiated run grows with every step.
    """
    if (trim := _malloc_trim()) is not None:
        trim(0)


def releasing(pieces: Sequence[Piece]) -> Iterator[Piece]:
    """Yield a large image's pieces, trimming the heap at times: their small results fragment it."""
    for done, piece in enumerate(pieces):
        if done % _PIECES_PER_RELEASE == 0 and len(pieces) > _PIECES_PER_RELEASE:
            release_freed_memory()
        yield piece


@functools.cache
def _free_a_large_block() -> None:
    torch.empty(_LARGEST_REUSED_BYTES, dtype=torch.uint8, device="cpu")


@functools.cache
def _malloc_trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
