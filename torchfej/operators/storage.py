"""A module that can move to any device, though it keeps plain numbers in float64."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

_WITH_FLOAT64 = ("cpu", "cuda")


class Portable(nn.Module):
    """Casts float64 scalars and vectors to float32 for devices that may lack float64, like MPS."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(values: Tensor) -> Tensor:
            if values.dtype == torch.float64 and values.ndim <= 1 and not values.requires_grad:
                target = fn(values.new_empty(0, dtype=torch.float32))
                if target.device.type not in _WITH_FLOAT64:
                    values = values.float()
            return fn(values)

        return super()._apply(convert, recurse)
