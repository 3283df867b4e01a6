"""Switching autograd on for a user's function, and off where nothing needs it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from torchfej.core.host import is_unchecked


def is_tracked(*tensors: Tensor) -> bool:
    """Whether a derivative, backward or forward, may be wanted through any of these."""
    if is_unchecked():  # `vmap` may be running, and it hides `requires_grad`
        return True
    records = torch.is_grad_enabled()
    return any((records and t.requires_grad) or unpack_dual(t).tangent is not None for t in tensors)


def is_replayed(x: Tensor) -> bool:
    """Whether steps from ``x`` are to be checkpointed. `torch.func` does not allow that."""
    return x.requires_grad and torch.is_grad_enabled() and not is_unchecked()


def uses_transforms() -> bool:
    """Whether an inner derivative must come from `torch.func`, which `torch.export` refuses."""
    return is_unchecked() and not torch.compiler.is_exporting()


def value_and_slope(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A user's function of each image, and its gradient or a subgradient."""

    def values(images: Tensor) -> Tensor:
        value = function(images)
        if not isinstance(value, Tensor) or value.numel() != len(x):
            given = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"The function returned {given} for a batch of {len(x)}. "
                "It must give a tensor with one value for each image."
            )
        return value.reshape(-1).to(x.real.dtype)

    if uses_transforms():
        value, pull_back, *_ = torch.func.vjp(values, x)
        return value, pull_back(torch.ones_like(value))[0]
    keep_graph = torch.is_grad_enabled() and x.requires_grad
    with recording():
        probe = x if keep_graph else x.detach().clone().requires_grad_()
        value = values(probe)
        (slope,) = torch.autograd.grad(value.sum(), probe, create_graph=keep_graph)
    return value if keep_graph else value.detach(), slope


def untracked_if(condition: bool) -> contextlib.AbstractContextManager[object]:
    """Inference mode if ``condition`` holds, which saves a tenth of a step's time.

    Autograd rejects tensors made in that mode, so no user code may run and results must be copied.
    """
    return torch.inference_mode() if condition else contextlib.nullcontext()


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Enable autograd in this block, even under ``no_grad``, ``inference_mode`` or a checkpoint."""
    copying = _CopyInferenceTensors if torch.is_inference_mode_enabled() else contextlib.nullcontext
    # Override an enclosing checkpoint's hooks, or each inner gradient would recompute its steps.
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
