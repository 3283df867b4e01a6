"""Conventions that every module shares: precision, storage and per-image arithmetic."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from torchfej.core import host

Map = Callable[[Tensor], Tensor]
Self = TypeVar("Self")
Rest = ParamSpec("Rest")

_CHIRP_PERIOD = 1_000_003


def working_dtype(x: Tensor) -> torch.dtype:
    """Double precision stays, and any other becomes single."""
    if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
        kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"Expected a floating-point tensor, got {kind}. Convert it first.")
    return torch.promote_types(x.dtype, torch.float32)


def as_real(values: Tensor) -> Tensor:
    """Complex values as (real, imaginary) pairs along a new last axis."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def as_complex(pairs: Tensor) -> Tensor:
    return torch.complex(*pairs.unbind(-1))


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def in_full_precision(
    method: Callable[Concatenate[Self, Tensor, Rest], Tensor],
) -> Callable[Concatenate[Self, Tensor, Rest], Tensor]:
    """Run a method in float32 at least, and cast its result back."""

    @functools.wraps(method)
    def wrapper(self: Self, x: Tensor, /, *args: Rest.args, **kwargs: Rest.kwargs) -> Tensor:
        dtype = working_dtype(x)
        with without_autocast(x.device):
            result = method(self, x.to(dtype), *args, **kwargs)
        return result.to(x.dtype if result.is_complex() else x.real.dtype)

    return wrapper


def on_each_part(
    method: Callable[Concatenate[Self, Tensor, Rest], Tensor],
) -> Callable[Concatenate[Self, Tensor, Rest], Tensor]:
    """`in_full_precision`, for a method that treats the real and the imaginary part alike."""
    method = in_full_precision(method)

    @functools.wraps(method)
    def wrapper(self: Self, x: Tensor, /, *args: Rest.args, **kwargs: Rest.kwargs) -> Tensor:
        if not (isinstance(x, Tensor) and x.is_complex()):
            return method(self, x, *args, **kwargs)
        return torch.complex(*(method(self, part, *args, **kwargs) for part in (x.real, x.imag)))

    return wrapper


def store(module: nn.Module, name: str, value: Tensor | complex | Sequence[float] | None) -> None:
    """Keep data where ``to`` and ``state_dict`` find it, without cutting off its gradient."""
    if value is None:
        module.register_buffer(name, None)
    elif isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif isinstance(value, Tensor):
        # A copy, or `load_state_dict` would write into the caller's tensor.
        module.register_buffer(name, value if value.requires_grad else value.clone())
    else:
        dtype = torch.complex128 if isinstance(value, complex) else torch.float64
        module.register_buffer(name, torch.tensor(value, dtype=dtype))


def cast(data: Tensor, x: Tensor) -> Tensor:
    """``data`` in the precision of ``x``. Only a CPU scalar may be on another device than ``x``."""
    if data.is_complex() != x.is_complex():
        require(x.is_complex(), "A set holds complex data, but the image is real. Make it complex.")
        x = x.real
    if data.device != x.device:
        if data.ndim > 0 or data.device.type != "cpu":
            raise ValueError(
                f"The image is on {x.device} but a set or operator holds data on {data.device}. "
                "Move both to one device with .to()."
            )
        return x.new_zeros(()) + data.to(x.dtype)  # a scalar operand needs no copy to the device
    return data.to(x.dtype)


def fit(data: Tensor, x: Tensor, name: str) -> Tensor:
    """``data`` cast like ``x`` and given as many dimensions; it must broadcast to ``x``."""
    pairs = zip(reversed(data.shape), reversed(x.shape), strict=False)
    if data.ndim > x.ndim or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"The {name} has shape {tuple(data.shape)}, which does not fit {tuple(x.shape)}. "
            "The first dimension of an image tensor is the batch."
        )
    return cast(data, x)[(None,) * (x.ndim - data.ndim)]


def per_image(value: Tensor, x: Tensor, name: str) -> Tensor:
    """One number, or one for each image, as a (B,) tensor."""
    if value.numel() != 1 and value.numel() != x.shape[0]:
        raise ValueError(
            f"The {name} has {value.numel()} values for a batch of {len(x)}. "
            "Give one number, or one for each image."
        )
    return cast(value, x).reshape(-1).expand(x.shape[0])


def spread(values: Tensor, x: Tensor) -> Tensor:
    """Shape (B,) values so that they broadcast against the batch ``x``."""
    return values.reshape(-1, *[1] * (x.ndim - 1))


def flat(x: Tensor) -> Tensor:
    """One row for each image."""
    return x.reshape(x.shape[0], x.shape[1:].numel())


def dot(x: Tensor, y: Tensor) -> Tensor:
    """Each image's inner product. Of complex images it is the real part."""
    return flat((x.conj() * y).real if x.is_complex() or y.is_complex() else x * y).sum(1)


def norm(x: Tensor) -> Tensor:
    return root(dot(x, x))


