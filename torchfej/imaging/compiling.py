"""A layer with ``check=False`` under `torch.compile`.

Dynamo, the compiler's front end, does not support all the Python that the engine uses. So it is
given the layer as one opaque call, which the next stage (AOTAutograd) traces by running it.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchfej.operators.storage import REGISTRY


class _WithoutHooks(nn.Module):
    """Runs a layer without its forward hooks, which the compiler has traced already."""

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, *inputs: Any) -> Tensor:
        return self.layer._run(*inputs)


@torch.compiler.allow_in_graph
def run_in_graph(key: int, state: dict[str, Tensor], inputs: tuple[Any, ...]) -> Tensor:
    """``state`` holds the layer's own tensors, which the graph must get as arguments too."""
    own = {f"layer.{name}": _of_fixed_size(value) for name, value in state.items()}
    inputs = tuple(map(_of_fixed_size, inputs))
    return torch.func.functional_call(_WithoutHooks(REGISTRY[key]), own, inputs)


def _of_fixed_size(value: Any) -> Any:
    """Make symbolic sizes concrete: margins and tiles depend on them, so each size is compiled."""
    if isinstance(value, Tensor):
        return value.view([int(size) for size in value.shape])
    return float(value) if isinstance(value, torch.SymFloat) else value
