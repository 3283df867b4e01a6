"""The deepest cut that is a nonnegative combination of given cuts.

Its weights ``w`` minimise ``w' gram w / 2 - excess' w`` over ``w >= 0``. Any such weights give a
valid cut, so an inexact solution costs only speed. The matrices are so small that torch's overhead
per call dominates, so constants are built once and many candidates are solved in one batched call.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchfej.core.tensors import constant

# Ridge regularisation of the Gram matrix, relative to its diagonal, in units of machine epsilon.
_RIDGE = 8.0
# In units of epsilon times the sum of the weighted normals' squared lengths. _PENALTY is added to
# a combined normal's squared length, to rank one that nearly cancels lower. If that squared length
# is below _CANCELLED, the normal is rounding error.
_PENALTY, _CANCELLED = 80.0, 4.0
# With up to this many cuts, every subset is tried as the active set (the positive weights).
_FEW = 6
# Among many nearly parallel cuts the active set cycles, unless the ridge is lowered gradually.
_FALLING_RIDGES = 0.1, 0.01, 1e-3


class Combination(NamedTuple):
    """The chosen combination of cuts.

    Attributes:
        weights: ``(B, 1, N)``.
        least_length: ``(B, 1)``. A combined normal that is no longer than this is rounding error.
        plain_length: ``(B,)``, the length of the mean move towards the new cuts, as in the paper.
    """

    weights: Tensor
    least_length: Tensor
    plain_length: Tensor


class Deepest:
    """Finds the weights for ``size`` cuts, of which the first ``new`` are from this step."""

    def __init__(self, size: int, new: int, like: Tensor) -> None:
        limits, places = torch.finfo(like.dtype), torch.arange(size, device=like.device)
        identity = torch.eye(size, dtype=like.dtype, device=like.device)
        shrunk = _CANCELLED / (_CANCELLED + _PENALTY)
        self.penalised = shrunk * (1 + _PENALTY * limits.eps * identity)
        self.images = torch.arange(len(like), device=like.device)[:, None]
        # The first candidate is the paper's cut, the mean of the moves onto each new cut alone.
        # Its scale cancels `shrunk`, so that its computed length is `plain_length`.
        self.is_new, self.plain_scale = (places < new).to(like.dtype), new * math.sqrt(shrunk)
        self.ridges = [ridge * identity for ridge in (*_FALLING_RIDGES, _RIDGE * limits.eps)]
        self.subsets: Tensor | None = None
        if size <= _FEW:
            codes = torch.arange(2**size, device=like.device).view(-1, 2**new)[:, 1:]
            subsets = (codes.reshape(-1, 1) // 2**places % 2).to(like.dtype)  # each has a new cut
            pairs = subsets[:, :, None] * subsets[:, None] * (1 + self.ridges[-1])
            self.subsets = torch.cat([self.is_new[None], subsets])
            self.pairs = torch.cat([(self.plain_scale * identity)[None], pairs])
            self.immovable = limits.max * identity

    def __call__(self, gram: Tensor, excess: Tensor) -> Combination:
        """``gram`` is ``(B, N, N)``, the normals' inner products, and ``excess`` ``(B, 1, N)``."""
        guess = self._by_active_sets if self.subsets is None else self._by_subsets
        candidates = guess(gram, excess).relu()
        fixed = constant(candidates)
        lengths = vecdot(fixed.bmm(constant(gram) * self.penalised), fixed).sqrt_()
        depths = vecdot(fixed, constant(excess)).div_(lengths).nan_to_num_(0, 0)
        images = self.images if len(self.images) == len(gram) else self.images[: len(gram)]
        best = images, depths.argmax(1, keepdim=True)
        return Combination(candidates[best], lengths[best], lengths.select(1, 0))

    def _by_subsets(self, gram: Tensor, excess: Tensor) -> Tensor:
        assert self.subsets is not None
        systems = gram.unsqueeze(1) * self.pairs
        systems = systems.addcmul(systems == 0, self.immovable)  # unused or null cuts get weight 0
        return torch.linalg.solve_ex(systems, excess * self.subsets).result

    def _by_active_sets(self, gram: Tensor, excess: Tensor) -> Tensor:
        """Candidate weights from a few rounds of an active-set method, with a falling ridge."""
        squares = gram.diagonal(dim1=1, dim2=2).unsqueeze(1)
        unit = squares.masked_fill(squares == 0, math.inf).rsqrt()
        gram, depths = gram * unit * unit.mT, excess * unit
        candidates = [depths * (self.is_new / self.plain_scale)]
        promise = depths.add(depths.amax(2, keepdim=True), alpha=1e-3)
        for ridge in self.ridges:
            active = constant(promise).sign().relu_()
            system = ridge.addcmul(gram * active, active.mT)
            weights = torch.linalg.solve_ex(system, (depths * active).mT).result.mT
            candidates.append(weights)
            if ridge is not self.ridges[-1]:
                promise = (depths + weights).baddbmm(weights, gram, alpha=-1)
        return torch.cat(candidates, 1) * unit
