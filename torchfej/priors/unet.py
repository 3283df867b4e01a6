"""The learned prior's network, a recurrent U-Net, as a function of its weights.

Each pass removes the noise that the data step has just amplified. It starts from the features of
the pass before, so it need not find the edges again, and can be a small network.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.autograd import is_tracked
from torchfej.core.tensors import add_product_
from torchfej.core.windows import windows

Weights = Mapping[str, Tensor]

ALIGNMENT = 8
"""Sides must be multiples of this: the network halves them three times."""

# A CPU denoises a larger image in overlapping tiles, which bounds the memory of the features.
_TILE, _OVERLAP = 1024, 32
_LOUDEST = 128.0  # noise levels. A star may be thousands, and must not swamp its surroundings.
_LEAK = 0.02  # lets a unit that training has silenced come back


class Block(NamedTuple):
    """Two convolutions, whose result is added to the features."""

    first: Tensor
    bias: Tensor
    second: Tensor
    leak: float = _LEAK

    def __call__(self, features: Tensor) -> Tensor:
        hidden = F.leaky_relu_(F.conv2d(features, self.first, self.bias, padding=1), self.leak)
        return F.conv2d(hidden, self.second, padding=1).add_(features)


class Phase(NamedTuple):
    """The weights of a pass. ``keep`` is the share of each remembered feature, fine ones first."""

    head: Tensor
    keep: Tensor
    coarse: list[Block]
    middle: list[Block]
    fine: list[Block]
    tail: Tensor


class Memory(NamedTuple):
    """Features at a half and at a quarter of the resolution, in noise levels of their pass."""

    fine: Tensor
    middle: Tensor | None = None


class UNet:
    """Weights, cast and laid out for grey or for RGB images. They set the widths and the depths.

    A block is shared by all phases or is one's own. Heads and tails are stored for luma and two
    chroma channels, and grey takes luma's place.

    Args:
        weights: By their names in a file, and the matrix ``opponent``.
        dtype: That of the convolutions.
        is_colour: Whether the images are RGB.
    """

    def __init__(self, weights: Weights, dtype: torch.dtype, is_colour: bool) -> None:
        self.weights, self.dtype, self.is_colour = weights, dtype, is_colour
        self.filters = cast_filters(weights, dtype)
        self.down_fine, self.down_middle = (
            self.filters[f"down_{s}.weight"] for s in ("fine", "middle")
        )
        self.up_fine, self.up_middle = (self._enlarging(f"up_{s}") for s in ("fine", "middle"))
        phases = sorted(name.removesuffix(".head") for name in weights if name.endswith(".head"))
        heads, tails, fine, middle = (
            torch.stack([weights[f"{own}.{part}"] for own in phases])
            for part in ("head", "tail", "keep_fine", "keep_middle")
        )
        self.context = self.heads_from(weights["context"][None])[0]
        parts = (
            self.heads_from(heads),
            torch.cat([fine, middle], 1).unbind(),
            self.tails_from(tails),
        )
        self.phases = [
            Phase(
                head,
                keep,
                self.blocks("coarse") + self.blocks(f"{own}.coarse"),
                self.blocks("middle") + self.blocks(f"{own}.middle"),
                self.blocks(f"{own}.block") + self.blocks(f"{own}.fine"),
                tail,
            )
            for own, head, keep, tail in zip(phases, *parts, strict=True)
        ]

    def blocks(self, prefix: str) -> list[Block]:
        names = (name for name in self.filters if name.startswith(f"{prefix}."))
        stems = sorted(name.removesuffix(".first.bias") for name in names if name.endswith(".bias"))
        first, bias, second = (
            [self.filters[f"{stem}.{part}"] for stem in stems]
            for part in ("first.weight", "first.bias", "second.weight")
        )
        return list(map(Block, first, bias, second))

    def heads_from(self, heads: Tensor) -> Sequence[Tensor]:
        """Those of all phases, from their stack. So it is with the tails."""
        return self.of_each_phase(self.in_colours(heads.unflatten(2, (-1, 3)), 3).flatten(2, 3))

    def tails_from(self, tails: Tensor) -> Sequence[Tensor]:
        """Four filters for the gate and for each channel: one for each pixel of a block."""
        gates, colours = tails[:, :4] / 4, self.in_colours(tails[:, 4:].unflatten(1, (3, 4)), 1)
        return self.of_each_phase(torch.cat([gates, colours.flatten(1, 2)], 1))

    def of_each_phase(self, filters: Tensor) -> Sequence[Tensor]:
        return channels_last(filters.flatten(0, 1), self.dtype).split(filters.shape[1])

    def in_colours(self, filters: Tensor, axis: int) -> Tensor:
        """For the image's own channels, from those for the opponent colours along ``axis``."""
        if not self.is_colour:
            return filters.narrow(axis, 0, 1)
        filters = filters.to(torch.promote_types(self.dtype, torch.float32)).movedim(axis, -1)
        return (filters @ self.weights["opponent"].to(filters.dtype)).movedim(-1, axis)

    def _enlarging(self, name: str) -> Tensor:
        """A transposed convolution's weights, as 1 x 1 filters for each pixel of a 2 x 2 block."""
        weight = self.weights[f"{name}.weight"].permute(2, 3, 1, 0)
        return weight.to(self.dtype, memory_format=torch.contiguous_format).flatten(0, 2)[
            ..., None, None
        ]

    def side_by_side(self, images: Sequence[Tensor]) -> Tensor:
        """As the channels of a convolution's input."""
        inputs = torch.cat([channels_last(each, self.dtype) for each in images], 1)
        return channels_last(inputs, self.dtype)

    def refined(
        self, fine: Tensor, memory: Memory, bias: Tensor, keep: Tensor, own: Phase
    ) -> Memory:
        width = fine.shape[1]
        fine = fine.add_(bias.addcmul(memory.fine, keep[:, :width]))
        middle = F.conv2d(fine, self.down_fine, stride=2)
        if memory.middle is not None:
            middle = add_product_(middle, memory.middle, keep[:, width:])
        coarse = _through(own.coarse, F.conv2d(middle, self.down_middle, stride=2))
        middle = _through(own.middle, _with_enlarged(middle, coarse, self.up_middle))
        return Memory(_through(own.fine, _with_enlarged(fine, middle, self.up_fine)), middle)

    def denoised(
        self, images: Sequence[Tensor], memory: Memory, settings: Sequence[Tensor], own: Phase
    ) -> tuple[Tensor, Memory]:
        """One pass: the image, and the memory for the next.

        Args:
            images: The image; its local mean, which the network does not see, so that a type with
                few digits spends them on detail; and what the solver has just added to it, which
                holds all its new noise. Each is ``(B, 1 or 3, H, W)``.
            memory: From the pass before.
            settings: For each image, the noise level, a bias on the finest features, and the
                factors on the memory.
            own: One of `phases`.
        """
        (x, mean, change), (level, bias, keep) = images, settings
        inputs = self.side_by_side([x - mean, change]).div_(level.to(self.dtype))
        fine = F.conv2d(F.hardtanh_(inputs, -_LOUDEST, _LOUDEST), own.head, stride=2, padding=1)
        memory = self.refined(fine, memory, bias, keep, own)
        planes = F.pixel_shuffle(F.conv2d(memory.fine, own.tail, padding=1), 2)
        gate, noise = planes.contiguous().split([1, x.shape[1]], 1)
        # The gate scales the change, which is how an error far above the noise is mended.
        return add_product_(x.addcmul(noise, level), gate, change), memory


