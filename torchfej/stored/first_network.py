"""The network and solver of version 0.1.0, for the weights that users trained with it."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfej.core.colour import OPPONENT
from torchfej.core.tensors import without_autocast
from torchfej.core.windows import windows
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping
from torchfej.priors.network import ALIGNMENT, Block, channels_last
from torchfej.priors.photon_variation import rough_estimate
from torchfej.priors.splitting import (
    DAMPING,
    Pass,
    falling_level,
    mirrored,
    plain_levels,
    plain_schedule,
    split,
)
from torchfej.stored.solver import as_trained, sparing_peaks

_STEPS = 5
_REFINING_PASS = _STEPS - 2
# A larger image is denoised in overlapping tiles, which bounds the memory of the features.
_TILE, _OVERLAP = 768, 32
# Whole images do best at a slightly lower level than the patches of training.
_NOISE_SHARE = 0.9


class FirstNetwork(nn.Module):
    """Removes noise of a given level from a grey or an RGB image.

    It sees the image in units of that level, through filters that sum to zero, so
    ``f(a x + b, a level) = a f(x, level) + b``: neither scale nor offset matters, and bfloat16
    spends its few digits on detail.
    """

    opponent: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("opponent", torch.tensor(OPPONENT), persistent=False)
        fine, middle, coarse = 48, 64, 96
        self.head = nn.Parameter(torch.randn(fine, 3, 6, 6) / 12)
        self.change_head = nn.Parameter(torch.zeros(fine, 3, 6, 6))
        self.colour_bias = nn.Parameter(torch.zeros(2, fine))
        self.step_bias = nn.Parameter(torch.zeros(_STEPS, fine))
        block = functools.partial(Block, leak=0.0)
        self.encode_fine, self.decode_fine = block(fine, fine), block(fine, fine)
        self.encode_middle, self.decode_middle = block(middle, 32), block(middle, middle)
        self.bottom = block(coarse, 32)
        self.down_fine = nn.Conv2d(fine, middle, 2, stride=2, bias=False)
        self.down_middle = nn.Conv2d(middle, coarse, 2, stride=2, bias=False)
        self.up_middle = nn.ConvTranspose2d(coarse, middle, 2, stride=2, bias=False)
        self.up_fine = nn.ConvTranspose2d(middle, fine, 2, stride=2, bias=False)
        self.tail = nn.Parameter(torch.zeros(3 * 4, fine, 3, 3))
        # Per step, for the solver: see `passes`.
        self.schedule = nn.Parameter(torch.zeros(_STEPS, 4))

    def passes(self, fidelity: Fidelity, iterations: int | None = None) -> Iterator[Tensor]:
        """The estimate after each pass. For a blur, the passes are those that it was trained in.

        Training also set four numbers for each pass: corrections to the level, to its dependence on
        the noise and to the damping, and a momentum.
        """
        x, fidelity = rough_estimate(fidelity, iterations), as_trained(fidelity)
        if not fidelity.is_blur:
            schedule = list(plain_schedule(fidelity, self._refine))
            levels = plain_levels(fidelity, len(schedule))
            return split(x, sparing_peaks(fidelity, schedule, levels), may_replay=True)
        fidelity = replace(fidelity, noise=_NOISE_SHARE * fidelity.noise)
        noise, schedule, levels = fidelity.noise, [], []
        for index in range(_STEPS):
            louder, later, damped, momentum = self.schedule[index]
            level = falling_level(25 / 255, noise, (index + 1) / _STEPS + 0.3 * later)
            damping = Damping(DAMPING * damped.exp() * (noise / level) ** 2)
            levels.append(level * louder.exp())
            denoise = functools.partial(mirrored, fidelity, index, self.denoise, levels[-1], index)
            schedule.append(
                Pass(momentum, functools.partial(fidelity.step, damping=damping), denoise)
            )
        return split(x, sparing_peaks(fidelity, schedule, levels))

    def _refine(self, image: Tensor, change: Tensor, level: Tensor, progress: float) -> Tensor:
        """For any other problem. Its last two passes are those that refine its own estimates."""
        return self.denoise(image, change, level, _REFINING_PASS + 2 * progress)

    def forward(self, image: Tensor, level: Tensor, change: Tensor, step: int = 0) -> Tensor:
        """The clean image. The inner convolutions run in their weights' dtype, or by autocast.

        Args:
            image: ``(B, C, H, W)``. Unless there are three channels, each is a grey image.
            level: ``(B, 1, 1, 1)``.
            change: What the solver has just added to the image, which holds all its new noise.
            step: The solver's step.
        """
        if image.shape[1] not in (1, 3):
            spread = level.expand(-1, image.shape[1], 1, 1)
            planes = (values.flatten(0, 1)[:, None] for values in (image, spread, change))
            return self(*planes, step).view_as(image)
        # The filters would cancel an offset too, but not with the few digits of a GPU's TF32.
        inputs = torch.cat([image - image.mean((2, 3), keepdim=True), change], 1) / level
        features = self._analyse(inputs, step).to(self.tail.dtype)
        if image.is_cpu and torch.is_autocast_enabled("cpu"):  # as in training
            features = features.to(torch.get_autocast_dtype("cpu"))
        fine = self.encode_fine(features)
        middle = self.encode_middle(self.down_fine(fine))
        middle = self.up_middle(self.bottom(self.down_middle(middle))).add_(middle)
        fine = self.decode_fine(self.up_fine(self.decode_middle(middle)).add_(fine))
        noise = F.pixel_shuffle(F.conv2d(fine, self._tail_for(image.shape[1]), padding=1), 2)
        return torch.addcmul(image, noise.to(image.dtype), level, value=-1)

    def denoise(self, image: Tensor, change: Tensor, level: Tensor, step: float) -> Tensor:
        """`forward` for an image of any size."""
        height, width = image.shape[2:]
        if height % ALIGNMENT or width % ALIGNMENT:
            margins = 0, -width % ALIGNMENT, 0, -height % ALIGNMENT
            image, change = (F.pad(values, margins, "replicate") for values in (image, change))
        clean = torch.empty_like(image)
        for window in windows(image.shape, [_TILE] * 2, [_OVERLAP] * 2, ALIGNMENT):
            window.put(clean, self(window.cut(image), level, window.cut(change), int(step)))
        return clean[..., :height, :width]

    def _analyse(self, inputs: Tensor, step: int) -> Tensor:
        is_colour = inputs.shape[1] == 6
        with without_autocast(inputs.device):
            heads = torch.stack([self.head - self.head.mean((2, 3), True), self.change_head], 1)
            if is_colour:
                weight = torch.einsum("oichw,cd->oidhw", heads, self.opponent.to(heads.dtype))
            else:  # a grey image takes the place of luma
                weight = heads[:, :, :1]
            bias = self.colour_bias[int(is_colour)] + self.step_bias[step]
            padded = channels_last(F.pad(inputs, (2, 2, 2, 2), mode="replicate"))
            return F.conv2d(padded, weight.flatten(1, 2), bias, stride=2)

    def _tail_for(self, channels: int) -> Tensor:
        if channels == 1:
            return self.tail[:4]
        by_colour, opponent = self.tail.unflatten(0, (3, 4)), self.opponent.to(self.tail.dtype)
        return torch.einsum("cpihw,cd->dpihw", by_colour, opponent).flatten(0, 1)
