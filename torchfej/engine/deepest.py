"""The deepest cut that is a nonnegative combination of given cuts.

Its weights ``w`` minimise ``w' gram w / 2 - excess' w`` over ``w >= 0``. Any such weights give a
valid cut, so a near miss costs only speed. The matrices are so small that the number of calls sets
the time, which is why constants are made once, and many guesses are tried in one call.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchfej.operators.tensors import constant

# In units of the machine's epsilon, and relative to the squares of the normals that are summed.
_RIDGE = 8.0
# Added to a sum's square, it marks down one that has nearly cancelled. Under the second, it has.
_PENALTY, _CANCELLED = 80.0, 4.0
# With up to so many cuts, every subset is tried as the one whose weights are positive.
_FEW = 6
# Among many nearly parallel cuts the active set cycles, unless the ridge is lowered gradually.
_FALLING_RIDGES = 0.1, 0.01, 1e-3


class Combination(NamedTuple):
    """Attributes:
    weights: ``(B, 1, N)``.
    least_length: ``(B, 1)``. A combined normal that is no longer than this is rounding error.
    plain_length: ``(B,)``, that of the mean move towards the new cuts, as in the paper.
    """

    weights: Tensor
    least_length: Tensor
    plain_length: Tensor


class Deepest:
    """For ``size`` cuts, of which the first ``new`` are from this step."""

    def __init__(self, size: int, new: int, like: Tensor) -> None:
        limits, places = torch.finfo(like.dtype), torch.arange(size, device=like.device)
        identity = torch.eye(size, dtype=like.dtype, device=like.device)
        shrunk = _CANCELLED / (_CANCELLED + _PENALTY)
        self.penalised = shrunk * (1 + _PENALTY * limits.eps * identity)
        self.images = torch.arange(len(like), device=like.device)[:, None]
        # The paper's cut weighs each new one as if it were alone. This scale suits `plain_length`.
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
        systems = systems.addcmul(systems == 0, self.immovable)  # left out, or without a normal
        return torch.linalg.solve_ex(systems, excess * self.subsets).result

    def _by_active_sets(self, gram: Tensor, excess: Tensor) -> Tensor:
        """A few rounds, each of which guesses the positive weights from the round before."""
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
