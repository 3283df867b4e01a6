"""Bad rows and columns of a sensor, and the trails along which a star's charge has bled."""

import torch
from torch import Tensor

from torchfej.core.fourier import pad
from torchfej.core.morphology import extended, running_max
from torchfej.estimates.outliers import BLOCK, MARGIN, Ground


def bad_lines(planes: Tensor, kernel: Tensor, ground: Ground) -> Tensor:
    """Lines one or two pixels wide. Three pieces in succession must be too abrupt."""
    found = torch.zeros_like(planes, dtype=torch.bool)
    for axis in (-1, -2):
        rows, count = planes.transpose(axis, -1), planes.shape[-3 - axis] // BLOCK
        if count < 3:
            continue
        means = rows[..., : count * BLOCK, :].unflatten(-2, (count, BLOCK)).mean(-2)
        noise = ground.noise.transpose(axis, -1)[..., :count, :]
        noise = noise.repeat_interleave(BLOCK, -1)[..., : rows.shape[-1]]
        profile = pad(line_spread(kernel, axis), [(3, 3)])
        profile = profile.view(*kernel.shape[:2], *[1] * (planes.ndim - 3), profile.shape[-1])
        taken = (profile.diff(3).abs() / 4).amax(-1, True).maximum(_height(profile).amax(-1, True))
        allowed = MARGIN * taken / (-running_max(-profile, 0, 2)).amax(-1, True).clamp_min(1e-9)
        allowed = allowed.amax(1, True) if planes.shape[1] == 1 else allowed
        signed = torch.stack([means, -means])
        height, rest = _height(signed) - 2 * noise, -running_max(-signed, 0, 2)
        fails = height > allowed * (running_max(rest, 5, 3) + running_max(-rest, 4, 2) + noise)
        is_bad = (fails[..., :-2, :] & fails[..., 1:-1, :] & fails[..., 2:, :]).any(-2, True)
        # A line goes on for as long as it stands out of the noise.
        pieces = running_max((is_bad & (height > 0)).any(0).mT, 1, 1).mT
        pieces = extended(pieces, -2, 0, 1).repeat_interleave(BLOCK, -2)[..., : rows.shape[-2], :]
        found |= pieces.transpose(axis, -1)
    return found


def bleed_trails(planes: Tensor, kernel: Tensor) -> Tensor:
    """Saturated runs in one image that are longer than the blur, thin, and have no shoulders."""
    top, found = planes.nan_to_num(-torch.inf).amax(), torch.zeros_like(planes, dtype=torch.bool)
    dark = Ground.of(planes).dark
    is_full, is_dark = planes > dark.lerp(top, 0.98), planes < dark.lerp(top, 0.3)
    for axis in (-1, -2) if BLOCK <= is_full.sum() < planes.numel() / 8 else ():  # or it is paper
        along = line_spread(kernel, -3 - axis).amax(1)[0]
        length = max(BLOCK * 3 // 4, int((along > along.max() / 20).sum()) + 3)
        if not blurs_along(kernel, axis):
            continue
        full, dark = (each.transpose(axis, -1) for each in (is_full, is_dark))
        is_long = running_max(~running_max(~full.mT, 0, length - 1), length - 1, 0).mT
        between = pad((~(full | dark)).byte(), [(6, 6)])
        shoulders = between.unfold(-1, 13, 1).sum(-1, dtype=torch.uint8)
        is_thin = is_long & running_max(dark, 6, 0) & running_max(dark, 0, 6) & (shoulders < 2)
        found |= (is_long & (is_thin.sum(-2, True) >= length // 2)).transpose(axis, -1)
    return found


def blurs_along(kernel: Tensor, axis: int) -> bool:
    """Whether an edge across ``axis`` takes more than two pixels to rise."""
    profile = pad(line_spread(kernel, axis), [(1, 1)])
    return bool((profile[..., 1:] + profile[..., :-1]).amax() < 0.75)


def line_spread(kernel: Tensor, axis: int) -> Tensor:
    return kernel.movedim(axis, 2).reshape(*kernel.shape[:2], kernel.shape[axis], -1).sum(3)


def _height(rows: Tensor) -> Tensor:
    """The lesser of the abrupt rise before a sample and the abrupt fall after it."""
    steps = extended(rows, -1, 2, 2).diff()
    before, after = steps[..., 1:-1] - steps[..., :-2], steps[..., 1:-1] - steps[..., 2:]
    # By how much a step exceeds the steps on both sides of it.
    steps = before.minimum(after).relu() + before.maximum(after).clamp_max(0)
    return running_max(steps[..., :-1], 1, 0).minimum(running_max(-steps[..., 1:], 0, 1))
