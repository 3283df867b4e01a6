"""Transfer functions that a run computes once, however often it applies their kernel."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchfej.core.fourier import transfer_function
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import cast

Made = TypeVar("Made")

_by_kernel: ContextVar[WeakIdKeyDictionary | None] = ContextVar("transfers", default=None)


@contextlib.contextmanager
def reusing_transfers() -> Iterator[None]:
    """Cache the results of `reused` until the end of this block."""
    token = _by_kernel.set(WeakIdKeyDictionary())
    try:
        yield
    finally:
        _by_kernel.reset(token)


def transfer_for(kernel: Tensor, x: Tensor, dims: int) -> Tensor:
    """The kernel's transfer function on the last ``dims`` sides of ``x``."""
    sides = x.shape[-dims:]
    return reused(kernel, x, sides, lambda: transfer_function(cast(kernel, x), sides))


def reused(kernel: Tensor, x: Tensor, layout: Hashable, make: Callable[[], Made]) -> Made:
    """What ``make`` derives from the kernel, for images of this layout and typed like ``x``."""
    # No cache if the kernel needs a gradient: a checkpointed step must rerun the same operations.
    may_reuse = is_unchecked() or not (kernel.requires_grad or torch.compiler.is_compiling())
    known = _by_kernel.get() if may_reuse else None
    if known is None:
        return make()
    edits = 0 if kernel.is_inference() else kernel._version
    has_graph = is_unchecked() and torch.is_grad_enabled()
    key = layout, x.dtype, x.device, edits, has_graph, torch.is_inference_mode_enabled()
    own = known.setdefault(kernel, {})
    if key not in own:
        own[key] = make()
    return own[key]
