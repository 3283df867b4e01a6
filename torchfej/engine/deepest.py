"""The weights of the deepest cut that is a nonnegative combination of given cuts."""

import torch
from torch import Tensor

_ROUNDS = 2
# In units of the machine's epsilon.
_RIDGE, _CANCELLED = 8.0, 80.0


class Deepest:
    """Nearly minimises ``w' gram w / 2 - depths' w`` over ``w >= 0``, by an active-set method.

    Any nonnegative weights give a valid cut, so a few rounds are enough. These matrices are so
    small that the number of calls sets the cost, which is why constants are made only once.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        self.identity = torch.eye(size, dtype=like.dtype, device=like.device)
        self.zero, rounding = like.new_zeros(()), torch.finfo(like.dtype).eps
        # Remembered cuts become nearly parallel.
        self.ridge = _RIDGE * rounding * self.identity
        self.penalty = _CANCELLED * rounding * self.identity

    def __call__(self, gram: Tensor, depths: Tensor, plain: Tensor) -> tuple[Tensor, Tensor]:
        """The deepest of each round's result and the plain cut, and the latter's squared length.

        Args:
            gram: ``(B, N, N)``, the inner products of unit normals.
            depths: ``(B, N, 1)``, how far the iterate lies beyond each cut.
            plain: ``(B, N, 1)``, the weights of the paper's extrapolated cut.
        """
        regular = gram + self.ridge
        candidates, promise = [plain], depths.add(depths.amax(1, keepdim=True), alpha=1e-3)
        for remaining in reversed(range(_ROUNDS)):
            active = promise > self.zero
            system = regular.where(active & active.mT, self.identity)
            weights = torch.linalg.solve_ex(system, depths.where(active, self.zero)).result
            candidates.append(weights)
            if remaining:
                promise = (depths + weights).baddbmm(regular, weights, alpha=-1)
        stacked = torch.cat(candidates, 2).relu()
        # The penalty marks down a combination whose normal has cancelled to rounding error.
        fixed = stacked.detach()
        squares = torch.linalg.vecdot(fixed, torch.bmm(gram + self.penalty, fixed), dim=1)[:, None]
        best = torch.bmm(depths.mT, fixed).mul_(squares.rsqrt()).nan_to_num_().argmax(2, True)
        return stacked.gather(2, best.expand_as(plain)), squares[..., :1].detach()
