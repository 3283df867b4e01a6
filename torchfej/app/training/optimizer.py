"""SOAP for the filters and Adam for the rest, as one optimizer.

SOAP is Adam in the eigenvectors of the gradients' covariance. Training is short, and it learns more
from each batch than Adam or Muon do.
"""

from typing import Any

import torch
from torch import distributed, nn

_BETAS = 0.9, 0.99
# A factor on the learning rate of the network's `schedule`, the solver's settings for each pass.
_SCHEDULE_PACE = 5.0
# Weight decay. With less, gradient noise from small batches piles up in the deep filters, and
# training shuts them off.
_DECAY = 0.2


class Optimizer:
    def __init__(self, network: nn.Module) -> None:
        try:
            from pytorch_optimizer import SOAP
        except ImportError as error:
            raise ValueError(
                "Training needs pytorch-optimizer: install torchfej's `train` extra."
            ) from error
        self.network = network.to(memory_format=torch.channels_last)
        named = {name: each for name, each in network.named_parameters() if each.requires_grad}
        schedule = [named.pop(name) for name in list(named) if name.endswith("schedule")]
        filters = [named.pop(n) for n in list(named) if named[n].ndim == 4 and "biases" not in n]
        groups: list[dict[str, Any]] = [
            {"params": list(named.values())},
            {"params": schedule, "pace": _SCHEDULE_PACE},
        ]
        self.parts: dict[str, torch.optim.Optimizer] = {
            "soap": SOAP(filters, betas=_BETAS, weight_decay=_DECAY, precondition_frequency=20),
            "rest": torch.optim.Adam(groups, betas=_BETAS),
        }

    def step(self, learning_rate: float) -> None:
        """Apply and clear the gradients. A batch whose gradient is not finite is skipped."""
        if distributed.is_initialized():
            self._sum_over_workers()
        if nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            for optimizer in self.parts.values():
                for group in optimizer.param_groups:
                    group["lr"] = learning_rate * group.get("pace", 1.0)
                optimizer.step()
        self.network.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        return {name: optimizer.state_dict() for name, optimizer in self.parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A version 0.1.0 checkpoint holds another optimizer's state, which is ignored."""
        for name in self.parts.keys() & state.keys():
            self.parts[name].load_state_dict(state[name])

    def _sum_over_workers(self) -> None:
        """All workers solve the same kinds of problem, so the same weights have gradients."""
        gradients = [each.grad for each in self.network.parameters() if each.grad is not None]
        total = torch.cat([each.flatten() for each in gradients])
        distributed.all_reduce(total)
        for each, part in zip(gradients, total.split([g.numel() for g in gradients]), strict=True):
            each.copy_(part.view(each.shape))
