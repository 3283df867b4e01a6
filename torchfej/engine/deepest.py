"""The weights of the deepest cut that is a nonnegative combination of given cuts."""

import torch
from torch import Tensor

_ROUNDS = 3


def deepest_weights(gram: Tensor, depths: Tensor, guess: Tensor, ridge: float) -> Tensor:
    """Nearly minimise ``w' gram w / 2 - depths' w`` over ``w >= 0``, by an active-set method.

    Any nonnegative weights give a valid cut, so a few rounds are enough. The deepest of their
    results and of the plain extrapolated cut is returned.

    Args:
        gram: ``(B, N, N)``, the inner products of unit normals.
        depths: ``(B, N, 1)``, how far the iterate lies beyond each cut.
        guess: ``(B, N, 1)``, the weights of the plain extrapolated cut.
        ridge: Added to the diagonal, since remembered cuts become nearly parallel.

    Returns:
        ``(B, N, 1)`` weights, up to a factor.
    """
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    gram = gram.add(identity, alpha=ridge)
    coupling = identity - gram
    active = depths > -1e-3 * depths.amax(1, keepdim=True)
    candidates = [guess]
    for _ in range(_ROUNDS):
        system = gram.where(active & active.mT, identity)
        weights = torch.linalg.solve_ex(system, depths * active).result
        candidates.append(weights)
        active = depths.baddbmm(coupling, weights) > 0
    stacked = torch.cat(candidates, 2).relu()
    with torch.no_grad():
        lengths = (stacked * (gram @ stacked)).sum(1, keepdim=True).sqrt_()
        lengths.masked_fill_(lengths**2 < 10 * ridge * stacked.square().sum(1, True), torch.inf)
        deepest = (depths.mT @ stacked).div_(lengths).nan_to_num_(0.0).argmax(2, keepdim=True)
    return stacked.take_along_dim(deepest, 2)
