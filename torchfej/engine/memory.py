"""The table of cuts from which the default method combines its step.

Its rows are this step's cuts, then single cuts that weighed most before, then the combined cuts of
the last few steps. Normals are stored as they came, and depths for normals of length one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.sets.cutter import Cutter
from torchfej.sets.rows import pick

_COMBINED = 3
# With longer vectors, more rows cost more time than the steps that they save.
_SHORT = 2**13


class Memory(NamedTuple):
    normals: Tensor
    depths: Tensor  # how far the previous iterate lay beyond each cut
    travelled: Tensor  # the length of the step taken since
    horizon: Tensor  # a step longer than this has run off


class Table:
    """Where each cut goes. The cutters of families must come last.

    A family's cut sums whichever members are violated just now, so its old cuts tell what the new
    one does not. They are kept one by one.
    """

    def __init__(self, cutters: Sequence[Cutter], x: Tensor) -> None:
        self.counts = [cutter.cut_count for cutter in cutters]
        self.new = sum(self.counts)
        families = sum(cutter.cut_count for cutter in cutters if cutter.members > 1)
        self.kept = families if x.shape[2] <= _SHORT else 0
        self.combined = 1 if self.kept > _COMBINED else _COMBINED
        self.size = self.new + self.kept + self.combined
        self.is_new = (torch.arange(self.size, device=x.device) < self.new)[:, None]

    def empty(self, x: Tensor, horizon: Tensor) -> Memory:
        normals = x.new_empty(len(x), self.size, x.shape[2])
        normals[:, self.new :].zero_()
        depths = x.new_zeros(len(x), self.size, 1)
        return Memory(normals, depths, depths[:, :1], horizon)

    def slot(self, iteration: int) -> int:
        """The row of that step's combined cut."""
        return self.new + self.kept + iteration % self.combined

    def column(self, values: Tensor) -> Tensor:
        """``(B, new)`` values as a column that is as long as the table."""
        return F.pad(values, (0, self.size - self.new)).unsqueeze(2)

    def with_new(
        self, normals: Tensor, blocks: Sequence[Tensor], free: Tensor | None, is_traced: bool
    ) -> Tensor:
        """Write in place, unless autograd needs the old table."""
        if is_traced or normals.requires_grad or any(block.requires_grad for block in blocks):
            blocks = blocks if free is None else [block * free for block in blocks]
            return torch.cat([*blocks, normals[:, self.new :]], 1)
        places = normals.split_with_sizes([*self.counts, self.size - self.new], 1)
        for block, place in zip(blocks, places, strict=False):
            if free is None:
                place.copy_(block)
            else:
                torch.mul(block, free, out=place)
        return normals

    def remember(
        self, cuts: Sequence[Tensor], combined: Sequence[Tensor], weights: Tensor, iteration: int
    ) -> Sequence[Tensor]:
        """The normals and depths, with this step's combined and heaviest cuts among them."""
        if combined[0].requires_grad:
            cuts = [values.clone() for values in cuts]
        if self.kept:
            first = self.new - self.kept
            candidates = weights.narrow(1, first, 2 * self.kept).flatten(1)
            heaviest = first + candidates.topk(self.kept).indices
            for values in cuts:
                values.narrow(1, self.new, self.kept).copy_(pick(values, heaviest))
        for values, row in zip(cuts, combined, strict=True):
            values.narrow(1, self.slot(iteration), 1).copy_(row)
        return cuts
