"""Choosing rows of a batch, which shrinks as its images finish."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


def pick(values: Tensor, index: Tensor) -> Tensor:
    """``values[b, index[b, m]]``, a whole row at a time. The batch may share its values."""
    if values.shape[0] != 1:
        images = torch.arange(values.shape[0], device=index.device)[:, None]
        index = index.add(images, alpha=values.shape[1])
    rows = values.flatten(0, 1).index_select(0, index.flatten())
    return rows.view(*index.shape, *values.shape[2:])


@dataclass(frozen=True)
class Rows:
    """The images of ``batch`` that are still running; all of them if ``index`` is None.

    A user's function may hold data for each image, so it is always called on a whole batch.
    """

    batch: Tensor
    index: Tensor | None = None

    def take(self, keep: Tensor) -> "Rows":
        return Rows(self.batch, keep if self.index is None else self.index.index_select(0, keep))

    def widen(self, x: Tensor) -> Tensor:
        return x if self.index is None else self.batch.detach().index_copy(0, self.index, x)

    def narrow(self, y: Tensor) -> Tensor:
        return y if self.index is None else y.index_select(0, self.index)

    def apply(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return self.narrow(function(self.widen(x)))