def is_traced(*tensors: Tensor) -> bool:
    """Whether any may need a gradient. In unchecked mode `vmap` could hide that it does."""
    is_hidden = host.is_unchecked() and torch.is_grad_enabled()
    return is_hidden or any(each.requires_grad for each in tensors)


def constant(x: Tensor) -> Tensor:
    """``x.detach()``, skipped in inference mode, where it would change nothing."""
    return x if torch.is_inference_mode_enabled() else x.detach()


def add_product_(total: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """``total + first * second``, in place unless unchecked: `vmap` cannot batch ``addcmul_``."""
    return (total.addcmul if host.is_unchecked() else total.addcmul_)(first, second)


def spent(x: Tensor) -> Tensor | None:
    """For ``out=``: a temporary that may be overwritten, unless a derivative could need it."""
    return x if not host.is_unchecked() and torch.is_inference_mode_enabled() else None


def root(square: Tensor) -> Tensor:
    """The square root, with a finite gradient at zero."""
    if not is_traced(square):
        return square.sqrt()
    is_zero = square == 0
    return square.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, and zero where ``bottom`` is zero."""
    return top / bottom.masked_fill(bottom == 0, torch.inf)


def divide_finite(values: Tensor, divisor: Tensor) -> Tensor:
    """``values / divisor``, in which an infinite value does not make the divisor's gradient NaN."""
    if not is_traced(divisor):
        return values / divisor
    finite = values.isfinite()
    return (values.where(finite, 0) / divisor).where(finite, values)


def probe_like(x: Tensor) -> Tensor:
    """White noise to try an operator on. It is the same for every image, call and device."""
    if host.is_unchecked():  # a traced graph can hold no generator, so a chirp stands in
        places = torch.arange(as_real(x)[0].numel(), device=x.device)
        turns = (places * places % _CHIRP_PERIOD * 7919 % _CHIRP_PERIOD) / _CHIRP_PERIOD
        chirp = (
            (2**0.5 * (2 * torch.pi * turns + 1).sin()).to(x.real.dtype).view(as_real(x).shape[1:])
        )
        return (as_complex(chirp) if x.is_complex() else chirp).expand_as(x)
    generator = torch.Generator().manual_seed(0)
    kind = torch.complex64 if x.is_complex() else torch.float32
    noise = torch.randn(x.shape[1:], generator=generator, dtype=kind, device="cpu")
    return host.send(noise.to(x.dtype), x.device).expand_as(x)


def is_true(condition: Tensor) -> bool:
    """Whether it holds everywhere, which waits for the device. Meta tensors pass."""
    return condition.is_meta or bool(host.read(condition.all()[None])[0])


def is_known(condition: Tensor) -> bool:
    """`is_true` for an optional fast path. False, with no read, in `few_reads` or `unchecked`."""
    return host.may_peek() and is_true(condition)


def flags_of(condition: Tensor) -> list[bool]:
    """A ``(B,)`` condition as a list, which waits for the device. All false if unreadable.

    In an export with any number of images, one flag stands for all.
    """
    if condition.is_meta or host.is_unchecked():
        return [False] * (count if isinstance(count := condition.shape[0], int) else 1)
    return [bool(flag) for flag in host.read(condition)]


def any_of(*conditions: Tensor) -> list[bool]:
    """For each condition, whether it holds anywhere. One read serves them all, as in `flags_of`."""
    return flags_of(torch.stack([each.any() for each in conditions]))


def require(condition: Tensor | bool | Callable[[], Tensor], message: str) -> None:
    """Raise ValueError if false. A tensor's check may be deferred or skipped: see `read_later`.

    Give it as a function to spare an unchecked run its arithmetic.
    """
    if callable(condition):
        condition = host.is_unchecked() or condition()
    if not isinstance(condition, Tensor):
        if not condition:
            raise ValueError(message)
    elif not host.is_unchecked() and _is_readable(condition):
        host.read_later(condition.all()[None], lambda holds: require(holds[0], message))


def _is_readable(values: Tensor) -> bool:
    """Not while it is traced, as are sets that are built inside a compiled or vmapped model."""
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(values) is values


def require_positive(name: str, value: float) -> None:
    require(0 < value < torch.inf, f"{name} must lie in ]0, inf[, got {value}.")


def require_batch(x: Tensor, dims: int) -> None:
    """Refuse to run an operator over ``dims`` dimensions across the images of a batch."""
    if x.ndim <= dims:
        raise ValueError(
            f"A {dims}-D operator needs a batch dimension in front, but the image has shape "
            f"{tuple(x.shape)}. Pass x[None], or for signals a 1-D kernel or dims=1."
        )


def to_device(values: Sequence[Any], device: torch.device, dtype: torch.dtype) -> Tensor:
    """Python numbers as a tensor."""
    return host.send(torch.tensor(values, dtype=dtype), device)
