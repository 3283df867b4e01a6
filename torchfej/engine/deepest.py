"""The deepest cut that is a nonnegative combination of given cuts.

Its weights ``w`` minimise ``w' gram w / 2 - excess' w`` over ``w >= 0``. Any such weights give a
valid cut, so an inexact solution costs only speed. The matrices are so small that torch's overhead
for each call dominates, so many candidates are solved in one batched call.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.autograd import is_tracked
from torchfej.core.tensors import constant
from torchfej.sets.cutter import quotient

# Both are added to the Gram matrix's diagonal, relative to it and in units of machine epsilon: the
# first to solve for weights, and the second to rank them, so that normals that cancel rank lower.
_RIDGE, _PENALTY = 8.0, 80.0
_CANCELLED = 4.0  # in those units, the squared length under which a normal is rounding error
# With up to this many cuts, every subset is tried as the active set (the positive weights).
_FEW = 6
# Among many nearly parallel cuts the active set cycles, unless the ridge is lowered gradually.
_FALLING_RIDGES = 0.1, 0.01, 1e-3, 1e-4
# Under this ridge a cut's weight is as good as zero, and has the sign of the cut's excess.
_INACTIVE = 1e10


class Combination(NamedTuple):
    weights: Tensor  # (B, 1, N)
    least_length: Tensor  # (B, 1, 1): a combined normal that is no longer is rounding error
    extrapolation: Tensor  # (B,): how many times as deep it is as the paper's cut


class Deepest:
    """Finds the weights for ``size`` cuts, of which the first ``new`` are from this step."""

    def __init__(self, size: int, new: int, like: Tensor) -> None:
        eps = torch.finfo(like.dtype).eps
        identity = torch.eye(size, dtype=like.dtype, device=like.device)
        shrunk = _CANCELLED / (_CANCELLED + _PENALTY)  # so that its lengths are `least_length`
        self.penalised = shrunk * _PENALTY * eps * identity + shrunk
        self.is_small = size <= _FEW
        if not self.is_small:
            ridges = _INACTIVE, *_FALLING_RIDGES, _RIDGE * eps
            self.ridges = torch.stack([ridge * identity for ridge in ridges])[:, None]
            self.plain = identity[:new].sum(0)[:, None]
            return
        codes = torch.arange(2**size, device=like.device).view(-1, 2**new, 1)[:, 1:]
        bits = 2 ** torch.arange(size, device=like.device)
        subsets = (codes // bits % 2).view(-1, 1, size).to(like.dtype)  # each has a new cut
        pairs = subsets.mT * subsets * (_RIDGE * eps * identity + 1)
        self.pairs = torch.cat([(identity * subsets[2**new - 2])[None], pairs])
        self.empty_diagonal = identity.log()  # which only a zero on the diagonal does not exceed

    def __call__(self, gram: Tensor, excess: Tensor) -> Combination:
        """``gram`` is ``(B, N, N)``, the normals' inner products, and ``excess`` ``(B, 1, N)``."""
        # The first candidate is the paper's cut, from the mean of the moves onto the new cuts.
        guess = self._by_subsets if self.is_small else self._by_active_sets
        candidates = guess(gram, excess).relu()
        fixed = constant(candidates)
        lengths = (fixed.bmm(constant(gram) * self.penalised) * fixed).sum(2, keepdim=True).sqrt_()
        depths = (fixed.bmm(constant(excess).mT) / lengths).nan_to_num_(0, 0)
        depth, best = depths.max(1, keepdim=True)
        weights = candidates.gather(1, best.expand(-1, -1, gram.shape[1]))
        extrapolation = quotient(depth.view(-1), depths[:, 0, 0], 1)
        return Combination(weights, lengths.gather(1, best), extrapolation)

    def _by_subsets(self, gram: Tensor, excess: Tensor) -> Tensor:
        systems = gram.unsqueeze(1) * self.pairs
        systems = systems.masked_fill(systems <= self.empty_diagonal, math.inf)  # for a weight of 0
        return _solved(systems, excess[..., None])[..., 0]

    def _by_active_sets(self, gram: Tensor, excess: Tensor) -> Tensor:
        """Candidate weights from a few rounds of an active-set method, with a falling ridge."""
        squares = gram.diagonal(dim1=1, dim2=2).unsqueeze(2)
        squares = squares.masked_fill(squares < torch.finfo(gram.dtype).tiny, math.inf)
        unit = squares.sqrt().reciprocal()  # the gradient of `rsqrt` overflows for a short normal
        inactive, *systems = self.ridges.addcmul(gram * unit, unit.mT).unbind()
        depths = excess.mT * unit
        candidates = [depths * self.plain]
        weights = depths.add(depths.amax(1, keepdim=True), alpha=1e-3)
        for system in systems:
            weights = _solved(system.where(weights > 0, inactive), depths)
            candidates.append(weights)
        return (torch.cat(candidates, 2) * unit).mT


def _solved(systems: Tensor, rhs: Tensor) -> Tensor:
    """The solutions of positive definite systems, for right-hand sides that are columns."""
    rhs = rhs.expand(*systems.shape[:-1], 1)
    if torch.is_grad_enabled() and is_tracked(systems, rhs) and not torch.compiler.is_exporting():
        # Rounding can make a system singular, and then its gradient is NaN even if it is not used.
        with torch.no_grad():
            is_sound = _solved(systems, rhs).sum(-2, keepdim=True).isfinite()
        identity = torch.eye(systems.shape[-1], dtype=rhs.dtype, device=rhs.device)
        systems, rhs = systems.where(is_sound, identity), rhs.where(is_sound, 0)
    # ONNX has no solver, and not all of CUDA's can be captured.
    is_plain = torch.compiler.is_exporting() or (systems.shape[-1] <= _FEW and _is_captured(rhs))
    if not is_plain:
        return torch.linalg.solve_ex(systems, rhs).result
    # In this Gauss-Jordan elimination, each pivot's row moves to the end.
    table = torch.cat([systems, rhs], -1)
    for _ in range(systems.shape[-1]):
        row = table[..., :1, 1:] / table[..., :1, :1]
        table = torch.cat([table[..., 1:, 1:].addcmul(table[..., 1:, :1], row, value=-1), row], -2)
    return table


def _is_captured(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
