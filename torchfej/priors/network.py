"""The learned prior's network, a recurrent U-Net.

Each pass removes the noise that the data step has just amplified. It starts from the features of
the pass before, so it need not find the edges again, and can be a small network.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfej.operators.colour import OPPONENT
from torchfej.operators.host import is_unchecked
from torchfej.operators.tensors import add_product_, without_autocast
from torchfej.operators.windows import windows

ALIGNMENT = 8
"""Sides must be multiples of this: the network halves them three times."""

PHASES = 3
"""Early, middle and late passes each have their own weights at the finest scale."""

_FINE, _MIDDLE, _COARSE = 48, 72, 96
# A larger image is denoised in overlapping tiles, which bounds the memory of the features.
_TILE, _OVERLAP = 1024, 32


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


class _Phase(nn.Module):
    """Heads and tails are for luma and two chroma channels. A grey image takes luma's place."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Parameter(torch.randn(_FINE, 3 * 3, 4, 4) / 10)
        self.block = Block(_FINE, _FINE)
        self.tail = nn.Parameter(torch.zeros(3 * 4, _FINE, 3, 3))
        self.keep_fine = nn.Parameter(torch.full((_FINE, 1, 1), 0.5))
        self.keep_middle = nn.Parameter(torch.full((_MIDDLE, 1, 1), 0.5))


