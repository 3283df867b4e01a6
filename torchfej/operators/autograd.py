"""Differentiating a user's function, whatever mode the caller is in."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Autograd works in here, even under ``no_grad``, ``inference_mode`` or a checkpoint."""
    copying = _CopyInferenceTensors if torch.is_inference_mode_enabled() else contextlib.nullcontext
    # Without hooks of its own, each inner gradient would replay the checkpointed run around it.
    own_storage = saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), own_storage, copying():
        yield


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd refuses data that was made under ``inference_mode``, but accepts a copy."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        named = {name: _ordinary(value) for name, value in (kwargs or {}).items()}
        return func(*map(_ordinary, args), **named)


def _ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_ordinary, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value
