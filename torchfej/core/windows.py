"""Windows of a batch. Tiles, bands of rows and the samples for an estimate are all cut here."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfej.core.fourier import crop
from torchfej.core.tensors import to_device

# An accelerator pays for each launch, and has the memory for wider bands.
_BAND_VALUES, _BAND_VALUES_OFF_THE_CPU = 2**20, 2**26

Values = TypeVar("Values")
Key = TypeVar("Key", bound=Hashable)
Images = slice | list[int]
"""Some images of a batch, as an index of its first axis."""
ALL = slice(None)
"""All of them. It does not depend on their number, which an exported program leaves open."""


class Window(NamedTuple):
    """A part of a batch, as its `Images` and a slice for each other axis.

    Attributes:
        read: The part with its overlap.
        keep: Its share of an output. The shares of all windows cover the batch once.
    """

    read: tuple[Any, ...]
    keep: tuple[Any, ...]

    @classmethod
    def whole(cls, shape: Sequence[int], images: Images = ALL) -> "Window":
        """The whole of each image, or of some of them."""
        parts = images, *(slice(0, size) for size in shape[1:])
        return cls(parts, parts)

    @property
    def images(self) -> Images:
        return self.read[0]

    @property
    def overlaps(self) -> list[tuple[int, int]]:
        """How far ``read`` reaches before and after ``keep``, along each spatial axis."""
        pairs = zip(self.read[2:], self.keep[2:], strict=True)
        return [(keep.start - read.start, read.stop - keep.stop) for read, keep in pairs]

    def cut(self, values: Tensor) -> Tensor:
        """The window of values that broadcast against the batch, and have as many dimensions."""
        pairs = zip(self.read, values.shape, strict=True)
        return values[tuple(part if part == ALL or size > 1 else ALL for part, size in pairs)]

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
        batch[self.images, :, *places].add_(part)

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
    count, groups = _known_count(shape), [(ALL, ALL)]
    if most_values is not None and (most := max(1, most_values // values)) < count:
        groups = [(slice(i, min(i + most, count)),) * 2 for i in range(0, count, most)]
    channels = [(slice(0, shape[1]),) * 2]
    products = itertools.product(groups, channels, *axes)
    return [Window(*zip(*spans, strict=True)) for spans in products]


def bands(x: Tensor, overlap: int = 0, grid: int = 1) -> list[Window]:
    """Bands of rows that are small enough for their temporaries to cost little memory."""
    shape, most = x.shape, _BAND_VALUES if x.is_cpu else _BAND_VALUES_OFF_THE_CPU
    sides, overlaps = list(shape[2:]), [0] * len(shape[2:])
    row = _known_count(shape) * math.prod(shape[1:-2]) * shape[-1]
    sides[-2], overlaps[-2] = max(grid, most // max(row, 1)), overlap
    return windows(shape, sides, overlaps, grid)


def in_bands(function: Callable[[Tensor], Tensor], x: Tensor, overlap: int = 0) -> Tensor:
    """``function(x)`` band by band. It keeps the sides, and may read ``overlap`` rows away."""
    if x.ndim < 4 or len(parts := bands(x, overlap)) == 1:
        return function(x)
    result = None
    for window in parts:
        band = function(window.cut(x))
        result = band.new_empty(*band.shape[:2], *x.shape[2:]) if result is None else result
        window.put(result, band)
    assert result is not None
    return result


def sum_in_bands(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``(B,)``: each image's sum of a pointwise function."""
    sums = [function(window.cut(x)).flatten(1).sum(1) for window in bands(x)]
    return sum(sums[1:], sums[0])


def scattered(shape: Sequence[int], side: int, most: int) -> list[Window]:
    """A sample of a batch: up to ``most`` windows along each axis, spread evenly."""
    axes = [[ALL], [slice(0, shape[1])]]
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
        shape = [x.shape[0] if d == 0 else length if d == axis else 1 for d in range(x.ndim)]
        wanted = [length if d == axis else full for d, full in enumerate(x.shape)]
        x = x.gather(axis, places.view(shape).expand(wanted))
    return x


def grouped(keys: Sequence[Key]) -> list[tuple[Key, Images]]:
    """The images that have each key. Unchecked, one key stands for those of all images."""
    groups: dict[Key, list[int]] = {}
    for image, key in enumerate(keys):
        groups.setdefault(key, []).append(image)
    return [(key, ALL if len(groups) == 1 else images) for key, images in groups.items()]


def for_images(values: Values, images: Images) -> Values:
    """Per-image tensors cut to some images, also within dataclasses, tuples and lists."""
    if images == ALL:
        return values

    @functools.cache
    def index(device: torch.device) -> Images | Tensor:  # a list would be sent anew for each tensor
        return images if isinstance(images, slice) else to_device(images, device, torch.long)

    return map_tensors(values, lambda x: x[index(x.device)] if x.ndim and len(x) > 1 else x)


def map_tensors(values: Values, change: Callable[[Tensor], Tensor]) -> Values:
    """The same structure of dataclasses, tuples and lists, with each of its tensors changed."""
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
    elif isinstance(values, (list, tuple)):
        new = type(values)(map_tensors(each, change) for each in values)
    return new


def _known_count(shape: Sequence[int]) -> int:
    """The number of images, or 1 while it is a symbol in an export."""
    return shape[0] if isinstance(shape[0], int) else 1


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
