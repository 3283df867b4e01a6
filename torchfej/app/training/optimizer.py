"""Muon for the filters and Adam for the rest. Nothing is read back, so a step can be replayed."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfej.priors.learned import convolution_dtype

_MOMENTUM, _DECAY, _ADAM_SHARE = 0.93, 0.05, 2 / 3
_LARGEST_NORM = 2.0  # of one batch's gradient, in multiples of the usual
_NEWTON_SCHULZ = 3.4445, -4.775, 2.0315  # Jordan et al., 2024


class Optimizer:
    """`add` each batch's loss, set `rate`, and `step`."""

    def __init__(self, prior: nn.Module) -> None:
        named, self.weights = prior.named_parameters(), list(prior.parameters())
        self.sizes = [each.numel() for each in self.weights]
        self.gradient = self.weights[0].new_zeros(sum(self.sizes))
        self.momentum, self.rate = torch.zeros_like(self.gradient), self.gradient.new_zeros(())
        self.usual_norm, self.loss = self.rate + 1, self.rate.clone()
        self.filters: dict[torch.Size, list[tuple[Tensor, Tensor, Tensor]]] = {}
        rest, parts = [], [each.split(self.sizes) for each in (self.gradient, self.momentum)]
        for (name, weight), gradient, momentum in zip(named, *parts, strict=True):
            if name.endswith(".weight"):
                self.filters.setdefault(weight.shape, []).append((weight, gradient, momentum))
            else:
                weight.grad = gradient.view_as(weight)
                rest.append(weight)
        self.adam_rate, on_gpu = self.rate.clone(), self.rate.is_cuda
        self.adam = torch.optim.Adam(
            rest, self.adam_rate, (_MOMENTUM, 0.99), fused=True, capturable=on_gpu
        )

    def add(self, loss: Tensor) -> None:
        """A batch whose gradient is unusually large is cut down, and one with a NaN is skipped."""
        parts = torch.autograd.grad(loss, self.weights, materialize_grads=True)
        gradient = torch.cat([each.flatten() for each in parts])
        norm = gradient.norm().nan_to_num(torch.inf, torch.inf)
        allowed = norm.minimum(_LARGEST_NORM * self.usual_norm)
        self.gradient.addcmul_(gradient.nan_to_num(0, 0, 0), allowed / (norm + 1e-12))
        self.usual_norm.lerp_(allowed, 0.05)
        self.loss.lerp_(loss.detach().where(loss.isfinite(), self.loss), 0.01)

    @torch.no_grad()
    def step(self) -> None:
        self.momentum.lerp_(self.gradient, 1 - _MOMENTUM)
        for shape, alike in self.filters.items():
            weights, gradients, momenta = zip(*alike, strict=True)
            ahead = torch.stack(gradients).lerp(torch.stack(momenta), _MOMENTUM)
            moves = orthogonalised(ahead.view(len(alike), shape[0], -1))
            moves = moves * (0.2 * max(moves.shape[1:]) ** 0.5)  # to the size of Adam's
            for weight, move in zip(weights, moves, strict=True):
                weight.addcmul_(move.reshape(shape).add(weight, alpha=_DECAY), self.rate, value=-1)
        self.adam_rate.copy_(_ADAM_SHARE * self.rate)
        self.adam.step()
        self.gradient.zero_()

    def state_dict(self) -> dict[str, Any]:
        adam = self.adam.state_dict()["state"]
        return {"momentum": self.momentum, "usual_norm": self.usual_norm, "moments": adam}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A checkpoint of an earlier release holds another optimizer's state, which is ignored."""
        if "moments" in state:
            self.momentum.copy_(state["momentum"])
            self.usual_norm.copy_(state["usual_norm"])
            self.adam.load_state_dict(self.adam.state_dict() | {"state": state["moments"]})
            self.adam.param_groups[0]["lr"] = self.adam_rate


def orthogonalised(matrices: Tensor) -> Tensor:
    """Each matrix with its singular values brought near to one."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    linear, cubic, quintic = _NEWTON_SCHULZ
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    x = x.to(convolution_dtype(matrices))
    for _ in range(5):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x.to(matrices.dtype)
