"""The table of cuts from which the default method combines its step.

Its rows are this step's cuts, then the families' earlier cuts that had the largest weights, then
the combined cuts of the last few steps. New normals are stored unscaled, old ones with unit length.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import constant, is_traced, ratio, root
from torchfej.sets.cutter import Cutter
from torchfej.sets.rows import pick

_COMBINED = 3
# Families' cuts are kept only for vectors up to this long. Beyond it they cost more than they save.
_SHORT = 2**13


class Memory(NamedTuple):
    normals: Tensor  # (B, size, D)
    depths: Tensor  # (B, old): how far the previous iterate lay beyond each old cut
    travelled: Tensor  # (B, 1): the length of the step taken since


class Table:
    """Assigns each cut its row. The cutters of families, such as `Slabs`, must come last.

    A family's cut sums only the members that are violated now, so its old cuts hold information
    that the new one lacks. They are therefore kept in rows of their own.
    """

    def __init__(self, cutters: Sequence[Cutter], x: Tensor) -> None:
        self.counts = [cutter.cut_count for cutter in cutters]
        self.new = sum(self.counts)
        families = sum(cutter.cut_count for cutter in cutters if cutter.members > 1)
        self.kept = families if x.shape[2] <= _SHORT else 0
        self.combined = 1 if self.kept > _COMBINED else _COMBINED
        self.size = self.new + self.kept + self.combined

    def empty(self, x: Tensor) -> Memory:
        normals = x.new_zeros(len(x), self.size, x.shape[2])
        return Memory(normals, x.new_zeros(len(x), self.size - self.new), x.new_zeros(len(x), 1))

    def slot(self, iteration: int) -> int:
        """The row of that step's combined cut."""
        return self.new + self.kept + iteration % self.combined

    def with_new(
        self, normals: Tensor, blocks: Sequence[Tensor], free: Tensor | None, excess: Tensor
    ) -> Tensor:
        """Write this step's normals into the table, in place unless autograd needs the old one."""
        if is_traced(normals, excess, *blocks):
            blocks = blocks if free is None else [block * free for block in blocks]
            return torch.cat([*blocks, normals[:, self.new :]], 1)
        places = normals.split_with_sizes([*self.counts, self.size - self.new], 1)
        for block, place in zip(blocks, places, strict=False):
            if free is None:
                place.copy_(block)
            else:
                torch.mul(block, free, out=place)
        return normals

    def heaviest(
        self, normals: Tensor, gram: Tensor, excess: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Unit normals and depths of the families' cuts with the largest weights in this step."""
        first, lengths = self.new - self.kept, root(gram.diagonal(dim1=1, dim2=2))
        shares = constant(weights[:, 0] * lengths).narrow(1, first, 2 * self.kept)
        rows = first + shares.topk(self.kept).indices
        unit = ratio(torch.ones_like(lengths), lengths).gather(1, rows)
        return pick(normals, rows) * unit[:, :, None], excess.gather(1, rows) * unit

    def remember(
        self, normals: Tensor, depths: Tensor, cuts: Sequence[tuple[int, Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """The table after writing ``cuts``, each given as (first row, normals, depths)."""
        if is_traced(*(values for cut in cuts for values in cut[1:])):
            normals, depths = normals.clone(), depths.clone()
        for row, normal, depth in cuts:
            normals.narrow(1, row, depth.shape[1]).copy_(normal)
            depths.narrow(1, row - self.new, depth.shape[1]).copy_(depth)
        return normals, depths
