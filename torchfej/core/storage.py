"""Modules that can move to any device, and that a compiled graph can find."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

_WITH_FLOAT64 = ("cpu", "cuda")
_keys = itertools.count()
REGISTRY: "weakref.WeakValueDictionary[int, nn.Module]" = weakref.WeakValueDictionary()
"""Live modules by key. A compiled graph can hold an integer key, but not the module itself."""


class Portable(nn.Module):
    """Keeps complex data complex, and float64 numbers off devices that may lack them, like MPS."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(values: Tensor) -> Tensor:
            if values.is_complex():  # `to(torch.float64)` would drop the imaginary part
                return torch.complex(
                    *(_at_least_single(convert(part)) for part in (values.real, values.imag))
                )
            if values.dtype == torch.float64 and values.ndim <= 1 and not values.requires_grad:
                target = fn(values.new_empty(0, dtype=torch.float32))
                if target.device.type not in _WITH_FLOAT64:
                    values = values.float()
            return fn(values)

        return super()._apply(convert, recurse)


def _at_least_single(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


class Registered(Portable):
    """It is in the `REGISTRY`, and so is each copy of it, under a key of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._register()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()

    def _register(self) -> None:
        self._key = next(_keys)
        REGISTRY[self._key] = self
