"""Muon for the inner convolutions and Adam for the rest, as one optimizer."""

from typing import Any

import torch
from torch import Tensor

from torchfej.priors.network import Network


def _as_matrix(filters: Tensor) -> Tensor:
    """A view, given channels-last filters."""
    return filters.permute(0, 2, 3, 1).view(len(filters), -1)


class Optimizer:
    """torch's Muon takes only matrices, so it is given matrix views of the filters."""

    def __init__(self, network: Network) -> None:
        network.to(memory_format=torch.channels_last)
        self.network = network
        named = dict(network.named_parameters())
        self.filters = [named.pop(name) for name in list(named) if name.endswith(".weight")]
        self.matrices = [_as_matrix(filters.detach()) for filters in self.filters]
        schedule = named.pop("schedule")
        self.muon = torch.optim.Muon(
            self.matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"
        )
        groups: list[dict[str, Any]] = [
            {"params": list(named.values())},
            {"params": [schedule], "pace": 4.0},
        ]
        self.adam = torch.optim.Adam(groups, betas=(0.9, 0.99))

    def step(self, learning_rate: float) -> None:
        """Apply and clear the gradients. A batch whose gradient is not finite is skipped."""
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            for matrix, filters in zip(self.matrices, self.filters, strict=True):
                assert filters.grad is not None
                matrix.grad = _as_matrix(filters.grad)
            for optimizer in (self.muon, self.adam):
                for group in optimizer.param_groups:
                    group["lr"] = learning_rate * group.get("pace", 1.0)
                optimizer.step()
        self.network.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        return {"muon": self.muon.state_dict(), "adam": self.adam.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.muon.load_state_dict(state["muon"])
        self.adam.load_state_dict(state["adam"])
