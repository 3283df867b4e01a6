"""Keep a long differentiated run from holding memory that it has already freed.

Autograd's small, long-lived records land inside the holes left by freed images, so glibc can
neither reuse those holes nor shrink the heap, and the process grows with every step.
"""

import ctypes
import functools
import sys
from collections.abc import Callable


def release_freed_memory() -> None:
    """Return the heap's free pages to the system. Without glibc it does nothing."""
    if (trim := _malloc_trim()) is not None:
        trim(0)


@functools.cache
def _malloc_trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
