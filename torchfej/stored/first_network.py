"""The network and solver of version 0.1.0, for the weights that users trained with it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfej.core.windows import windows
from torchfej.priors import splitting
from torchfej.priors.fidelity import Fidelity
from torchfej.priors.least_squares import Damping
from torchfej.priors.photon_variation import rough_estimate
from torchfej.priors.schedule import Network
from torchfej.priors.splitting import DAMPING, Pass, falling_level, split
from torchfej.priors.unet import ALIGNMENT, Weights, cast_filters, channels_last
from torchfej.stored.solver import as_trained, sparing_peaks

_BLOCKS = "encode_fine", "encode_middle", "bottom", "decode_middle", "decode_fine"
_SCALINGS = "down_fine", "down_middle", "up_middle", "up_fine"
_STEPS = 5
_REFINING_PASS = _STEPS - 2
# A larger image is denoised in overlapping tiles, which bounds the memory of the features.
_TILE, _OVERLAP = 768, 32
# Whole images do best at a slightly lower level than the patches of training.
_NOISE_SHARE = 0.9


class FirstNetwork(Network):
    """A plain U-Net with no memory. It sees the image through filters that sum to zero."""

    def __init__(self, weights: Weights, dtype: torch.dtype, is_colour: bool) -> None:
        self.weights, self.dtype, self.is_colour = weights, dtype, is_colour
        self.filters = cast_filters(weights, dtype)
        head = weights["head"] - weights["head"].mean((2, 3), True)
        self.head = self.in_colours(torch.stack([head, weights["change_head"]], 1), 2).flatten(1, 2)
        self.tail = self.in_colours(weights["tail"].unflatten(0, (3, 4)), 0).flatten(0, 1).to(dtype)
        self.layers = [self.blocks(name)[0]._replace(leak=0.0) for name in _BLOCKS]
        self.scalings = [self.filters[f"{name}.weight"] for name in _SCALINGS]

    def start(self, fidelity: Fidelity, iterations: int | None = None) -> Tensor:
        return rough_estimate(fidelity, iterations)

    def passes(self, fidelity: Fidelity, start: Tensor) -> Iterator[Tensor]:
        """For a blur, the passes are those that it was trained in.

        Training also set four numbers for each pass: corrections to the level, to its dependence on
        the noise and to the damping, and a momentum.
        """
        fidelity = as_trained(fidelity)
        if not fidelity.regime.is_blur:
            schedule = list(splitting.plain_schedule(fidelity, self._refine))
            levels = splitting.plain_levels(fidelity, len(schedule))
            return split(start, sparing_peaks(fidelity, schedule, levels), may_replay=True)
        fidelity = replace(fidelity, noise=_NOISE_SHARE * fidelity.noise)
        noise, schedule, levels = fidelity.noise, [], []
        for index in range(_STEPS):
            louder, later, damped, momentum = self.weights["schedule"][index].to(start.dtype)
            level = falling_level(25 / 255, noise, (index + 1) / _STEPS + 0.3 * later)
            damping = Damping(DAMPING * damped.exp() * (noise / level) ** 2)
            levels.append(level * louder.exp())
            denoise = partial(splitting.mirrored, fidelity, index, self.denoise, levels[-1], index)
            schedule.append(Pass(momentum, partial(fidelity.step, damping=damping), denoise))
        return split(start, sparing_peaks(fidelity, schedule, levels))

    def _refine(self, image: Tensor, change: Tensor, level: Tensor, progress: float) -> Tensor:
        """For any other problem. Its last two passes are those that refine its own estimates."""
        return self.denoise(image, change, level, _REFINING_PASS + 2 * progress)

    def _whole(self, image: Tensor, level: Tensor, change: Tensor, step: int) -> Tensor:
        if image.shape[1] not in (1, 3):
            parts = image, level.expand(-1, image.shape[1], 1, 1), change
            planes, level, change = (each.flatten(0, 1)[:, None] for each in parts)
            return self._whole(planes, level, change, step).view_as(image)
        # The filters would cancel an offset too, but not with the few digits of a GPU's TF32.
        inputs = torch.cat([image - image.mean((2, 3), keepdim=True), change], 1) / level
        inputs = channels_last(F.pad(inputs, (2, 2, 2, 2), mode="replicate"), image.dtype)
        bias = self.weights["colour_bias"][int(self.is_colour)] + self.weights["step_bias"][step]
        features = F.conv2d(inputs, self.head.to(image.dtype), bias.to(image.dtype), stride=2)
        encode_fine, encode_middle, bottom, decode_middle, decode_fine = self.layers
        down_fine, down_middle, up_middle, up_fine = self.scalings
        fine = encode_fine(features.to(self.dtype))
        middle = encode_middle(F.conv2d(fine, down_fine, stride=2))
        coarse = bottom(F.conv2d(middle, down_middle, stride=2))
        middle = decode_middle(middle + F.conv_transpose2d(coarse, up_middle, stride=2))
        fine = decode_fine(fine + F.conv_transpose2d(middle, up_fine, stride=2))
        noise = F.pixel_shuffle(F.conv2d(fine, self.tail, padding=1), 2)
        return torch.addcmul(image, noise.to(image.dtype), level, value=-1)

    def denoise(self, image: Tensor, change: Tensor, level: Tensor, step: float) -> Tensor:
        """``change`` is what the solver has just added to the image, and ``step`` its number."""
        height, width = image.shape[2:]
        if height % ALIGNMENT or width % ALIGNMENT:
            margins = 0, -width % ALIGNMENT, 0, -height % ALIGNMENT
            image, change = (F.pad(values, margins, "replicate") for values in (image, change))
        clean = torch.empty_like(image)
        for window in windows(image.shape, [_TILE] * 2, [_OVERLAP] * 2, ALIGNMENT):
            window.put(clean, self._whole(window.cut(image), level, window.cut(change), int(step)))
        return clean[..., :height, :width]
