"""The weights of the deepest cut that is a nonnegative combination of given cuts."""

import torch
from torch import Tensor

# In units of the machine's epsilon.
_RIDGE, _CANCELLED = 8.0, 80.0
# Among many nearly parallel cuts the active set cycles, unless the ridge is lowered gradually.
_FEW, _FALLING_RIDGES = 6, (0.1, 0.01, 1e-3)


class Deepest:
    """Nearly minimises ``w' gram w / 2 - depths' w`` over ``w >= 0``, by an active-set method.

    Any nonnegative weights give a valid cut, so a few rounds are enough. These matrices are so
    small that the number of calls sets the cost, which is why constants are made only once.
    """

    def __init__(self, size: int, like: Tensor) -> None:
        identity = torch.eye(size, dtype=like.dtype, device=like.device)
        rounding = torch.finfo(like.dtype).eps
        least = _RIDGE * rounding
        ridges = (least, least) if size <= _FEW else (*_FALLING_RIDGES, least)
        self.ridges = [ridge * identity for ridge in ridges]
        self.penalty = _CANCELLED * rounding * identity

    def __call__(self, gram: Tensor, depths: Tensor, plain: Tensor) -> tuple[Tensor, Tensor]:
        """The deepest of each round's result and the plain cut, and the latter's inverse length.

        Args:
            gram: ``(B, N, N)``, the inner products of unit normals.
            depths: ``(B, N, 1)``, how far the iterate lies beyond each cut.
            plain: ``(B, N, 1)``, the weights of the paper's extrapolated cut.
        """
        candidates, promise = [plain], depths.add(depths.amax(1, keepdim=True), alpha=1e-3)
        for ridge in self.ridges:
            active = promise.detach().sign().relu_()
            system = ridge.addcmul(gram * active, active.mT)
            weights = torch.linalg.solve_ex(system, depths * active).result
            candidates.append(weights)
            if ridge is not self.ridges[-1]:
                promise = (depths + weights).baddbmm(gram, weights, alpha=-1)
        stacked = torch.cat(candidates, 2).relu()
        # The penalty marks down a combination whose normal has cancelled to rounding error.
        fixed = stacked.detach()
        shrink = torch.bmm(gram + self.penalty, fixed).mul_(fixed).sum(1, keepdim=True).rsqrt()
        best = torch.bmm(depths.mT, fixed).mul_(shrink).nan_to_num_().argmax(2, keepdim=True)
        return stacked.gather(2, best.expand_as(plain)), shrink.detach().narrow(2, 0, 1)
