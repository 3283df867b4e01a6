"""A sample of an image's patches, and their cosine spectra: what all noise estimates start from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfej.core.tensors import root, spread
from torchfej.estimates.observation import Observation

_FLAT = 1.5  # a patch is flat if its detail is under this many times the noise's power
_FEWEST = 24  # flat patches


class Patches(NamedTuple):
    """For ``n`` patches of each image, in units of its contrast.

    White noise has its variance in all three powers. *Fine* is the power in the highest diagonal
    frequencies, which a scene seldom reaches. *Luma* is the same in the sum of the channels.
    *Detail* is the power in the frequencies below.
    """

    powers: Tensor  # (B, 3, n): fine, luma and detail
    level: Tensor  # (B, n) like the rest: the mean
    observed: Tensor  # the share of the values that are numbers
    unclipped: Tensor  # the share that is neither clipped to black nor the image's greatest

    @classmethod
    def of(cls, seen: Observation, side: int = 4, most: int = 2**17) -> "Patches":
        """A stack's patches lie in its slices. In a single row they have as many values."""
        rows, columns = seen.pixels.shape[-2:]
        height = min(rows, side**2 // min(columns, side))
        width = min(columns, side**2 // height)
        values = sampled(seen.pixels, height, width, most).flatten(3)
        black, top = spread(seen.black, values), spread(seen.brightest, values)
        unit = spread(seen.contrast.detach(), values)
        unclipped = ((values > black) & (values < top)).to(values.dtype).mean((1, 3))
        observed = torch.ones_like(unclipped)
        if seen.has_gaps:  # filled with the mean, a flat patch stays flat
            is_seen = values == values
            values, shares = values.where(is_seen, 0), is_seen.to(values.dtype).mean(3, True)
            values = values.where(is_seen, values.mean(3, True) / shares.clamp_min(1e-3))
            observed = shares.mean((1, 3))
        waves, bands = _cosines(height, width, values)
        # Less a value of its own, so that a constant patch has no power at all.
        spectra = (values - values[..., :1]) @ (waves / unit)
        fine, detail = (spectra.square().mean(1) @ bands).unbind(2)
        luma = spectra.sum(1).square() @ bands[:, 0] / 3 if values.shape[1] == 3 else fine
        level = values.detach().mean((1, 3)) / unit[:, 0, 0]
        return cls(torch.stack([fine, luma, detail], 1), level, observed, unclipped)

    @property
    def detail(self) -> Tensor:
        return self.powers[:, 2]

    def is_drawn(self) -> Tensor:
        """``(B,)``: whether constant patches show that there is no noise."""
        is_constant, is_clear = self.detail == 0, self.unclipped > 0.7 * self.observed
        inked, plain = (~(is_constant | is_clear)).sum(1), (is_constant & is_clear).sum(1)
        # Print has clipped paper in many patches that vary. A blown sky has it only at its rim.
        is_print = is_constant.any(1) & (4 * inked > (~is_constant).sum(1))
        return is_print | (8 * plain > is_clear.sum(1))

    def quantiles(self, first: float, step: float) -> Tensor:
        """``(B, k)``, evenly spaced, of the levels of the patches that have one."""
        is_seen = self.observed > 0
        ordered, count = self.level.where(is_seen, math.inf).sort(1).values, is_seen.sum(1, True)
        places = torch.arange(first, 1, step, device=count.device) * count
        return ordered.gather(1, places.long()).nan_to_num(0, 0, 0)

    def flattest(self) -> "Flat":
        """White noise is independent in the detail and in the fine band, so choosing patches by
        the one does not bias the other. Constant ones, as in bars or a blown sky, are left out.
        """
        # Noise that is clipped, but for a share of its values, keeps about this much of its power.
        inside = self.unclipped / self.observed
        is_usable = (self.detail > 0) & (inside > 0.3)
        powers = self.powers / (self.observed * inside**1.5).where(is_usable, 1)[:, None]
        detail, order = powers[:, 2].detach().where(is_usable, math.inf).sort(1)
        ranks = torch.arange(1, order.shape[1] + 1, device=order.device)
        means = powers[:, :2].gather(2, order[:, None].expand(-1, 2, -1)).cumsum(2) / ranks
        # A busy scene could pass for louder noise, so the first patch that is not flat ends it.
        is_busy = (detail > _FLAT * means[:, 0]) & (ranks > _FEWEST)
        usable = is_usable.sum(1)
        count = (is_busy.cumsum(1) == 0).sum(1).minimum(usable)[:, None]
        levels = torch.cat([means, detail[:, None]], 1).where((ranks == count)[:, None], 0)
        white, luma, most = root(levels.sum(2)).unbind(1)
        share = (count[:, 0] - _FEWEST).to(white.dtype) / usable.clamp_min(1)
        return Flat(white, luma, most, share)


class Flat(NamedTuple):
    """The flattest patches' noise in a channel and in luma, their most detail, and their share."""

    white: Tensor
    luma: Tensor
    detail: Tensor
    share: Tensor


def sampled(pixels: Tensor, height: int, width: int, most: int, overlap: bool = True) -> Tensor:
    """``(B, C, n, height, width)``: windows on an even grid, with about ``most`` values at most."""
    area, slices = height * width, pixels.shape[2:-2].numel()
    stride = math.sqrt(pixels.shape[2:].numel() * area / most)
    if slices > 1:
        gap = math.ceil(max(1, stride / math.sqrt(area)) ** 2)
        pixels = pixels[:, :, min(gap, slices) // 2 :: min(gap, max(1, slices // 3))]
        stride *= math.sqrt(pixels.shape[2] / slices)
    for side in (height, width):
        # Odd, or all would lie alike on a grid such as JPEG's.
        step, size = max(math.ceil(stride), side // (1 + overlap)) | 1, pixels.shape[-2]
        places = torch.arange((size - side) % step // 2, size, device=pixels.device)
        pixels = pixels.index_select(-2, places.unfold(0, side, step).flatten())
        pixels = pixels.unflatten(-2, (-1, side)).mT
    return pixels.flatten(2, -3)


def _cosines(height: int, width: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The orthonormal DCT of a flattened patch, and its means over the fine and the lower band."""
    axes = {}
    for size in {height, width}:
        order = torch.arange(size, dtype=like.dtype, device=like.device)
        waves = ((order[:, None] + 0.5) * (order * (math.pi / size))).cos()
        axes[size] = waves / torch.linalg.vector_norm(waves, dim=0), order
    (down, row), (across, column) = axes[height], axes[width]
    order, third = (row[:, None] + column).flatten(), (height + width - 2) / 3
    is_fine = order >= 2 * third
    bands = torch.stack([is_fine, (order >= third) ^ is_fine], 1).to(like.dtype)
    waves = (down[:, None, :, None] * across[:, None]).reshape(height * width, -1)
    return waves, bands / bands.sum(0).clamp_min(1)