class Denoising:
    """A network's passes over one batch of any shape. Channels other than RGB pass one by one.

    Args:
        unet: The network.
        start: A first estimate.
        context: What the first pass remembers, each shaped like it and between 0 and 1: where the
            data tells nothing of a pixel, and how bright the pixel is if that matters.
    """

    def __init__(self, unet: UNet, start: Tensor, *context: Tensor) -> None:
        self.unet, self.channels = unet, start.shape[1:-2].numel()
        coarse = F.pad(F.avg_pool2d(self._aligned(start), ALIGNMENT), (1, 1, 1, 1), "replicate")
        self.mean = F.interpolate(F.avg_pool2d(coarse, 3, 1), None, ALIGNMENT, "bilinear")
        inputs = unet.side_by_side([self._aligned(each) for each in context])
        filters = unet.context[:, : inputs.shape[1]]
        self.memory = Memory(F.conv2d(inputs, filters, stride=2, padding=1))
        self.level: Tensor | None = None

    def __call__(
        self, x: Tensor, change: Tensor, level: Tensor, bias: Tensor, phase: int
    ) -> Tensor:
        unet, own = self.unet, self.unet.phases[phase]
        level, bias = level.reshape(-1, 1, 1, 1), bias.to(unet.dtype)[..., None, None]
        if self.channels not in (1, 3):
            level, bias = (each.repeat_interleave(self.channels, 0) for each in (level, bias))
        keep = own.keep[None] if self.level is None else own.keep * (self.level / level)
        images = self._aligned(x), self.mean, self._aligned(change)
        is_large = x.is_cpu and self.mean.shape[2:].numel() > _TILE**2
        run = self._in_tiles if is_large else unet.denoised
        clean, self.memory = run(images, self.memory, (level, bias, keep.to(unet.dtype)), own)
        self.level = level
        return clean[..., : x.shape[-2], : x.shape[-1]].reshape(x.shape)

    def _in_tiles(
        self, images: Sequence[Tensor], memory: Memory, settings: Sequence[Tensor], own: Phase
    ) -> tuple[Tensor, Memory]:
        fine, middle = memory
        count, _, rows, columns = fine.shape
        if middle is None:
            middle = fine.new_zeros(count, rows // 2, columns // 2, self.unet.down_fine.shape[0])
            middle = middle.permute(0, 3, 1, 2)
        wholes = [torch.empty_like(each) for each in (self.mean, fine, middle)]
        for window in windows(self.mean.shape, [_TILE] * 2, [_OVERLAP] * 2, ALIGNMENT):
            places = [window.reduced(stride) for stride in (1, 2, 4)]
            part = Memory(places[1].cut(fine), places[2].cut(middle))
            tile, kept = self.unet.denoised([*map(window.cut, images)], part, settings, own)
            for place, whole, values in zip(places, wholes, (tile, *kept), strict=True):
                assert values is not None
                place.put(whole, values)
        return wholes[0], Memory(*wholes[1:])

    def _aligned(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = x.reshape(-1, 3 if self.channels == 3 else 1, height, width)
        margins = 0, -width % ALIGNMENT, 0, -height % ALIGNMENT
        return F.pad(x, margins, "replicate") if any(margins) else x


def cast_filters(weights: Weights, dtype: torch.dtype) -> dict[str, Tensor]:
    """The inner convolutions' filters and biases. Those that are channels last need one cast."""
    own = {name: each for name, each in weights.items() if name.endswith((".weight", ".bias"))}
    laid = [each.movedim(1, -1) if each.ndim == 4 else each for each in own.values()]
    whole = torch.cat([each.flatten() for each in laid]).to(dtype)
    parts = (
        part.view_as(each)
        for part, each in zip(whole.split([each.numel() for each in laid]), laid, strict=True)
    )
    return {
        name: part.movedim(-1, 1) if part.ndim == 4 else part
        for name, part in zip(own, parts, strict=True)
    }


def channels_last(x: Tensor, dtype: torch.dtype) -> Tensor:
    """The layout in which convolutions are fastest. `vmap` refuses to be asked for it by name."""
    pixels = x.permute(0, 2, 3, 1).to(dtype, memory_format=torch.contiguous_format)
    return pixels.contiguous().permute(0, 3, 1, 2)


def _through(blocks: list[Block], features: Tensor) -> Tensor:
    for block in blocks:
        features = block(features)
    return features


def _with_enlarged(large: Tensor, small: Tensor, filters: Tensor) -> Tensor:
    """``large`` plus a transposed convolution of ``small``, faster than torch's own on a CPU."""
    blocks = F.conv2d(small, filters).permute(0, 2, 3, 1).unflatten(3, (2, -1)).transpose(2, 3)
    pixels = large.permute(0, 2, 3, 1)
    total = pixels.reshape(blocks.shape)
    total = total + blocks if is_tracked(total, blocks) else total.add_(blocks)
    return total.reshape(pixels.shape).permute(0, 3, 1, 2)
