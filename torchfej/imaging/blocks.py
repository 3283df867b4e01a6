"""An image that is larger than memory: one estimate of its sensor, and a window at a time."""

import itertools
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfej.core.heap import release_freed_memory
from torchfej.core.tensors import require
from torchfej.core.windows import Window, map_tensors, scattered
from torchfej.engine.result import Status
from torchfej.estimates.reading import Estimates, Reading
from torchfej.imaging.arguments import as_float, stated_sensor
from torchfej.imaging.kernels import as_kernel, unit_blur
from torchfej.imaging.options import Options
from torchfej.imaging.pipeline import solved
from torchfej.imaging.result import DeblurResult
from torchfej.imaging.screening import Screened
from torchfej.imaging.tiles import overlaps_for, values_at_once
from torchfej.operators.varying import AnyBlur, VaryingBlur
from torchfej.priors.choice import Prior, choose_prior

# By the number of dimensions: the sides of a block with its overlap, and of a part of the sample.
_BLOCK, _PART = {2: (2048, 2048), 3: (96, 256, 256)}, {2: 640, 3: 192}
_WHOLE_SAMPLE, _DEEPEST_SAMPLE = 10_000_000, 32
_PROBES_ACROSS, _PROBES_DOWN, _PARTS = 8, 4, 4
_GRID = 8
_ACCELERATOR = threading.Lock()


def turn_on(device: torch.device) -> AbstractContextManager:
    """One block may fill a GPU's memory, so the threads of a process take turns on it."""
    return nullcontext() if device.type == "cpu" else _ACCELERATOR


def is_empty(pixels: Tensor) -> bool:
    """Whether a block holds one value at most, as padding does. It then stays as it is."""
    low, high = pixels.nan_to_num(math.inf).min(), pixels.nan_to_num(-math.inf).max()
    return bool(low >= high)


