"""Windows of a batch. Tiles, bands of rows and the samples for an estimate are all cut here."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfej.core.fourier import crop

_BAND_VALUES = 2**20

Values = TypeVar("Values")


class Window(NamedTuple):
    """A part of a batch, as a slice for each of its axes.

    Attributes:
        read: The part with its overlap.
        keep: Its share of an output. The shares of all windows cover the batch once.
    """

    read: tuple[slice, ...]
    keep: tuple[slice, ...]

    @classmethod
    def whole(cls, shape: Sequence[int], images: slice | None = None) -> "Window":
        """The whole of each image, or of some of them."""
        parts = images or slice(0, shape[0]), *(slice(0, size) for size in shape[1:])
        return cls(parts, parts)

    @property
    def images(self) -> slice:
        return self.read[0]

    @property
    def overlaps(self) -> list[tuple[int, int]]:
        """How far ``read`` reaches before and after ``keep``, along each spatial axis."""
        pairs = zip(self.read[2:], self.keep[2:], strict=True)
        return [(keep.start - read.start, read.stop - keep.stop) for read, keep in pairs]

    def cut(self, values: Tensor) -> Tensor:
        """The window of values that broadcast against the batch, and have as many dimensions."""
        pairs = zip(self.read, values.shape, strict=True)
        return values[tuple(part if size > 1 else slice(None) for part, size in pairs)]

    def kept(self, part: Tensor) -> Tensor:
        """The window's share of ``part``, which covers ``read``."""
        return crop(part, self.overlaps)

    def put(self, batch: Tensor, part: Tensor) -> None:
        batch[self.images, :, *self.keep[2:]] = self.kept(part)

    def blend(self, batch: Tensor, part: Tensor) -> None:
        """Add ``part`` to its place, faded so that the weights of all windows sum to one.

        Of an overlap, the quarter at a window's very border is left out, and the middle is blended.
        """
        places = []
        for axis, (keep, overlap) in enumerate(zip(self.keep[2:], self.overlaps, strict=True), 2):
            before, after = (width // 2 for width in overlap)
            places.append(slice(keep.start - before, keep.stop + after))
            length = before + keep.stop - keep.start + after
            part = part.narrow(axis, before, length)
            if before or after:
                centres = torch.arange(length, dtype=batch.dtype, device=batch.device) + 0.5
                rising, falling = centres / (2 * before), centres.flip(0) / (2 * after)
                weights = rising.minimum(falling).clamp_max(1)
                part = part * weights.view(-1, *[1] * (batch.ndim - axis - 1))
        batch[self.images, :, *places] += part

    def reduced(self, stride: int) -> "Window":
        """The same window of a batch whose sides are ``stride`` times shorter."""

        def coarser(parts: tuple[slice, ...]) -> tuple[slice, ...]:
            return (
                parts[0],
                slice(None),
                *(slice(p.start // stride, -(-p.stop // stride)) for p in parts[2:]),
            )

        return Window(coarser(self.read), coarser(self.keep))


def windows(
    shape: Sequence[int],
    sides: Sequence[int],
    overlaps: Sequence[int],
    grid: int = 1,
    most_values: int | None = None,
) -> list[Window]:
    """Windows of about equal size that cover a ``(B, C, *sides)`` batch.

    Args:
        shape: The batch's.
        sides: For each spatial axis, the longest that a window should be.
        overlaps: For each, the least that a window reads beyond its share.
        grid: Each window starts at a multiple of this.
        most_values: Images share a window up to this many values. By default all do.
    """
    axes = [_spans(*each, grid) for each in zip(shape[2:], sides, overlaps, strict=True)]
    values = shape[1] * math.prod(axis[0][0].stop for axis in axes)
    most = shape[0] if most_values is None else max(1, most_values // values)
    groups = [(slice(i, min(i + most, shape[0])),) * 2 for i in range(0, shape[0], most)]
    channels = [(slice(0, shape[1]),) * 2]
    products = itertools.product(groups, channels, *axes)
    return [Window(*zip(*spans, strict=True)) for spans in products]


def bands(shape: Sequence[int], overlap: int = 0, grid: int = 1) -> list[Window]:
    """Bands of rows that are small enough for their temporaries to cost little memory."""
    sides, overlaps = list(shape[2:]), [0] * len(shape[2:])
    sides[-2], overlaps[-2] = max(grid, _BAND_VALUES * shape[-2] // math.prod(shape)), overlap
    return windows(shape, sides, overlaps, grid)


def in_bands(function: Callable[[Tensor], Tensor], x: Tensor, overlap: int = 0) -> Tensor:
    """``function(x)`` band by band. It keeps the sides, and may read ``overlap`` rows away."""
    if x.ndim < 4 or x.numel() <= _BAND_VALUES:
        return function(x)
    result = None
    for window in bands(x.shape, overlap):
        band = function(window.cut(x))
        result = band.new_empty(*band.shape[:2], *x.shape[2:]) if result is None else result
        window.put(result, band)
    assert result is not None
    return result


def sum_in_bands(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``(B,)``: each image's sum of a pointwise function."""
    sums = [function(window.cut(x)).flatten(1).sum(1) for window in bands(x.shape)]
    return sum(sums[1:], sums[0])


def scattered(shape: Sequence[int], side: int, most: int) -> list[Window]:
    """A sample of a batch: up to ``most`` windows along each axis, spread evenly."""
    axes = [[slice(0, size)] for size in shape[:2]]
    for size in shape[2:]:
        length = min(size, side)
        count = min(size // length, most)
        starts = [(size - length) * (2 * i + 1) // (2 * count) for i in range(count)]
        axes.append([slice(start, start + length) for start in starts])
    return [Window(parts, parts) for parts in itertools.product(*axes)]


def around(x: Tensor, centres: Sequence[Tensor], side: int) -> Tensor:
    """Each image's own window, given the ``(B,)`` indices of its centre along each spatial axis.

    The indices stay on the device, so this gathers where a `Window` slices.
    """
    for axis, centre in enumerate(centres, 2):
        size = x.shape[axis]
        length = min(side, size)
        first = (centre - length // 2).clamp(0, size - length)
        places = first[:, None] + torch.arange(length, device=x.device)
        shape = [len(x) if d == 0 else length if d == axis else 1 for d in range(x.ndim)]
        wanted = [length if d == axis else full for d, full in enumerate(x.shape)]
        x = x.gather(axis, places.view(shape).expand(wanted))
    return x


def for_images(values: Values, images: slice) -> Values:
    """Per-image tensors cut to some images, also within dataclasses, named tuples and lists."""
    return map_tensors(values, lambda each: each[images] if each.ndim and len(each) > 1 else each)


def map_tensors(values: Values, change: Callable[[Tensor], Tensor]) -> Values:
    new: Any = values
    if isinstance(values, Tensor):
        new = change(values)
    elif is_dataclass(values) and not isinstance(values, type):
        own = {
            each.name: map_tensors(getattr(values, each.name), change) for each in fields(values)
        }
        new = replace(values, **own)
    elif isinstance(values, tuple) and hasattr(values, "_fields"):
        new = type(values)(*(map_tensors(each, change) for each in values))
    elif isinstance(values, list):
        new = [map_tensors(each, change) for each in values]
    return new


def _spans(size: int, side: int, overlap: int, grid: int) -> list[tuple[slice, slice]]:
    """What each window reads and keeps along one axis."""

    def aligned(length: int) -> int:
        return -(-length // grid) * grid

    overlap = aligned(overlap)
    side = max(side, 4 * overlap)
    if size <= side:
        return [(slice(0, size), slice(0, size))]
    inner = size - 2 * overlap
    stride = aligned(math.ceil(inner / math.ceil(inner / (side - 2 * overlap))))
    edges = [0, *range(overlap + stride, size - overlap, stride), size]
    return [
        (slice(max(0, start - overlap), min(size, stop + overlap)), slice(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]
