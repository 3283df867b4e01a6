"""The learned prior's network, a recurrent U-Net.

Each pass removes the noise that the data step has just amplified. It starts from the features of
the pass before, so it need not find the edges again, and can be a small network.
"""

import importlib
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfej.core.colour import OPPONENT
from torchfej.core.host import is_unchecked
from torchfej.core.tensors import add_product_, is_traced, without_autocast
from torchfej.core.windows import windows

ALIGNMENT = 8
"""Sides must be multiples of this: the network halves them three times."""

FINE, _MIDDLE, _COARSE = 48, 80, 128
_HIDDEN = 16, 32, 32, 64  # at the finest scale, in each phase: late passes draw the detail
# A larger image is denoised in overlapping tiles, which bounds the memory of the features.
_TILE, _OVERLAP = 1024, 32
_LOUDEST = 128.0  # noise levels. A star may be thousands, and must not swamp its surroundings.


class Memory(NamedTuple):
    """Features at a half and at a quarter of the resolution, in the image's units over `level`."""

    fine: Tensor
    middle: Tensor
    level: Tensor


class Block(nn.Module):
    """The ``leak`` lets a unit that training has silenced come back."""

    def __init__(self, width: int, hidden: int, leak: float = 0.02) -> None:
        super().__init__()
        self.leak = leak
        self.first = nn.Conv2d(width, hidden, 3, padding=1)
        self.second = nn.Conv2d(hidden, width, 3, padding=1, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(F.leaky_relu_(self.first(features), self.leak)).add_(features)


class Phase(nn.Module):
    """A pass's own weights. They are for luma and two chroma channels; grey takes luma's place."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.coarse, self.middle, self.fine = nn.Sequential(), nn.Sequential(), nn.Sequential()
        head = torch.randn(FINE, 2 * 3, 4, 4) / 10
        self.head = nn.Parameter(head - head.mean((2, 3), keepdim=True))
        self.block = Block(FINE, hidden)
        self.tail = nn.Parameter(torch.zeros(4 + 3 * 4, FINE, 3, 3))
        self.keep_fine = nn.Parameter(torch.full((FINE, 1, 1), 0.4))
        self.keep_middle = nn.Parameter(torch.full((_MIDDLE, 1, 1), 0.4))

    @classmethod
    def deep(cls) -> "Phase":
        """With one more block of its own at each scale, which at first does nothing."""
        phase = cls(_HIDDEN[-1])
        scales = phase.fine, phase.middle, phase.coarse
        for blocks, width in zip(scales, (FINE, _MIDDLE, _COARSE), strict=True):
            blocks.append(block := Block(width, width + 16))
            nn.init.zeros_(block.second.weight)
        return phase


class UNet(nn.Module):
    """One denoising pass over a grey or an RGB image whose sides are multiples of `ALIGNMENT`."""

    opponent: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("opponent", torch.tensor(OPPONENT), persistent=False)
        self.context = nn.Parameter(torch.randn(FINE, 2 * 3, 4, 4) / 10)
        self.phases = nn.ModuleList(Phase(hidden) for hidden in _HIDDEN)
        self.middle: nn.Module = Block(_MIDDLE, 64)
        self.coarse: nn.Module = nn.Sequential(Block(_COARSE, 96), Block(_COARSE, 96))
        self.down_fine = nn.Conv2d(FINE, _MIDDLE, 2, stride=2, bias=False)
        self.down_middle = nn.Conv2d(_MIDDLE, _COARSE, 2, stride=2, bias=False)
        self.up_middle = nn.ConvTranspose2d(_COARSE, _MIDDLE, 2, stride=2, bias=False)
        self.up_fine = nn.ConvTranspose2d(_MIDDLE, FINE, 2, stride=2, bias=False)

    def first_features(self, gaps: Tensor, brightness: Tensor) -> Tensor:
        """What the first pass remembers. Both are shaped like the image, and between 0 and 1."""
        inputs = torch.cat([each.to(self.context.dtype) for each in (gaps, brightness)], 1)
        return self.analysed(inputs, self.context)

    def forward(
        self, detail: Tensor, change: Tensor, level: Tensor, memory: Memory, bias: Tensor, own: Any
    ) -> tuple[Tensor, Memory]:
        """What to add to the image, and the memory for the next pass.

        Args:
            detail: ``(B, 1 or 3, H, W)``, the image less its local mean. So its offset does not
                matter, and a type with few digits spends them on detail.
            change: What the solver has just added to the image, which holds all its new noise.
            level: ``(B, 1, 1, 1)``, that of the noise.
            memory: From the pass before.
            bias: ``(B, n)``, for the finest features.
            own: One of `phases`.
        """
        inputs = torch.cat([(each / level).to(own.head.dtype) for each in (detail, change)], 1)
        fine = self.analysed(inputs.clamp(-_LOUDEST, _LOUDEST), own.head)
        memory = self.refined(fine, level, memory, bias, own)
        channels = detail.shape[1]
        tail = torch.cat([own.tail[:4], self.for_colours(own.tail[4:], channels)])
        planes = F.pixel_shuffle(F.conv2d(memory.fine, channels_last(tail), padding=1), 2)
        gate, noise = planes.contiguous().to(detail.dtype).split([1, channels], 1)
        # The gate scales the change, which is how an error far above the noise is mended.
        return add_product_(noise * level, gate / 4, change), memory

    def refined(
        self, fine: Tensor, level: Tensor, memory: Memory, bias: Tensor, own: Any
    ) -> Memory:
        rescale = memory.level / level
        fine = fine.add_(bias[..., None, None].to(fine.dtype))
        fine = add_product_(fine, memory.fine, (rescale * own.keep_fine).to(fine.dtype))
        middle = self.down_fine(fine)
        middle = add_product_(middle, memory.middle, (rescale * own.keep_middle).to(fine.dtype))
        coarse = own.coarse(self.coarse(self.down_middle(middle)))
        middle = own.middle(self.middle(_with_enlarged(middle, coarse, self.up_middle.weight)))
        fine = own.fine(own.block(_with_enlarged(fine, middle, self.up_fine.weight)))
        return Memory(fine, middle, level)

    def analysed(self, inputs: Tensor, head: Tensor) -> Tensor:
        """Features at half the resolution."""
        by_colour = head.unflatten(1, (-1, 3))
        if inputs.shape[1] < head.shape[1]:
            weight = by_colour[:, :, 0]
        else:
            with without_autocast(head.device):
                weight = torch.einsum("oichw,cd->oidhw", by_colour, self.opponent.to(head.dtype))
            weight = weight.flatten(1, 2)
        return F.conv2d(channels_last(inputs), channels_last(weight), stride=2, padding=1)

    def for_colours(self, tail: Tensor, channels: int) -> Tensor:
        """Four filters for each channel, from four for each opponent colour."""
        if channels == 1:
            return tail[:4]
        with without_autocast(tail.device):
            opponent = self.opponent.to(tail.dtype)
            return torch.einsum("cpihw,cd->dpihw", tail.unflatten(0, (3, 4)), opponent).flatten(
                0, 1
            )


class Denoising:
    """A network's passes over one batch of any shape. Channels other than RGB pass one by one.

    Args:
        network: The network.
        start: A first estimate.
        gaps: Shaped like it: 0 where the data tells of a pixel, and 1 where not.
        brightness: Likewise, where the pixels' own values matter.
    """

    def __init__(
        self, network: UNet, start: Tensor, gaps: Tensor, brightness: Tensor | None = None
    ) -> None:
        self.network, self.channels = network, start.shape[1:-2].numel()
        coarse = F.pad(F.avg_pool2d(self._aligned(start), ALIGNMENT), (1, 1, 1, 1), "replicate")
        self.mean = F.interpolate(F.avg_pool2d(coarse, 3, 1), None, ALIGNMENT, "bilinear")
        brightness = torch.zeros_like(gaps) if brightness is None else brightness
        first = network.first_features(self._aligned(gaps), self._aligned(brightness))
        count, _, rows, columns = first.shape
        middle = first.new_zeros(count, rows // 2, columns // 2, network.down_fine.out_channels)
        self.memory, self.is_first = Memory(first, middle.permute(0, 3, 1, 2), first), True

    def __call__(
        self, x: Tensor, change: Tensor, level: Tensor, bias: Tensor, phase: int
    ) -> Tensor:
        level = level.reshape(-1, 1, 1, 1)
        if self.channels not in (1, 3):
            level, bias = (each.repeat_interleave(self.channels, 0) for each in (level, bias))
        if self.is_first:
            self.memory, self.is_first = self.memory._replace(level=level), False
        detail, own = self._aligned(x) - self.mean, self.network.phases[phase]
        run = self.network if detail.shape[2:].numel() <= _TILE**2 else self._in_tiles
        correction, self.memory = run(detail, self._aligned(change), level, self.memory, bias, own)
        return x + correction[..., : x.shape[-2], : x.shape[-1]].reshape(x.shape)

    def _in_tiles(
        self, detail: Tensor, change: Tensor, level: Tensor, memory: Memory, bias: Tensor, own: Any
    ) -> tuple[Tensor, Memory]:
        wholes = [torch.empty_like(each) for each in (detail, *memory[:2])]
        for window in windows(detail.shape, [_TILE] * 2, [_OVERLAP] * 2, ALIGNMENT):
            places = [window.reduced(stride) for stride in (1, 2, 4)]
            part = Memory(places[1].cut(memory.fine), places[2].cut(memory.middle), memory.level)
            tile, kept = self.network(
                window.cut(detail), window.cut(change), level, part, bias, own
            )
            for place, whole, values in zip(places, wholes, (tile, *kept[:2]), strict=True):
                place.put(whole, values)
        return wholes[0], Memory(wholes[1], wholes[2], level)

    def _aligned(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = x.reshape(-1, 3 if self.channels == 3 else 1, height, width)
        margins = 0, -width % ALIGNMENT, 0, -height % ALIGNMENT
        return F.pad(x, margins, "replicate") if any(margins) else x


def channels_last(x: Tensor) -> Tensor:
    """The layout in which convolutions are fastest. `vmap` refuses to be asked for it by name."""
    if is_unchecked():
        return x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
    return x.contiguous(memory_format=torch.channels_last)


def _with_enlarged(large: Tensor, small: Tensor, weight: Tensor) -> Tensor:
    """``large + conv_transpose2d(small, weight, stride=2)``, faster and perhaps in place."""
    count, width, rows, columns = large.shape
    blocks = F.conv2d(small, weight.permute(2, 3, 1, 0).reshape(4 * width, -1, 1, 1))
    blocks = blocks.permute(0, 2, 3, 1).unflatten(3, (2, -1)).transpose(2, 3)
    total = large.permute(0, 2, 3, 1).reshape(blocks.shape)
    total = total + blocks if is_traced(total, blocks) else total.add_(blocks)
    return total.reshape(count, rows, columns, width).permute(0, 3, 1, 2)


def __getattr__(name: str) -> type:
    """Layers saved by 0.2.0 look for its network here."""
    if name not in ("Network", "_Phase"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("torchfej.stored.second_network"), name)
