"""Turn the many shapes and types that users pass into one: a float batch, and numbers for it."""

import math
from collections.abc import Sequence
from typing import Any, get_args

import torch
from torch import Tensor

from torchfej.core.host import send
from torchfej.core.tensors import flat, per_image, require, spread
from torchfej.estimates.sensor import Light, Stated

MOST_COLOURS = 4


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor as it is, and a NumPy array of any byte order or strides as one."""
    if isinstance(values, Tensor):
        return values
    if not hasattr(values, "__array_interface__") or not hasattr(values, "astype"):
        raise TypeError(f"The {name} must be a tensor or an array, got {type(values).__name__}.")
    if hasattr(values, "filled") and values.dtype.kind == "f":  # masked values are unobserved
        values = values.filled(math.nan)
    return torch.from_numpy(values.astype(values.dtype.newbyteorder("="), order="C"))


def as_float(image: Tensor, may_be_complex: bool = False) -> Tensor:
    """8- and 16-bit images scaled to [0, 1]; floating-point ones as they are."""
    image = as_tensor(image, "image")
    if image.dtype in (torch.uint8, torch.uint16):
        return image.float() / torch.iinfo(image.dtype).max
    if not (image.is_floating_point() or (may_be_complex and image.is_complex())):
        other = ", or for a complex image use restore" if image.is_complex() else ""
        raise TypeError(f"The image has type {image.dtype}. Give floats, uint8 or uint16{other}.")
    return image.as_subclass(Tensor) if type(image).__module__.startswith("torchvision") else image


def as_batch(image: Tensor, dims: int) -> Tensor:
    """``(B, C, *sides)`` from ``(..., C, *sides)`` or a bare ``sides``."""
    shape = tuple(image.shape)
    require(
        image.ndim >= dims and 0 not in shape[-dims - 1 :],
        f"The image has shape {shape}, but a {dims}-D blur needs {dims} sides of a pixel or more.",
    )
    if dims == 2 and image.ndim >= 3 and shape[-1] <= MOST_COLOURS < shape[-3]:
        raise ValueError(
            f"The image has shape {shape}, which looks like (H, W, C). "
            "Put the channels first: image.movedim(-1, -3)."
        )
    image = image[(None,) * max(0, dims + 2 - image.ndim)]
    return image.flatten(0, -dims - 2)


def region_of(region: Sequence[int] | None, sides: Sequence[int]) -> tuple[slice, ...]:
    """The rows and columns of ``(x, y, width, height)``, or all."""
    if region is None:
        return tuple(slice(0, side) for side in sides)
    require(
        len(region) == 4 and all(isinstance(each, int) for each in region),
        f"region must be four whole numbers (x, y, width, height), got {region}.",
    )
    x, y, width, height = region
    require(
        0 <= x < x + width <= sides[1] and 0 <= y < y + height <= sides[0],
        f"The region {x},{y},{width},{height} does not lie in the image, which is {sides[1]} wide "
        f"and {sides[0]} high.",
    )
    return slice(y, y + height), slice(x, x + width)


def masked(batch: Tensor, mask: Tensor, shape: torch.Size) -> Tensor:
    """The batch with NaN where the mask, which is for an image of this shape, is false."""
    return batch.where(
        _for_each_pixel(as_tensor(mask, "mask") != 0, "mask", batch, shape), math.nan
    )


def is_for_each_pixel(noise: Any, batch: int, ndim: int) -> bool:
    """Not if it has one value for each image, unless its shape says that they are not that."""
    shape: Sequence[int] = getattr(noise, "shape", ())
    is_shared = len(shape) == ndim == 4 and shape[0] == 1
    return math.prod(shape) != 1 and (is_shared or math.prod(shape) != batch)


def split_noise(
    noise: Tensor | float | None, batch: Tensor, shape: torch.Size
) -> tuple[Tensor | float | None, Tensor | None]:
    """A level for each image; and if each pixel has its own, their ratios to that."""
    if (
        not is_for_each_pixel(noise, batch.shape[0], len(shape))
        or len(getattr(noise, "shape", ())) < 2
    ):
        return noise, None
    levels = _for_each_pixel(as_tensor(noise, "noise").to(batch.dtype), "noise", batch, shape)
    require(
        (levels > 0) & levels.isfinite(),
        "A noise level for each pixel must be positive and finite. For unobserved ones give mask.",
    )
    level = flat(levels.square()).mean(1).sqrt()
    return level, levels / spread(level, batch)


def _for_each_pixel(values: Tensor, name: str, batch: Tensor, shape: torch.Size) -> Tensor:
    """Values that broadcast against an image of this shape, laid out like its batch."""
    sizes = zip(reversed(values.shape), reversed(shape), strict=False)
    require(
        values.ndim <= len(shape) and all(size in (1, wanted) for size, wanted in sizes),
        f"The {name} has shape {tuple(values.shape)}, which does not fit the image's "
        f"{tuple(shape)}.",
    )
    values = send(values, batch.device) if values.is_cpu else values
    return values.expand(shape).reshape(batch.shape)


def noise_levels(noise: Tensor | float, batch: Tensor, name: str = "noise") -> Tensor:
    """One validated standard deviation for each image, as a ``(B,)`` tensor."""
    require(noise is not None, "There is no noise level. Give its standard deviation as noise.")
    given = _numbers(noise, batch, name)
    require(lambda: given >= 0, f"{name} must be a finite standard deviation, >= 0.")
    return given


def stated_sensor(
    batch: Tensor,
    light: Light,
    noise: Tensor | float | None,
    gain: Tensor | float | None,
    offset: Tensor | float | None,
    read_noise: Tensor | float | None,
    value_range: tuple[float, float] | None,
) -> Stated:
    require(light in get_args(Light), f"light must be one of {get_args(Light)}, got {light!r}.")
    require(
        noise is None or (gain is None and read_noise is None),
        "noise says that the noise is even, and gain and read_noise that it grows. Give either.",
    )
    require(
        light != "srgb" or (gain is None and offset is None and read_noise is None),
        'gain, offset and read_noise describe linear data. Leave them out, or pass light="linear".',
    )
    stated = Stated(
        light,
        None if noise is None else noise_levels(noise, batch),
        None if gain is None else _numbers(gain, batch, "gain"),
        None if offset is None else _numbers(offset, batch, "offset"),
        None if read_noise is None else noise_levels(read_noise, batch, "read_noise"),
        value_range,
    )
    require(stated.gain is None or stated.gain > 0, "gain must be a positive number.")
    return stated


def require_fractions(stated: Stated) -> None:
    """Refuse sensor values given in counts, for an integer image that was scaled to [0, 1]."""
    for name in ("gain", "offset", "read_noise"):
        require(
            (value := getattr(stated, name)) is None or value < 1,
            f"An integer image is scaled to [0, 1], but {name} looks like counts. "
            "Pass image.float() to work in counts.",
        )


def _numbers(values: Tensor | float, batch: Tensor, name: str) -> Tensor:
    if isinstance(values, (int, float)):
        require(math.isfinite(values), f"{name} must be finite.")
        return batch.new_full(batch.shape[:1], values)
    given = values if isinstance(values, Tensor) else torch.tensor(values, dtype=batch.dtype)
    require(given.isfinite, f"{name} must be finite.")
    return per_image(beside(given, batch), batch, name)


def beside(values: Tensor, batch: Tensor) -> Tensor:
    """Move a CPU kernel or list of noise levels to the batch's device. It is small, so cheap."""
    if not values.is_cpu or values.ndim == 0:
        return values
    return send(values.to(batch.dtype), batch.device)