@dataclass(frozen=True)
class Blocks:
    """The blocks of a grey image with these sides. The other fields are as for `deblur`.

    It holds no pixels, so it can be sent to other processes. Blocks are widened up to ``room``
    values, the device's `values_at_once`, so that less of them is overlap.
    """

    sides: tuple[int, ...]
    kernel: Tensor | VaryingBlur
    noise: float | None = None
    prior: Prior | None = None
    smoothness: float = 1.0
    value_range: tuple[float, float] | None = None
    iterations: int | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    resolution: float | None = None
    block: int | None = None
    room: int = 0

    @property
    def overlaps(self) -> list[int]:
        return [
            -(-each // _GRID) * _GRID for each in overlaps_for(self._blur(torch.empty(0)).kernel)
        ]

    @property
    def steps(self) -> list[int]:
        """The sides of a block's own share."""
        limits = list(_BLOCK[len(self.sides)])
        if not self.block:
            thinness = 64 / self.sides[0] if len(limits) == 3 else 1
            widening = max(1, thinness) * max(1, self.room / math.prod(limits))
            limits[-2:] = [int(limit * widening**0.5) for limit in limits[-2:]]
        limits = [min(most, self.block or most) for most in limits]
        steps = []
        for side, most, overlap in zip(self.sides, limits, self.overlaps, strict=True):
            count = 1 if side <= most else math.ceil(side / max(most - 2 * overlap, overlap))
            steps.append(side if count == 1 else -(-side // (count * _GRID)) * _GRID)
        return steps

    def windows(self, region: Sequence[slice] | None = None) -> list[Window]:
        """Those of the whole image, or of a region from its own corner on."""
        region, axes = region or [slice(0, side) for side in self.sides], []
        for part, step, overlap, side in zip(
            region, self.steps, self.overlaps, self.sides, strict=True
        ):
            keeps = (
                slice(at, min(at + step, part.stop)) for at in range(part.start, part.stop, step)
            )
            axes.append(
                [(slice(max(0, k.start - overlap), min(side, k.stop + overlap)), k) for k in keeps]
            )
        lone = [(slice(0, 1), slice(0, 1))]
        return [Window(*zip(*spans, strict=True)) for spans in itertools.product(lone, lone, *axes)]

    def sample(self, read: Callable[[tuple[slice, ...]], Any]) -> Tensor:
        """Parts of the specimen, side by side. ``read`` gives the pixels of a part of the image."""
        return torch.cat([self._batch(read(part)) for part in self._busiest_parts(read)], -1)

    @torch.no_grad()
    def estimates(self, sample: Tensor, has_no_top: bool = False) -> Estimates:
        options, blur = self._options(sample), self._blur(sample)
        seen = Screened.of(sample, blur._sharpest).observation
        ((_, own),) = Reading.of(seen, blur.kernel, options.stated).estimates([False])
        if has_no_top:
            own = replace(own, high=torch.full_like(own.high, math.inf))  # a sample cannot tell
        none = replace(own.observation, pixels=sample.new_zeros([1] * sample.ndim))
        return replace(own, observation=none, hints=own.hints._replace(floor=own.least_light))

    @torch.no_grad()
    def restored(
        self,
        pixels: Any,
        window: Window,
        estimates: Estimates,
        device: torch.device | str,
        tile: int | None = None,
    ) -> DeblurResult:
        """For the pixels that a window reads. Its ``x`` is the window's own share, as a batch."""
        release_freed_memory()  # blocks differ in size, so their temporaries fragment the heap
        batch = self._batch(pixels).to(device)
        blur = self._blur(batch)._for_window(window, self.sides, [(0, 0)] * len(self.sides))
        screened = Screened.of(batch, blur._sharpest)
        found = screened.observation.pixels.isnan() & batch.isfinite()
        found = found if screened.overlays is None else found & ~screened.overlays
        screened = screened._replace(defects=window.kept(found).sum()[None])  # once in an overlap
        own = map_tensors(estimates, lambda values: values.to(device))
        result = solved(
            screened, blur, self._options(batch, tile), own.on(screened.observation, blur.kernel)
        )
        return replace(result, x=window.kept(result.x).cpu())

    def _busiest_parts(self, read: Callable[[tuple[slice, ...]], Any]) -> list[tuple[slice, ...]]:
        """All of a small image. Much of a large one may be empty, so its parts are probed."""
        if math.prod(self.sides) <= _WHOLE_SAMPLE:
            return [tuple(slice(0, side) for side in self.sides)]
        depths = scattered((1, 1, *self.sides[:-2]), _DEEPEST_SAMPLE, _PROBES_DOWN)

        def contrast(part: tuple[slice, ...]) -> float:
            middle = [slice(at := (z.start + z.stop) // 2, at + 1) for z in part[:-2]]
            plane = self._batch(read((*middle, *part[-2:])))
            values = plane[plane.isfinite() & (plane != 0)]  # the edge of padding is no specimen
            return float(values.std()) if len(values) > plane.numel() / 100 else 0.0

        for most in (_PROBES_ACROSS, max(self.sides)):  # all over, if a few meet only padding
            lateral = scattered((1, 1, *self.sides[-2:]), _PART[len(self.sides)], most)
            parts = [(*deep.read[2:], *each.read[2:]) for deep in depths for each in lateral]
            ranked = sorted(((contrast(part), n) for n, part in enumerate(parts)), reverse=True)
            if ranked[0][0]:
                break
        return [parts[n] for own, n in ranked[:_PARTS] if own >= ranked[0][0] / 2]

    def _batch(self, pixels: Any) -> Tensor:
        return as_float(pixels).float()[None, None]

    def _blur(self, like: Tensor) -> AnyBlur:
        return unit_blur(self.kernel, like.new_empty(1, 1, *[1] * len(self.sides)))

    def _options(self, batch: Tensor, tile: int | None = None) -> Options:
        sensor = self.noise, self.gain, self.offset, self.read_noise
        stated, dims = stated_sensor(batch, "linear", *sensor, self.value_range), len(self.sides)
        # A stack's block is one tile. Its sides would otherwise overlap a second time.
        tile = tile or (None if dims == 2 else 8 * max(batch.shape[2:]))
        propose = choose_prior(self.prior, dims, self.iterations)
        return Options(stated, propose, self.smoothness, tile=tile, resolution=self.resolution)


def deblur_blocks(
    array: Any,
    kernel: Tensor | VaryingBlur,
    *,
    noise: float | None = None,
    prior: Prior | None = None,
    smoothness: float = 1.0,
    value_range: tuple[float, float] | None = None,
    iterations: int | None = None,
    gain: float | None = None,
    offset: float | None = None,
    read_noise: float | None = None,
    resolution: float | None = None,
    block: int | None = None,
    device: torch.device | str = "cpu",
) -> Any:
    """`deblur` for a dask array of any size, in linear light. Nothing is read until it is computed.

    The sensor is estimated once for each image, from a sample. Each block is then restored with
    some overlap, and certified by itself. One that is not feasible warns.

    Args:
        array: ``(..., D, H, W)`` or ``(..., H, W)``, chunked in any way. Each place along the
            leading axes is an image of its own. uint8 and uint16 are scaled to [0, 1].
        kernel: ``(d, h, w)`` or ``(h, w)``, or a `VaryingBlur` with one grid.
        noise: As for `deblur`, like the next eight.
        prior: By name, or a file of weights.
        smoothness: 2 is smoother and 0.5 sharper.
        value_range: The result's. Floats have no upper end unless one is given.
        iterations: Steps of total variation.
        gain: The image's units for each detected photon.
        offset: The value without light.
        read_noise: The standard deviation without light.
        resolution: The full width at half maximum to restore to.
        block: The longest side of a block with its overlap, if memory is short.
        device: Where each block is restored.

    Returns:
        A lazy float32 dask array of the same shape, whose chunks are the blocks.

    Raises:
        ImportError: Without dask, which the ``microscopy`` extra has.
        ValueError: If the kernel does not fit the array.
    """
    try:
        import dask.array
    except ImportError as error:
        message = 'deblur_blocks needs dask. Install it with: pip install "torchfej[microscopy]"'
        raise ImportError(message) from error
    array, kernel = dask.array.asarray(array), as_kernel(kernel)
    dims = kernel.dims if isinstance(kernel, VaryingBlur) else kernel.ndim
    require(
        dims in (2, 3) and array.ndim >= dims and array.size > 0,
        f"An array of shape {array.shape} cannot be restored by a {dims}-D kernel. "
        "Give a 2-D or 3-D one, and a call for each channel that has its own.",
    )
    require(0 < smoothness < math.inf, f"smoothness must be a positive number, got {smoothness}.")
    require(block is None or block >= 32, f"block must be 32 pixels or more, got {block}.")
    choose_prior(prior, dims, iterations)
    settings = noise, prior, smoothness, value_range, iterations, gain, offset, read_noise
    device, has_no_top = torch.device(device), value_range is None and array.dtype.kind == "f"
    room = values_at_once(device)
    blocks = Blocks(array.shape[-dims:], kernel, *settings, resolution, block, room)
    windows, steps = blocks.windows(), blocks.steps
    # Or dask would search these for other lazy values.
    shared = dask.delayed(blocks, traverse=False)

    def restored(image: Any) -> Any:
        if image.ndim > dims:
            return dask.array.stack([restored(each) for each in image])
        # Which parts it needs shows only as it reads them, so it computes those by itself.
        estimates = dask.delayed(
            lambda: blocks.estimates(blocks.sample(lambda part: image[part].compute()), has_no_top)
        )()
        parts = []
        for each in windows:
            window = dask.delayed(each, traverse=False)
            lazy = dask.delayed(_block)(shared, image[each.read[2:]], window, estimates, device)
            shape = [part.stop - part.start for part in each.keep[2:]]
            parts.append(dask.array.from_delayed(lazy, tuple(shape), "float32"))
        for side, step in reversed(list(zip(blocks.sides, steps, strict=True))):
            count = math.ceil(side / step)
            parts = [parts[first : first + count] for first in range(0, len(parts), count)]
        return dask.array.block(parts[0])

    return restored(array)


def _block(
    blocks: Blocks, pixels: Any, window: Window, estimates: Estimates, device: torch.device
) -> Any:
    if is_empty(batch := as_float(pixels).float()):
        return window.kept(batch[None, None])[0, 0].numpy()
    with turn_on(device):
        result = blocks.restored(pixels, window, estimates, device)
    if result.status[0] is not Status.FEASIBLE:
        warnings.warn(f"deblur_blocks: a block is {result.status[0]}", RuntimeWarning, stacklevel=1)
    return result.x[0, 0].contiguous().numpy()
