"""An unchecked layer under `torch.compile`.

The compiler's first stage interprets Python, and knows too little of it for the engine. So it is
given the layer as one call, which the second stage traces by running it.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchfej.imaging.layer_base import LAYERS, Layer


class _WithoutHooks(nn.Module):
    """The layer's hooks have been traced already."""

    def __init__(self, layer: Layer) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, *inputs: Any) -> Tensor:
        return self.layer._run(*inputs)


@torch.compiler.allow_in_graph
def run_in_graph(key: int, state: dict[str, Tensor], inputs: tuple[Any, ...]) -> Tensor:
    """``state`` holds the layer's own tensors, which the graph must get as arguments too."""
    own = {f"layer.{name}": _of_fixed_size(value) for name, value in state.items()}
    inputs = tuple(map(_of_fixed_size, inputs))
    return torch.func.functional_call(_WithoutHooks(LAYERS[key]), own, inputs)


def _of_fixed_size(value: Any) -> Any:
    """Margins and tiles are worked out from sizes, so each size is compiled for itself."""
    if isinstance(value, Tensor):
        return value.view([int(size) for size in value.shape])
    return float(value) if isinstance(value, torch.SymFloat) else value