class Network(nn.Module):
    """One denoising pass over a grey or an RGB image whose sides are multiples of `ALIGNMENT`.

    It sees the differences between neighbouring pixels, in units of the noise level. So neither the
    scale nor the offset of the image matters, and a type with few digits spends them on detail.

    Args:
        passes: How many passes all kinds of problem have together.
        traits: How many numbers describe a problem.
    """

    opponent: Tensor

    def __init__(self, passes: int, traits: int) -> None:
        super().__init__()
        self.register_buffer("opponent", torch.tensor(OPPONENT), persistent=False)
        self.gaps = nn.Parameter(torch.randn(_FINE, 3, 4, 4) / 10)
        self.phases = nn.ModuleList(_Phase() for _ in range(PHASES))
        self.middle, self.coarse = Block(_MIDDLE, _FINE), Block(_COARSE, _FINE)
        self.down_fine = nn.Conv2d(_FINE, _MIDDLE, 2, stride=2, bias=False)
        self.down_middle = nn.Conv2d(_MIDDLE, _COARSE, 2, stride=2, bias=False)
        self.up_middle = nn.ConvTranspose2d(_COARSE, _MIDDLE, 2, stride=2, bias=False)
        self.up_fine = nn.ConvTranspose2d(_MIDDLE, _FINE, 2, stride=2, bias=False)
        # For each pass, linear maps from the problem's traits to the solver's level, damping and
        # momentum, and to a bias on the features.
        self.schedule = nn.Parameter(torch.zeros(passes, traits, 3))
        self.biases = nn.Parameter(torch.zeros(passes, traits, _FINE))

    def copy_first_phase(self) -> None:
        """The denoising stage trains only the first phase. The others start as its copies."""
        for phase in self.phases[1:]:
            phase.load_state_dict(self.phases[0].state_dict())

    def first_memory(self, gaps: Tensor, level: Tensor) -> Memory:
        """``gaps`` is shaped like the image: 0 where the data tells of a pixel, and 1 where not."""
        fine = _analysed(gaps.to(self.gaps.dtype), self.gaps, self.opponent)
        middle = fine.new_zeros(len(fine), _MIDDLE, fine.shape[2] // 2, fine.shape[3] // 2)
        return Memory(fine, channels_last(middle), level)

    def forward(
        self, image: Tensor, change: Tensor, level: Tensor, memory: Memory, bias: Tensor, phase: int
    ) -> tuple[Tensor, Memory]:
        """The clean image, and the memory for the next pass.

        Args:
            image: ``(B, 1, H, W)`` or ``(B, 3, H, W)``.
            change: What the solver has just added to the image, which holds all its new noise.
            level: ``(B, 1, 1, 1)``, that of the noise.
            memory: From the pass before, or `first_memory`.
            bias: ``(B, n)``, from `biases`.
            phase: Which of the `PHASES`.
        """
        if image.shape[2:].numel() <= _TILE**2:
            return self._pass(image, change, level, memory, bias, phase)
        wholes = [torch.empty_like(each) for each in (image, *memory[:2])]
        for window in windows(image.shape, [_TILE] * 2, [_OVERLAP] * 2, ALIGNMENT):
            own = [window.reduced(stride) for stride in (1, 2, 4)]
            fine, middle = (w.cut(each) for w, each in zip(own[1:], memory[:2], strict=True))
            part = window.cut(image), window.cut(change), level, Memory(fine, middle, memory.level)
            clean, kept = self._pass(*part, bias, phase)
            for place, whole, tile in zip(own, wholes, (clean, *kept[:2]), strict=True):
                place.put(whole, tile)
        return wholes[0], Memory(wholes[1], wholes[2], level)

    def _pass(
        self, image: Tensor, change: Tensor, level: Tensor, memory: Memory, bias: Tensor, phase: int
    ) -> tuple[Tensor, Memory]:
        own = self.phases[phase]
        assert isinstance(own, _Phase)
        slopes = (F.pad(image.diff(dim=axis), margins) for axis, margins in _DIFFERENCES)
        inputs = (torch.cat([*slopes, change], 1) / level).to(own.head.dtype)
        fine = _analysed(inputs, own.head, self.opponent)
        rescale = memory.level / level
        fine = fine.add_(bias[..., None, None].to(fine.dtype))
        fine = add_product_(fine, memory.fine, (rescale * own.keep_fine).to(fine.dtype))
        middle = self.down_fine(fine)
        middle = add_product_(middle, memory.middle, (rescale * own.keep_middle).to(fine.dtype))
        coarse = self.coarse(self.down_middle(middle))
        middle = self.middle(_with_enlarged(middle, coarse, self.up_middle.weight))
        fine = own.block(_with_enlarged(fine, middle, self.up_fine.weight))
        noise = F.conv2d(fine, _tail_for(own.tail, image.shape[1], self.opponent), padding=1)
        noise = noise[:, : 4 * image.shape[1]].contiguous()
        clean = torch.addcmul(image, F.pixel_shuffle(noise, 2).to(image.dtype), level, value=-1)
        return clean, Memory(fine, middle, level)


_DIFFERENCES = ((2, (0, 0, 0, 1)), (3, (0, 1, 0, 0)))


def channels_last(x: Tensor) -> Tensor:
    """The layout in which convolutions are fastest. `vmap` refuses to be asked for it by name."""
    if is_unchecked():
        return x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
    return x.contiguous(memory_format=torch.channels_last)


def _analysed(inputs: Tensor, head: Tensor, opponent: Tensor) -> Tensor:
    """Features at half the resolution."""
    by_colour = head.unflatten(1, (-1, 3))
    if inputs.shape[1] < head.shape[1]:
        weight = by_colour[:, :, 0]
    else:
        with without_autocast(head.device):
            weight = torch.einsum("oichw,cd->oidhw", by_colour, opponent.to(head.dtype))
        weight = weight.flatten(1, 2)
    return F.conv2d(channels_last(inputs), channels_last(weight), stride=2, padding=1)


def _with_enlarged(large: Tensor, small: Tensor, weight: Tensor) -> Tensor:
    """``large + conv_transpose2d(small, weight, stride=2)``, in about half the time."""
    count, width, rows, columns = large.shape
    blocks = F.conv2d(small, weight.permute(2, 3, 1, 0).reshape(4 * width, -1, 1, 1))
    blocks = blocks.permute(0, 2, 3, 1).unflatten(3, (2, -1)).transpose(2, 3)
    total = large.permute(0, 2, 3, 1).reshape(blocks.shape) + blocks
    return total.reshape(count, rows, columns, width).permute(0, 3, 1, 2)


def _tail_for(tail: Tensor, channels: int, opponent: Tensor) -> Tensor:
    """Four filters for each channel. RGB's twelve are padded to sixteen, which is faster."""
    if channels == 1:
        return tail[:4]
    to_colours = F.pad(opponent.to(tail.dtype), (0, 1))
    return torch.einsum("cpihw,cd->dpihw", tail.unflatten(0, (3, 4)), to_colours).flatten(0, 1)
