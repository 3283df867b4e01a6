"""Modes that watch what a run would ask of an accelerator."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

WAITING = {
    *("item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "__index__"),
    *("nonzero", "argwhere", "masked_select", "unique", "equal", "allclose"),
    *("linalg_solve", "linalg_inv", "linalg_cholesky"),  # these read their error codes
}
# A copy from the host waits too, unless it is asked not to.
FROM_HOST = {"new_tensor", "tensor", "as_tensor"}


class Waits(TorchFunctionMode):
    """Lists the calls that would make the host wait for an accelerator, and counts copies to it."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[str] = []
        self.copies = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = getattr(func, "__name__", ""), func(*args, **(kwargs or {}))
        if name in WAITING or (name in FROM_HOST and result.is_meta):
            self.calls.append(name)
        self.copies += name == "to" and args[0].is_cpu and result.is_meta
        return result


class Operations(TorchDispatchMode):
    """Lists the operations that are dispatched, and the types of what they make off the CPU."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []
        self.device_types: set[torch.dtype] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names.append(func.__name__)
        result = func(*args, **(kwargs or {}))
        if torch.is_tensor(result) and not result.is_cpu:
            self.device_types.add(result.dtype)
        return result
